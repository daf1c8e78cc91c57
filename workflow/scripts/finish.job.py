"""See that every product is in the results folder, summary.json last, and that no others are."""

from pathlib import Path

from manglecore.pipeline.files.records import remove_others
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.publishing import Results

with job_log(snakemake):
    jobs_folder = Path(snakemake.input.records[0]).parents[2]
    Results(jobs_folder.parents[1]).complete(snakemake.params.products)
    remove_others(jobs_folder, [Path(record).parents[1] for record in snakemake.input.records])
    if receipt := snakemake.output.get("receipt"):
        remove_others(Path(receipt).parent, [])
        Path(receipt).touch()
