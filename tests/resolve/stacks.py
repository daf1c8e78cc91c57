"""Seeded stacks of layers in every mode, with thresholds, and their rule at points in exact fractions."""

from fractions import Fraction

import numpy as np

from manglecore.geometry.polygons import Polygons
from manglecore.resolve.layers import Layers
from manglecore.resolve.modes import COMBINE_MODES
from manglecore.resolve.snapping.weld import weld
from tests.support.pointwise import direction, inside, sky_points
from tests.support.sketches import boxes, discs

CENTRES = [(0.0, 0.0), (200.0, 35.0)]  # the first is astride RA 0


def ccds(random, count, field, centre=(0.0, 0.0)):
    """Rectangles of 0.15 by 0.3 degrees, turned at random, within `field` degrees of a centre."""
    middles = direction(*(np.array(centre)[:, None] + random.uniform(-field, field, (2, count))))
    across = np.cross(middles, random.normal(size=(count, 3)))
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    along = np.cross(middles, across)
    short, long = np.radians([0.075, 0.15])
    axes = np.stack(
        [short * middles - across, long * middles - along, short * middles + across, long * middles + along], 1
    )
    axes = axes.reshape(-1, 3) / np.linalg.norm(axes, axis=2).reshape(-1, 1)
    return Polygons.of(np.c_[axes, np.ones(len(axes))], 4 * np.arange(count + 1))


def random_layers(seed):
    """Return two to four layers of discs and rectangles, some of them parts of one shape, and their centre."""
    random, (ra, dec) = np.random.default_rng(seed), CENTRES[seed % 2]
    layers, thresholds = [], []
    for k in range(random.integers(2, 5)):
        count = random.choice([0, 1, 3, 6, 20 if k == 0 else 6], p=[0.05, 0.2, 0.3, 0.3, 0.15])
        x, y = random.uniform(-1, 1, (2, count))
        size = random.uniform(0.3, 1.5, count) * random.choice([0.3, 1, 1, 3])
        shapes = discs(ra + x, dec + y, size)
        if random.random() < 0.5:
            shapes = boxes(ra + x - size, ra + x + size, dec + y - size / 2, dec + y + size / 2)
        shapes = shapes.replace(continues_shape=(random.random(count) < 0.2) & (np.arange(count) > 0))
        values = [[1.0], [0.1], [1.0, 2.0, 0.5], [1.0, 0.0], [2.0, -1.0, 0.0, 0.5]][random.integers(5)]
        weights = random.choice(values, count + 1)[shapes.shapes]
        layers.append((weld(shapes.replace(weights=weights)), random.choice(COMBINE_MODES[: 7 if k else 4])))
        thresholds.append(random.choice([-1, 0, 1, 2, 2, 3]) * values[0] if random.random() < 0.5 else None)
    thresholds = [None if least is None else round(least, 6) for least in thresholds]
    return Layers.of(layers, thresholds), (ra, dec)


def points_around(centre, count=400):
    return sky_points(count, 0, centre, 2.5)


def rule(layers, points, left_out=None):
    """Return the weight at each point, NaN outside. Thresholds are compared as the decimals that a user writes."""
    polygons, result = layers.polygons, []
    for held in inside(polygons, points).T:
        weight = None
        for k, mode in enumerate(COMBINE_MODES[mode] for mode in layers.modes):
            if k == left_out:
                continue
            rows = layers.starts[k] + np.flatnonzero(held[layers.starts[k] : layers.starts[k + 1]])
            values = list({polygons.shapes[row]: float(polygons.weights[row]) for row in rows}.values())
            least = float(layers.at_least[k])
            if np.isfinite(least) and sum(Fraction(repr(value)) for value in values) < Fraction(repr(least)):
                values = []
            if (mode == "veto" and values) or (mode == "intersect" and not values):
                weight = None
            for value in values:
                if mode == "override" or (weight is None and mode in ("add", "min", "max")):
                    weight = value
                elif weight is not None and mode != "intersect":
                    outcomes = {"add": weight + value, "multiply": weight * value}
                    weight = (outcomes | {"min": min(weight, value), "max": max(weight, value)})[mode]
        result.append(np.nan if weight is None else weight)
    return np.array(result)
