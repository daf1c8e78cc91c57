"""Read some of a survey's sources, and file their polygons by sky cell."""

from manglecore.pipeline.files.buckets import write_runs
from manglecore.pipeline.files.records import reading, write_record
from manglecore.pipeline.job_log import job_log
from manglecore.stages.ingest import ingest, sorted_run

with job_log(snakemake) as warnings:
    survey, job = snakemake.params.survey, snakemake.params.reading
    with reading(survey, job.files, warnings) as files:
        runs, summaries = ingest(survey, list(job.sources.values()))
        write_runs(snakemake.output.runs, (sorted_run(survey, run) for run in runs))
    write_record(snakemake.output.record, {"files": files, "sources": summaries}, warnings)
