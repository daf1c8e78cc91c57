"""Draw one range of the random points."""

from manglecore.pipeline.files.records import write_digest
from manglecore.pipeline.files.shards import StoredMask
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.making import made_file
from manglecore.products.jackknife import read_division
from manglecore.products.randoms import write_randoms

with job_log(snakemake):
    params, start = snakemake.params, int(snakemake.wildcards.start)
    division = read_division(made_file(snakemake.input.records[0], "regions.fits")) if snakemake.input.records else None
    write_randoms(
        snakemake.output.points,
        StoredMask(snakemake.input.mask, snakemake.input.shards).parts,
        params.points,
        params.seed,
        start=start,
        stop=start + params.length,
        frame=params.frame,
        region_at=division.region_at if division else None,
        threads=snakemake.threads,
    )
    write_digest(snakemake.output.points)
