"""Resolve overlapping layers into disjoint, connected pieces with the rule's weights (paper, "Balkanize").

The guarantee, for any finite input:

- The pieces are disjoint and tile the mask, since each cut gives its two sides the same circle.
- A point more than 1e-14 rad from every input circle gets the rule's weight. Of that margin, `weld` uses up to
  4e-15, dropping or joining across the narrowest pieces 2e-15 (`parts.MIN_WIDTH_RAD`), and testing the point 2e-15
  (`caps.contains`). The decisions in between have error bounds, and fall back on double-double arithmetic
  (`geometry.predicates.crossings`).
- Areas are good to the bound in `geometry.boundary.area`.
"""

import warnings
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Int32s, Ints
from manglecore._runtime.threads import ordered_map
from manglecore.errors import MangleWarning
from manglecore.geometry.boundary.midpoints import midpoints
from manglecore.geometry.connectivity.parts import connected_parts
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.tolerances import DEFAULT_COINCIDENCE
from manglecore.geometry.vectors import angles
from manglecore.resolve.cutting.claims import RuleInputs
from manglecore.resolve.cutting.descent import Shard, shard_claims, subcells
from manglecore.resolve.cutting.effects import LayerEffects, layer_effects
from manglecore.resolve.cutting.fragment import Fragments, fragment

_TASKS_PER_THREAD = 8


class Balkanized(NamedTuple):
    """One shard's disjoint, connected pieces."""

    polygons: Polygons  # each has the id of the last polygon that covers it
    covers: Ints  # with `every_overlap`, equal for pieces that the same shapes cover
    unsplit: Floats  # a point in each piece that could not be split into connected parts
    predicates: int  # how many geometric questions stage 1 asked
    slow_predicates: int  # and how many of them needed double-double
    effects: LayerEffects | None  # if they were asked for


def _fragment_in_threads(inputs: RuleInputs, cell: int, claims: Int32s, threads: int) -> Fragments:
    """Share a cell among threads, along borders that one thread would have cut too."""
    if threads == 1:
        return fragment(inputs, cell, claims)
    share = len(inputs.claimants) // (_TASKS_PER_THREAD * threads) + 1
    tasks = subcells(inputs, cell, claims, share, whole_leaves=True)
    polygons, covers, asked, slow = zip(*ordered_map(lambda task: fragment(inputs, *task), tasks, threads), strict=True)
    return Fragments(Polygons.concatenate(polygons), np.concatenate(covers), sum(asked), sum(slow))


def balkanize(
    shard: Shard,
    *,
    every_overlap: bool = False,
    keep_zero: bool = False,
    coincidence: float = DEFAULT_COINCIDENCE,
    effects: bool = False,
    threads: int = 1,
) -> Balkanized:
    """Resolve one shard. Overlaps that leave the weight as it is are cut only with `every_overlap`.

    >>> from manglecore.geometry.cells import ROOT
    >>> from manglecore.geometry.shapes import circles
    >>> from manglecore.resolve.layers import Layers
    >>> layers = Layers.of([(circles([0, 1], 0, 1, turn=360), "add")], at_least=[2])
    >>> balkanize(Shard(ROOT, layers)).polygons.weights.tolist()
    [2.0]
    """
    inputs, claims = shard_claims(shard, every_overlap=every_overlap, keep_zero=keep_zero)
    found = _fragment_in_threads(inputs, shard.cell, claims, threads)
    parts = connected_parts(found.polygons, coincidence, threads)
    return Balkanized(
        parts.polygons.replace(ids=shard.layers.polygons.ids[parts.polygons.ids]),
        found.covers[parts.parents],
        midpoints(parts.polygons.take(parts.unsplit)) if parts.unsplit.any() else np.empty((0, 3)),
        found.predicates,
        found.slow_predicates,
        layer_effects(shard, inputs, claims) if effects else None,
    )


def warn_of_unsplit(points: Floats) -> None:
    """Name the pieces that stage 2 had to leave disconnected."""
    for ra, dec in zip(*np.degrees(angles(points)), strict=True):
        message = (
            f"the piece at RA {ra:.8f}, Dec {dec:.8f} could not be split into connected parts; they share one weight"
        )
        warnings.warn(message, MangleWarning, stacklevel=2)
