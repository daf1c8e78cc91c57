"""Write rr.ecsv."""

from manglecore.catalogues.correlation_tables import write_rr
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.results import publishing
from manglecore.pipeline.shard_files import StoredMask

with job_log(snakemake) as warnings, publishing(snakemake.output, warnings) as folder:
    polygons, _ = StoredMask(snakemake.input.mask, snakemake.input.shards).whole()
    write_rr(folder / "rr.ecsv", polygons, snakemake.params.theta, snakemake.params.rtol, snakemake.threads)
