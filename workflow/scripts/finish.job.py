"""See that every product is in the results folder, summary.json last, and that no others are."""

from pathlib import Path

from manglecore.errors import InputError
from manglecore.pipeline.files.records import remove_others
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.making import forget_outdated
from manglecore.pipeline.publishing import Results

with job_log(snakemake):
    jobs_folder = Path(snakemake.input.records[0]).parents[2]
    if outdated := forget_outdated(snakemake.input.records):
        raise InputError(outdated[0], None, "this was made from an earlier mask; run the build again")
    Results(jobs_folder.parents[1]).complete(snakemake.params.products)
    remove_others(jobs_folder, [Path(record).parents[1] for record in snakemake.input.records])
    if receipt := snakemake.output.get("receipt"):
        remove_others(Path(receipt).parent, [])
        Path(receipt).touch()
        Path(receipt).with_suffix("").touch()  # see `receipt_name`
