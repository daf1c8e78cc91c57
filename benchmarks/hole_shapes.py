"""How the time of RR grows with the number of holes, and with their shape."""

import math
from collections.abc import Iterator

import numpy as np

import manglecore as mc
from benchmarks.measuring import Row, apart, seconds, timed
from benchmarks.star_masks import EDGES

STARS_PER_SQUARE_DEGREE = 1650  # as in hsc


def rows(quick: bool) -> Iterator[Row]:
    rtol, holes = (1e-2, 20_000) if quick else (1e-4, 100_000)
    _rr(_among("boxes", 100), 1e-4)  # compiles
    (few, _), (many, peak) = (apart(_rr_of_stars, count, rtol) for count in (holes, 10 * holes))
    job = f"RR at {rtol:g} among {10 * holes:,} stars, ten times the holes and the area"
    yield Row(job, seconds(many), "", f"{many / few:.1f}x the time", "at most 12x", many <= 12 * few, peak)
    for shape, count in ("boxes", 100 if quick else 1000), ("ellipses", 10 if quick else 100):
        shaped, round_ = _among(shape, count), _among("circles", count)
        for rtol in [1e-3] if quick else [1e-4, 1e-6]:
            ours, circles = _rr(shaped, rtol), _rr(round_, rtol)
            job, ratio = f"RR at {rtol:g} among {count:,} {shape}", ours / circles
            yield Row(job, seconds(ours), f"circles {seconds(circles)}", f"{ratio:.1f}x", "at most 10x", ratio <= 10)


def _stars(count: int) -> mc.Mask:
    """Radii run from 5 arcseconds upward, with the number above a radius falling as its square."""
    side = math.sqrt(count / STARS_PER_SQUARE_DEGREE)
    field = mc.rectangles(100, 100 + 1.25 * side, -0.4 * side, 0.4 * side)
    radii = np.minimum(5 / 3600 / np.sqrt(np.random.default_rng(1).random(count)), 0.2)
    return field - mc.circles(*field.randoms(count, seed=1), radii)


def _among(shape: str, count: int) -> mc.Mask:
    """Holes of each shape have the same places, and about the same areas."""
    field, rng = mc.rectangles(100, 110, -5, 5), np.random.default_rng(1)
    radii, angles = rng.uniform(0.01, 0.05, count), rng.uniform(0, 180, count)
    sizes = {
        "circles": [radii],
        "boxes": [1.25 * radii, 2.5 * radii, angles],
        "ellipses": [1.4 * radii, 0.7 * radii, angles],
    }
    return field - getattr(mc, shape)(*field.randoms(count, seed=1), *sizes[shape])


def _rr_of_stars(count: int, rtol: float) -> float:
    _rr(_among("boxes", 100), 1e-4)  # loads the kernels
    return _rr(_stars(count), rtol)


def _rr(mask: mc.Mask, rtol: float) -> float:
    (values, errors), time = timed(lambda: mask.rr_bins(EDGES, rtol=rtol, return_error=True), repeat=1)
    assert (errors <= rtol * values)[values > 0.1 * values.max()].all()
    samples = [mask.dr_bins(*points, EDGES[:9]) for points in np.split(np.array(mask.randoms(40_000, seed=2)), 8, 1)]
    noise = np.std(samples, axis=0, ddof=1) / math.sqrt(len(samples))
    assert (np.abs(np.mean(samples, axis=0) - values[:8]) <= 6 * noise + errors[:8] + 1e-4 * values[:8]).all()
    return time
