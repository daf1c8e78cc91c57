"""Write maps.fits and its healsparse files."""

from pathlib import Path

from manglecore.config.maps import Maps
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.map_parts import remove_other_parts
from manglecore.pipeline.results import publishing
from manglecore.products.property_maps import write_maps

with job_log(snakemake) as warnings:
    maps = Maps.model_validate(snakemake.params.maps)
    with publishing(snakemake.output, warnings) as folder:
        exports = {name: folder / f"maps_{name}.hsp" for name in maps.values if maps.healsparse}
        write_maps(folder / "maps.fits", maps, snakemake.input.parts, frame=snakemake.params.frame, healsparse=exports)
    remove_other_parts(Path(snakemake.input.mask).with_name("maps_part"), snakemake.input.parts)
