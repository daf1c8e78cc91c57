"""How a run of the workflow by itself starts and ends. A workflow that imports ours keeps its own ways."""

import compileall
import shutil
import sys
import threading
from pathlib import Path
from typing import IO

from manglecore._runtime.files import SCRATCH_PREFIX
from manglecore.pipeline import results
from manglecore.pipeline.job_log import FAILED, TIMINGS
from manglecore.pipeline.terminal import closing_lines, stopping_on_error

_KILLED = """A job stopped without a message. It may have been killed, or run out of memory, time or disk: see the log.
Less memory is needed with a smaller `shards: {max_polygons: ...}`."""

_locks: dict[Path, IO[bytes]] = {}  # each is held until the process ends


def start_run(folder: Path) -> None:
    """Take the results folder's lock, and clear what an earlier run left behind."""
    with stopping_on_error():
        _locks[folder.resolve()] = results.lock(folder)
    for path in [*(folder / "logs").glob(f"*{FAILED}"), folder / "logs" / TIMINGS]:
        path.unlink(missing_ok=True)
    for path in (folder / "work").glob(f"{SCRATCH_PREFIX}*"):
        shutil.rmtree(path, ignore_errors=True)
    if sys.dont_write_bytecode:  # then each job would compile a checkout's modules again, as pip has not done so
        compileall.compile_dir(Path(__file__).parents[1], quiet=2)


def has_started(folder: Path) -> bool:
    """Say whether this process has got as far as running jobs."""
    return folder.resolve() in _locks


def after_success(folder: Path, report_record: Path) -> str:
    """Say what has been built. The record of `report` is there only if that job has seen the present inputs."""
    _end_timers()
    if report_record.exists() and not (folder / results.INCOMPLETE).exists():
        return closing_lines(results.read_summary(folder), folder.absolute())
    return f"What was asked for is made. To bring the rest of {folder} up to date, run again without a target."


def after_failure(folder: Path) -> str:
    """Say why jobs failed, and what state the products are in."""
    _end_timers()
    causes = dict.fromkeys(path.read_text("utf-8").strip() for path in sorted((folder / "logs").glob(f"*{FAILED}")))
    lines = [cause for cause in causes if cause] or [_KILLED]
    if (folder / results.INCOMPLETE).exists():
        lines.append(f"Some products in {folder} are new and others are not: {results.INCOMPLETE} lists the new ones.")
    elif (folder / results.SUMMARY).exists():
        lines.append(f"The products in {folder} are still those of the last build that finished.")
    return "\n".join([*lines, "The same command will carry on from here."])


def _end_timers() -> None:
    """Python waits for pending timers before it exits, and the scheduler leaves some of a second behind."""
    for thread in threading.enumerate():
        if isinstance(thread, threading.Timer):
            thread.cancel()
