"""What a user waits for besides the work itself: starting up, and compiling on the first run."""

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import Row, run, seconds
from benchmarks.running import best_build

_COMMAND = [sys.executable, "-m", "manglecore"]


def rows(quick: bool) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        run([*_COMMAND, "init", "."], cwd=folder)
        cold = {} if quick else {"NUMBA_CACHE_DIR": os.path.join(folder, "kernels")}
        first = run([*_COMMAND, "run", "survey.yaml", "--cores", 2], cwd=folder, env=os.environ | cold)
        if cold:
            job = "the demo's first run, compiling, 2 cores"
            yield Row(job, seconds(first.wall), target="under 90 s", met=first.wall < 90, peak_mb=first.peak_mb)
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
