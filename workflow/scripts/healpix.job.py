"""Write the mask as a HEALPix map."""

from pathlib import Path

from manglecore.pipeline.files.shards import StoredMask
from manglecore.pipeline.making import make_products
from manglecore.products.coverage import write_coverage


def write(folder: Path) -> None:
    params = snakemake.params
    write_coverage(
        folder / "healpix.fits",
        StoredMask(snakemake.input.mask, snakemake.input.shards).polygons,
        params.nside,
        frame=params.frame,
        nest=params.nest,
        partial=params.partial,
        healsparse=folder / "healpix.hsp" if params.healsparse else None,
        moc=folder / "moc.fits" if params.moc else None,
        threads=snakemake.threads,
    )


make_products(snakemake, write)
