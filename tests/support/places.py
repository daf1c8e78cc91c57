"""Masks and positions on which to test apertures and distances, and distances by brute force."""

import functools
import math

import numpy as np

import manglecore as mc
from manglecore.geometry.boundary.edges import edges_of
from manglecore.geometry.vectors import angles, unit_vectors
from manglecore.mask import finished
from manglecore.resolve.algebra import resolve
from tests.support.hard_cases import as_layers, hard_case


@functools.cache
def patchwork():
    """Return overlapping tiles of several weights on a rectangle, less enough holes to cut it into cells."""
    field = mc.rectangles(0, 4, -1, 1, weights=0.5) + sum(mc.circles(k, 0.3, 0.9, weights=2 - k) for k in (1, 3, 4))
    return field - mc.circles(*mc.rectangles(0, 4, -1, 1).randoms(200, seed=1), np.geomspace(0.003, 0.15, 200))


def hard_mask(seed):
    layers, size = hard_case(seed)
    return finished(resolve(as_layers(layers)), None), size


def _along(caps, starts, turns):
    """Turn points about the axes of their caps, by Rodrigues's formula."""
    axes, turns = caps[:, :3], (np.sign(caps[:, 3]) * turns)[:, None]
    sideways = np.cross(axes, starts - axes)
    return starts + np.sin(turns) * sideways + 2 * np.sin(turns / 2) ** 2 * np.cross(axes, sideways)


def telling_positions(mask, count, seed, size=0.01, on_edges=True):
    """Return positions near the edges and, with `on_edges`, on edges, on vertices, on axes and at the poles."""
    rng, (_, caps, starts, _, turns) = np.random.default_rng(seed), edges_of(mask._polygons)
    if not len(caps):
        return np.array([0.0, 10.0]), np.array([90.0, -5.0])
    some = rng.integers(len(caps), size=count)
    middles = _along(caps[some], starts[some], turns[some] * rng.random(count))
    points = [middles + size * 10 ** rng.uniform(-3, 0.5, (count, 1)) * rng.normal(size=(count, 3))]
    if on_edges:
        points += [middles, starts[some], caps[some[: count // 2], :3], [[0, 0, 1], [0, 0, -1]]]
    return np.degrees(angles(np.concatenate(points)))


def distance_to_edges(polygons, ra, dec):
    """Return the angle in radians from each position to the nearest edge of any polygon, by trying them all."""

    def between(a, b):
        return 2 * np.arctan2(np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1))

    _, caps, starts, ends, turns = edges_of(polygons)
    axes, radii, found = caps[:, :3], 2 * np.arcsin(np.sqrt(np.abs(caps[:, 3]) / 2)), []
    for point in unit_vectors(np.radians(ra), np.radians(dec)):
        a, b = np.cross(axes, starts - axes), np.cross(axes, point - axes)
        turn = np.arctan2(np.sign(caps[:, 3]) * (np.cross(a, b) * axes).sum(axis=1), (a * b).sum(axis=1)) % math.tau
        to_ends = np.minimum(between(point, starts), between(point, ends))
        found.append(np.where(turn <= turns, np.abs(between(point, axes) - radii), to_ends).min(initial=np.inf))
    return np.array(found)


def distance_by_brute_force(mask, ra, dec):
    """Return the signed angle in radians: from outside to the mask's polygons, and from inside to its complement's."""
    inward, outward = (distance_to_edges(side._polygons, ra, dec) for side in (~mask, mask))
    return np.where(mask.contains(ra, dec), inward, -outward)
