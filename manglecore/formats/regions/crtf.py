"""CASA's region files (CRTF), parsed by astropy's `regions`, which is an optional extra."""

import importlib.util
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from manglecore.errors import InputError, MangleError
from manglecore.formats.batch import Batch
from manglecore.formats.io.sources import OpenFile, plain_lines
from manglecore.formats.options import ReadOptions
from manglecore.formats.regions.drawing import NO_AREA, NO_SIZE, ListedRegion, batch_of
from manglecore.formats.regions.figures import SkyRegion, checked_figure, ring
from manglecore.formats.text.lines import FileWarnings

# CASA's ECLIPTIC is the mean one of J2000, whatever name `regions` gives it.
_FRAMES = {name: name for name in ("icrs", "fk5", "fk4", "galactic")} | {"geocentrictrueecliptic": "ecliptic"}
_WITHOUT_AREA = re.compile(r"[-+]?\s*(?:ann|line|vector|text|symbol)\b")
# A figure up to its centre, and then its radius or its two sizes.
_SIZED_FIGURE = re.compile(r"[-+]?\s*(?:circle|ellipse|rotbox|centerbox)\s?\[\[[^\]]*\]\s*,\s*\[?([^\]]*)\]")


def read_crtf(source: OpenFile, options: ReadOptions) -> Batch:
    """Read CRTF. An excluded region is cut out of those before it."""
    library, file_warnings = _library(source.name), FileWarnings(source.name)
    settings, listed = ["global coord=J2000"], []  # CASA's default
    lines = (line for block in plain_lines(source) for line in block.decode("latin-1").split("\n")[:-1])
    for number, line in enumerate(map(_as_regions_expects, lines), 1):
        if line.startswith("global"):
            settings.append(line)
        elif _WITHOUT_AREA.match(line):
            file_warnings.add(number, NO_AREA)
        elif (sized := _SIZED_FIGURE.match(line)) and 0.0 in _numbers(sized[1]):  # which `regions` would refuse
            file_warnings.add(number, NO_SIZE)
        elif line and not line.startswith("#"):
            with _errors_at(source.name, number):
                if re.search(r"\dpix\b", line.partition("=")[0]):
                    raise MangleError("the region is in pixels; save it in sky coordinates")
                if not re.match(r"[-+]?\s*[a-z]+\s?\[", line) or len(re.findall(r"[a-z]\s*\[\[", line)) != 1:
                    raise MangleError("expected one region, such as circle [[10deg, 20deg], 5arcsec]")
                (parsed,) = library.Regions.parse("\n".join([*settings, line]), format="crtf")
                region = _corner_box(parsed) if re.match(r"[-+]?\s*box", line) else _region(parsed)
            listed.append(ListedRegion(region, number, not line.startswith("-")))
    return batch_of(listed, file_warnings, options, in_order=True)


def _numbers(quantities: str) -> list[float]:
    """Return the numbers of a list such as "2arcsec, 0.5deg"."""
    found = (re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+))[a-z'\"]+\s*", item) for item in quantities.split(","))
    return [float(match[1]) for match in found if match]


def _as_regions_expects(line: str) -> str:
    """Put a line's first word in lower case, and close up its brackets."""
    line = re.sub(r"^[-+]?\s*[A-Za-z]+", lambda word: word[0].lower(), line.strip())
    return re.sub(r"(?<=\[)\s+|\s+(?=\])", "", line.replace("\t", " "))


def _library(name: str) -> Any:
    if importlib.util.find_spec("regions") is None:
        cause = "is a CASA region file, which needs the package regions: pip install 'manglecore[regions]'"
        raise InputError(name, None, cause)
    import regions

    return regions


@contextmanager
def _errors_at(name: str, line: int) -> Iterator[None]:
    """`regions` raises errors of any type for a bad region, or skips it with a warning."""
    from astropy.utils.exceptions import AstropyUserWarning

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", AstropyUserWarning)
            yield
    except MangleError as error:
        raise InputError(name, line, str(error)) from None
    except Exception as error:
        raise InputError(name, line, f"the region cannot be read ({str(error)[:200]})") from error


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
