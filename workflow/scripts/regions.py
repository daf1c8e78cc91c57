"""Write regions.fits."""

from manglecore.measure.jackknife import divide
from manglecore.pipeline.files.shards import StoredMask
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.results import publishing
from manglecore.products.jackknife import write_regions

with job_log(snakemake) as warnings, publishing(snakemake.output, warnings) as folder:
    mask = StoredMask(snakemake.input.mask, snakemake.input.shards)
    division = divide(mask.parts, snakemake.params.regions)
    write_regions(folder / "regions.fits", mask.polygons, division, snakemake.params.frame)
