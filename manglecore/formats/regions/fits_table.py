"""Read FITS region tables, as X-ray observatories write them (the convention ASC-FITS-REGION).

A row is a shape in pixels, and the columns X and Y carry the WCS. Angles run from the x axis toward the y axis.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from astropy.io import fits

from manglecore._runtime.arrays import Floats
from manglecore.errors import InputError, MangleError
from manglecore.formats.batch import Batch
from manglecore.formats.images.wcs import ImageWcs
from manglecore.formats.options import ReadOptions
from manglecore.formats.regions.drawing import NO_AREA, ListedRegion, batch_of
from manglecore.formats.regions.figures import Combination, SkyRegion, all_sky, intersection, outside
from manglecore.formats.regions.in_pixels import PixelPlane, PixelShape
from manglecore.formats.tables.column_units import degrees_per
from manglecore.formats.text.lines import FileWarnings, shown

# The cards of a column's WCS, without its number, and those that they would be in an image.
_AXIS_CARDS = {
    "TCTYP": "CTYPE",
    "TCRVL": "CRVAL",
    "TCRPX": "CRPIX",
    "TCDLT": "CDELT",
    "TCUNI": "CUNIT",
    "TCROT": "CROTA",
}
_PAIR_CARDS = {"TP": "PC", "TPC": "PC", "TC": "CD", "TCD": "CD"}
_AXES_OF_CHANDRA = {"XLON": "RA--", "XLAT": "DEC-"}  # in its source catalogue, these are RA and Dec
_SYNONYMS = {"rhombus": "diamond", "rotrhombus": "diamond", "rotdiamond": "diamond", "rotbox": "box"}
_SYNONYMS |= {"rotrectangle": "rectangle"}
# How many numbers each shape takes from R.
_SIZE_COUNTS = {"circle": 1, "annulus": 2, "ellipse": 2, "elliptannulus": 4, "box": 2, "boxannulus": 4, "diamond": 2}
_SIZE_COUNTS |= {"pie": 2, "sector": 0, "rectangle": 0, "polygon": 0, "field": 0}
_FRAME_CARDS = ("RADESYS", "RADECSYS", "EQUINOX", "EPOCH")
_SECTOR_REACH = 10.0  # degrees. A sector has no end, and is meant to be intersected with a shape that has one


def is_region_table(table: Any) -> bool:
    names = {str(name).upper() for name in table.columns.names}
    return "REGION" in (table.name, str(table.header.get("HDUCLAS1")).upper()) or {"SHAPE", "X", "Y", "R"} <= names


def read_fits_regions(name: str, tables: Sequence[Any], options: ReadOptions) -> Batch:
    """Read the first of some region tables. The rows of one COMPONENT are intersected."""
    file_warnings, table = FileWarnings(name), tables[0]
    if len(tables) > 1:
        cause = f"has {len(tables)} tables of regions, and only the first was read; choose one with `hdu`"
        file_warnings.add(0, f"{cause}: {', '.join(other.name for other in tables[:10])}")
    columns = {column.name.upper(): column for column in table.columns}
    cells = {key: table.data.field(column.name) for key, column in columns.items()}
    wcs = ImageWcs(_image_header(table.header, list(columns)), [], file_warnings)
    plane = PixelPlane(wcs)
    units = {key: str(column.unit or "").strip() for key, column in columns.items()}
    if degrees_per(units.get("R") or "pixel"):
        raise MangleError(f"its column R is in {units['R']}, but must be in pixels, as X and Y are")
    angle_scale = degrees_per(units.get("ROTANG") or "deg") or 1.0  # Chandra's catalogue labels its degrees "pixel"
    listed = []
    for row in range(len(table.data)):
        shape = str(cells["SHAPE"][row]).strip().lower() if "SHAPE" in cells else "point"
        if shape.lstrip("! ") == "point":
            file_warnings.add(row + 1, NO_AREA)
            continue
        x, y, sizes, angles = (
            np.ravel(cells[key][row] if key in cells else []).astype(np.float64) for key in ("X", "Y", "R", "ROTANG")
        )
        try:
            if len(x) != len(y):
                raise MangleError("X and Y differ in length")
            given = PixelShape(
                shape.lstrip("! "), np.column_stack([x, y]), sizes.tolist(), (angle_scale * angles).tolist()
            )
            with np.errstate(all="ignore"):
                region = _region(given, plane, wcs.frame.name, partial(file_warnings.add, row + 1))
        except MangleError as error:
            raise InputError(name, row + 1, str(error)) from None
        listed.append(ListedRegion(region, row + 1, not shape.startswith("!")))
    if "COMPONENT" in cells:
        listed = _components(listed, np.ravel(cells["COMPONENT"]), wcs.frame.name, file_warnings)
    return batch_of(listed, file_warnings, options)


def _image_header(header: Any, names: list[str]) -> Any:
    """Return the WCS of the columns X and Y, as the header of an image would have it."""
    if "X" not in names or "Y" not in names:
        raise MangleError("is a FITS region table without the columns X and Y")
    columns = {1: names.index("X") + 1, 2: names.index("Y") + 1}
    renamed = {card: card for card in _FRAME_CARDS}
    for axis, column in columns.items():
        renamed |= {f"{own}{column}": f"{card}{axis}" for own, card in _AXIS_CARDS.items()}
        renamed |= {f"LONP{column}": "LONPOLE", f"LATP{column}": "LATPOLE"}
        renamed |= {f"{own}{column}_{m}": f"PV{axis}_{m}" for own in ("TV", "TPV") for m in range(30)}
        for other_axis, other in columns.items():
            renamed |= {f"{own}{column}_{other}": f"{card}{axis}_{other_axis}" for own, card in _PAIR_CARDS.items()}
    cards = {card: header[own] for own, card in renamed.items() if own in header}
    has_scale = {"CDELT1", "CDELT2"} <= set(cards) or any(re.match(r"CD\d", card) for card in cards)
    if not has_scale or any(f"{card}{axis}" not in cards for card in ("CTYPE", "CRVAL", "CRPIX") for axis in (1, 2)):
        raise MangleError(
            "is a FITS region table in pixels, with no WCS to place them on the sky (TCTYP, TCRVL, TCRPX and TCDLT); "
            "save the regions in sky coordinates, in DS9's format"
        )
    for card, value in cards.items():
        if card.startswith("CTYPE"):
            cards[card] = _AXES_OF_CHANDRA.get(str(value)[:4], str(value)[:4]) + str(value)[4:]
        elif not (isinstance(value, int | float) or card.startswith(("CUNIT", *_FRAME_CARDS))):
            raise MangleError(f"its columns' {card} is {shown(str(value))}, but must be a number")
    return fits.Header(cards)


def _region(row: PixelShape, plane: PixelPlane, frame: str, warn: Callable[[str], None]) -> SkyRegion:
    """Put a row on the sky. It holds all the numbers of its cells, of which its shape may use only the first few."""
    shape = _SYNONYMS.get(row.name, row.name)
    if shape not in _SIZE_COUNTS:
        raise MangleError(f"{shown(row.name)} is not a region that can be read; those are {', '.join(_SIZE_COUNTS)}")
    if shape == "field":
        warn("a field is taken for the whole sky")
        return all_sky(frame)
    needed = {"polygon": 3, "rectangle": 2}.get(shape, 1)
    points = _without_padding(row.positions) if shape == "polygon" and len(row.positions) else row.positions[:needed]
    sizes, angles = row.sizes[: _SIZE_COUNTS[shape]], [angle for angle in row.angles[:2] if np.isfinite(angle)]
    if len(points) < needed or len(sizes) < _SIZE_COUNTS[shape] or not np.isfinite([*points.flat, *sizes]).all():
        raise MangleError(f"the {shape} has too few finite numbers in X, Y or R")
    if shape in ("pie", "sector"):
        if len(angles) < 2:
            raise MangleError(f"the {shape} needs two angles in ROTANG")
        radii = sizes or [0.0, _SECTOR_REACH / plane.degrees_per("i")]
        return plane.region(PixelShape("pie", points, radii, angles), warn)
    if shape in ("boxannulus", "elliptannulus"):  # the inner figure comes first, and has its own angle
        kind = "box" if shape == "boxannulus" else "ellipse"
        parts = [PixelShape(kind, points, sizes[2:], angles[-1:]), PixelShape(kind, points, sizes[:2], angles[:1])]
        return Combination("difference", [plane.region(part, warn) for part in parts[: 1 + all(sizes[:2])]])
    if shape == "rectangle":
        if any(angles[:1]):
            warn("a rectangle was turned about its centre; CFITSIO would keep its two corners in place")
        shape, points, sizes = "box", points.mean(axis=0, keepdims=True), np.abs(points[1] - points[0]).tolist()
    if shape == "diamond":
        turn = np.exp(1j * np.radians(sum(angles[:1])))
        tips = 0.5 * turn * np.array([sizes[0], 1j * sizes[1], -sizes[0], -1j * sizes[1]])
        shape, points = "polygon", points + np.column_stack([tips.real, tips.imag])
    return plane.region(PixelShape(shape, points, sizes, angles[:1]), warn)


def _without_padding(points: Floats) -> Floats:
    """A polygon ends where it returns to its first vertex. The rest of its row may hold NaN or zeros."""
    is_padding = ~np.logical_or.accumulate((np.isfinite(points[:, 0]) & points.any(axis=1))[::-1])[::-1]
    ends = np.flatnonzero(is_padding | ((points == points[0]).all(axis=1) & (np.arange(len(points)) > 2)))
    return points[: ends[0]] if len(ends) else points


def _components(
    listed: list[ListedRegion], numbers: np.ndarray, frame: str, file_warnings: FileWarnings
) -> list[ListedRegion]:
    """Return one region for each component: the sky that all its rows allow."""
    components = defaultdict(list)
    for row in listed:
        components[int(numbers[row.line - 1])].append(row)
    joined = []
    for _, rows in sorted(components.items()):
        included = [row.region for row in rows if row.is_included]
        if not included:
            cause = "a component has only excluded regions, so it means all the rest of the sky"
            file_warnings.add(rows[0].line, cause)
        excluded = [outside(row.region) for row in rows if not row.is_included]
        joined.append(ListedRegion(intersection([*(included or [all_sky(frame)]), *excluded]), rows[0].line, True))
    return joined
