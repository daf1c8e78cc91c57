"""Write randoms.fits."""

from manglecore.pipeline.files.shards import StoredMask
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.results import publishing
from manglecore.products.jackknife import read_division
from manglecore.products.randoms import join_randoms, write_randoms

with job_log(snakemake) as warnings, publishing(snakemake.output, warnings) as folder:
    params, path = snakemake.params, folder / "randoms.fits"
    if snakemake.input.parts:
        join_randoms(path, snakemake.input.parts)
    else:
        mask = StoredMask(snakemake.input.mask, snakemake.input.shards)
        region_at = read_division(snakemake.input.regions[0]).region_at if snakemake.input.regions else None
        options = {"frame": params.frame, "region_at": region_at, "threads": snakemake.threads}
        write_randoms(path, mask.parts, params.points, params.seed, **options)
