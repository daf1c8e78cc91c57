"""Write dr.ecsv and, for a jackknife, dr_jackknife.ecsv."""

from manglecore.pipeline.files.records import reading
from manglecore.pipeline.files.shards import StoredMask
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.results import publishing
from manglecore.products.correlation import write_dr
from manglecore.products.jackknife import read_division

with job_log(snakemake) as warnings:
    survey, settings = snakemake.params.survey, snakemake.params.settings
    data = settings["data"] | {"file": survey.locate(settings["data"]["file"])}
    with reading(survey, [data["file"]]) as files, publishing(snakemake.output, warnings, files) as folder:
        shards = StoredMask(snakemake.input.mask, snakemake.input.shards).polygons
        division = read_division(snakemake.input.regions[0]) if snakemake.input.regions else None
        write_dr(folder, shards, settings["theta"], data, survey.frame, settings["rtol"], division, snakemake.threads)
