"""Write mask.ply and mask.fits."""

from manglecore._runtime.threads import ordered_map
from manglecore.formats.sdss.write import CapCounts
from manglecore.pipeline.files.shards import StoredMask
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.results import publishing
from manglecore.products.exports import write_mask_fits, write_mask_ply

with job_log(snakemake) as warnings, publishing(snakemake.output, warnings) as folder:
    mask, frame = StoredMask(snakemake.input.mask, snakemake.input.shards), snakemake.params.frame
    counts = CapCounts(mask.record["polygons"], mask.record["caps"], mask.record["longest"])
    pixelization, threads = snakemake.params.pixelization, snakemake.threads
    writers = (
        lambda: write_mask_ply(folder / "mask.ply", mask.parts, counts.polygons, frame, pixelization, threads),
        lambda: write_mask_fits(folder / "mask.fits", mask.parts, counts, frame),
    )
    list(ordered_map(lambda write: write(), writers, threads))
