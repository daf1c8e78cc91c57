"""Look-ups from degrees to answer, beside pymangle on a pixelized file and healsparse; and building the index."""

import importlib.util
import math
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import manglecore as mc
from benchmarks.measuring import SURVEYS, Row, apart, peak_mb, seconds, skipped, speedup, timed
from manglecore._runtime.arrays import Floats
from manglecore.formats.header import Header
from manglecore.formats.mangle.pixels import pixelized
from manglecore.formats.writer import write
from manglecore.geometry.polygons import Polygons
from manglecore.healpix.coverage import coverage
from manglecore.measure.lookup.index import PolygonIndex

EBOSS = "published/eboss_dr14_lrg_north.ply"
SCATTER = 0.1  # degrees by which random points are moved, so that some fall in holes and outside


def rows(quick: bool) -> Iterator[Row]:
    warnings.simplefilter("ignore", mc.MangleWarning)  # the eBOSS file's polygons overlap
    for name in ["sdss"] if quick else ["2qz", "2df", "sdss", EBOSS]:
        job = f"look-ups in {Path(name).stem}"
        if not (SURVEYS / name).exists():
            yield skipped(job, f"not found in {SURVEYS}")
            continue
        mask = mc.read(SURVEYS / name) if name == EBOSS else mc.build(SURVEYS / name / "survey.yaml", verify=False)
        ra, dec = _positions(mask, 10**6 if quick else 10**7)
        weights, ours = timed(lambda: mask.weight(ra, dec))  # noqa: B023
        yield _beside_pymangle(job, mask, name == EBOSS, ra, dec, weights, ours)
        if name in ("sdss", EBOSS):
            yield _beside_healsparse(job, mask, 2048 if quick else 16384, ra, dec, weights, ours)
    if (SURVEYS / EBOSS).exists():
        yield from _inside_eboss(10**5 if quick else 10**6)
    yield apart(_index_of_circles, 10**5 if quick else 10**7)[0]


def _inside_eboss(count: int) -> Iterator[Row]:
    """A catalogue lies inside its mask, where a look-up has the most to do. The first one also builds the index."""
    ra, dec = mc.read(SURVEYS / EBOSS).randoms(count, seed=1)
    masks = [mc.read(SURVEYS / EBOSS) for _ in range(3)]
    fresh = iter(masks)
    weights, first = timed(lambda: next(fresh).weight(ra, dec))
    assert (masks[0].polyid(ra, dec) >= 0).all()
    _, later = timed(lambda: masks[0].weight(ra, dec), repeat=5)
    yield _beside_pymangle("look-ups all inside eBOSS", masks[0], True, ra, dec, weights, later)
    job = "the first look-up all inside eBOSS, with the building of the index"
    yield _beside_pymangle(job, masks[0], True, ra, dec, weights, first)._replace(target="", met=None)


def _positions(mask: mc.Mask, count: int) -> tuple[Floats, Floats]:
    """Return points over the footprint in random order, which is the slowest for every tool."""
    ra, dec = mask.randoms(count, seed=1) + np.random.default_rng(1).normal(0.0, SCATTER, (2, count))
    return ra % 360.0, dec.clip(-90.0, 90.0)


def _beside_pymangle(
    job: str, mask: mc.Mask, is_pixelized: bool, ra: Floats, dec: Floats, weights: Floats, ours: float
) -> Row:
    if importlib.util.find_spec("pymangle") is None:
        return skipped(job, "pymangle is not installed")
    import pymangle

    few, best = slice(len(ra) // 50), math.inf
    with tempfile.TemporaryDirectory() as folder:
        for resolution in [None] if is_pixelized else [6, 7, 8, 9]:
            path = Path(folder, f"{resolution}.ply") if resolution else SURVEYS / EBOSS
            if resolution:
                write(path, pixelized(mask._polygons, resolution, "s"), Header((resolution, "s"), True, True))
            peer = pymangle.Mangle(str(path))
            theirs, time = timed(lambda: peer.weight(ra[few], dec[few]))  # noqa: B023
            np.testing.assert_allclose(theirs.astype(float), weights[few], rtol=1e-12)
            best = min(best, time * len(ra) / few.stop)
    return speedup(f"{job}, {len(ra):,} points", ours, "pymangle", best, 15)


def _beside_healsparse(
    job: str, mask: mc.Mask, nside: int, ra: Floats, dec: Floats, weights: Floats, ours: float
) -> Row:
    if importlib.util.find_spec("healsparse") is None:
        return skipped(f"{job}, beside healsparse", "healsparse is not installed")
    from healsparse import HealSparseMap

    pixels, _, fraction = coverage(mask._disjoint._polygons, nside, nest=True)
    peer = HealSparseMap.make_empty(64, nside, bool)
    peer[pixels[fraction >= 0.5]] = True
    inside, time = timed(lambda: peer.get_values_pos(ra, dec))
    wrong = np.mean(inside != (weights != 0.0))
    return speedup(f"{job}, {len(ra):,} points", ours, f"healsparse at nside {nside} ({wrong:.2%} wrong)", time)


def _index_of_circles(count: int) -> Row:
    rng = np.random.default_rng(1)
    centres = rng.normal(size=(count, 3)) * [1.0, 1.0, 0.3]  # crowded toward a plane, as stars are
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    radii = np.minimum(np.radians(5.0 / 3600.0) * (1.0 + rng.pareto(2.0, count)), np.radians(2.0))
    circles = Polygons.of(np.column_stack([centres, 2.0 * np.sin(0.5 * radii) ** 2]), np.arange(count + 1))
    PolygonIndex(circles.take(slice(100))).last(centres[:100])
    found, time = timed(lambda: PolygonIndex(circles).last(centres[:10_000]), repeat=1)
    assert (found >= np.arange(len(found))).all()
    return Row(f"index of {count:,} circles", seconds(time), peak_mb=peak_mb())
