"""Put sectors.ecsv among the products."""

import shutil
from pathlib import Path

from manglecore.pipeline.files.records import checked_digest
from manglecore.pipeline.making import make_products


def write(folder: Path) -> None:
    checked_digest(snakemake.input.table)
    shutil.copyfile(snakemake.input.table, folder / "sectors.ecsv")


make_products(snakemake, write)
