"""Draw the maps."""

from pathlib import Path

from manglecore.pipeline.making import made_file, make_products
from manglecore.report.maps import draw_maps


def write(folder: Path) -> dict:
    return {"figures": {"maps": draw_maps(made_file(snakemake.input.records[0], "maps.fits"))}}


make_products(snakemake, write)
