"""Draw one range of the random points."""

from manglecore.pipeline.files.shards import StoredMask
from manglecore.pipeline.job_log import job_log
from manglecore.products.jackknife import read_division
from manglecore.products.randoms import write_randoms

with job_log(snakemake):
    params, start = snakemake.params, int(snakemake.wildcards.start)
    write_randoms(
        snakemake.output.points,
        StoredMask(snakemake.input.mask, snakemake.input.shards).parts,
        params.points,
        params.seed,
        start=start,
        stop=start + params.length,
        frame=params.frame,
        region_at=read_division(snakemake.input.regions[0]).region_at if snakemake.input.regions else None,
        threads=snakemake.threads,
    )
