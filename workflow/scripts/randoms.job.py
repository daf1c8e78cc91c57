"""Write randoms.fits."""

from manglecore.pipeline.making import make_products
from manglecore.pipeline.random_points import draw_range, join_parts

write = join_parts if snakemake.input.parts else draw_range
make_products(snakemake, lambda folder: write(snakemake, folder / "randoms.fits"))
