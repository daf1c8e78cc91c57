"""Say where a mask is wrong, and which inputs are there."""

from collections.abc import Callable

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore.geometry.caps import EMPTY_CM, canonical_caps
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import angles
from manglecore.verify.stretches import OFFSET

_MOST_NAMED = 6  # polygons of each kind in one message


def failure_message(
    point: Floats, expected: float | None, mask: Polygons, inputs: Polygons, describe: Callable[[int], str]
) -> str:
    """Describe a point at which `mask` should have the weight `expected`, or no polygon if that is None."""
    pieces = _holding(mask, point)
    if len(pieces) > 1:
        found = f"the mask's polygons {_listed([str(name) for name in mask.ids[pieces]])} overlap"
    else:
        wanted = "the point should be outside" if expected is None else f"the weight should be {expected!r}"
        held = [f"polygon {mask.ids[row]} of weight {float(mask.weights[row])!r}" for row in pieces]
        found = f"{wanted}, but the mask has {held[0] if held else 'no polygon'} there"
    holding = _holding(inputs, point)
    beside = np.setdiff1d(_holding(inputs, point, 2 * OFFSET), holding)
    lines = [f"verification failed at {position(point)}: {found}"]
    for relation, rows in (("inside", holding), ("just outside", beside)):
        if len(rows):
            lines.append(f"  the point is {relation} {_listed(list(dict.fromkeys(map(describe, rows.tolist()))))}")
    return "\n".join(lines if len(lines) > 1 else [*lines, "  the point is in no input polygon"])


def depths(caps: Floats, points: Floats) -> Floats:
    """Return the angles from points to the circles of canonical caps, broadcast together: positive inside a cap."""
    half_chords = np.minimum(0.5 * np.linalg.norm(caps[..., :3] - points, axis=-1), 1.0)
    cm = caps[..., 3]
    return np.where(
        cm == EMPTY_CM, -np.pi, 2.0 * np.sign(cm) * (np.arcsin(np.sqrt(0.5 * np.abs(cm))) - np.arcsin(half_chords))
    )


def position(point: Floats) -> str:
    longitude, latitude = np.degrees(angles(point))
    return f"({longitude:.13f}, {latitude:+.13f}) degrees"


def _holding(polygons: Polygons, point: Floats, grown: float = 0.0) -> Ints:
    """Return the polygons that hold a point, once their caps are grown by an angle."""
    holds = np.ones(len(polygons), np.bool_)
    holds[polygons.owners(np.flatnonzero(depths(canonical_caps(polygons.caps), point) < -grown))] = False
    return np.flatnonzero(holds)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + (
        f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    )
