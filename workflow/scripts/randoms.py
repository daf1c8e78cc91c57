"""Write randoms.fits."""

from manglecore.formats.products.randoms import join_randoms, write_randoms
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.results import publishing
from manglecore.pipeline.shard_files import StoredMask

with job_log(snakemake) as warnings, publishing(snakemake.output, warnings) as folder:
    params, path = snakemake.params, folder / "randoms.fits"
    if snakemake.input.parts:
        join_randoms(path, snakemake.input.parts)
    else:
        mask = StoredMask(snakemake.input.mask, snakemake.input.shards)
        write_randoms(path, mask.parts, params.points, params.seed, frame=params.frame, threads=snakemake.threads)
