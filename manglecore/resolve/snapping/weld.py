"""Make circles identical that differ only by rounding, so that no slivers lie between them and `unify` can join."""

import math

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.caps import Cap, axis_of, canonical_caps, cap_at, is_circle, put_cap, sine_radius
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import cross, dot, norm, subtract

# The most that a circle is moved, in radians: what writing it with 15 or 16 digits can do.
WELD = 4e-15
# Sort keys of circles that may be welded differ by less than this.
_WINDOW = 4.0 * WELD


@kernel
def _sort_keys(caps: Floats, keys: Floats) -> None:
    """Project circles onto a line, in a direction that no survey favours and whichever pole they are written about."""
    for i in range(len(caps)):
        cap = cap_at(caps, i)
        keys[i] = abs(dot(axis_of(cap), (0.3183098861, 0.5772156649, 0.6931471805))) + math.sqrt(abs(cap[3]))


@inner
def _welded(cap: Cap, other: Cap) -> Cap:
    """Return `cap` on the circle of `other` if that is within `WELD` of its own, else as it is."""
    a, b = axis_of(cap), axis_of(other)
    opposite = dot(a, b) < 0.0
    gap = (1.0 - abs(cap[3])) + (1.0 - abs(other[3])) if opposite else abs(cap[3]) - abs(other[3])
    tilt = norm(cross(a, subtract(b, a)))
    if not (is_circle(cap) and tilt + abs(gap) / min(sine_radius(cap), sine_radius(other)) <= WELD):
        return cap
    return other[0], other[1], other[2], math.copysign(other[3], -cap[3] if opposite else cap[3])


@kernel
def _weld_runs(caps: Floats, order: Ints, keys: Floats) -> None:
    """In each run of nearly equal sorted keys, weld the circles to the one that comes first in `caps`."""
    start = 0
    while start < len(order):
        stop, first = start + 1, order[start]
        while stop < len(order) and keys[stop] - keys[stop - 1] < _WINDOW:
            stop, first = stop + 1, min(first, order[stop])
        if stop > start + 1:
            for k in range(start, stop):
                put_cap(caps, order[k], _welded(cap_at(caps, order[k]), cap_at(caps, first)))
        start = stop


def welded(caps: Floats) -> Floats:
    """Return caps in canonical form, each circle moved onto the earliest that is within `WELD` of it."""
    caps, keys = canonical_caps(caps), np.empty(len(caps))
    _sort_keys(caps, keys)
    order = np.argsort(keys)
    _weld_runs(caps, order, keys[order])
    return caps


def weld(polygons: Polygons) -> Polygons:
    return polygons.replace(caps=welded(polygons.caps))
