"""Write rr.ecsv and, for a jackknife, rr_jackknife.ecsv. Draw RR for the report."""

from pathlib import Path

from manglecore.pipeline.files.shards import StoredMask
from manglecore.pipeline.making import made_file, make_products
from manglecore.products.correlation import write_rr
from manglecore.products.jackknife import read_division
from manglecore.report.charts import rr_chart


def write(folder: Path) -> dict:
    polygons, _ = StoredMask(snakemake.input.mask, snakemake.input.shards).whole()
    division = read_division(made_file(snakemake.input.records[0], "regions.fits")) if snakemake.input.records else None
    write_rr(folder, polygons, snakemake.params.theta, snakemake.params.rtol, division, snakemake.threads)
    return {"figures": {"rr_chart": rr_chart(folder / "rr.ecsv")}}


make_products(snakemake, write)
