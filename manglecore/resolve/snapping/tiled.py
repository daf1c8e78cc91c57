"""Snap a survey without holding all of it.

A move can be handed on from polygon to polygon across any distance, so no shard can be snapped by itself. But most
polygons of a large survey are lone holes, which neither move nor attract. The sky is searched a cell at a time for the
others, and those are snapped together, in the order of the rule.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.buckets import ROW_BITS, Buckets, Placed, Run
from manglecore.resolve.options import Tolerances
from manglecore.resolve.plan import plan_cells
from manglecore.resolve.snapping.snap import involved_in_snapping, snap, warn_of_changed_areas

_MOVES_LISTED = 10


class Moved(NamedTuple):
    run: Run  # the polygons that have changed
    summary: dict[str, Any] | None  # for summary.json


def snap_buckets(
    buckets: Buckets,
    tolerances: Tolerances | None,
    whole_sources: Collection[int],
    describe: Callable[[Placed, int], str],
) -> Moved:
    """Snap the polygons or, without tolerances, only weld them. They must be filed with `tolerances.widest_gap`.

    Each of `whole_sources` is snapped as one shape, so that its polygons still fit together.
    """
    placed = _involved(buckets, tolerances)
    sources, before = placed.places >> ROW_BITS, placed.shapes
    continues_source = np.isin(sources, list(whole_sources)) & (np.diff(sources, prepend=-1) == 0)
    snapped = snap(before.replace(continues_shape=before.continues_shape | continues_source), tolerances)

    changed = placed._replace(polygons=snapped.polygons.replace(continues_shape=False))
    changed = changed.take(_differ(before, snapped.polygons))
    # Their originals are counted already, so they add no work.
    run = Run.filed(changed, np.zeros(len(changed.places), np.int8), 0.0)
    if tolerances is None:
        return Moved(run, None)
    moves, moved = snapped.moves, np.flatnonzero(snapped.moves)
    largest = moved[np.argsort(-moves[moved], kind="stable")[:_MOVES_LISTED]]
    summary = {
        "moved": len(moved),
        "area_changed_sr": warn_of_changed_areas(before, snapped, lambda row: describe(placed, row)),
        "largest_move_rad": float(moves.max(initial=0.0)),
        "largest": [{"source": describe(placed, row), "move_rad": float(moves[row])} for row in largest],
    }
    return Moved(run, summary)


def _involved(buckets: Buckets, tolerances: Tolerances | None) -> Placed:
    """Gather, cell by cell, the polygons that may move or attract. Any two that interact both reach some one cell."""
    found = []
    for cell in plan_cells(buckets):
        layers, placed = buckets.select(cell)
        found.append(placed.take(involved_in_snapping(layers.polygons, tolerances)))
    everything = Placed.concatenate(found)
    return everything.take(np.unique(everything.places, return_index=True)[1])


def _differ(before: Polygons, after: Polygons) -> Bools:
    differ = before.counts != after.counts
    alike = np.flatnonzero(~differ)
    first, second = before.take(alike), after.take(alike)
    differ[alike[first.owners(np.flatnonzero((first.caps != second.caps).any(axis=1)))]] = True
    return differ
