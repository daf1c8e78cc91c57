"""Check one shard."""

from manglecore.pipeline.files.plan import cell_of
from manglecore.pipeline.files.records import write_record
from manglecore.pipeline.files.shards import load_finished, load_pieces
from manglecore.pipeline.ingested_files import planned_polygons
from manglecore.pipeline.job_log import job_log
from manglecore.stages.verify import verify_cell

with job_log(snakemake) as warnings, planned_polygons(snakemake.input.sources) as ingested:
    stage = [load_pieces(path) for path in snakemake.input.weight_stage]
    verification = verify_cell(
        ingested,
        cell_of(snakemake.wildcards.shard),
        load_finished(snakemake.input.finished),
        (stage[0], stage[1].weights) if stage else None,
        snakemake.params.options,
        snakemake.threads,
    )
    write_record(snakemake.output.record, {"verification": verification._asdict()}, warnings)
