"""Write the mask as a HEALPix map."""

from manglecore.pipeline.files.shards import StoredMask
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.results import publishing
from manglecore.products.coverage import write_coverage

with job_log(snakemake) as warnings, publishing(snakemake.output, warnings) as folder:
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
