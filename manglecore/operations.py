"""The paper's four steps, each as a function from one mask to another."""

import math
import warnings
from typing import Any

from manglecore.coordinates.arguments import radians
from manglecore.errors import MangleError, MangleWarning
from manglecore.mask import Mask, finished
from manglecore.resolve import unify as unifying
from manglecore.resolve import weigh as weighing
from manglecore.resolve.options import Tolerances
from manglecore.resolve.shard import balkanize_all
from manglecore.resolve.snapping import snap as snapping
from manglecore.resolve.snapping.weld import weld
from manglecore.weights.variation import variation

_OVERLAP_RULES = ("override", "add", "min", "max")  # the ways of combining that make sense within one list


def snap(
    mask: Mask, *, axis: Any = None, latitude: Any = None, edge: Any = None, edge_to_length: float | None = None
) -> Mask:
    """Move nearly coincident circles of neighbouring polygons together, later onto earlier, and prune needless caps.

    The polygons keep their number, order, ids and weights. No edge moves by more than the three angles together.
    A tolerance that is left out has the paper's value: 2 arcsec for the angles, and 0.01 for the ratio.

    >>> strips = mc.rectangles([0, 1.0002], [1, 2], 0, 1)
    >>> bool(strips.contains(1.0001, 0.5)), bool(mc.snap(strips).contains(1.0001, 0.5))
    (False, True)
    """
    angles = {"axis": axis, "latitude": latitude, "edge": edge}
    given = {name: float(radians(angle, name)) for name, angle in angles.items() if angle is not None}
    if edge_to_length is not None:
        given["edge_to_length"] = edge_to_length
    for name, value in given.items():
        if not 0.0 <= value < math.inf:
            raise MangleError(f"{name} must be finite and not negative")
    polygons, moves = snapped = snapping.snap(mask._polygons, Tolerances(**given))
    snapping.warn_of_changed_areas(mask._polygons, snapped, lambda row: f"polygon {mask.ids[row]}")
    if moves.any():
        return Mask(polygons, mask._header._replace(snapped=True, balkanized=False))
    return Mask(polygons, mask._header._replace(snapped=True), mask._known_disjoint)


def balkanize(mask: Mask, combine: str = "override", *, threads: int = 1) -> Mask:
    """Cut the polygons into disjoint, connected pieces, with new ids. Those of weight 0 are kept.

    An overlap gets the last weight ("override"), the sum ("add"), the least ("min") or the greatest ("max").

    >>> sorted(mc.balkanize(mc.circles([10, 11], 0, 1), combine="add").weights.tolist())
    [1.0, 1.0, 2.0]
    """
    if combine not in _OVERLAP_RULES:
        raise MangleError(f"combine must be one of {', '.join(_OVERLAP_RULES)}, not {combine!r}")
    pieces = balkanize_all(mask._polygons, combine, threads)
    return finished(pieces.replace(ids=range(len(pieces))), mask.frame)


def weigh(mask: Mask, function: weighing.WeightFunction, mode: str = "multiply") -> Mask:
    """Multiply each weight by `function(ra, dec)`, at a point well inside the polygon, or "replace" it with that.

    >>> mc.weigh(mc.circles(10, [-5, 5], 1), lambda ra, dec: np.where(dec > 0, 1.0, 0.5)).weights.tolist()
    [0.5, 1.0]
    """
    weighed = weighing.weigh(mask._polygons, function, mode=mode)
    if cause := variation(mask._polygons, function, mode).warning(getattr(function, "__name__", repr(function))):
        warnings.warn(cause, MangleWarning, stacklevel=2)
    return Mask(weighed, mask._header, mask._known_disjoint)


def unify(mask: Mask) -> Mask:
    """Drop the polygons of weight 0 and join neighbours of equal weight, with new ids. No point's weight changes.

    >>> len(mc.unify(mc.rectangles([0, 1], [1, 2], 0, 1)))
    1
    """
    pieces = unifying.unify(weld(mask._disjoint._polygons)).polygons
    return finished(pieces.replace(ids=range(len(pieces)), pixels=0), mask.frame)
