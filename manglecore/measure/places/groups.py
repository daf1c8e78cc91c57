"""Answer a question at many points: one group of them at a time, each with the part of the mask that it needs."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.progress import tracked
from manglecore._runtime.threads import chunks, ordered_map
from manglecore.measure.correlation.edge_tree import spatial_order
from manglecore.measure.places.prepared import PreparedMask

_PROGRESS_STEPS = 100


class Group(NamedTuple):
    """Some of the points, and a mask that has every polygon within their reach."""

    rows: Ints
    mask: PreparedMask
    is_whole: bool  # whether `mask` is the whole mask


# Divides points into groups, given their unit vectors and the radius in radians that each needs of the mask.
# Each point is in one group.
ByPlace = Callable[[Floats, Floats], Iterable[Group]]


def answers(
    by_place: ByPlace,
    points: Floats,
    reach: Floats,
    prepare: Callable[[Group], Callable[[Ints], Floats]],
    threads: int,
    description: str,
    chunk_size: int,
) -> Iterator[tuple[Ints, Floats]]:
    """Yield the rows of neighbouring points with their answers, and show the progress of long work.

    `prepare` builds what a group needs, and returns the function that answers for some rows, on any thread.
    """
    if not len(points):
        return
    progress, done, shown = tracked(range(_PROGRESS_STEPS), f"{description}, per cent", _PROGRESS_STEPS), 0, 0
    next(progress)  # starts its clock
    for group in by_place(np.ascontiguousarray(points), reach):
        # Neighbours walk the same branches of a tree, which are then in the processor's cache.
        rows = group.rows[spatial_order(points[group.rows])]
        tasks = [rows[cut] for cut in chunks(len(rows), chunk_size)]
        for task, found in zip(tasks, ordered_map(prepare(group), tasks, threads), strict=True):
            yield task, found
            done += len(task)
            while shown < _PROGRESS_STEPS * done // len(points):
                next(progress, None)
                shown += 1
