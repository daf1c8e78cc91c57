"""RR and DR of a real star mask, beside TreeCorr and in units of the time to build it; with and without a jackknife."""

import importlib.util
from collections.abc import Iterator
from functools import partial

import numpy as np

import manglecore as mc
from benchmarks.measuring import SURVEYS, Row, apart, seconds, skipped, speedup, timed

EDGES = np.geomspace(0.001, 5, 21)
CONFIG = SURVEYS / "hsc" / "survey.yaml"
REGIONS = 100


def rows(quick: bool) -> Iterator[Row]:
    if not CONFIG.exists():
        yield skipped("RR and DR of hsc", "the survey is absent")
        return
    mask, build = timed(lambda: mc.build(CONFIG, verify=False), repeat=2 if quick else 4)
    rtol, count = (1e-2, 20_000) if quick else (1e-4, 10**6)
    ra, dec = mask.randoms(count, seed=1)
    mask.rr_bins(EDGES, rtol=0.1)  # loads the kernels, like the next
    mask.dr_bins(ra[:10], dec[:10], EDGES)

    (rr, rr_error, rr_time), peak = apart(_rr, mask, rtol)
    yield _beside_treecorr(f"RR of hsc at {rtol:g}", ra, dec, rr, rr_time, peak)
    fine, fine_error, fine_time = _rr(mask, rtol / 10)
    assert (np.abs(rr - fine) <= rr_error + fine_error).all()
    yield _in_builds(f"RR of hsc at {rtol / 10:g}", fine_time, build, 40)

    (dr, dr_error), dr_time = timed(lambda: mask.dr_bins(ra, dec, EDGES, rtol=rtol, return_error=True), repeat=1)
    # The points are random, so their DR is RR but for their own noise. One point's DR scatters by less than half.
    assert (np.abs(dr - fine) <= dr_error + fine_error + 2 * fine / np.sqrt(count)).all()
    yield _in_builds(f"DR of {count:,} galaxies in hsc at {rtol:g}", dr_time, build, 60)

    regions, dividing = timed(lambda: mask.regions(REGIONS), repeat=1)
    coarse = partial(mask.dr_bins, ra, dec, EDGES, rtol=10 * rtol)  # which keeps the run short
    for name, tolerance, count_pairs, (whole, plain) in (
        ("RR", rtol, partial(mask.rr_bins, EDGES, rtol=rtol), (rr, rr_time)),
        ("DR", 10 * rtol, coarse, timed(coarse, repeat=1)),
    ):
        found, time = timed(partial(count_pairs, without=regions), repeat=1)
        # A pair that is far smaller than a region is left out once, and every row has 99% of the area.
        np.testing.assert_allclose(found[:, :4].mean(axis=0) * (1 - 1 / REGIONS), whole[:4], rtol=3e-4 + 2 * tolerance)
        ratio, job = (
            (dividing + time) / plain,
            f"{name} of hsc at {tolerance:g} with {REGIONS} regions, and making them",
        )
        yield Row(job, seconds(dividing + time), "", f"{ratio:.1f}x the time without", "at most 3x", ratio <= 3)


def _rr(mask: mc.Mask, rtol: float) -> tuple[np.ndarray, np.ndarray, float]:
    (values, errors), time = timed(lambda: mask.rr_bins(EDGES, rtol=rtol, return_error=True), repeat=1)
    assert (errors <= rtol * values).all()
    return values, errors, time


def _in_builds(job: str, time: float, build: float, most: int) -> Row:
    ratio = time / build
    return Row(job, seconds(time), f"a build {seconds(build)}", f"{ratio:.0f} builds", f"at most {most}", ratio <= most)


def _beside_treecorr(job: str, ra: np.ndarray, dec: np.ndarray, rr: np.ndarray, ours: float, peak: float) -> Row:
    if importlib.util.find_spec("treecorr") is None:
        return skipped(job, "treecorr is not installed")
    import treecorr

    bins = {"min_sep": EDGES[0], "max_sep": EDGES[-1], "nbins": len(rr), "sep_units": "deg"}
    counter, points = treecorr.NNCorrelation(**bins, bin_slop=0.1), {"ra_units": "deg", "dec_units": "deg"}
    _, theirs = timed(lambda: counter.process(treecorr.Catalog(ra=ra, dec=dec, **points), num_threads=1), repeat=1)
    misses = np.abs(counter.npairs / counter.tot / rr - 1)
    assert (misses < 5 / np.sqrt(rr * counter.tot) + 0.02).all()  # the noise of the pairs, and the slop
    peer = f"TreeCorr on {len(ra):,} randoms (worst error {misses.max():.0e})"
    row = speedup(job, ours, peer, theirs, 1, peak)
    return row._replace(target="1x, under 1 GB", met=ours < theirs and peak < 1000)
