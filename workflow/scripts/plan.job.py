"""List the shards in plan.json, and in sources.json all that depends on how the inputs were written."""

from pathlib import Path

from manglecore.pipeline.files.records import remove_others, write_record
from manglecore.pipeline.ingested_files import open_ingested, open_weights, sources_record
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.planning import plan_shards

with job_log(snakemake):
    given, params, work = snakemake.input, snakemake.params, Path(snakemake.output.plan).parent
    sources, warnings = sources_record(params.layout, given.records, given.snapped, given.weights)
    ingested = open_ingested(work, sources["layout"], is_checked=True, threads=snakemake.threads)
    settings = params.options, params.max_polygons, open_weights(work, sources)
    shards = plan_shards(ingested, sources["layout"], work, *settings, snakemake.threads)
    remove_others(work / "plan", [])  # so that a return to earlier inputs plans again
    sources |= {"options": params.options, "planned": sum(shard["polygons"] for shard in shards)}
    write_record(snakemake.output.sources, sources, warnings)
    write_record(snakemake.output.plan, {"shards": shards})
    write_record(snakemake.output.record, {})
    kept = [*given, *(Path(path).with_suffix(".ecsv") for path in given.weights[:1])]  # the table of sectors
    for rule in ("ingest", "snap", "prepare_weights"):  # what was read from earlier states of the files may be large
        remove_others(work / rule, kept)
