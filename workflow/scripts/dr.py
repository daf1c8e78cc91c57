"""Write dr.ecsv."""

from manglecore.catalogues.correlation_tables import write_dr
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.records import reading
from manglecore.pipeline.results import publishing
from manglecore.pipeline.shard_files import StoredMask

with job_log(snakemake) as warnings:
    survey, settings = snakemake.params.survey, snakemake.params.settings
    data = settings["data"] | {"file": survey.locate(settings["data"]["file"])}
    with reading(survey, [data["file"]]) as files, publishing(snakemake.output, warnings, files) as folder:
        polygons, _ = StoredMask(snakemake.input.mask, snakemake.input.shards).whole()
        write_dr(folder / "dr.ecsv", polygons, settings["theta"], data, survey.frame, snakemake.threads)
