"""Write mask.ply and mask.fits, as far as the config asks for them."""

from pathlib import Path

from manglecore._runtime.threads import ordered_map
from manglecore.formats.sdss.write import CapCounts
from manglecore.pipeline.files.shards import StoredMask
from manglecore.pipeline.making import make_products
from manglecore.products.exports import write_mask_fits, write_mask_ply


def write(folder: Path) -> None:
    mask, params = StoredMask(snakemake.input.mask, snakemake.input.shards), snakemake.params
    counts = CapCounts(mask.record["polygons"], mask.record["caps"], mask.record["longest"])

    def export(name: str) -> None:
        path = folder / name
        if name == "mask.ply":
            write_mask_ply(path, mask.parts, counts.polygons, params.frame, params.pixelization, snakemake.threads)
        else:
            write_mask_fits(path, mask.parts, counts, params.frame)

    list(ordered_map(export, params.job.products, snakemake.threads))


make_products(snakemake, write)
