"""The rule that defines a mask, evaluated at probes straight from the layers, beside what the mask says there.

Probes come in close pairs. They are halved again and again, and each half keeps only the cap tests whose outcome may
differ within it. As every probe is asked just once, this takes a fifth of the time of building an `Index`.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Int32s, Ints
from manglecore._runtime.buffers import BufferFull, retry_with_larger_buffers
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.caps import cap_at, contains
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import Vector, distance_squared, put_vector, vector_at
from manglecore.resolve.layers import ADD, INTERSECT, MAX, MIN, MULTIPLY, OVERRIDE, VETO, Layers

EPSILON = 2.0**-52
PAIR_REACH = 1e-12  # more than the distance between the probes of a pair, and than the rounding of any distance
LEAF_PAIRS = 4
# A box is halved across its longest side until it is smaller than PAIR_REACH: 42 times for each of three axes.
MAX_HALVINGS = 130
# From so many tests on, it pays to sum once the polygons that add their weight throughout a box.
LONG_LIST = 32

Sum = tuple[float, float, float]  # of some weights: their number, their sum and the sum of their absolute values


class Verdicts(NamedTuple):
    """For each probe, what the rule gives and what the mask gives."""

    probes: Floats
    inside: Bools
    weights: Floats  # 0 outside
    slack: Floats  # how far a weight may differ if its sums and products are taken in another order
    holders: Ints  # the number of the mask's polygons that hold it
    found: Floats  # the weight of the last of them, or 0


class _Stack(NamedTuple):
    """The layers' polygons, followed by the mask's."""

    caps: Floats
    chords: Floats  # from each cap's axis to its circle
    owners: Int32s  # each cap's polygon
    weights: Floats
    shapes: Ints  # the same for all parts of one shape
    summable: Bools  # whether a polygon is a whole shape in the `add` layers with which the rule begins
    starts: Ints
    modes: Ints


def evaluate(layers: Layers, mask: Polygons, pairs: Floats) -> Verdicts:
    """Evaluate the rule and the mask at pairs of probes, shape (n, 6), in an order of its own.

    Every polygon must have a cap, and all caps must be canonical and not empty.
    """
    both = Polygons.concatenate([layers.polygons, mask])
    shapes = (~both.continues_shape).astype(np.int64).cumsum()
    chords, owners = (
        np.sqrt(2.0 * np.abs(both.caps[:, 3])),
        np.repeat(np.arange(len(both), dtype=np.int32), both.counts),
    )
    summable = ~(both.continues_shape | np.roll(both.continues_shape, -1))
    summable[layers.starts[np.cumprod(layers.modes == ADD).sum()] :] = False
    stack = _Stack(both.caps, chords, owners, both.weights, shapes, summable, layers.starts, layers.modes)
    count = 2 * len(pairs)
    verdicts = Verdicts(
        pairs.reshape(count, 3).copy(),
        np.empty(count, np.bool_),
        np.empty(count),
        np.empty(count),
        np.empty(count, np.int64),
        np.empty(count),
    )

    def attempt(factor: int) -> None:
        tests = np.empty(16 * factor * (len(both.caps) + 1), np.int32)
        _descend(stack, tests, np.empty((MAX_HALVINGS, 4), np.int64), np.empty((MAX_HALVINGS, 3)), verdicts)

    retry_with_larger_buffers(attempt)
    return verdicts


@inner
def _sides(stack: _Stack, j: int, centre: Vector, reach: float) -> tuple[bool, bool]:
    """Say whether a ball lies wholly beyond a cap's circle, and whether wholly within it."""
    squared, chord = distance_squared(centre, vector_at(stack.caps, j)), stack.chords[j]
    return squared > (chord + reach) ** 2, squared < (chord - reach) * abs(chord - reach)


@inner
def _narrow(stack: _Stack, tests: Int32s, start: int, stop: int, centre: Vector, reach: float) -> int:
    """Copy to `tests[stop:]` the caps of `tests[start:stop]` that matter within a ball, and return where they end.

    A polygon that misses the ball is left out, and one that holds it keeps one cap to stand for it. The loop has no
    branches, since a processor could not foresee them.
    """
    if 2 * stop - start >= len(tests):
        raise BufferFull
    first, end, missed = stop, stop, False
    for k in range(start, stop):
        j = tests[k]
        beyond, within = _sides(stack, j, centre, reach)
        missed |= beyond if stack.caps[j, 3] > 0.0 else within
        last = _ends_polygon(stack, tests, k, stop)
        tests[end] = j
        end += (not (beyond | within)) | (last & (end == first))
        end = first if missed else end
        first, missed = end if last else first, missed & (not last)
    return end


@inner
def _ends_polygon(stack: _Stack, tests: Int32s, k: int, stop: int) -> bool:
    return (k + 1 == stop) | (stack.owners[tests[min(k + 1, stop - 1)]] != stack.owners[tests[k]])


@inner
def _sum_up(
    stack: _Stack, tests: Int32s, start: int, stop: int, centre: Vector, reach: float, total: Sum
) -> tuple[int, Sum]:
    """Move the summable polygons that hold a ball from its narrowed tests to a total. Return the tests' end, and it."""
    end, (count, weight, size) = start, total
    for k in range(start, stop):
        j, row = tests[k], stack.owners[tests[k]]
        beyond, within = _sides(stack, j, centre, reach)
        if stack.summable[row] and (beyond or within):  # such a cap is left only to stand for its polygon
            count, weight, size = count + 1.0, weight + stack.weights[row], size + abs(stack.weights[row])
        else:
            tests[end] = j
            end += 1
    return end, (count, weight, size)


@inner
def _holders(stack: _Stack, tests: Int32s, start: int, stop: int, point: Vector) -> int:
    """List in `tests[stop:]` the polygons of `tests[start:stop]` that hold a point, and return where they end."""
    if 2 * stop - start >= len(tests):
        raise BufferFull
    end, holds = stop, True
    for k in range(start, stop):
        holds &= contains(cap_at(stack.caps, tests[k]), point)
        last = _ends_polygon(stack, tests, k, stop)
        tests[end] = stack.owners[tests[k]]
        end += holds & last
        holds |= last
    return end


@inner
def _judge(stack: _Stack, rows: Int32s, hit: int, stop: int, total: Sum, verdicts: Verdicts, probe: int) -> None:
    """Apply the rule to a probe that lies in the polygons `rows[hit:stop]`, and in those summed in `total`."""
    # In any order, n sums and products err by at most n EPSILON / 2 times their result for absolute values, `size`.
    # Two orders differ by twice that. A copied weight has no error.
    inside, weight, size, roundings = total[0] > 0.0, total[1], total[2], max(int(total[0]) - 1, 0)
    for layer in range(len(stack.modes)):
        mode, shape = stack.modes[layer], -1
        while hit < stop and rows[hit] < stack.starts[layer + 1]:
            row = rows[hit]
            hit += 1
            if stack.shapes[row] == shape:
                continue
            shape, value = stack.shapes[row], stack.weights[row]
            if mode == VETO:
                inside, weight, size, roundings = False, 0.0, 0.0, 0
            elif mode == MULTIPLY:
                weight, size, roundings = weight * value, size * abs(value), roundings + 1
            elif mode == OVERRIDE or (not inside and mode != INTERSECT):
                inside, weight, size, roundings = True, value, abs(value), 0
            elif mode == ADD:
                weight, size, roundings = weight + value, size + abs(value), roundings + 1
            elif (mode == MIN and value < weight) or (mode == MAX and value > weight):
                weight, size = value, max(size, abs(value))
        if mode == INTERSECT and shape < 0:
            inside, weight, size, roundings = False, 0.0, 0.0, 0
    verdicts.inside[probe], verdicts.weights[probe], verdicts.slack[probe] = inside, weight, roundings * EPSILON * size
    verdicts.holders[probe] = stop - hit
    verdicts.found[probe] = stack.weights[rows[stop - 1]] if hit < stop else 0.0


@inner
def _box(probes: Floats, first: int, last: int) -> tuple[Vector, Vector]:
    """Return the centre and the half sides of the box around the first probes of some pairs."""
    x0, y0, z0 = x1, y1, z1 = vector_at(probes, 2 * first)
    for i in range(first + 1, last):
        x, y, z = vector_at(probes, 2 * i)
        x0, y0, z0, x1, y1, z1 = min(x0, x), min(y0, y), min(z0, z), max(x1, x), max(y1, y), max(z1, z)
    return (0.5 * (x0 + x1), 0.5 * (y0 + y1), 0.5 * (z0 + z1)), (0.5 * (x1 - x0), 0.5 * (y1 - y0), 0.5 * (z1 - z0))


@inner
def _partition(probes: Floats, first: int, last: int, axis: int, level: float) -> int:
    """Move the pairs that lie below a level to the front, and return where they end."""
    middle = first
    for i in range(first, last):
        below = probes[2 * i, axis] < level
        for member in range(2):
            a, b = 2 * i + member, 2 * middle + member
            for k in range(3):
                probes[a, k], probes[b, k] = probes[b, k], probes[a, k]
        middle += below
    return middle


@kernel
def _descend(stack: _Stack, tests: Int32s, pending: Ints, totals: Floats, verdicts: Verdicts) -> None:
    count, probes = len(stack.caps), verdicts.probes
    for j in range(count):
        tests[j] = j
    # Each entry of `pending` is a range of pairs, and the range of tests that were open in their parent.
    put_vector(totals, 0, (0.0, 0.0, 0.0))
    pending[0, 0], pending[0, 1], pending[0, 2], pending[0, 3] = 0, len(probes) // 2, 0, count
    depth = 1 if len(probes) else 0
    while depth:
        depth -= 1
        first, last, start = pending[depth, 0], pending[depth, 1], pending[depth, 3]
        centre, (x, y, z) = _box(probes, first, last)
        reach = math.sqrt(x * x + y * y + z * z)
        stop = _narrow(stack, tests, pending[depth, 2], start, centre, reach + PAIR_REACH)
        total = vector_at(totals, depth)
        if stop - start >= LONG_LIST and stack.summable[stack.owners[tests[start]]]:
            stop, total = _sum_up(stack, tests, start, stop, centre, reach + PAIR_REACH, total)
        if last - first > LEAF_PAIRS and reach > PAIR_REACH:
            axis = 0 if x >= max(y, z) else (1 if y >= z else 2)
            middle = _partition(probes, first, last, axis, centre[axis])
            for low, high in ((first, middle), (middle, last)):
                pending[depth, 0], pending[depth, 1], pending[depth, 2], pending[depth, 3] = low, high, start, stop
                put_vector(totals, depth, total)
                depth += 1
            continue
        for pair in range(first, last):
            end = _narrow(stack, tests, start, stop, vector_at(probes, 2 * pair), PAIR_REACH)
            for probe in range(2 * pair, 2 * pair + 2):
                held = _holders(stack, tests, stop, end, vector_at(probes, probe))
                _judge(stack, tests, end, held, total, verdicts, probe)
