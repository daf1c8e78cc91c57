"""CASA's region files (CRTF) and FITS region tables, parsed by astropy's `regions`, which is an optional extra."""

import importlib.util
import itertools
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from manglecore.errors import InputError, MangleError
from manglecore.formats.batch import Batch
from manglecore.formats.header import Header
from manglecore.formats.io.sources import OpenFile, plain_lines
from manglecore.formats.options import ReadOptions
from manglecore.formats.regions.drawing import Drawing, Listed, draw_with_exclusions
from manglecore.formats.regions.figures import (
    SkyRegion,
    checked_figure,
    figures_in,
    intersection,
    outside,
    ring,
    whole_sky,
)
from manglecore.formats.text.lines import FileWarnings

# CASA's ECLIPTIC is the mean one of J2000, whatever name `regions` gives it.
_FRAMES = {name: name for name in ("icrs", "fk5", "fk4", "galactic")} | {"geocentrictrueecliptic": "ecliptic"}
_WITHOUT_AREA = ("PointSkyRegion", "LineSkyRegion", "TextSkyRegion")
_CRTF_WITHOUT_AREA = re.compile(r"[-+]?\s*(?:ann|line|vector|text|symbol)\b")
_FITS_COLUMNS = ("X", "Y", "SHAPE", "R", "ROTANG")
_NO_AREA = "skipped a point, line or annotation, which has no area"


def read_crtf(source: OpenFile, options: ReadOptions) -> Batch:
    """Read CRTF. An excluded region is cut out of those before it."""
    library, file_warnings = _library(source.name, "a CASA region file"), FileWarnings(source.name)
    settings, listed = ["global coord=J2000"], []  # CASA's default
    lines = (line for block in plain_lines(source) for line in block.decode("latin-1").split("\n")[:-1])
    for number, line in enumerate(map(_as_regions_expects, lines), 1):
        if line.startswith("global"):
            settings.append(line)
        elif _CRTF_WITHOUT_AREA.match(line):
            file_warnings.add(number, _NO_AREA)
        elif line and not line.startswith("#"):
            with _errors_at(source.name, number):
                if re.search(r"\dpix\b", line.partition("=")[0]):
                    raise MangleError("the region is in pixels; save it in sky coordinates")
                if not re.match(r"[-+]?\s*[a-z]+\s?\[", line) or len(re.findall(r"[a-z]\s*\[\[", line)) != 1:
                    raise MangleError("expected one region, such as circle [[10deg, 20deg], 5arcsec]")
                (parsed,) = library.Regions.parse("\n".join([*settings, line]), format="crtf")
                region = _corner_box(parsed) if re.match(r"[-+]?\s*box", line) else _region(parsed)
            listed.append(Listed(region, number, not line.startswith("-")))
    return _batch(listed, file_warnings, options, in_order=True)


def _as_regions_expects(line: str) -> str:
    """Put a line's first word in lower case, and close up its brackets."""
    line = re.sub(r"^[-+]?\s*[A-Za-z]+", lambda word: word[0].lower(), line.strip())
    return re.sub(r"(?<=\[)\s+|\s+(?=\])", "", line.replace("\t", " "))


def read_fits_regions(name: str, unit: Any, options: ReadOptions) -> Batch:
    """Read a REGION table whose columns X and Y have a WCS. The rows of one COMPONENT are intersected."""
    from astropy.table import QTable

    library, file_warnings = _library(name, "a FITS region table"), FileWarnings(name)
    columns = {column.upper(): np.array(unit.data.field(column)) for column in unit.columns.names}
    wcs = _wcs_of_columns(unit)
    table = QTable({column: columns[column] for column in _FITS_COLUMNS if column in columns})
    if "ROTANG" in columns:
        table["ROTANG"].unit = unit.columns["ROTANG"].unit or "deg"
    listed = []
    for row in range(len(table)):
        with _errors_at(name, row + 1):
            (parsed,) = library.Regions.parse(table[row : row + 1], format="fits")
            if isinstance(parsed, library.PolygonPixelRegion):
                parsed = library.PolygonPixelRegion(_without_padding(parsed.vertices), meta=parsed.meta)
            if type(on_sky := parsed.to_sky(wcs)).__name__ in _WITHOUT_AREA:
                file_warnings.add(row + 1, _NO_AREA)
            else:
                listed.append(Listed(_region(on_sky), row + 1, bool(parsed.meta.get("include", True))))
    if "COMPONENT" in columns:
        listed = _components(listed, columns["COMPONENT"].ravel(), file_warnings)
    return _batch(listed, file_warnings, options, in_order=False)


def _library(name: str, kind: str) -> Any:
    if importlib.util.find_spec("regions") is None:
        raise InputError(name, None, f"is {kind}, which needs the package regions: pip install 'manglecore[regions]'")
    import regions

    return regions


@contextmanager
def _errors_at(name: str, line: int) -> Iterator[None]:
    """`regions` meets an error with any kind of error, or skips the region with a warning."""
    from astropy.utils.exceptions import AstropyUserWarning

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", AstropyUserWarning)
            yield
    except MangleError as error:
        raise InputError(name, line, str(error)) from None
    except Exception as error:
        raise InputError(name, line, f"the region cannot be read ({str(error)[:200]})") from error


def _batch(listed: list[Listed], file_warnings: FileWarnings, options: ReadOptions, *, in_order: bool) -> Batch:
    if not listed and _NO_AREA in file_warnings.found:
        raise InputError(
            file_warnings.name, file_warnings.found[_NO_AREA][0], "holds only points, lines or annotations"
        )
    frame = next(figures_in(listed[0].region)).frame if listed else None
    drawing = Drawing(file_warnings, frame or "icrs", options.inside, fills_crossed=True)
    polygons = draw_with_exclusions(listed, drawing, in_order=in_order)
    file_warnings.warn()
    return Batch(polygons, Header(frame=frame))


def _components(listed: list[Listed], numbers: np.ndarray, file_warnings: FileWarnings) -> list[Listed]:
    def component(row: Listed) -> int:
        return int(numbers[row.line - 1])

    joined = []
    for _, group in itertools.groupby(sorted(listed, key=component), component):
        rows = list(group)
        included = [row.region for row in rows if row.is_included]
        if not included:
            file_warnings.add(
                rows[0].line, "a component has only excluded regions, so it means all the rest of the sky"
            )
        excluded = [outside(row.region) for row in rows if not row.is_included]
        regions = included or [whole_sky(next(figures_in(rows[0].region)).frame)]
        joined.append(Listed(intersection([*regions, *excluded]), rows[0].line, True))
    return joined


def _wcs_of_columns(unit: Any) -> Any:
    from astropy.wcs import WCS

    names, header = [name.upper() for name in unit.columns.names], unit.header
    if "X" not in names or "Y" not in names:
        raise MangleError("is a FITS region table without the columns X and Y")
    x, y = names.index("X") + 1, names.index("Y") + 1
    if any(f"{key}{axis}" not in header for key in ("TCTYP", "TCRVL", "TCRPX", "TCDLT") for axis in (x, y)):
        raise MangleError(
            "is a FITS region table in pixels, with no WCS to place them on the sky (TCTYP, TCRVL, TCRPX and TCDLT); "
            "save the regions in sky coordinates, in DS9's format"
        )
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt, centre = (
        [header[f"{key}{axis}"] for axis in (x, y)] for key in ("TCTYP", "TCRVL", "TCDLT", "TCRPX")
    )
    wcs.wcs.crpix = np.add(centre, 1.0)  # `regions` counts pixels from 0, and leaves the table's numbers as they are
    wcs.wcs.crota = [0.0, header.get(f"TCROT{y}", 0.0)]
    wcs.wcs.radesys = header.get("RADESYS", header.get("RADECSYS", "ICRS"))
    return wcs


def _without_padding(vertices: Any) -> Any:
    """A polygon ends where it returns to its first vertex. The rest of its row may hold NaN or zeros."""
    x, y = vertices.x, vertices.y
    is_padding = ~np.logical_or.accumulate((np.isfinite(x) & ((x != 0.0) | (y != 0.0)))[::-1])[::-1]
    ends = np.flatnonzero(is_padding | ((x == x[0]) & (y == y[0]) & (np.arange(len(x)) > 2)))
    return vertices[: ends[0]] if len(ends) else vertices


def _position(coordinate: Any) -> tuple[list[float], str]:
    if coordinate.frame.name not in _FRAMES:
        raise MangleError(f"a region in {coordinate.frame.name} coordinates cannot be read; give it in ICRS or J2000")
    place = coordinate.spherical
    return np.column_stack([place.lon.deg, place.lat.deg]).ravel().tolist(), _FRAMES[coordinate.frame.name]


def _degrees(region: Any, *names: str) -> list[float]:
    return [float(getattr(region, name).to_value("deg")) for name in names]


def _region(region: Any) -> SkyRegion:
    """Convert one of `regions`' shapes on the sky. Its angles run from west through north, as DS9's do."""
    name = type(region).__name__.removesuffix("SkyRegion")
    if name == "Polygon":
        return checked_figure("polygon", *_position(region.vertices))
    centre, frame = _position(region.center)
    if name == "Circle":
        return checked_figure("circle", centre + _degrees(region, "radius"), frame)
    if name == "CircleAnnulus":
        return checked_figure("annulus", centre + _degrees(region, "inner_radius", "outer_radius"), frame)
    kind, scale, turn = ("ellipse", 0.5, -90.0) if name.startswith("Ellipse") else ("box", 1.0, 0.0)
    angle, is_ring = _degrees(region, "angle")[0] + turn, name.endswith("Annulus")
    inner = _degrees(region, "inner_width", "inner_height") if is_ring else [0.0, 0.0]
    outer = _degrees(region, "outer_width", "outer_height") if is_ring else _degrees(region, "width", "height")
    inner, outer = ([*centre, scale * width, scale * height, angle] for width, height in (inner, outer))
    return ring(kind, inner, outer, frame)


def _corner_box(region: Any) -> SkyRegion:
    """CRTF's `box` has two corners. `regions` gives their mean and their differences, as if those were its sides."""
    (lon, lat), frame = _position(region.center)
    width, height = _degrees(region, "width", "height")
    if width > 180.0:  # the corners are on either side of longitude 0
        lon, width = lon + 180.0, 360.0 - width
    return checked_figure("rectangle", [lon - width / 2, lon + width / 2, lat - height / 2, lat + height / 2], frame)
