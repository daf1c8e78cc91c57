"""Resolve overlapping layers into disjoint, connected pieces with the rule's weights (paper, "Balkanize").

The guarantee, for any finite input:

- The pieces are disjoint and tile the mask, since each cut gives its two sides the same circle.
- A point more than 1e-14 rad from every input circle gets the rule's weight. Of that margin, `weld` uses up to
  4e-15, dropping crumbs or merging past them 2e-15 (`parts.MIN_WIDTH_RAD`), and testing the point 2e-15
  (`caps.contains`). Every decision between those is exact (`geometry.predicates.crossings`).
- Areas are good to the bound in `geometry.boundary.area`.
"""

import warnings
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Int32s, Ints
from manglecore._runtime.buffers import retry_with_larger_buffers
from manglecore._runtime.threads import ordered_map
from manglecore.errors import MangleWarning
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.boundary.midpoints import midpoints
from manglecore.geometry.cells import ROOT
from manglecore.geometry.connectivity.parts import DEFAULT_COINCIDENCE, connected_parts
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import angles
from manglecore.resolve.cutting.claims import RuleInputs, first_claims
from manglecore.resolve.cutting.descent import Shard, claims_on, subcells
from manglecore.resolve.cutting.fragment import Workspace, fragment
from manglecore.resolve.layers import Layers
from manglecore.resolve.snapping.weld import weld
from manglecore.resolve.unify import join_neighbours

_TASKS_PER_THREAD = 8


class Balkanized(NamedTuple):
    polygons: Polygons  # each has the id of the last polygon that covers it
    unsplit: Floats  # a point in each piece that could not be split into connected parts
    predicates: int  # how many geometric questions stage 1 asked
    slow_predicates: int  # and how many of them needed double-double


class _Fragments(NamedTuple):
    polygons: Polygons  # `ids` are the rows of the last polygons that cover them
    covers: Ints
    asked: int
    slow: int


def _fragments(inputs: RuleInputs, cell: int, claims: Int32s) -> _Fragments:
    def attempt(factor: int) -> _Fragments:
        work = Workspace.of(inputs, claims, factor)
        pieces = work.pieces[: fragment(work, inputs, cell, len(claims))]
        offsets = np.concatenate([[0], pieces["end"]])
        polygons = Polygons.of(work.caps[: offsets[-1]], offsets, pieces["weight"], pieces["last"])
        return _Fragments(polygons, pieces["cover"], *work.space.tally[0].item())

    return retry_with_larger_buffers(attempt)


def _descend(shard: Shard, *, every_overlap: bool, keep_zero: bool) -> tuple[RuleInputs, Int32s]:
    """Find the claims on a shard's cell by the same steps as a descent of the whole sky would take."""
    inputs, claims = first_claims(shard.layers, every_overlap=every_overlap, keep_zero=keep_zero)
    for generation in range(shard.cell.bit_length() - 2, -1, -1):
        claims = claims_on(inputs, shard.cell >> generation, claims)
    return inputs, claims


def _all_fragments(shard: Shard, every_overlap: bool, keep_zero: bool, threads: int) -> _Fragments:
    inputs, claims = _descend(shard, every_overlap=every_overlap, keep_zero=keep_zero)
    if threads == 1:
        return _fragments(inputs, shard.cell, claims)
    tasks = subcells(inputs, shard.cell, claims, len(inputs.claimants) // (_TASKS_PER_THREAD * threads) + 1, True)
    polygons, covers, asked, slow = zip(
        *ordered_map(lambda task: _fragments(inputs, *task), tasks, threads), strict=True
    )
    return _Fragments(Polygons.concatenate(polygons), np.concatenate(covers), sum(asked), sum(slow))


def balkanize(
    shard: Shard,
    *,
    every_overlap: bool = False,
    keep_zero: bool = False,
    coincidence: float = DEFAULT_COINCIDENCE,
    threads: int = 1,
) -> Balkanized:
    """Resolve one shard. Overlaps that leave the weight as it is are cut only with `every_overlap`."""
    found = _all_fragments(shard, every_overlap, keep_zero, threads)
    parts, _, unsplit = connected_parts(found.polygons, coincidence, threads)
    stuck = midpoints(parts.take(unsplit)) if unsplit.any() else np.empty((0, 3))
    return Balkanized(parts.replace(ids=shard.layers.polygons.ids[parts.ids]), stuck, found.asked, found.slow)


def layer_areas(shard: Shard, count: int) -> Floats:
    """Return the area and the weighted area of a shard's mask after each of its first `count` layers."""
    result = np.empty((count, 2))
    for k in range(1, count + 1):
        so_far = Shard(shard.cell, shard.layers.first(k))
        pieces = _all_fragments(so_far, False, False, 1).polygons
        sizes = areas(pieces)
        result[k - 1] = sizes.sum(), (sizes * pieces.weights).sum()
    return result


def balkanize_all(
    polygons: Polygons, combine: str = "override", threads: int = 1, coincidence: float = DEFAULT_COINCIDENCE
) -> Polygons:
    """Cut every overlap of one list of polygons, keeping weight 0, and mend the cuts that only cells made."""
    found = _all_fragments(Shard(ROOT, Layers.of([(weld(polygons), combine)])), True, True, threads)
    parts, parents, unsplit = connected_parts(found.polygons, coincidence, threads)
    warn_of_unsplit(midpoints(parts.take(unsplit)) if unsplit.any() else np.empty((0, 3)))
    return join_neighbours(parts.replace(ids=polygons.ids[parts.ids]), found.covers[parents]).polygons


def warn_of_unsplit(points: Floats) -> None:
    """Name the pieces that stage 2 had to leave disconnected."""
    for ra, dec in zip(*np.degrees(angles(points)), strict=True):
        message = (
            f"the piece at RA {ra:.8f}, Dec {dec:.8f} could not be split into connected parts; they share one weight"
        )
        warnings.warn(message, MangleWarning, stacklevel=2)
