"""How a run of the workflow by itself starts and ends. A workflow that imports ours keeps its own ways."""

import compileall
import logging
import re
import sys
from pathlib import Path
from typing import IO

from manglecore._runtime.files import SCRATCH_PREFIX
from manglecore.pipeline import results
from manglecore.pipeline.files.records import remove
from manglecore.pipeline.job_log import FAILED, TIMINGS
from manglecore.pipeline.making import JOB_RECORD, forget_outdated
from manglecore.pipeline.publishing import INCOMPLETE, SUMMARY, Products, Results
from manglecore.pipeline.terminal import closing_lines, stopping_on_error

_KILLED = """A job stopped without a message. It may have been killed, or run out of memory or time.
Less memory is needed with a smaller `shards: {max_polygons: ...}`."""
_NOT_STARTED = "A job failed before it could write its log. Python's own message is above."
# Snakemake's words for a job whose process failed. They add nothing to what the job says itself.
_JOB_FAILED = re.compile(r"CalledProcessError|did not complete successfully|because a job execution failed")
_PYTHON_FAILED = re.compile(r"returned non-zero exit status 1\.")

_locks: dict[Path, IO[bytes]] = {}  # each is held until the process ends


class _SnakemakesErrors(logging.Handler):
    """Keeps what Snakemake and its executor say when they stop a build."""

    def __init__(self) -> None:
        super().__init__()
        self.has_started = False
        self.own: list[str] = []  # for which no job is to blame
        self.of_jobs: list[str] = []  # a scheduler's account of the jobs that failed
        self.python_failed = False

    def emit(self, record: logging.LogRecord) -> None:
        text, fields = record.getMessage().strip(), vars(record)
        if "on user request" in text:
            self.own.append("The build was interrupted.")
        elif _PYTHON_FAILED.search(text):
            self.python_failed = True
        elif fields.get("rule_msg") and record.levelno >= logging.ERROR:
            self.of_jobs.append(f"error in {fields['rule_name']}: {fields['rule_msg']}")
        elif fields.get("exception") and not _JOB_FAILED.search(text):
            self.own.append(f"Snakemake stopped: {text}")


_errors = _SnakemakesErrors()


def hold(folder: Path) -> None:
    """Take the results folder's lock, unless this process has it."""
    if folder.resolve() not in _locks:
        _locks[folder.resolve()] = results.lock(folder)


def start_run(folder: Path) -> None:
    """Take the lock, and clear what an earlier run left behind."""
    from snakemake.logging import logger

    with stopping_on_error():
        hold(folder)
    logger.addHandler(_errors)
    _errors.has_started = True
    scratch = [*folder.glob(f"{SCRATCH_PREFIX}*"), *folder.glob(f"work/{SCRATCH_PREFIX}*")]
    for path in [*scratch, *folder.glob(f"logs/*{FAILED}"), folder / "logs" / TIMINGS]:
        remove(path)
    if sys.dont_write_bytecode:  # then each job would compile a checkout's modules again, as pip has not done so
        compileall.compile_dir(Path(__file__).parents[1], quiet=2)


def has_started() -> bool:
    """Say whether this process has got as far as running jobs."""
    return _errors.has_started


def after_success(folder: Path, products: Products) -> str:
    """Say what has been built. If the target was a rule or a single file, first publish all that was made for it."""
    published = Results(folder)
    forget_outdated(sorted(folder.glob(f"work/products/*/*/{JOB_RECORD}")))
    made = [(record, name) for record, name in products if Path(record).exists()]
    if len(made) == len(products):
        published.complete(products)
        return closing_lines(published.summary(), folder.absolute())
    for record, name in made:
        if not published.has(record, name):
            published.publish(record, name)
    return f"What was asked for is made. To bring the rest of {folder} up to date, run again without a target."


def after_failure(folder: Path) -> str:
    """Say why the build stopped, and what state the products are in."""
    causes = [path.read_text("utf-8").strip() for path in sorted((folder / "logs").glob(f"*{FAILED}"))]
    lines = [*filter(None, causes), *_errors.own]
    if not lines:
        lines = [*_errors.of_jobs, _NOT_STARTED if _errors.python_failed else _KILLED]
    if (folder / INCOMPLETE).exists():
        lines.append(f"Some products in {folder} are new and others are not: {INCOMPLETE} lists the new ones.")
    elif (folder / SUMMARY).exists():
        lines.append(f"The products in {folder} are still those of the last build that finished.")
    return "\n".join([*dict.fromkeys(lines), "The same command will carry on from here."])
