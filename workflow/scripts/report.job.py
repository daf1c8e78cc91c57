"""Write report.html and summary.json."""

import os
import shutil
import sys
from pathlib import Path

from manglecore.pipeline.files.records import read_record
from manglecore.pipeline.job_log import QUIET
from manglecore.pipeline.making import made_file, make_products
from manglecore.pipeline.publishing import Results
from manglecore.pipeline.summary import summarize, write_summary
from manglecore.report.page import write_page


def write(folder: Path) -> None:
    given, params = snakemake.input, snakemake.params
    records = {path: read_record(path) for path in given.records}
    products = [record for path, record in records.items() if path != given.picture]
    summary = summarize(params.survey, read_record(given.sources), read_record(given.mask), products, params.warnings)
    picture = shutil.copyfile(made_file(given.picture, "mask.png"), folder / "mask.png")
    figures = {name: figure for record in records.values() for name, figure in record.get("figures", {}).items()}
    write_page(folder / "report.html", summary, picture.read_bytes(), figures)
    write_summary(folder, summary, products, params.names)
    # Only the old summary says which products are no longer wanted, and Snakemake deletes it before it is replaced.
    Results(folder.parents[3]).withdraw_others(params.names)
    if QUIET not in os.environ:
        print(*(f"warning: {text}\n" for text in summary["warnings"]), sep="", end="", file=sys.stderr)


make_products(snakemake, write)
