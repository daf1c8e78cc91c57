"""Ellipses beside boxes as holes, and how the making and cutting of shapes grows with their number."""

from collections.abc import Callable, Iterator

import numpy as np

import manglecore as mc
from benchmarks.measuring import Row, seconds, timed
from manglecore.geometry import shapes
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.minus import minus
from manglecore.verify.minus import check_minus

MOST_POLYGONS, MOST_BOXES = 16, 6  # for an ellipse as a hole
MOST_GROWTH = 12  # in time, for ten times the shapes
HOLES_PER_CCD = 30


def _galaxies(count: int) -> dict[str, np.ndarray]:
    """Return galaxies of 0.3 to 1.8 arcmin, about 15 to the square degree, of which no two overlap."""
    rng, side = np.random.default_rng(1), int(np.sqrt(count))
    ra, dec = 0.25 * (np.indices((side, side)).reshape(2, -1) + rng.uniform(0.15, 0.85, (2, side * side)))
    a = rng.uniform(0.005, 0.03, len(ra))
    return {"ra": ra, "dec": dec, "a": a, "b": a * rng.uniform(0.2, 1.0, len(ra)), "pa": rng.uniform(0, 180, len(ra))}


def _as_holes(galaxies: dict[str, np.ndarray], shape: str, verify: bool) -> tuple[float, float]:
    """Return the polygons and the seconds that each hole costs a build."""
    sizes = {"a": "a deg", "b": "b deg"} if shape == "ellipse" else {"height": "2 * a deg", "width": "2 * b deg"}
    table = {"shape": shape, "ra": "ra", "dec": "dec", "pa": "pa", **sizes}
    limits = [-1.0, float(galaxies["ra"].max()) + 1.0, -1.0, float(galaxies["dec"].max()) + 1.0]
    layers = [{"rectangle": limits}, {"files": galaxies, "table": table, "combine": "veto"}]
    mask, time = timed(lambda: mc.build({"name": "holes", "layers": layers}, verify=verify))
    lost = (np.pi if shape == "ellipse" else 4.0) * np.radians(galaxies["a"]) @ np.radians(galaxies["b"])
    np.testing.assert_allclose(mc.rectangles(*limits).area - mask.area, lost, rtol=2e-4)
    return len(mask) / len(galaxies["a"]), time / len(galaxies["a"])


def _cut_ccds(count: int) -> float:
    """Return the time to take their own stars and trails from CCDs that lie over one field, and to check that."""
    rng = np.random.default_rng(2)
    ra, dec = rng.uniform(0.0, 2.0, (2, count))
    keys = np.repeat(np.arange(count), HOLES_PER_CCD // 2)
    stars, trails = rng.uniform(-0.5, 0.5, (2, 2, len(keys))) * [[0.3], [0.15]] + [ra[keys], dec[keys]]
    holes = Polygons.concatenate([shapes.circles(*stars, 0.004, 360.0), shapes.boxes(*trails, 0.03, 0.001, 0.0, 360.0)])
    given = shapes.boxes(ra, dec, 0.3, 0.15, 0.0, 360.0), np.arange(count), holes, np.tile(keys, 2)
    failure, time = timed(lambda: check_minus(*given, *minus(*given)), 2)
    assert failure is None
    return time


def _split_stars(count: int) -> float:
    """Return the time to cut six-pointed stars into convex parts."""
    turns, radii = np.arange(12) * np.pi / 6.0, np.tile([0.1, 0.05], 6)
    ra = np.random.default_rng(3).uniform(0.0, 360.0, (count, 1))
    points = shapes.directions(ra + radii * np.cos(turns), radii * np.sin(turns), 360.0)
    parts, time = timed(lambda: shapes.outlines(points, 12 * np.arange(count + 1)))
    np.testing.assert_allclose(np.bincount(parts.ids, areas(parts)), 3.0 * np.radians(0.1) * np.radians(0.05), 1e-4)
    return time


def _growth(job: str, measure: Callable[[int], float], count: int) -> Row:
    few, many = measure(count), measure(10 * count)
    peer, met = f"a tenth of them {seconds(few)}", many <= MOST_GROWTH * few
    return Row(job.format(10 * count), seconds(many), peer, f"{many / few:.1f}x", f"{MOST_GROWTH}x at most", met)


def rows(quick: bool) -> Iterator[Row]:
    galaxies = _galaxies(400 if quick else 10_000)
    for verify in (False, True):
        (polygons, ellipse), (_, box) = (_as_holes(galaxies, shape, verify) for shape in ("ellipse", "box"))
        job, met = f"an ellipse as a hole, {'verified' if verify else 'unverified'}", ellipse <= MOST_BOXES * box
        target = f"{MOST_BOXES} boxes at most"
        yield Row(job, seconds(ellipse), f"a box {seconds(box)}", f"{ellipse / box:.1f} boxes", target, met)
    target, met = f"{MOST_POLYGONS} at most", polygons <= MOST_POLYGONS
    yield Row("polygons that an ellipse leaves as a hole", result=f"{polygons:.1f}", target=target, met=met)
    yield _growth(f"{{:,}} CCDs less {HOLES_PER_CCD} holes each, checked", _cut_ccds, 10 if quick else 1000)
    yield _growth("{:,} concave outlines into convex parts", _split_stars, 100 if quick else 20_000)
