"""Masks that are awkward to write, and points at which to compare them with what is read back."""

import functools

import numpy as np

import manglecore as mc
from manglecore.geometry.boundary.edges import edges_of
from manglecore.geometry.vectors import angles, unit_vectors

SKY = mc.circles(0, 90, 180)


def _star_field(ra, dec):
    """Holes that overlap one another and the border, and enclose islands."""
    rng = np.random.default_rng(5)
    stars = mc.circles(*mc.circles(ra, dec, 0.75).randoms(150, seed=5), rng.uniform(0.02, 0.07, 150))
    return mc.boxes(ra, dec, 1, 1, 20) - stars


def _nested(ra, dec):
    """A field, a hole, an island in it, a hole in that and an island in that. No two have one centre."""
    mask = mc.boxes(ra, dec, 4, 3) - mc.circles(ra, dec - 0.1, 1.2)
    mask = (mask | mc.circles(ra, dec - 0.3, 0.8) | mc.boxes(ra, dec + 0.8, 0.2, 0.2)) - mc.boxes(ra, dec - 0.3, 1, 0.6)
    return mask | mc.circles(ra, dec - 0.35, 0.1)


def _chequerboard():
    x, y = np.nonzero(np.random.default_rng(2).random((12, 12)) < 0.6)
    return mc.rectangles(0.25 * x - 1, 0.25 * x - 0.75, 0.25 * y + 30, 0.25 * y + 30.25)


def _wavy_half():
    """No hemisphere holds its border."""
    ra = np.arange(0, 360, 10.0)
    return mc.outline(ra, 25 * np.sin(np.radians(3 * ra)) - 5, inside=(0, 90)) - mc.circles([40, 200], [50, 60], 3)


LOCAL = {
    "stars": lambda: _star_field(150, 2),
    "stars at RA 0": lambda: _star_field(0, -30),
    "stars at a pole": lambda: _star_field(0, 90),
    "nested": lambda: _nested(150, 20),
    "nested at RA 0": lambda: _nested(0, 0),
    "nested at a pole": lambda: _nested(70, -88.9),
    "ring": lambda: (mc.circles(10, 5, 1.5) - mc.circles(10, 5, 1)) | mc.circles(10, 5, 0.5),
    "chequerboard": _chequerboard,
    "wedge at a pole": lambda: mc.rectangles(300, 560, 88, 90),
    "tangent": lambda: mc.circles(20, 0, 1) - mc.circles([20.5, 19.5], 0, 0.5),
    "crescent": lambda: mc.circles(20, 10, 1) - mc.circles(20, 10.0001, 0.99995) | mc.circles(20, 10, 0.3),
    "ellipses": lambda: mc.ellipses(80, 40, 1.5, 0.7, 30) - mc.ellipses([80, 80.6], [40, 40.9], 0.4, 0.1, [0, 80]),
}
WIDE = {
    "sky": lambda: SKY,
    "sky with holes": lambda: SKY - _nested(0, 40) - mc.circles(200, -10, 5),
    "north of -30": lambda: mc.rectangles(0, 360, -30, 90) - mc.circles(100, 10, 4),
    "south": lambda: mc.rectangles(0, 360, -90, 0),
    "band": lambda: mc.rectangles(0, 360, -20, 35),
    "long strip": lambda: mc.rectangles(200, 490, -10, 10),
    "wavy half": _wavy_half,
    "wide cap with a bite": lambda: mc.circles(30, 20, 120) - mc.boxes(210, 40, 20, 30),
}


@functools.cache
def mask_named(name):
    return (LOCAL | WIDE)[name]()


def probes(mask, margin):
    """Return points in the mask, around it and beside its edges, but none within `margin` arcsec of its border."""
    rng = np.random.default_rng(1)
    inside = unit_vectors(*np.radians(mask.randoms(3000, seed=1)))
    corners = np.concatenate([inside[:1], edges_of(mask._polygons).starts])
    beside = corners[rng.integers(len(corners), size=6000)]
    points = np.concatenate(
        [
            inside,
            inside + rng.normal(size=inside.shape) * 0.5 * np.linalg.norm(inside.std(axis=0)),
            beside + rng.normal(size=beside.shape) * np.radians(margin / 3600) * 10 ** rng.uniform(0, 3, (6000, 1)),
        ]
    )
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    caps = mask._polygons.caps
    radii = 2 * np.arcsin(np.sqrt(0.5 * np.abs(caps[:, 3])))
    is_clear = np.ones(len(points), bool)
    for axis, radius in zip(caps[:, :3], radii, strict=True):
        separations = 2 * np.arctan2(np.linalg.norm(points - axis, axis=1), np.linalg.norm(points + axis, axis=1))
        is_clear &= np.abs(separations - radius) > np.radians(margin / 3600)
    return np.degrees(angles(points[is_clear]))
