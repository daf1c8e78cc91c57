"""A star mask of 5 x 10^6 and 10^7 holes: the whole workflow beside `mc.build`, and an update by one star."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import manglecore as mc
from benchmarks.measuring import Row, apart, seconds, timed
from benchmarks.opening import FIELD_DEC, FIELD_RA
from benchmarks.running import Build, build, empty_run, megabytes_in
from benchmarks.star_mask import write_circles, write_survey

STARS_PER_FILE = 180_000  # about 6 MB
MOST_OVERHEAD = 1.8  # the workflow's CPU time over the library's
MOST_UPDATE = 6  # empty runs
STAR_RADIUS_DEG = 0.01


def _in_the_library(config: Path) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as scratch:
        mc.build(write_survey(Path(scratch), 10_000))  # loads the kernels
    mask, spent = timed(lambda: mc.build(config), repeat=1)
    return spent, mask.weighted_area


def _free_place(mask: Path) -> float:
    """Return a longitude at which the mask holds the field's parallel."""
    longitudes = FIELD_RA + np.linspace(0, 2, 50)
    return float(longitudes[mc.read(mask).contains(longitudes, FIELD_DEC)][0])


def update_rows(name: str, config: Path, before: Build) -> Iterator[Row]:
    """Add one star, in a file of its own."""
    mask = before.results / "mask.parquet"
    old_parts = {path.name: path.stat().st_ino for path in mask.glob("*.parquet")}
    longitude = apart(_free_place, mask)[0]
    write_circles(config.with_name("stars_new.txt"), np.c_[longitude, FIELD_DEC, STAR_RADIUS_DEG])
    update = build(config, before.results.parents[1])
    assert apart(_free_place, mask)[0] > longitude
    assert 0 < before.summary["area_sr"] - update.summary["area_sr"] < 1.001 * np.pi * np.radians(STAR_RADIUS_DEG) ** 2

    changed = sum(old_parts.get(path.name) != path.stat().st_ino for path in mask.glob("*.parquet"))
    job, runs, peer = f"workflow: {name}, one more star", update.usage.wall / empty_run(), seconds(empty_run())
    result = f"{runs:.1f} empty runs; {changed} of {len(old_parts)} files changed"
    target, met = f"{MOST_UPDATE} at most; one file", runs <= MOST_UPDATE and changed == 1
    yield Row(job, seconds(update.usage.wall), f"empty run {peer}", result, target, met)
    yield Row(f"{job}, by rule", f"{seconds(update.usage.cpu)} of CPU", result=update.by_rule)


def rows(quick: bool) -> Iterator[Row]:
    for holes in [50_000] if quick else [5 * 10**6, 10**7]:
        with tempfile.TemporaryDirectory() as scratch:
            name, config = f"{holes:,} holes", apart(write_survey, Path(scratch), holes, STARS_PER_FILE)[0]
            (library, area), library_mb = apart(_in_the_library, config)
            whole = build(config, Path(scratch, "build"))
            assert np.isclose(whole.summary["weighted_area_sr"], area, rtol=1e-12, atol=0)
            job, ratio = f"workflow: {name}", whole.usage.cpu / library
            ours = f"{seconds(whole.usage.wall)}, {seconds(whole.usage.cpu)} of CPU"
            peer = f"`mc.build(verify=True)` {seconds(library)}, {library_mb:,.0f} MB"
            target, met = f"{MOST_OVERHEAD}x at most", ratio <= MOST_OVERHEAD
            yield Row(job, ours, peer, f"{ratio:.2f}x the CPU", target, met, whole.largest_job_mb)
            size = f"{whole.summary['polygons']:,} polygons, {megabytes_in(whole.results):,.0f} MB on disk"
            yield Row(f"{job}, by rule", size, result=whole.by_rule)
            yield from update_rows(name, config, whole)
