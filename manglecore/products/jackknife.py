"""`regions.fits`: the mask as in `mask.fits` with jackknife regions for ids, and then the cuts that made them."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from manglecore._runtime.files import PathLike
from manglecore.formats.header import Header
from manglecore.formats.io.fits_write import binary_table
from manglecore.formats.io.output import write_blocks
from manglecore.formats.sdss.write import CapCounts, sdss_table
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.polygons import Polygons
from manglecore.measure.jackknife import Division

_CUT_ROW = np.dtype([("CAP", ">f8", (4,)), ("CHILDREN", ">i8", (2,))])


def write_regions(path: PathLike, shards: Sequence[Polygons], division: Division, frame: str) -> None:
    """Write a mask's shards, one at a time. Each is cut twice, since the header needs the counts."""
    polygons, caps, longest = zip(*(CapCounts.of(division.cut(shard)) for shard in shards), strict=True)
    parts = ((pieces, areas(pieces)) for pieces in map(division.cut, shards))
    mask = sdss_table(parts, CapCounts(sum(polygons), sum(caps), max(longest)), Header.finished(frame))
    cuts = np.empty(len(division.caps), _CUT_ROW)
    cuts["CAP"], cuts["CHILDREN"] = division
    write_blocks(path, chain(mask, binary_table(_CUT_ROW, len(cuts), [cuts], {"EXTNAME": "CUTS"})))


def read_division(path: PathLike) -> Division:
    from astropy.io import fits

    cuts = fits.getdata(path, "CUTS")
    return Division(np.array(cuts["CAP"], np.float64), np.array(cuts["CHILDREN"], np.int64))
