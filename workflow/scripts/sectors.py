"""Put sectors.ecsv among the products."""

import shutil

from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.results import publishing

with job_log(snakemake) as warnings, publishing(snakemake.output, warnings) as folder:
    shutil.copyfile(snakemake.input.table, folder / "sectors.ecsv")
