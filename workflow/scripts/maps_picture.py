"""Draw the maps."""

from manglecore.pipeline.files.records import forget_other_settings, write_record
from manglecore.pipeline.job_log import job_log
from manglecore.report.maps import draw_maps

with job_log(snakemake) as warnings:
    figures = {"maps": draw_maps(snakemake.input.maps)}
    forget_other_settings(snakemake.output.record)
    write_record(snakemake.output.record, {"figures": figures}, warnings)
