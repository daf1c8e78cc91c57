"""Write the harmonics and their spectrum, and draw that for the report."""

from pathlib import Path

from manglecore.measure.harmonics import harmonics_of_parts
from manglecore.pipeline.files.shards import load_arrays, load_finished
from manglecore.pipeline.making import make_products
from manglecore.products.harmonics import write_alm, write_spectrum
from manglecore.report.charts import spectrum_chart


def write(folder: Path) -> dict:
    if snakemake.input.parts:
        alm = sum(load_arrays(path)["alm"] for path in snakemake.input.parts)
    else:
        alm = harmonics_of_parts(map(load_finished, snakemake.input.shards), snakemake.params.lmax, snakemake.threads)
    write_alm(folder / "harmonics.fits", alm)
    write_spectrum(folder / "spectrum.ecsv", alm)
    if snakemake.params.wlm:
        write_alm(folder / "harmonics.wlm", alm)
    return {"figures": {"spectrum_chart": spectrum_chart(folder / "spectrum.ecsv")}}


make_products(snakemake, write)
