"""Transform a group of shards."""

from manglecore.measure.harmonics import harmonics_of_parts
from manglecore.pipeline.files.records import write_digest
from manglecore.pipeline.files.shards import load_finished, save_arrays
from manglecore.pipeline.job_log import job_log

with job_log(snakemake):
    alm = harmonics_of_parts(map(load_finished, snakemake.input.shards), snakemake.params.lmax, snakemake.threads)
    save_arrays(snakemake.output.coefficients, {"alm": alm})
    write_digest(snakemake.output.coefficients)
