"""Read some of a survey's sources, and file their polygons by sky cell."""

from manglecore.config.survey import tolerances_of
from manglecore.pipeline.files.buckets import write_runs
from manglecore.pipeline.files.records import reading, write_record
from manglecore.pipeline.job_log import job_log
from manglecore.resolve.buckets import Run, gathered
from manglecore.survey.stages import no_facts, placed_batches

with job_log(snakemake) as warnings:
    survey, sources = snakemake.params.survey, list(snakemake.params.reading.sources.values())
    facts, tolerances = [no_facts() for _ in sources], tolerances_of(survey)
    with reading(survey, snakemake.params.reading.files) as files:
        batches = (batch for k, source in enumerate(sources) for batch in placed_batches(survey, source, k, facts[k]))
        margin = tolerances.widest_gap if tolerances else 0.0
        write_runs(snakemake.output.runs, (Run.filed(*run, margin) for run in gathered(batches)))
    write_record(snakemake.output.record, {"files": files, "sources": facts}, warnings)
