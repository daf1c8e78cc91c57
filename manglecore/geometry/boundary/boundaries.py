"""The closed boundaries of polygons: their edges in walking order."""

from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Ints
from manglecore._runtime.jit import kernel
from manglecore.geometry.boundary.edges import Edges, traced_edges
from manglecore.geometry.polygons import Polygons


class Boundaries(NamedTuple):
    """Loop j is `edges[loops[j]:loops[j + 1]]`, and polygon i has loops `offsets[i]:offsets[i + 1]`."""

    edges: Edges
    loops: Ints
    offsets: Ints


@kernel
def walk_loops(successors: Ints, order: Ints, opens_loop: Bools) -> None:
    """List the edges loop by loop. Each edge's successor is overwritten with -1 once the edge is listed."""
    count = 0
    for first in range(len(successors)):
        i = first
        while successors[i] >= 0:
            order[count], opens_loop[count] = i, i == first
            count += 1
            successor, successors[i] = successors[i], -1
            i = successor


def boundaries_of(polygons: Polygons) -> Boundaries:
    """Return every polygon's edges, joined into closed loops."""
    edges, successors = traced_edges(polygons, linked=True)
    order, opens_loop = np.empty_like(successors), np.ones(len(successors) + 1, np.bool_)
    walk_loops(successors, order, opens_loop)
    loops = np.flatnonzero(opens_loop)
    ordered = Edges(edges.offsets, edges.caps[order], edges.starts[order], edges.ends[order], edges.angles[order])
    return Boundaries(ordered, loops, np.searchsorted(loops, edges.offsets))
