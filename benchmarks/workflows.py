"""The wall time of the whole workflow on each real survey, with its verification, products and report."""

import math
from collections.abc import Iterator

from benchmarks.measuring import SURVEYS, Row, reference, seconds, skipped
from benchmarks.running import Build, best_build, empty_run

MOST_EMPTY_RUNS = {"waves": 3, "2qz": 3, "hsc": 4.5}


def checked_build(name: str) -> Build:
    built = best_build(SURVEYS / name / "survey.yaml", 3)
    assert math.isclose(built.summary["area_sr"], reference(name)["area_sr"], rel_tol=reference(name)["rtol"])
    return built


def rows(quick: bool) -> Iterator[Row]:
    if not SURVEYS.is_dir():
        yield skipped("workflows", f"no surveys in {SURVEYS}")
        return
    for name in ["waves"] if quick else MOST_EMPTY_RUNS:
        built, most = checked_build(name), MOST_EMPTY_RUNS[name]
        job, runs, peer = f"workflow: `{name}`", built.usage.wall / empty_run(), f"empty run {seconds(empty_run())}"
        ours, result = seconds(built.usage.wall), f"{runs:.2f} empty runs"
        yield Row(job, ours, peer, result, f"{most} at most", runs <= most, built.largest_job_mb)
        yield Row(f"{job}, by rule", f"{seconds(built.usage.cpu)} of CPU", result=built.by_rule)
