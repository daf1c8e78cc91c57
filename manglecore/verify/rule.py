"""The rule that defines a mask, evaluated at probes straight from the layers, beside what the mask says there.

Probes come in close pairs. The box round them is halved again and again, and each half keeps only the *tests* whose
outcome may differ within it. A test is one cap of a polygon or, while the polygon is small beside the box, its bounding
ball. Each probe is looked up only once, so this is far quicker than building an index.
"""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Int32s, Ints, Records
from manglecore._runtime.buffers import BufferFull, retry_with_larger_buffers
from manglecore._runtime.jit import inner, kernel
from manglecore.geometry.caps import cap_at, contains
from manglecore.geometry.vectors import Vector, norm, put_vector, subtract, vector_at
from manglecore.resolve.layers import NO_THRESHOLD
from manglecore.resolve.modes import ADD, INTERSECT, MAX, MIN, MULTIPLY, OVERRIDE, VETO
from manglecore.verify.packed import PackedPolygons, towards_threshold

EPSILON = 2.0**-52
PAIR_REACH = 1e-12  # more than the distance between the probes of a pair, and than the rounding of any distance
LEAF_PAIRS = 8
# A box is halved across its longest side until it is smaller than PAIR_REACH: 42 times for each of three axes.
DEEPEST_BOX = 130
# Once this many polygons contain a whole box, it pays to sum them, or to drop the polygons that they overrule.
MANY_HOLDERS = 4

# A test is the number of one of `PackedPolygons.discs`, shifted to make room for two flags.
_LAST = 1  # it is the last test of its polygon
_HOLDS = 2  # its polygon contains the whole box, and this is the one test that is kept to record that
_FLAG_BITS = 2

Box = tuple[Vector, Vector]  # its centre, and half its sides
Sum = tuple[float, float, float]  # of some weights: their number, their sum and the sum of their absolute values

# A probe at which the mask is not what the rule gives.
MISMATCH = np.dtype(
    [
        ("point", np.float64, 3),
        ("weight", np.float64),  # by the rule; 0 outside
        ("holders", np.int64),  # the number of the mask's polygons that hold it
        ("inside", np.bool_),  # by the rule
    ],
    align=True,
)


class _Comparison(NamedTuple):
    """One setting of the comparison, and the arrays that receive its results."""

    zero_matters: bool  # whether sky of weight 0 must be in the mask
    mismatches: Records
    mismatch_count: Ints  # one element
    most_slack: Floats  # one element: the largest allowance for the order of sums


def mismatches(packed: PackedPolygons, pairs: Floats, *, zero_matters: bool = False) -> tuple[Records, float]:
    """Compare the rule and the mask at pairs of probes, shape (n, 6), which are shuffled in place.

    Return the probes at which they differ, and the largest allowance that any probe had for the order of its sums.
    """
    probes = pairs.reshape(-1, 3)

    def attempt(factor: int) -> tuple[Records, float]:
        tests = np.empty(16 * factor * (len(packed.caps) + 1), np.int32)
        found = _Comparison(zero_matters, np.empty(len(probes), MISMATCH), np.zeros(1, np.int64), np.zeros(1))
        _compare_all(packed, probes, tests, np.empty((DEEPEST_BOX, 4), np.int64), np.empty((DEEPEST_BOX, 3)), found)
        return found.mismatches[: found.mismatch_count[0]], float(found.most_slack[0])

    return retry_with_larger_buffers(attempt)


@inner
def _owner(packed: PackedPolygons, test: int) -> int:
    return packed.owners[test >> _FLAG_BITS]


@inner
def _sides(packed: PackedPolygons, j: int, box: Box) -> tuple[bool, bool]:
    """Say whether a box lies wholly outside the cap or ball j, and whether wholly inside it."""
    centre, (x, y, z) = box
    u, v, w = subtract(vector_at(packed.discs, j), centre)
    u, v, w, chord = abs(u), abs(v), abs(w), packed.discs[j, 3]
    nearest = max(u - x, 0.0) ** 2 + max(v - y, 0.0) ** 2 + max(w - z, 0.0) ** 2
    farthest = (u + x) ** 2 + (v + y) ** 2 + (w + z) ** 2
    beyond, within, is_hole = nearest > chord * chord, farthest < chord * chord, chord < 0.0
    return (within & is_hole) | (beyond & (not is_hole)), (beyond & is_hole) | (within & (not is_hole))


@inner
def _caps_in_box(packed: PackedPolygons, row: int, tests: Int32s, first: int, box: Box) -> int:
    """Write to `tests[first:]` the caps of a polygon that matter within a box, and return where they end."""
    end, missed = first, False
    for j in range(packed.offsets[row], packed.offsets[row + 1]):
        outside, inside = _sides(packed, j, box)
        missed |= outside
        tests[end] = j << _FLAG_BITS
        end += not inside
    if missed:
        return first
    if end == first:
        tests[end] |= _HOLDS
        end += 1
    tests[end - 1] |= _LAST
    return end


@inner
def _narrow(packed: PackedPolygons, tests: Int32s, start: int, stop: int, box: Box) -> tuple[int, int]:
    """Copy to `tests[stop:]` those of `tests[start:stop]` that matter within a box.

    Return where they end, and how many polygons hold the whole box. A polygon that misses it is left out. The usual
    path has no branches, since a processor could not foresee them.
    """
    if stop + len(packed.caps) >= len(tests):
        raise BufferFull
    first, end, missed, holders, reach = stop, stop, False, 0, norm(box[1])
    for k in range(start, stop):
        j, last = tests[k] >> _FLAG_BITS, tests[k] & _LAST
        outside, inside = _sides(packed, j, box)
        if (j >= len(packed.caps)) & (packed.discs[j, 3] > reach) & (not outside):
            first = end = _caps_in_box(packed, packed.owners[j], tests, end, box)
            continue
        missed |= outside
        holds = inside & last & (end == first) & (not missed)
        tests[end] = j << _FLAG_BITS | holds * _HOLDS
        end, holders = first if missed else end + ((not inside) | holds), holders + holds
        tests[end - 1] |= last  # if the polygon was left out, this is the last test of another
        first, missed = end if last else first, missed & (not last)
    return end, holders


@inner
def _sum_covering(packed: PackedPolygons, tests: Int32s, start: int, stop: int, total: Sum) -> tuple[int, Sum]:
    """Add up the `add` polygons that contain the whole box, and stop testing them.

    Return where the remaining tests end, and the new total.
    """
    end, (count, weight, size) = start, total
    for k in range(start, stop):
        if tests[k] & _HOLDS and packed.records[_owner(packed, tests[k])].summable:
            value = packed.records[_owner(packed, tests[k])].weight
            count, weight, size = count + 1.0, weight + value, size + abs(value)
        else:
            tests[end] = tests[k]
            end += 1
    return end, (count, weight, size)


@inner
def _decisive_tests(packed: PackedPolygons, tests: Int32s, start: int, stop: int) -> tuple[int, int, int]:
    """Among one layer's polygons that contain the whole box, find those that settle what the layer does there.

    The layer's tests begin at `start`. Return where they end, the test of the polygon of highest precedence, and the
    test at which the summed weights reach `at_least`. The last two are -1 if it is not reached, or if the layer's
    polygons have no precedence.
    """
    layer, best, highest = packed.records[_owner(packed, tests[start])].layer, -1, -math.inf
    k, enough, total, shape = start, -1, 0.0, -1
    while k < stop and packed.records[_owner(packed, tests[k])].layer == layer:
        polygon = packed.records[_owner(packed, tests[k])]
        if tests[k] & _HOLDS and not math.isnan(polygon.precedence):
            if polygon.precedence > highest:
                best, highest = k, polygon.precedence
            if enough < 0 and polygon.shape != shape:
                total, shape = total + towards_threshold(polygon.weight), polygon.shape
                enough = k if total >= packed.at_least[layer] else -1
        k += 1
    return k, best if enough >= 0 else -1, enough


@inner
def _drop_overruled(packed: PackedPolygons, tests: Int32s, start: int, stop: int) -> int:
    """Drop the tests of polygons that others of their layer overrule throughout a box. Return where the rest end."""
    end = start
    while start < stop:
        layer_stop, best, enough = _decisive_tests(packed, tests, start, stop)
        highest = packed.records[_owner(packed, tests[best])].precedence if best >= 0 else math.nan
        for k in range(start, layer_stop):
            is_needed = k == best or (k <= enough and tests[k] & _HOLDS != 0)
            if is_needed or not packed.records[_owner(packed, tests[k])].precedence <= highest:
                tests[end] = tests[k]
                end += 1
        start = layer_stop
    return end


@inner
def _list_containing(packed: PackedPolygons, tests: Int32s, start: int, stop: int, point: Vector) -> int:
    """List in `tests[stop:]` the polygons of the caps `tests[start:stop]` that hold a point. Return where they end."""
    if 2 * stop - start >= len(tests):
        raise BufferFull
    end, holds = stop, True
    for k in range(start, stop):
        holds &= contains(cap_at(packed.caps, tests[k] >> _FLAG_BITS), point)
        last = tests[k] & _LAST != 0
        tests[end] = _owner(packed, tests[k])
        end += holds & last
        holds |= last
    return end


@inner
def _reaches_threshold(packed: PackedPolygons, layer: int, rows: Int32s, start: int, stop: int) -> bool:
    """Say whether a layer acts at a point that lies in its polygons `rows[start:stop]`."""
    total, shape = 0.0, -1
    for hit in range(start, stop):
        polygon = packed.records[rows[hit]]
        if polygon.shape != shape:
            total, shape = total + towards_threshold(polygon.weight), polygon.shape
    return total >= packed.at_least[layer]


@inner
def _follow_rule(
    packed: PackedPolygons, rows: Int32s, hit: int, stop: int, total: Sum
) -> tuple[bool, float, float, int]:
    """Apply the rule to a probe that lies in the polygons `rows[hit:stop]`, and in those summed in `total`.

    Return whether it is in the mask, its weight, how far that may differ if its sums and products are taken in another
    order, and where the mask's own polygons start among the rows.
    """
    # In any order, n sums and products err by at most n EPSILON / 2 times their result for absolute values, `size`.
    # Two orders differ by twice that. A copied weight has no error.
    inside, weight, size, roundings = total[0] > 0.0, total[1], total[2], max(int(total[0]) - 1, 0)
    for layer in range(len(packed.modes)):
        mode, shape, first = packed.modes[layer], -1, hit
        while hit < stop and rows[hit] < packed.starts[layer + 1]:
            hit += 1
        if packed.at_least[layer] != NO_THRESHOLD and not _reaches_threshold(packed, layer, rows, first, hit):
            first = hit
        if mode == (VETO if first < hit else INTERSECT):
            inside, weight, size, roundings = False, 0.0, 0.0, 0
        if mode == VETO or mode == INTERSECT:
            continue
        for k in range(first, hit):
            polygon = packed.records[rows[k]]
            if polygon.shape == shape:
                continue
            shape, value = polygon.shape, polygon.weight
            if mode == MULTIPLY:
                weight, size, roundings = weight * value, size * abs(value), roundings + 1
            elif mode == OVERRIDE or not inside:
                inside, weight, size, roundings = True, value, abs(value), 0
            elif mode == ADD:
                weight, size, roundings = weight + value, size + abs(value), roundings + 1
            elif (mode == MIN and value < weight) or (mode == MAX and value > weight):
                weight, size = value, max(size, abs(value))
    return inside, weight, roundings * EPSILON * size, hit


@inner
def _compare_at(
    packed: PackedPolygons, tests: Int32s, start: int, stop: int, total: Sum, point: Vector, found: _Comparison
) -> None:
    """Compare the rule and the mask at one probe, for which `tests[start:stop]` are caps."""
    end = _list_containing(packed, tests, start, stop, point)
    inside, weight, slack, first_piece = _follow_rule(packed, tests, stop, end, total)
    holders = end - first_piece
    in_mask = packed.records[tests[first_piece]].weight if holders else 0.0
    found.most_slack[0] = max(found.most_slack[0], slack)
    if holders > 1 or not abs(in_mask - weight) <= slack or (found.zero_matters and inside != (holders > 0)):
        mismatch = found.mismatches[found.mismatch_count[0]]
        mismatch.point[0], mismatch.point[1], mismatch.point[2] = point
        mismatch.weight, mismatch.holders, mismatch.inside = weight, holders, inside
        found.mismatch_count[0] += 1


@inner
def _box(probes: Floats, first: int, last: int) -> Box:
    """Return the box around the first probes of some pairs."""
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
        for side in range(2):
            a, b = 2 * i + side, 2 * middle + side
            for k in range(3):
                probes[a, k], probes[b, k] = probes[b, k], probes[a, k]
        middle += below
    return middle


@kernel
def _compare_all(
    packed: PackedPolygons, probes: Floats, tests: Int32s, pending: Ints, totals: Floats, found: _Comparison
) -> None:
    """Halve the box round the probes, depth first, until it has few. Then compare the rule and the mask at each."""
    count = len(packed.records)
    for row in range(count):
        is_one_cap = packed.offsets[row + 1] == packed.offsets[row] + 1
        tests[row] = (packed.offsets[row] if is_one_cap else len(packed.caps) + row) << _FLAG_BITS | _LAST
    # Each entry of `pending` is a range of pairs, and the range of tests that were open in their parent.
    put_vector(totals, 0, (0.0, 0.0, 0.0))
    pending[0, 0], pending[0, 1], pending[0, 2], pending[0, 3] = 0, len(probes) // 2, 0, count
    depth = 1 if len(probes) else 0
    while depth:
        depth -= 1
        first, last, start = pending[depth, 0], pending[depth, 1], pending[depth, 3]
        centre, (x, y, z) = _box(probes, first, last)
        box = centre, (x + PAIR_REACH, y + PAIR_REACH, z + PAIR_REACH)
        stop, holders = _narrow(packed, tests, pending[depth, 2], start, box)
        total = vector_at(totals, depth)
        if holders >= MANY_HOLDERS:
            stop, total = _sum_covering(packed, tests, start, stop, total)
            stop = _drop_overruled(packed, tests, start, stop)
        if last - first > LEAF_PAIRS and max(x, y, z) > PAIR_REACH:
            axis = 0 if x >= max(y, z) else (1 if y >= z else 2)
            middle = _partition(probes, first, last, axis, centre[axis])
            for low, high in ((first, middle), (middle, last)):
                pending[depth, 0], pending[depth, 1], pending[depth, 2], pending[depth, 3] = low, high, start, stop
                put_vector(totals, depth, total)
                depth += 1
            continue
        for pair in range(first, last):
            # Every ball is wider than this box, so those that hold the pair are replaced by their caps here.
            box = vector_at(probes, 2 * pair), (PAIR_REACH, PAIR_REACH, PAIR_REACH)
            end = _narrow(packed, tests, start, stop, box)[0]
            for probe in range(2 * pair, 2 * pair + 2):
                _compare_at(packed, tests, stop, end, total, vector_at(probes, probe), found)
