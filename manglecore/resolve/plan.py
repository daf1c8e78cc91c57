"""Divide the sky into shards: cells that can be resolved apart, each with the polygons that reach it.

Whether a cell is halved depends only on what is in it, so a change to the inputs alters only the shards it touches.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Int32s, Ints
from manglecore._runtime.jit import kernel
from manglecore._runtime.threads import ordered_map
from manglecore.geometry.boundary.region import RegionBuffers, region_of
from manglecore.geometry.cells import DEEPEST, ROOT, cell_geometry, put_border
from manglecore.resolve.cutting.claims import (
    NO_COVER,
    RuleInputs,
    apply_rule,
    count_small_claims,
    first_claims,
    needs_halving,
    next_claim,
    restrict_claims,
)
from manglecore.resolve.layers import MAX, Layers


class Shard(NamedTuple):
    cell: int
    layers: Layers  # the polygons that reach the cell, whole and in order, without their line numbers


@kernel
def _narrow_to(
    space: RegionBuffers, border: Floats, inputs: RuleInputs, cell: int, claims: Int32s, target: Int32s
) -> int:
    bounds, cut, _ = cell_geometry(cell)
    put_border(bounds, border)
    return restrict_claims(space, region_of(space, border, 0, 4), cut, inputs, claims, 0, len(claims), target, 0)


def claims_on(inputs: RuleInputs, cell: int, claims: Int32s) -> Int32s:
    """Return the claims on a cell, given those on its parent."""
    target = np.empty_like(claims)
    return target[: _narrow_to(RegionBuffers.of(4), np.empty((4, 4)), inputs, cell, claims, target)]


@kernel
def _rows(claims: Int32s, rows: Ints) -> int:
    at = count = 0
    while at < len(claims):
        rows[count] = claims[at]
        at, count = next_claim(claims, at), count + 1
        if count == len(rows):
            break
    return count


def _first_rows(claims: Int32s, limit: int) -> Ints:
    rows = np.empty(min(limit, len(claims)), np.int64)
    return rows[: _rows(claims, rows)]


@kernel
def _divisible(inputs: RuleInputs, cell: int, claims: Int32s, most: int, whole_leaves: bool) -> bool:
    """Say whether halving a cell would help. With `whole_leaves`, this uses up `claims`."""
    size = cell_geometry(cell)[2]
    if count_small_claims(inputs, claims, 0, len(claims), size, most) < most:
        return False
    if not whole_leaves:
        return True
    result = apply_rule(inputs, claims, 0, len(claims), NO_COVER)
    return not result.may_be_in_mask or needs_halving(inputs, claims, 0, result.stop, size)


def subcells(
    inputs: RuleInputs, cell: int, claims: Int32s, max_polygons: int, whole_leaves: bool, threads: int = 1
) -> Iterator[tuple[int, Int32s]]:
    """Halve a cell, whose claims are given, until each part has few enough. Yield the parts and their claims."""
    waiting = [(cell, claims)]
    del claims
    while waiting:
        cell, claims = waiting.pop()
        if (
            cell < DEEPEST
            and len(_first_rows(claims, max_polygons + 1)) > max_polygons
            and _divisible(inputs, cell, claims.copy() if whole_leaves else claims, max_polygons // 4 + 2, whole_leaves)
        ):
            halves = (2 * cell + 1, 2 * cell)
            waiting += zip(halves, ordered_map(partial(claims_on, inputs, claims=claims), halves, threads), strict=True)
        else:
            yield cell, claims


def plan(layers: Layers, max_polygons: int, *, whole_leaves: bool = True, threads: int = 1) -> Iterator[Shard]:
    """Yield shards of at most `max_polygons` polygons, leaving out the sky that no polygon can add to the mask.

    A shard is larger where halving would not help, as under many large polygons. With `whole_leaves`, it is also never
    smaller than the cells that `balkanize` works in, so that the pieces, and with them the points at which a weight
    function is called, do not depend on `max_polygons`.
    """
    inputs, claims = first_claims(layers, every_overlap=whole_leaves, keep_zero=True)
    parts = subcells(inputs, ROOT, claims, max_polygons, whole_leaves, threads)
    del claims
    for cell, claims in parts:
        rows = _first_rows(claims, len(claims))
        starts = np.searchsorted(rows, layers.starts)
        if np.diff(starts)[layers.modes <= MAX].any():
            yield Shard(cell, Layers(layers.polygons.take(rows).replace(lines=0), starts, layers.modes))
