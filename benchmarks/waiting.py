"""What a user waits for besides the work itself: starting up, and compiling on the first run."""

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import Row, run, seconds, speedup
from benchmarks.running import best_build

_COMMAND = [sys.executable, "-m", "manglecore"]


# Each of these switches off a part of our cache of kernels.
_WITHOUT = {
    "numba's own cache": "import sys; sys.modules['manglecore._runtime.machine_code'] = None",
    "ours with the bitcode kept": "import manglecore._runtime.machine_code as code; code._LAST_KNOWN_NUMBA = 0, 0",
}


def _cache_rows(folder: Path, quick: bool) -> Iterator[Row]:
    """Time a new process that builds the demo, which is mostly the loading of its kernels."""

    def loading(change: str, **variables: str) -> float:
        command = [sys.executable, "-c", f"{change}\nimport manglecore as mc; mc.build('survey.yaml')"]
        return min(run(command, cwd=folder, env=os.environ | variables).cpu for _ in range(4))

    ours = loading("")
    for number, (name, change) in enumerate({} if quick else _WITHOUT.items()):
        other = loading(change, NUMBA_CACHE_DIR=str(folder / f"kernels-{number}"))
        yield speedup("a new process that builds the demo", ours, name, other)


def rows(quick: bool) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        run([*_COMMAND, "init", "."], cwd=folder)
        cold = {} if quick else {"NUMBA_CACHE_DIR": os.path.join(folder, "kernels")}
        first = run([*_COMMAND, "run", "survey.yaml", "--cores", 2], cwd=folder, env=os.environ | cold)
        if cold:
            job = "the demo's first run, compiling, 2 cores"
            yield Row(job, seconds(first.wall), target="under 90 s", met=first.wall < 90, peak_mb=first.peak_mb)
        yield from _cache_rows(Path(folder), quick)
        yield Row("the demo, once compiled", seconds(best_build(Path(folder, "survey.yaml")).usage.wall))
        for job, command, limit in [
            ("a run with nothing to do", [*_COMMAND, "run", "survey.yaml", "--cores", 2], None),
            ("`import manglecore`", [sys.executable, "-c", "import manglecore"], None),
            ("`manglecore --help`", [*_COMMAND, "--help"], None),
            ("`manglecore info` on the demo", [*_COMMAND, "info", "results/demo/mask.ply"], 2),
        ]:
            wall = min(run(command, cwd=folder).wall for _ in range(3))
            yield Row(
                job, seconds(wall), target=f"under {limit} s" if limit else "", met=wall < limit if limit else None
            )
