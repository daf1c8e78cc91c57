"""Write polygons in any format."""

from manglecore.arrays import Floats
from manglecore.errors import MangleError
from manglecore.files import PathLike
from manglecore.formats.header import Header
from manglecore.formats.layouts import LAYOUTS, Style, laid_out
from manglecore.formats.output import suffix_of, write_blocks
from manglecore.formats.sdss_output import sdss_table
from manglecore.geometry import area
from manglecore.geometry.polygons import Polygons

FORMATS = (*LAYOUTS, "fits")

_SUFFIXES = {".ply": "polygon", ".pol": "polygon", ".fits": "fits", ".fit": "fits"}


def write(
    path: PathLike,
    polygons: Polygons,
    header: Header,
    *,
    format: str | None = None,
    areas: Floats | None = None,
    style: Style | None = None,
    threads: int = 1,
) -> None:
    """Write one of `FORMATS`, by default the one that the name's ending implies. Pass `areas` if they are known."""
    format = format or _SUFFIXES.get(suffix_of(path))
    if format is None:
        raise MangleError(f"cannot tell a format from the name {path}: end it in .ply, .pol or .fits, or give a format")
    if format not in FORMATS:
        raise MangleError(f"cannot write the format {format!r}; the formats are {', '.join(FORMATS)}")
    if format == "fits":
        write_blocks(path, sdss_table(polygons, header, area.areas(polygons, threads) if areas is None else areas))
    else:
        write_blocks(path, laid_out(format, polygons, header, areas, style or Style(), threads))
