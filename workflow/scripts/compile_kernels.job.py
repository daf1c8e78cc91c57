"""Compile the kernels."""

from manglecore.pipeline.compiling import compile_kernels
from manglecore.pipeline.job_log import job_log

with job_log(snakemake):
    compile_kernels()
