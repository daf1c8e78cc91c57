"""How much of a mask's edges bounds thin, parallel strips. A sample of lines can miss the pairs along those."""

import math

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore.geometry.polygons import Polygons
from manglecore.measure.correlation.edge_tree import ANGLE, AXIS, JUMP, PART, arcs_of, lengths, points_on, tangents
from manglecore.measure.correlation.pairing import Pairing, WithoutRegions

_SAMPLES = 100_000
_SEED = 2004


class Strips:
    """Points along the edges, each with the line that is tangent there, as a pencil's phi and the line's u.

    Lengths count with the square of the jump, as a share of the largest weight.
    """

    def __init__(self, pairing: Pairing, rows: Floats, centre: Floats) -> None:
        largest = pairing.largest_weights
        if isinstance(pairing, WithoutRegions):  # a row has the edges of the whole mask, and those of one region
            whole = arcs_of([Polygons.concatenate(pairing.parts)], pairing.threads).rows
            whole[:, PART] = len(largest)
            rows, largest = np.concatenate([rows, whole]), np.full(len(largest) + 1, largest.max())
        ends = np.cumsum(lengths(rows) * (rows[:, JUMP] / largest[rows[:, PART].astype(np.int64)]) ** 2)
        self.step = float(ends[-1] / _SAMPLES)
        chosen = rows[np.searchsorted(ends[:-1], (np.arange(_SAMPLES) + 0.5) * self.step)]
        points = points_on(chosen, chosen[:, ANGLE] * np.random.default_rng(_SEED).random(_SAMPLES))
        inward = np.cross(points, np.cross(chosen[:, AXIS] - points, points))
        inward /= np.maximum(np.linalg.norm(inward, axis=1, keepdims=True), np.finfo(float).tiny)
        east, poles = tangents(centre[None])[0], np.cross(inward, centre)
        phi = np.arctan2(poles @ np.cross(centre, east), poles @ east)
        sides = np.where(phi < 0, -1.0, 1.0)  # half a turn gives the same line with its sides changed over
        self.half_turns, self.u, self.rises = phi / math.pi % 1, sides * (inward @ centre), sides * chosen[:, JUMP] > 0
        self.parts = chosen[:, PART].astype(np.int64)

    def aligned_length(self, pencils: int, width: float) -> float:
        """Return the length of the edges that face another within `width`, in the direction that has most of them.

        The mean over all directions is subtracted, since the pencils sample that well.
        """
        directions, found = self.parts * pencils + (self.half_turns * pencils).astype(np.int64) % pencils, []
        width = max(width, 1e-9)
        for offset in 0.0, 0.5:  # a strip lies within a cell of at least one of the two grids
            cells = (directions << 32) + ((self.u + 1) / (2 * width) + offset).astype(np.int64)
            keys, places = np.unique(cells, return_inverse=True)
            facing = 2 * np.minimum(np.bincount(places, self.rises), np.bincount(places, ~self.rises))
            counts = np.bincount(keys >> 32, facing, (self.parts.max() + 1) * pencils).reshape(-1, pencils)
            by_part = (counts + np.roll(counts, 1, axis=1)).max(axis=1) - 2 * counts.mean(axis=1)
            found.append(np.sort(by_part)[-2:].sum())
        return self.step * float(max(found))
