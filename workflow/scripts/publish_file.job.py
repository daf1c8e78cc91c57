"""Put one product in the results folder."""

from pathlib import Path

from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.publishing import Results

with job_log(snakemake):
    product = Path(snakemake.output[0])
    Results(product.parent).publish(snakemake.input.record, product.name)
