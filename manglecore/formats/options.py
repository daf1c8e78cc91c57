"""What can be said about a file before it is read. Nothing here is slow to import."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from manglecore._runtime.files import PathLike
from manglecore.errors import MangleError

MANGLE_FORMATS = ("polygon", "spolygon", "region", "circle", "vertices", "edges", "rectangle", "healpix_weight")
FORMAT_LETTERS = " psRcverh"  # no format, then those above
FORMATS = (*MANGLE_FORMATS, "fits", "parquet", "ds9", "stcs", "crtf", "moc", "healpix")
EDGE_KINDS = ("great", "flat")  # an outline's edges are great circles, or straight in RA and Dec
UNUSED_EDGES = "`edges` was ignored: it is only for outlines of vertices on the sky"
BATCH_POLYGONS = 200_000  # polygons: tens of megabytes, and enough that the work on a batch outweighs its overhead
SMALL_MAP_SIZE = 12 * 64**2  # values. So many are drawn sooner than it can be found which are needed

# The projections of the FITS standard, and the conventions that add a distortion to one. Any may end in -SIP.
PROJECTIONS = (
    *("TAN", "TPV", "SIP", "AZP", "SZP", "STG", "SIN", "ARC", "ZPN", "ZEA", "AIR", "CYP", "CEA", "CAR", "MER", "SFL"),
    *("PAR", "MOL", "AIT", "COP", "COE", "COD", "COO", "BON", "PCO", "TSC", "CSC", "QSC", "HPX", "XPH", "NCP", "GLS"),
)
DS9_FRAMES = {name: name for name in ("icrs", "fk5", "fk4", "galactic", "ecliptic")} | {"j2000": "fk5", "b1950": "fk4"}
DS9_IMAGE_SYSTEMS = re.compile(r"image|physical|linear|detector|amplifier|wcs[a-z0]?")


Position = Sequence[float]  # longitude and latitude, in degrees
Hdu = int | str  # a number, which is 1 for a FITS file's first extension and for another file's first table, or a name
# Given the frame that a map states and its nside, returns None to have all of it drawn, or else some disjoint `Ranges`
# of pixels, each to be drawn as if it were all.
NeededPixels = Callable[[str | None, int], Sequence[Any] | None]


class MangleOptions(NamedTuple):
    """How a file starts out: mangle's flags -i, -s and -e. Keywords in the file override them."""

    letter: str | None = None  # one of FORMAT_LETTERS
    counts: tuple[int, ...] = ()  # circles or vertices to a line; for edges, points to an edge, then edges
    unit: str | None = None
    skip: int = 0
    end: int = 0


class ReadOptions(NamedTuple):
    """How to read a file. A config checks its own keys; `reader.checked_options` checks those given in Python."""

    format: str | None = None  # one of FORMATS, for a file that does not say
    unit: str | None = None  # likewise
    table: Mapping[str, Any] | None = None  # names the columns of a table of shapes; from `checked_table`
    where: Mapping[str, Any] | str | None = None  # chooses a table's rows, a map's pixels, or polygons
    column: str | None = None  # the column of a map that gives the weights
    hdu: Hdu | None = None  # chooses among a file's tables or images
    wcs: PathLike | None = None  # the image on which DS9's regions were drawn; `hdu` then chooses within that file
    inside: Position | None = None  # in the file's frame: a point that chooses the outlines' side
    edges: str | None = None  # one of EDGE_KINDS. None means great circles, with a warning if they seem meant flat
    columns: Sequence[str] = ()  # formulas, to be evaluated for each polygon into `Batch.columns`
    keep_zero: bool = False  # a map's pixels of value 0 become polygons too
    # If not, a map becomes the outline of the pixels that it keeps, with weight 1, and a template's parts may overlap.
    values_matter: bool = True
    needed_pixels: NeededPixels | None = None  # is asked about a map that is larger than SMALL_MAP_SIZE
    is_rough: bool = False  # a map may be drawn in larger pixels, which cover those that it keeps
    options: MangleOptions | None = None
    batch_size: int = BATCH_POLYGONS  # a batch ends once it has this many polygons, at the end of a block of the file


def checked_edges(edges: str | None) -> str | None:
    if edges is not None and edges not in EDGE_KINDS:
        raise MangleError(f"`edges` must be {' or '.join(EDGE_KINDS)}, not {edges!r}")
    return edges


def companions(path: PathLike) -> list[Path]:
    """Return the other files that reading this one opens: the caps of an SDSS `window_blist.fits`."""
    file = Path(path)
    caps = file.parent / re.sub("(?i)blist", lambda old: "BCAPS" if old[0].isupper() else "bcaps", file.name)
    return [caps] if caps != file and caps.is_file() else []
