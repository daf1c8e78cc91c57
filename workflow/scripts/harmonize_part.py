"""Transform a group of shards."""

from manglecore.measure.harmonics import harmonics_of_parts
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.shard_files import load_finished, save_arrays

with job_log(snakemake):
    alm = harmonics_of_parts(map(load_finished, snakemake.input.shards), snakemake.params.lmax, snakemake.threads)
    save_arrays(snakemake.output.coefficients, {"alm": alm})
