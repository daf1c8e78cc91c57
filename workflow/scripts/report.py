"""Write report.html and summary.json, which completes the set of products."""

import os
import sys
from pathlib import Path

from manglecore.pipeline import results
from manglecore.pipeline.files.records import read_record
from manglecore.pipeline.job_log import QUIET, job_log
from manglecore.pipeline.summary import summarize, write_summary
from manglecore.report.page import write_page

with job_log(snakemake) as warnings:
    given, home = snakemake.input, Path(snakemake.output[0]).parent
    products = results.product_records(given.records)
    warnings += snakemake.params.warnings
    summary = summarize(
        snakemake.params.survey, read_record(given.sources), read_record(given.mask), products, warnings
    )
    shown = {path.stem: path for path in map(Path, given.products) if path.name in ("spectrum.ecsv", "rr.ecsv")}
    with results.publishing(snakemake.output, []) as folder:
        picture = Path(given.picture).read_bytes()
        (folder / "mask.png").write_bytes(picture)
        figures = {name: figure for path in given.figures for name, figure in read_record(path)["figures"].items()}
        write_page(folder / "report.html", summary, picture, figures, **shown)
        names = write_summary(folder, summary, products)
        dropped = results.product_names(home).difference(names)
    results.complete(home, dropped, [*given.records, snakemake.output.record])
    if QUIET not in os.environ:
        print(*(f"warning: {text}\n" for text in summary["warnings"]), sep="", end="", file=sys.stderr)
