"""List the finished shards, and add up their records."""

from manglecore.pipeline.files.records import write_record
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.summary import merged

with job_log(snakemake):
    write_record(snakemake.output.mask, merged(dict(snakemake.input.items()), snakemake.params.layer_count))
