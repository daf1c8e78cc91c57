"""What every benchmark shares: the row it reports, clocks, and where the surveys and mangle are."""

import json
import multiprocessing
import os
import resource
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

SURVEYS = Path(os.environ.get("MANGLECORE_SURVEYS", Path(__file__).parents[2] / "shared" / "surveys")).resolve()


class Row(NamedTuple):
    """One line of the table. Make it only after the answer has been checked."""

    job: str
    ours: str = ""
    peer: str = ""
    result: str = ""  # the ratio or count that the target is about
    target: str = ""
    met: bool | None = None  # None if there is no target, or the row was skipped
    peak_mb: float | None = None


class Usage(NamedTuple):
    wall: float
    cpu: float
    peak_mb: float  # of the largest single process
    output: str


def reference(survey: str) -> dict[str, float]:
    """Return a real survey's known areas and counts."""
    return json.loads((SURVEYS / "reference.json").read_text())[survey]


def skipped(job: str, reason: str) -> Row:
    return Row(job, result=f"skipped: {reason}")


def seconds(value: float) -> str:
    if value < 1:
        return f"{1000 * value:.3g} ms"
    return f"{value:.3g} s" if value < 100 else f"{value:,.0f} s"


def speedup(
    job: str, ours: float, peer_name: str, peer: float, target: float | None = None, peak_mb: float | None = None
) -> Row:
    """Report how many times faster than a peer we are, from the two times in seconds."""
    goal, met = (f"{target:g}x", peer / ours >= target) if target else ("", None)
    ratio = f"{peer / ours:,.{2 if peer < 10 * ours else 0}f}x"
    return Row(job, seconds(ours), f"{peer_name} {seconds(peer)}", ratio, goal, met, peak_mb)


def timed(
    function: Callable[[], Any], repeat: int = 3, clock: Callable[[], float] = time.process_time
) -> tuple[Any, float]:
    """Return a function's result and its least time over `repeat` calls; the first may include compiling."""
    best = float("inf")
    for _ in range(repeat):
        start = clock()
        result = function()
        best = min(best, clock() - start)
    return result, best


def run(command: Sequence[object], **options: Any) -> Usage:
    """Run a program to success, and return what it and its children used."""
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        process = subprocess.Popen([str(word) for word in command], stdout=output, stderr=output, **options)
        _, status, usage = os.wait4(process.pid, 0)
        wall, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        output.seek(0)
        text = output.read()
    if process.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{text[-2000:]}")
    return Usage(wall, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, text)


def peak_mb() -> float:
    """Return the most memory that this process has held. Linux's `getrusage` would count its parent's too."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    return function(*arguments), peak_mb()


def apart(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Call a module's function in a fresh process. Return its result, and the peak memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def mangle(program: str) -> Path | None:
    """Return the path of one of mangle's programs, if `MANGLE_BIN` names their folder."""
    folder = os.environ.get("MANGLE_BIN")
    return Path(folder, program).resolve() if folder and Path(folder, program).is_file() else None
