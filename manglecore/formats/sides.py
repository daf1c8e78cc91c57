"""Choose between the two sides of an outline, by the point `inside`."""

import numpy as np

from manglecore._runtime.arrays import Ints
from manglecore.errors import MangleError
from manglecore.formats.options import Position
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.shapes import directions


def checked_position(inside: Position) -> Position:
    try:
        ra, dec = map(float, inside)
    except (TypeError, ValueError):
        ra = dec = np.nan
    if not (np.isfinite(ra) and abs(dec) <= 90.0):
        raise MangleError(f"`inside` must be a right ascension and a declination in degrees, not {inside!r}")
    return ra, dec


def holds(polygons: Polygons, position: Position) -> bool:
    from manglecore.measure.lookup.index import PolygonIndex

    ra, dec = position
    return len(polygons) > 0 and bool(PolygonIndex(polygons).first(directions(ra, dec, turn=360.0))[0] >= 0)


def side_that_holds(shape: Polygons, inside: Position) -> Polygons:
    """Return one shape as it is, or else the rest of the sky with the shape's weight, id and line."""
    if holds(shape, inside):
        return shape
    from manglecore.resolve.algebra import complement

    rest = complement(shape.replace(weights=1.0))
    further_parts = np.arange(len(rest)) > 0
    return rest.replace(weights=shape.weights[0], ids=shape.ids[0], lines=shape.lines[0], continues_shape=further_parts)


def with_sides_chosen(polygons: Polygons, chosen: Ints, inside: Position) -> Polygons:
    """Give the shapes whose ids are `chosen` the side that holds a point. The ids must be in rising order."""
    parts = [side_that_holds(polygons.take(polygons.ids == shape), inside) for shape in chosen]
    polygons = Polygons.concatenate([polygons.take(~np.isin(polygons.ids, chosen)), *parts])
    return polygons.take(np.argsort(polygons.ids, kind="stable"))
