"""Run one job of the workflow: call its function, write its notes, and see that a failure's cause is shown."""

import importlib
import inspect
import os
import resource
import sys
import time
import traceback
from pathlib import Path
from typing import Any, NoReturn

from manglecore._runtime import progress
from manglecore.errors import MangleError
from manglecore.pipeline.digests import code_key
from manglecore.pipeline.notes import without_folder, write_notes
from manglecore.pipeline.terminal import USER_ERRORS, describe_error, plain_warnings

TIMINGS = "timings.tsv"
FAILED = ".failed"  # the suffix of a file beside a job's log, which holds the cause of its failure


def run_job(job: Any, module: str) -> NoReturn:
    """Call the function of `module` that has the rule's name, and end the process.

    The function's parameters are filled, by name, from the job's files, params, wildcards and threads.
    """
    started, log = time.monotonic(), Path(job.log[0])
    try:
        log.with_suffix(FAILED).unlink(missing_ok=True)
        warnings = _call(job, module)
        status, record = 0, "".join(f"warning: {warning}\n" for warning in warnings)
    except Exception as error:
        status, record = 1, traceback.format_exc()
        cause = describe_error(error) if isinstance(error, USER_ERRORS) else f"a fault in manglecore:\n{record}"
        print(f"error: {cause}", file=sys.stderr)
        record = f"error: {cause}\n"
        _append(log.with_suffix(FAILED), f"error in {job.rule}: {cause}\n")
    _append(log, record)
    _record_timing(log, job.rule, time.monotonic() - started)
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)  # every file is closed, and unloading numba would take longer than many jobs do


def _call(job: Any, module: str) -> list[str]:
    if job.config["code"] != code_key():
        raise MangleError("manglecore itself changed during the build; run the build again")
    if job.config["announced"]:
        progress.announced.set()
    function = getattr(importlib.import_module(f"manglecore.pipeline.{module}"), job.rule)
    offered = {"threads": job.threads}
    for named in (job.wildcards, job.input, job.output, job.params):
        offered.update(named.items())
    with plain_warnings() as heard:
        notes = function(**{name: offered[name] for name in inspect.signature(function).parameters if name in offered})
    warnings = sorted(without_folder(warning, job.config["folder"]) for warning in heard)
    if "notes" in offered:
        write_notes(offered["notes"], (notes or {}) | {"warnings": warnings})
    return warnings


def _record_timing(log: Path, rule: str, seconds: float) -> None:
    usage = resource.getrusage(resource.RUSAGE_SELF)
    peak_mb = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    timings = log.with_name(TIMINGS)
    titles = "" if timings.exists() else "rule\tjob\twall_s\tcpu_s\tpeak_mb\n"
    _append(timings, f"{titles}{rule}\t{log.stem}\t{seconds:.2f}\t{time.process_time():.2f}\t{peak_mb:.0f}\n")


def _append(path: Path, text: str) -> None:
    try:
        with path.open("a", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:  # a full disk must not hide the first error
        print(f"warning: could not write {path}: {error.strerror}", file=sys.stderr)
