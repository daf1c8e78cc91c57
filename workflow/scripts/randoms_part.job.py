"""Draw one range of the random points."""

from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.random_points import write_part

with job_log(snakemake):
    start = int(snakemake.wildcards.start)
    write_part(snakemake, snakemake.output.points, start, start + snakemake.params.length)
