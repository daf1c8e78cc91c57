"""What can be said about a file before it is read. Nothing here is slow to import."""

import re
from pathlib import Path
from typing import NamedTuple

from manglecore._runtime.files import PathLike

MANGLE_FORMATS = ("polygon", "spolygon", "region", "circle", "vertices", "edges", "rectangle", "healpix_weight")
FORMAT_LETTERS = " psRcverh"  # no format, then those above
FORMATS = (*MANGLE_FORMATS, "fits", "ds9", "moc", "healpix")

DS9_FRAMES = {name: name for name in ("icrs", "fk5", "fk4", "galactic", "ecliptic")} | {"j2000": "fk5", "b1950": "fk4"}
DS9_IMAGE_SYSTEMS = re.compile(r"image|physical|linear|detector|amplifier|wcs[a-z0]?")


class MangleOptions(NamedTuple):
    """How a file starts out: mangle's flags -i, -s and -e. Keywords in the file override them."""

    letter: str | None = None  # one of FORMAT_LETTERS
    counts: tuple[int, ...] = ()  # circles or vertices to a line; for edges, points to an edge, then edges
    unit: str | None = None
    skip: int = 0
    end: int = 0


def companions(path: PathLike) -> list[Path]:
    """Return the other files that reading this one opens: the caps of an SDSS `window_blist.fits`."""
    file = Path(path)
    caps = file.parent / re.sub("(?i)blist", lambda old: "BCAPS" if old[0].isupper() else "bcaps", file.name)
    return [caps] if caps != file and caps.is_file() else []
