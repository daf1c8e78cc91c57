"""Write randoms.fits."""

from pathlib import Path

from manglecore.pipeline.files.shards import StoredMask
from manglecore.pipeline.making import made_file, make_products
from manglecore.products.jackknife import read_division
from manglecore.products.randoms import join_randoms, write_randoms


def write(folder: Path) -> None:
    params, path = snakemake.params, folder / "randoms.fits"
    if snakemake.input.parts:
        join_randoms(path, snakemake.input.parts)
        return
    mask = StoredMask(snakemake.input.mask, snakemake.input.shards)
    division = read_division(made_file(snakemake.input.records[0], "regions.fits")) if snakemake.input.records else None
    options = {"frame": params.frame, "region_at": division and division.region_at, "threads": snakemake.threads}
    write_randoms(path, mask.parts, params.points, params.seed, **options)


make_products(snakemake, write)
