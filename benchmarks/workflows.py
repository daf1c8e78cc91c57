"""The wall time of the whole workflow on each real survey, with its verification, products and report."""

import json
import math
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import SURVEYS, Row, reference, run, seconds, skipped


def rows(quick: bool) -> Iterator[Row]:
    if not SURVEYS.is_dir():
        yield skipped("workflows", f"no surveys in {SURVEYS}")
        return
    for config in sorted(SURVEYS.glob("*/survey.yaml"))[: 1 if quick else None]:
        name, usages = config.parent.name, []
        for _ in range(2):  # the first may compile
            with tempfile.TemporaryDirectory() as folder:
                usages.append(run([sys.executable, "-m", "manglecore", "run", config, "--cores", 2], cwd=folder))
                summary = json.loads(Path(folder, "results", name, "summary.json").read_text())
            assert math.isclose(summary["area_sr"], reference(name)["area_sr"], rel_tol=reference(name)["rtol"])
        yield Row(f"workflow: {name}, 2 cores", seconds(min(usages).wall), peak_mb=min(usages).peak_mb)
