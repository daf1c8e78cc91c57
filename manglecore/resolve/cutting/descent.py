"""Follow the polygons' claims down the tree of cells, from the whole sky to cells that can be resolved apart."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Int32s, Ints
from manglecore._runtime.jit import kernel
from manglecore._runtime.threads import ordered_map
from manglecore.geometry.boundary.region import RegionBuffers, region_of
from manglecore.geometry.cells import DEEPEST, cell_geometry, put_border
from manglecore.resolve.cutting.claims import (
    RuleInputs,
    count_small_claims,
    first_claims,
    needs_halving,
    next_claim,
    restrict_claims,
)
from manglecore.resolve.cutting.rule import NO_COVER, apply_rule
from manglecore.resolve.layers import Layers


class Shard(NamedTuple):
    """A cell of the sky, and all that is needed to resolve it."""

    cell: int
    layers: Layers  # the polygons that may reach the cell, whole and in order


@kernel
def _restrict_to_cell(
    space: RegionBuffers, border: Floats, inputs: RuleInputs, cell: int, claims: Int32s, target: Int32s
) -> int:
    bounds, cut, _ = cell_geometry(cell)
    put_border(bounds, border)
    return restrict_claims(space, region_of(space, border, 0, 4), cut, inputs, claims, 0, len(claims), target, 0)


def claims_on(inputs: RuleInputs, cell: int, claims: Int32s) -> Int32s:
    """Return the claims on a cell, given those on its parent."""
    target = np.empty_like(claims)
    return target[: _restrict_to_cell(RegionBuffers.of(4), np.empty((4, 4)), inputs, cell, claims, target)]


def shard_claims(shard: Shard, *, every_overlap: bool, keep_zero: bool) -> tuple[RuleInputs, Int32s]:
    """Find the claims on a shard's cell by the same steps as a descent of the whole sky would take."""
    inputs, claims = first_claims(shard.layers, every_overlap=every_overlap, keep_zero=keep_zero)
    for generation in range(shard.cell.bit_length() - 2, -1, -1):
        claims = claims_on(inputs, shard.cell >> generation, claims)
    return inputs, claims


@kernel
def _rows(claims: Int32s, rows: Ints) -> int:
    at = count = 0
    while at < len(claims):
        rows[count] = claims[at]
        at, count = next_claim(claims, at), count + 1
        if count == len(rows):
            break
    return count


def claimed_rows(claims: Int32s, limit: int) -> Ints:
    """Return the rows of the polygons that have the first `limit` claims."""
    rows = np.empty(min(limit, len(claims)), np.int64)
    return rows[: _rows(claims, rows)]


@kernel
def _divisible(inputs: RuleInputs, cell: int, claims: Int32s, most: int, whole_leaves: bool) -> bool:
    """Say whether halving a cell would help: whether it has `most` claims that are smaller than itself.

    With `whole_leaves` it must also be a cell that `fragment` would halve. Finding that out overwrites `claims`.
    """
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
    """Halve a cell, whose claims are given, until each part has few enough. Yield the parts and their claims.

    With `whole_leaves`, no part is smaller than the cells that `fragment` would choose, so the pieces are the same.
    """
    waiting = [(cell, claims)]
    del claims
    while waiting:
        cell, claims = waiting.pop()
        if (
            cell < DEEPEST
            and len(claimed_rows(claims, max_polygons + 1)) > max_polygons
            and _divisible(inputs, cell, claims.copy() if whole_leaves else claims, max_polygons // 4 + 2, whole_leaves)
        ):
            halves = (2 * cell + 1, 2 * cell)
            waiting += zip(halves, ordered_map(partial(claims_on, inputs, claims=claims), halves, threads), strict=True)
        else:
            yield cell, claims
