"""Compile the kernels."""

import subprocess
import sys

from manglecore.pipeline.job_log import job_log

# The command's worker processes would each import this script again, if they were started from here.
with job_log(snakemake):
    subprocess.run([sys.executable, "-m", "manglecore", "compile", "--cores", str(snakemake.threads)], check=True)
