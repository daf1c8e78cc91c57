"""A star mask of 10^5 to 10^7 holes: `mc.build`, the whole workflow beside it, and an update by one star."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import manglecore as mc
from benchmarks.measuring import Row, apart, seconds, speedup, timed
from benchmarks.running import Build, best_build, build, empty_run, have_the_same_bytes, megabytes_in
from benchmarks.star_mask import write_circles, write_survey

MOST_GROWTH = 12  # in time, for ten times the holes
MOST_OVERHEAD = 2, 1.4  # the workflow's CPU time over the library's, at the two largest sizes
MOST_JOB_MB, MOST_JOB_GROWTH = 1000, 1.25
MOST_UPDATE = 7  # empty runs
STAR_RADIUS_DEG = 0.01


def _in_the_library(config: Path, threads: int, verify: bool, repeat: int) -> tuple[float, float, int]:
    with tempfile.TemporaryDirectory() as scratch:
        mc.build(write_survey(Path(scratch), 10_000), verify=verify)  # loads the kernels
    clock = time.process_time if threads == 1 else time.perf_counter
    mask, spent = timed(lambda: mc.build(config, threads=threads, verify=verify), repeat, clock)
    return spent, mask.weighted_area, len(mask)


def _update_rows(name: str, config: Path, before: Build) -> Iterator[Row]:
    """Add one star in a file of its own, and compare the result with a clean build on one core."""
    folder, disk = before.results.parents[1], megabytes_in(before.results / "work")
    ra, dec = mc.read(before.results / "mask.fits")[:100].randoms(1, seed=1)
    write_circles(config.with_name("stars_new.txt"), np.c_[ra, dec, STAR_RADIUS_DEG])
    update = build(config, folder)
    clean = build(config, folder.with_name("clean"), cores=1)
    assert 0 < before.summary["area_sr"] - update.summary["area_sr"] < 1.001 * np.pi * np.radians(STAR_RADIUS_DEG) ** 2
    assert have_the_same_bytes(update, clean)

    yield speedup(f"workflow: {name}, second core", before.usage.wall, "1 core", clean.usage.wall)
    job, runs, peer = f"workflow: {name}, one more star", update.usage.wall / empty_run(), seconds(empty_run())
    target, met = f"{MOST_UPDATE} at most", runs <= MOST_UPDATE
    yield Row(job, seconds(update.usage.wall), f"empty run {peer}", f"{runs:.1f} empty runs", target, met)
    yield Row(f"{job}, by rule", f"{seconds(update.usage.cpu)} of CPU", result=update.by_rule)
    left, shards = megabytes_in(update.results / "work") - disk, update.count("balkanize")
    share = disk * shards / update.summary["shards"]
    peer = f"{shards} of {update.summary['shards']} shards, whose share of {disk:,.0f} MB is {share:.0f} MB"
    yield Row(f"{job}, disk left", f"{left:.0f} MB", peer, target="the touched shards", met=left <= share)


def rows(quick: bool) -> Iterator[Row]:
    powers = (3, 4, 5) if quick else (5, 6, 7)
    last_time = last_peak = None
    for power, overhead in zip(powers, (None, *MOST_OVERHEAD), strict=True):
        with tempfile.TemporaryDirectory() as scratch:
            name, repeat = f"10^{power} holes", 1 if power == powers[-1] else 2
            config = apart(write_survey, Path(scratch), 10**power)[0]
            (alone, area, count), peak = apart(_in_the_library, config, 1, False, repeat)
            job, ours = f"build {name}", f"{seconds(alone)}, {count:,} polygons"
            if last_time is None or overhead is None:
                yield Row(job, ours, peak_mb=peak)
                last_time = alone
                best_build(config, 1)  # compiles
                continue
            growth, last_time = alone / last_time, alone
            yield Row(job, ours, "", f"{growth:.1f}x the last", f"{MOST_GROWTH}x at most", growth <= MOST_GROWTH, peak)
            (both, same, _), peak = apart(_in_the_library, config, 2, False, repeat)
            yield speedup(f"{job}, 2 threads", both, "1 thread", alone, None, peak)

            (library, verified, _), _ = apart(_in_the_library, config, 1, True, repeat)
            whole = build(config, Path(scratch, "updated"))
            assert area == same == verified and np.isclose(whole.summary["weighted_area_sr"], area, rtol=1e-12, atol=0)
            job, ratio, peak = f"workflow: {name}", whole.usage.cpu / library, whole.largest_job_mb
            ours = f"{seconds(whole.usage.wall)}, {seconds(whole.usage.cpu)} of CPU"
            peer = f"`mc.build(verify=True)` {seconds(library)}"
            yield Row(job, ours, peer, f"{ratio:.2f}x the CPU", f"{overhead}x at most", ratio <= overhead, peak)
            yield Row(f"{job}, by rule", f"{megabytes_in(whole.results):,.0f} MB on disk", result=whole.by_rule)
            if last_peak:
                met = peak <= min(MOST_JOB_MB, MOST_JOB_GROWTH * last_peak)
                target = f"{MOST_JOB_GROWTH}x at most, and under {MOST_JOB_MB} MB"
                yield Row(f"{job}, largest job", f"{peak:.0f} MB", "", f"{peak / last_peak:.2f}x the last", target, met)
                yield from _update_rows(name, config, whole)
            last_peak = peak
