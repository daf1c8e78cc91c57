"""A quick test of whether a mask is the one that a config gives. Unlike `verify`, it tries only a sample of places."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore.config.load import Config
from manglecore.config.sources import is_bounded, sources_of
from manglecore.geometry.boundary.midpoints import midpoints
from manglecore.geometry.polygons import Polygons
from manglecore.mask import Mask
from manglecore.measure.lookup.shapes import ShapeIndex
from manglecore.queries.at_points import rule_at_points
from manglecore.queries.in_mask import weights_and_ids
from manglecore.queries.nearby import Vicinity
from manglecore.resolve.layers import THRESHOLD_SLACK

MOST_CAPS_TRIED = 50_000  # of the mask, and of each layer
# How far from an edge a point is tried: far above rounding, or else above the moves that snapping usually makes.
MARGIN_RAD, WIDE_MARGIN_RAD = 1e-8, math.radians(10.0 / 3600.0)
WEIGHT_RTOL = 1e-6  # a mask may have been stored in single precision


class Mismatch(NamedTuple):
    ra: float
    dec: float
    in_mask: float
    by_rule: float


def find_mismatch(
    config: Config, layers: Sequence[ShapeIndex], mask: Mask, vicinity: Vicinity | None
) -> Mismatch | None:
    """Return a place where the mask differs from the rule, if one is found within or beside the polygons of either.

    Only `vicinity` is tried, if the layers are whole only there. A config's `weight` section may change any weight, so
    with one, only sky that should be outside can be found.
    """
    margin = WIDE_MARGIN_RAD if config.snap or (vicinity and _may_have_grown_map(config)) else MARGIN_RAD
    points = np.concatenate([_probes(layer.polygons, margin, vicinity) for layer in layers])
    pieces = (mask._near(points) if vicinity else mask)._polygons
    points = np.concatenate([_probes(pieces, margin, vicinity), points])
    # A probe may fall on another edge by symmetry, so a difference must hold all round it.
    for step in 0.5 * margin * np.vstack([np.eye(3), -np.eye(3)]):
        moved = (points + step) / np.linalg.norm(points + step, axis=1, keepdims=True)
        by_rule = rule_at_points(config.layers, layers, moved)
        in_mask = weights_and_ids(mask, moved)[0]
        if config.weight:
            differs = np.isnan(by_rule) & (in_mask != 0.0)
        else:
            scale = np.abs(pieces.weights).max(initial=0.0)
            differs = ~np.isclose(in_mask, np.nan_to_num(by_rule), rtol=WEIGHT_RTOL, atol=THRESHOLD_SLACK * scale)
        if not differs.any():
            return None
        points, found = points[differs], (float(in_mask[differs][0]), float(np.nan_to_num(by_rule[differs][0])))
    x, y, z = points[0]
    return Mismatch(math.degrees(math.atan2(y, x)) % 360.0, math.degrees(math.atan2(z, math.hypot(x, y))), *found)


def _may_have_grown_map(config: Config) -> bool:
    """A large map with `grow` is outlined anew with the vicinity, by chords that differ a little from the build's."""
    return any(config.layers[layer].grow and is_bounded(config, layer, name) for layer, name, _ in sources_of(config))


def _probes(polygons: Polygons, margin: float, vicinity: Vicinity | None) -> Floats:
    """Return a point within each of a sample of polygons, and two astride each of its circles, near that point."""
    if vicinity:
        polygons = polygons.take(vicinity.may_be_reached(polygons))
    sample = polygons.take(np.arange(0, len(polygons), 1 + len(polygons.caps) // MOST_CAPS_TRIED))
    middles = midpoints(sample)
    axes, nearby = sample.caps[:, :3], np.repeat(middles, sample.counts, axis=0)
    radii = 2.0 * np.arcsin(np.sqrt(0.5 * np.minimum(np.abs(sample.caps[:, 3:]), 2.0)))
    # The nudge, in no special direction, gives a bearing from the centre of a circle.
    sideways = np.cross(np.cross(axes, nearby + 1e-9 * np.array([0.3, 0.5, 0.7])), axes)
    with np.errstate(invalid="ignore"):
        sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
    astride = [np.cos(radii + step) * axes + np.sin(radii + step) * sideways for step in (-margin, margin)]
    points = np.concatenate([middles, *astride])
    points = points[np.isfinite(points).all(axis=1)]
    return points[vicinity.holds(points)] if vicinity else points
