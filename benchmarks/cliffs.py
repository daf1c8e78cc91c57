"""Inputs that would make a careless method quadratic, each at two sizes. Every build is verified first."""

import math
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import manglecore as mc
from benchmarks.measuring import Row, seconds, timed
from manglecore.geometry.shapes import circles

GROWTH = 4
_SLACK = 2  # times the growth of the input or the output: room for a logarithm and for cache misses
_FIELD = "rectangle\n0 40 -20 20\n"


def _text(keyword: str, *columns: np.ndarray) -> str:
    return f"{keyword}\n" + "".join(" ".join(map(repr, row)) + "\n" for row in np.column_stack(columns).tolist())


def _through_a_point(count: int) -> str:
    bearing = np.arange(count) * math.tau / count
    ra, dec = np.arctan(math.tan(0.02) * np.cos(bearing)), np.arcsin(math.sin(0.02) * np.sin(bearing))
    return _text("circle\nunit r", ra + 0.3, dec, np.full(count, 0.02))


def _over_a_point(count: int) -> str:
    return _text("circle", *(np.random.default_rng(1).uniform(-0.5, 0.5, (2, count)) + np.c_[[20, 0]]), np.ones(count))


def _one_polygon(count: int) -> str:
    ra, dec = np.random.default_rng(1).uniform(-0.1, 0.1, (2, count))
    caps = circles(np.r_[0, ra], np.r_[0, dec], np.r_[0.15, np.full(count, 0.03 / math.sqrt(count))]).caps.copy()
    caps[1:, 3] *= -1
    return _text(f"1 polygons\npolygon 0 ({count + 1} caps, 1 weight, 0 pixel, 0 str):", *caps.T)


def _outline(count: int) -> str:
    turn = np.arange(count) * math.tau / count
    radius = 10 + 2 * np.sin(7 * turn) + 0.3 * np.sin(101 * turn) + 20 / count * np.random.default_rng(1).random(count)
    return _text("vertices", np.column_stack([20 + radius * np.cos(turn), radius * np.sin(turn)]).reshape(1, -1))


def _cluster(count: int) -> str:
    ra, dec = np.random.default_rng(1).normal(0, 0.01, (2, count))
    return _text("circle", 20 + ra, dec, np.full(count, 0.005 / math.sqrt(count)))


def _stripes(count: int) -> str:
    """Parallel slanting stripes, 30 degrees long, with as many small circles among them."""
    south, width = np.linspace(-15, 10, count), 10 / count
    corners = [
        5 + 0 * south,
        south,
        35 + 0 * south,
        south + 5,
        35 + 0 * south,
        south + 5 + width,
        5 + 0 * south,
        south + width,
    ]
    ra, dec = np.random.default_rng(1).uniform(-15, 15, (2, count))
    return _text("vertices", *corners) + _text("circle", 20 + ra, dec, np.full(count, width))


# For each: the file, its larger size, and how it combines. Vetoes are cut from a rectangle.
CLIFFS: dict[str, tuple[Callable[[int], str], int, str]] = {
    "circles through one point, vetoed": (_through_a_point, 1000, "veto"),
    "circles over one point, overriding": (_over_a_point, 1000, "override"),
    "circles over one point, added": (_over_a_point, 1000, "add"),
    "holes in one polygon": (_one_polygon, 40_000, "override"),
    "vertices in one outline": (_outline, 100_000, "override"),
    "holes in one dense cluster": (_cluster, 200_000, "veto"),
    "long thin stripes": (_stripes, 4000, "veto"),
}


def _cost(text: str, combine: str) -> tuple[float, int]:
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "field.txt").write_text(_FIELD)
        Path(scratch, "shapes.txt").write_text(text)
        field = "{name: field, files: field.txt}, " if combine == "veto" else ""
        config = Path(scratch, "survey.yaml")
        config.write_text(f"name: cliff\nlayers: [{field}{{name: shapes, files: shapes.txt, combine: {combine}}}]\n")
        count = len(mc.build(config))
        return timed(lambda: mc.build(config, verify=False), 2)[1], count


def rows(quick: bool) -> Iterator[Row]:
    for name, (make, size, combine) in CLIFFS.items():
        size //= GROWTH if quick else 1
        (small, few), (large, many) = _cost(make(size // GROWTH), combine), _cost(make(size), combine)
        allowed = _SLACK * max(GROWTH, many / few)
        result = f"{large / small:.1f}x the time for {GROWTH}x the input and {many / few:.1f}x the polygons"
        ours = f"{seconds(large)}, {many:,} polygons"
        yield Row(f"{size:,} {name}", ours, "", result, f"at most {allowed:.0f}x", large <= allowed * small)
