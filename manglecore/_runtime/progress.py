"""Tell a waiting user what is going on. Pipes and logs get none of it."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

COMPILING = "Compiling kernels for this machine. This happens once, and takes a minute or two."
announced = threading.Event()  # set beforehand in the jobs of a workflow that says it once for all
_PATIENCE_S = 2.0  # shorter work shows no bar, and does not pay for importing rich


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def announce_compiling() -> None:
    """Say, once in a process, that numba is compiling."""
    if not announced.is_set() and _is_watched():
        announced.set()
        print(COMPILING, file=sys.stderr, flush=True)


def tracked(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    """Yield `items`, with a progress bar once they have taken more than a moment."""
    remaining, started, done = iter(items), time.monotonic(), 0
    for item in remaining:
        yield item
        done += 1
        if time.monotonic() - started > _PATIENCE_S and done != total and _is_watched():
            break
    else:
        return

    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

    columns = TextColumn(description, markup=False), BarColumn(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total, completed=done)
        for item in remaining:
            yield item
            bar.advance(task)
