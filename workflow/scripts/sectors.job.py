"""Write sectors.ecsv: the table of counts, with the area of each sector."""

from pathlib import Path

from astropy.table import Table

from manglecore.formats.io.output import write_table
from manglecore.pipeline.files.plan import cell_of
from manglecore.pipeline.files.records import checked_digest
from manglecore.pipeline.files.shards import load_arrays, load_pieces
from manglecore.pipeline.making import make_products
from manglecore.stages.weigh import Weights


def write(folder: Path) -> None:
    given = snakemake.input
    checked_digest(given.table)
    table, weights = Table.read(given.table, format="ascii.ecsv"), Weights.from_arrays(load_arrays(given.weights))
    shards = ((cell_of(Path(path).stem), load_pieces(path)) for path in given.pieces)
    table["area"] = weights.source.listed_areas(shards, keeps_zero=weights.mode == "replace")
    table["area"].unit = "sr"
    write_table(folder / "sectors.ecsv", table)


make_products(snakemake, write)
