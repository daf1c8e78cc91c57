"""Write maps.fits and its healsparse files."""

from pathlib import Path

from manglecore.config.maps import Maps
from manglecore.pipeline.making import make_products
from manglecore.products.property_maps import write_maps


def write(folder: Path) -> None:
    maps = Maps.model_validate(snakemake.params.maps)
    exports = {name: folder / f"maps_{name}.hsp" for name in maps.values if maps.healsparse}
    write_maps(folder / "maps.fits", maps, snakemake.input.parts, frame=snakemake.params.frame, healsparse=exports)


make_products(snakemake, write)
