"""What can be said about a file before it is read. Nothing here is slow to import."""

from typing import NamedTuple

MANGLE_FORMATS = ("polygon", "spolygon", "region", "circle", "vertices", "edges", "rectangle", "healpix_weight")
FORMAT_LETTERS = " psRcverh"  # no format, then those above
FORMATS = (*MANGLE_FORMATS, "fits", "ds9", "moc", "healpix")


class MangleOptions(NamedTuple):
    """How a file starts out: mangle's flags -i, -s and -e. Keywords in the file override them."""

    letter: str | None = None  # one of FORMAT_LETTERS
    counts: tuple[int, ...] = ()  # circles or vertices to a line; for edges, points to an edge, then edges
    unit: str | None = None
    skip: int = 0
    end: int = 0
