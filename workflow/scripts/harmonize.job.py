"""Write the harmonics and their spectrum."""

from pathlib import Path

from manglecore.measure.harmonics import harmonics_of_parts
from manglecore.pipeline.files.shards import load_arrays, load_finished
from manglecore.pipeline.making import make_products
from manglecore.products.harmonics import write_alm, write_spectrum


def write(folder: Path) -> None:
    if snakemake.input.parts:
        alm = sum(load_arrays(path)["alm"] for path in snakemake.input.parts)
    else:
        alm = harmonics_of_parts(map(load_finished, snakemake.input.shards), snakemake.params.lmax, snakemake.threads)
    write_alm(folder / "harmonics.fits", alm)
    write_spectrum(folder / "spectrum.ecsv", alm)
    if snakemake.params.wlm:
        write_alm(folder / "harmonics.wlm", alm)


make_products(snakemake, write)
