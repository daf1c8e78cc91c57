"""Check a file that says `balkanized`. Some published ones overlap, and the rule then drops weight that they state."""

import pickle
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from manglecore._runtime.arrays import Floats, Int32s
from manglecore._runtime.threads import chunks
from manglecore.config.layer import Layer
from manglecore.errors import MangleWarning
from manglecore.formats.batch import Batch
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.polygons import Polygons

_NOTABLE_SHARE = 1e-9  # of the file's area. The rounding of the numbers in files makes overlaps of about this much
_PAIRS_AT_ONCE = 2**14


def with_overlaps_checked(batches: Iterator[Batch], layer: Layer, file: str) -> Iterator[Batch]:
    """Pass a file's batches on. At its end, warn if it says `balkanized` and its polygons overlap."""
    area = overlap = 0.0
    largest, lines = 0.0, (0, 0)
    with ExitStack() as stack:
        spill, spilled = None, 0  # earlier batches wait on disk, so that a large file is not held whole
        for batch in batches:
            yield batch
            # A file with a frame was written by manglecore, whose `balkanized` can be trusted.
            if not batch.header.balkanized or batch.header.frame or batch.pixel_counts is not None:
                continue
            spill = spill or stack.enter_context(tempfile.TemporaryFile())
            pickle.dump(batch.polygons, spill)
            spill.seek(0)
            spilled += 1
            for count in range(1, spilled + 1):
                earlier = pickle.load(spill)
                for sizes, pairs in _overlaps(earlier, batch.polygons, is_same=count == spilled):
                    overlap += sizes.sum()
                    if sizes.max(initial=0) > largest:
                        largest, lines = sizes.max(), tuple(pairs[sizes.argmax()])
            area += areas(batch.polygons)[batch.polygons.weights != 0].sum()
    if overlap > _NOTABLE_SHARE * area > 0:
        effect = {"override": "the later polygon's weight replaces the earlier one's", "add": "the weights add"}
        advice = "; `combine: add` keeps the weighted area that the file states" if layer.combine == "override" else ""
        cause = (
            f"layer `{layer.name}`: {file} says `balkanized`, but its polygons overlap by {100 * overlap / area:.2g}% "
            f"of its area, most of all those on lines {lines[0]} and {lines[1]}. "
            f"There {effect.get(layer.combine, 'both polygons act')}{advice}"
        )
        warnings.warn(cause, MangleWarning, stacklevel=2)


def _overlaps(earlier: Polygons, later: Polygons, *, is_same: bool) -> Iterator[tuple[Floats, Int32s]]:
    """Yield the areas that pairs of polygons share, and the two lines of each pair."""
    from manglecore.geometry.boundary.neighbours import touching_pairs
    from manglecore.resolve.algebra import intersect_rows  # slow to import, and few files come this far

    first, second = touching_pairs(bounding_balls(earlier), bounding_balls(later))
    matters = (earlier.weights[first] != 0) | (later.weights[second] != 0)
    if is_same:
        matters &= earlier.shapes[first] < later.shapes[second]
    first, second = first[matters], second[matters]
    for pairs in chunks(len(first), _PAIRS_AT_ONCE):
        lines = np.column_stack([earlier.lines[first[pairs]], later.lines[second[pairs]]])
        yield areas(intersect_rows(earlier, first[pairs], later, second[pairs])), lines
