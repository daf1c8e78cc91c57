"""Write regions.fits."""

from pathlib import Path

from manglecore.measure.jackknife import divide
from manglecore.pipeline.files.shards import StoredMask
from manglecore.pipeline.making import make_products
from manglecore.products.jackknife import write_regions


def write(folder: Path) -> None:
    mask = StoredMask(snakemake.input.mask, snakemake.input.shards)
    division = divide(mask.parts, snakemake.params.regions)
    write_regions(folder / "regions.fits", mask.polygons, division, snakemake.params.frame)


make_products(snakemake, write)
