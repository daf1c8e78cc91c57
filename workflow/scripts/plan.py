"""List the shards in plan.json, and in sources.json all that depends on how the inputs were written."""

from pathlib import Path

from manglecore.pipeline.files.records import forget_other_settings, write_record
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.planning import open_ingested, open_weights, plan_shards, sources_record
from manglecore.pipeline.results import remove_old_readings

with job_log(snakemake):
    given, params, work = snakemake.input, snakemake.params, Path(snakemake.output.plan).parent
    sources, warnings = sources_record(params.layout, given.records, given.snapped, given.weights)
    ingested = open_ingested(work, sources["layout"], is_checked=True, threads=snakemake.threads)
    shards = plan_shards(ingested, params.options, params.max_polygons, open_weights(work, sources), snakemake.threads)
    forget_other_settings(snakemake.output.record)
    write_record(snakemake.output.sources, sources | {"planned": sum(shard["polygons"] for shard in shards)}, warnings)
    write_record(snakemake.output.plan, {"shards": shards})
    write_record(snakemake.output.record, {})
    remove_old_readings(work, given)
