"""Write dr.ecsv and, for a jackknife, dr_jackknife.ecsv."""

from pathlib import Path

from manglecore.pipeline.files.shards import StoredMask
from manglecore.pipeline.making import made_file, make_products
from manglecore.products.correlation import write_dr
from manglecore.products.jackknife import read_division


def write(folder: Path) -> None:
    survey = snakemake.params.survey
    settings = survey.correlation.model_dump()
    data = settings["data"] | {"file": survey.locate(settings["data"]["file"])}
    shards = StoredMask(snakemake.input.mask, snakemake.input.shards).polygons
    division = read_division(made_file(snakemake.input.records[0], "regions.fits")) if snakemake.input.records else None
    write_dr(folder, shards, settings["theta"], data, survey.frame, settings["rtol"], division, snakemake.threads)


make_products(snakemake, write)
