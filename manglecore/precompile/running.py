"""Run the exercises that compile the kernels, in processes side by side. Nothing here is slow to import."""

import contextlib
import multiprocessing
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from manglecore._runtime import progress
from manglecore._runtime.kernel_cache import cache_root
from manglecore.errors import MangleWarning
from manglecore.pipeline.files.digests import code_key


def has_compiled() -> bool:
    """Say whether this code has made a build with the present cache of kernels."""
    return _marker().exists()


def note_compiled() -> None:
    with contextlib.suppress(OSError):  # it only spares a message
        _marker().touch()


def _marker() -> Path:
    return cache_root() / f"built-{code_key()}"


def compile_kernels(processes: int = 1, show: Callable[[str], None] = lambda line: None) -> None:
    """Fill the cache with every kernel. `show` is given a line as each exercise ends.

    numba compiles one function at a time in a process, so threads would not help.
    """
    from manglecore.precompile.exercises import EXERCISES

    with ProcessPoolExecutor(min(processes, len(EXERCISES)), multiprocessing.get_context("spawn")) as pool:
        purposes = {pool.submit(run_exercise, exercise): exercise.__doc__ for exercise in EXERCISES}
        for count, finished in enumerate(as_completed(purposes), 1):
            finished.result()
            show(f"[{count}/{len(EXERCISES)}] {purposes[finished]}")
    note_compiled()


def run_exercise(exercise: Callable[[Path], None]) -> None:
    """Run an exercise in an empty folder, without a word."""
    progress.announced.set()
    with warnings.catch_warnings(action="ignore", category=MangleWarning), tempfile.TemporaryDirectory() as folder:
        exercise(Path(folder))
