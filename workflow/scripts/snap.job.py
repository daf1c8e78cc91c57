"""Snap the polygons that can act on each other, and store those that have moved."""

from pathlib import Path

from manglecore.pipeline.files.buckets import write_runs
from manglecore.pipeline.files.records import read_record, write_record
from manglecore.pipeline.ingested_files import open_ingested, source_summaries
from manglecore.pipeline.job_log import job_log
from manglecore.stages.snap import snap_sources

with job_log(snakemake) as warnings:
    layout = snakemake.params.layout
    ingested = open_ingested(Path(snakemake.output.runs).parents[1], layout, is_checked=True)
    summaries = source_summaries(layout, [read_record(path) for path in snakemake.input.records])
    moved, summary = snap_sources(ingested, summaries, snakemake.params.tolerances)
    write_runs(snakemake.output.runs, [moved])
    write_record(snakemake.output.record, {"snap": summary}, warnings)
