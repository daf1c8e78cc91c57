"""Write rr.ecsv and, for a jackknife, rr_jackknife.ecsv."""

from manglecore.pipeline.files.shards import StoredMask
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.results import publishing
from manglecore.products.correlation import write_rr
from manglecore.products.jackknife import read_division

with job_log(snakemake) as warnings, publishing(snakemake.output, warnings) as folder:
    polygons, _ = StoredMask(snakemake.input.mask, snakemake.input.shards).whole()
    division = read_division(snakemake.input.regions[0]) if snakemake.input.regions else None
    write_rr(folder, polygons, snakemake.params.theta, snakemake.params.rtol, division, snakemake.threads)
