"""The rule that defines a mask, evaluated point by point straight from the layers."""

from typing import NamedTuple

import numpy as np

from manglecore.arrays import Bools, Floats, Ints
from manglecore.jit import kernel
from manglecore.resolve.layers import ADD, INTERSECT, MAX, MIN, MULTIPLY, OVERRIDE, VETO, Layers

EPSILON = 2.0**-52


class Verdicts(NamedTuple):
    inside: Bools
    weights: Floats  # 0 outside
    slack: Floats  # how far a weight may differ if its sums and products are taken in another order


def apply_rule(layers: Layers, offsets: Ints, rows: Ints) -> Verdicts:
    """Return the rule's verdicts, where point k lies in the polygons `rows[offsets[k]:offsets[k + 1]]`, in order."""
    count = len(offsets) - 1
    verdicts = Verdicts(np.empty(count, dtype=np.bool_), np.empty(count), np.empty(count))
    shapes = (~layers.polygons.joined).astype(np.int64).cumsum()
    _apply(offsets, rows, layers.polygons.weights, shapes, layers.starts, layers.modes, *verdicts)
    return verdicts


@kernel
def _apply(
    offsets: Ints,
    rows: Ints,
    values: Floats,
    shapes: Ints,
    starts: Ints,
    modes: Ints,
    insides: Bools,
    weights: Floats,
    slack: Floats,
) -> None:
    # In any order, n sums and products err by at most n EPSILON / 2 times their result for absolute values, `size`.
    # Two orders differ by twice that. A copied weight has no error.
    for k in range(len(insides)):
        inside, weight, size, roundings = False, 0.0, 0.0, 0
        hit = offsets[k]
        for layer in range(len(modes)):
            mode, shape = modes[layer], -1
            while hit < offsets[k + 1] and rows[hit] < starts[layer + 1]:
                row = rows[hit]
                hit += 1
                if shapes[row] == shape:
                    continue
                shape, value = shapes[row], values[row]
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
        insides[k], weights[k], slack[k] = inside, weight, roundings * EPSILON * size
