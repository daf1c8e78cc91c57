"""The frame around every script: it logs the job's warnings, time and memory, and shows why it failed."""

import gc
import os
import resource
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from manglecore._runtime import progress
from manglecore.pipeline.terminal import USER_ERRORS, describe_error, plain_warnings

TIMINGS = "timings.tsv"
FAILED = ".failed"  # the suffix of a file beside a job's log, which holds the cause of its failure
QUIET = "MANGLECORE_QUIET_JOBS"  # set in the environment while `manglecore run` draws its progress on the terminal


@contextmanager
def job_log(snakemake: Any) -> Iterator[list[str]]:
    """Yield the list in which the job's warnings collect. The process ends with the block."""
    started, log, is_quiet = time.monotonic(), Path(snakemake.log[0]), QUIET in os.environ
    # Importing numba makes many objects and little garbage; collecting meanwhile would take a fifth of a small job.
    gc.set_threshold(200_000)
    if is_quiet:
        progress.announced.set()
    try:
        log.with_suffix(FAILED).unlink(missing_ok=True)
        with plain_warnings(silently=True) as warnings:
            yield warnings
        status, text = 0, "".join(f"warning: {warning}\n" for warning in warnings)
    except Exception as error:
        is_ours = not isinstance(error, USER_ERRORS)
        cause = f"a bug in manglecore:\n{traceback.format_exc()}" if is_ours else describe_error(error)
        status, text = 1, f"error: {cause}\n"
        _append(log.with_suffix(FAILED), f"error in {snakemake.rule}: {cause}\n")
        if not is_quiet:
            print(text, end="", file=sys.stderr)
    _append(log, text)
    _record_timing(log, snakemake.rule, time.monotonic() - started)
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)  # every file is closed, and unloading numba would take longer than many jobs do


def _record_timing(log: Path, rule: str, seconds: float) -> None:
    timings = log.with_name(TIMINGS)
    titles = "" if timings.exists() else "rule\tjob\twall_s\tcpu_s\tpeak_mb\n"
    _append(timings, f"{titles}{rule}\t{log.stem}\t{seconds:.2f}\t{time.process_time():.2f}\t{_peak_mb():.0f}\n")


def _peak_mb() -> float:
    """Linux starts a process's `ru_maxrss` at its parent's size, so its own count is asked for first."""
    with suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _append(path: Path, text: str) -> None:
    try:
        with path.open("a", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:  # a full disk must not hide the first error
        print(f"warning: could not write {path}: {error.strerror}", file=sys.stderr)
