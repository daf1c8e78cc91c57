"""Start a job with the same copy of the library that planned it."""

import gc
import importlib.util
import sys
from pathlib import Path
from typing import Any


def launch(job: Any, module: str) -> None:
    # Importing numba makes many objects and little garbage; collecting meanwhile would take a fifth of a small job.
    gc.set_threshold(200_000)
    found = importlib.util.find_spec("manglecore")
    if not (found and found.origin and Path(found.origin).is_relative_to(job.config["library"])):
        sys.path.insert(0, job.config["library"])

    from manglecore.pipeline.runner import run_job

    run_job(job, module)
