"""Read HEALPix maps, healsparse's maps and MOCs: as polygons, or as values to look up."""

import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from manglecore._runtime.arrays import offsets_from_counts
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError, MangleError
from manglecore.formats import limits
from manglecore.formats.batch import Batch, PixelCounts
from manglecore.formats.header import Header
from manglecore.formats.healpix import fits_map, moc, sparse
from manglecore.formats.healpix.pixels import HealpixMap, PixelTable, chosen_pixels, is_power_of_two
from manglecore.formats.healpix.ranges import Ranges
from manglecore.formats.io.fits_read import fits_units, tables_among, warn_of_unread_units
from manglecore.formats.io.sources import OpenFile, opened
from manglecore.formats.options import SMALL_MAP_SIZE, ReadOptions
from manglecore.formats.recognise import is_healsparse_of_library
from manglecore.formats.text.lines import FileWarnings
from manglecore.geometry.polygons import Polygons

# A map of up to this many values is drawn by their borders, not pixel by pixel.
MAX_OUTLINED_VALUES = 16
_PIXELS_DRAWN_AT_ONCE = 2**18
_ROUGH_RUNS = 1000  # of pixels, in a map that is drawn roughly


class ChosenPixels(NamedTuple):
    healpix: HealpixMap
    counts: PixelCounts
    parts: Sequence[Ranges] | None  # that were read, unless all of the map was


def load_map(path: PathLike, column: str | None = None) -> HealpixMap:
    """Read the values of a map of any kind: the named column, or else its first. A MOC has the value 1."""
    options = ReadOptions(format="healpix", column=column, keep_zero=True)
    if is_healsparse_of_library(path):
        return pixels_by_library(path, options)[0]
    with opened(path) as source:
        if not source.head.startswith(b"SIMPLE  ="):
            return pixels_of_text(source, options)[0]
        with fits_units(source) as units:
            chosen = pixels_of_fits(source.name, units, options)
    assert chosen
    return chosen[0]


def pixels_of_fits(name: str, units: Sequence[Any], options: ReadOptions) -> ChosenPixels | None:
    """Read the first map or MOC in an open FITS file. Return None if it has none, and `format` does not insist."""
    file_warnings = FileWarnings(name)
    if sparse.is_healsparse(units):
        return _chosen(sparse.healsparse_table(units, file_warnings), options, file_warnings)
    tables = tables_among(units)
    for key in ("NSIDE", "ORDERING", "HPXNSIDE", "HPXNEST", "COORDSYS", "SKYCOORD"):  # may be in the first header
        if key in units[0].header and key not in tables[0].header:
            tables[0].header[key] = units[0].header[key]
    if maps := [table for table in tables if moc.is_moc(table) or fits_map.is_map(table)]:
        warn_of_unread_units(name, units, maps)
        table = moc.moc_table(maps[0]) if moc.is_moc(maps[0]) else fits_map.map_table(maps[0], file_warnings)
        return _chosen(table, options, file_warnings)
    if options.format == "healpix" or fits_map.lacks_only_cards(tables[0]):
        return _chosen(fits_map.map_table(tables[0], file_warnings), options, file_warnings)
    return None


def pixels_of_text(source: OpenFile, options: ReadOptions) -> ChosenPixels:
    return _chosen(moc.text_moc_table(source), options, FileWarnings(source.name))


def pixels_by_library(path: PathLike, options: ReadOptions) -> ChosenPixels:
    return _chosen(sparse.library_table(os.fspath(path)), options, FileWarnings(os.fspath(path)))


def _chosen(table: PixelTable, options: ReadOptions, file_warnings: FileWarnings) -> ChosenPixels:
    if (options.where or options.column) and not table.names:
        raise InputError(file_warnings.name, None, "only lists pixels, and has no column for `where` or `column`")
    is_large = table.size > SMALL_MAP_SIZE and is_power_of_two(table.nside)
    parts = options.needed_pixels(table.frame, table.nside) if is_large and options.needed_pixels else None
    try:
        healpix, counts = chosen_pixels(table, options, file_warnings, Ranges.union(parts) if parts else None)
    except InputError:
        raise
    except MangleError as error:
        raise InputError(file_warnings.name, None, str(error)) from None
    file_warnings.warn()
    return ChosenPixels(healpix, counts, parts)


def map_batches(name: str, chosen: ChosenPixels, options: ReadOptions) -> Iterator[Batch]:
    """Yield disjoint polygons whose weights are the map's values."""
    healpix, counts, parts = chosen
    if options.is_rough and is_power_of_two(healpix.nside):
        healpix = _coarsened(healpix)
    try:
        for part in [_part_of(healpix, ranges) for ranges in parts] if parts else [healpix]:
            for polygons in _polygons(part, min(options.batch_size, _PIXELS_DRAWN_AT_ONCE)):
                yield Batch(polygons, Header(frame=healpix.frame), pixel_counts=counts)
    except MangleError as error:
        raise InputError(name, None, str(error)) from None


def _part_of(healpix: HealpixMap, ranges: Ranges) -> HealpixMap:
    runs, starts, stops = ranges.overlaps(healpix.starts, healpix.stops)
    return healpix._replace(starts=starts, stops=stops, values=healpix.values[runs])


def _coarsened(healpix: HealpixMap) -> HealpixMap:
    """Cover a map's pixels with a few runs of larger ones, all of value 1."""
    nside, ranges = healpix.nside, Ranges.union([(healpix.starts, healpix.stops)])
    while len(ranges.starts) > _ROUGH_RUNS:
        nside, ranges = nside // 2, ranges.coarsened()
    return HealpixMap(nside, *ranges, np.ones(len(ranges.starts)), healpix.frame)


def _polygons(healpix: HealpixMap, batch_size: int) -> Iterator[Polygons]:
    from manglecore.formats.healpix.grid import pixel_polygons
    from manglecore.formats.healpix.outlines import MAX_NSIDE_OF_ARCS, cells_at_their_orders, region_polygons

    nside, starts, stops, values = healpix[:4]
    levels, count = len(np.unique(values)), int((stops - starts).sum())
    # Among finer pixels, regions that adjoin are outlined with a vertex at the corner of every one.
    if healpix.is_multi_order and levels > (MAX_OUTLINED_VALUES if nside <= MAX_NSIDE_OF_ARCS else 1):
        yield cells_at_their_orders(healpix)
        return
    if levels <= MAX_OUTLINED_VALUES:
        polygons = region_polygons(healpix)
        yield polygons.replace(ids=np.arange(len(polygons)))
        return
    if count > limits.MAX_MAP_PIXELS:
        raise MangleError(
            f"a map of many values in more than {limits.MAX_MAP_PIXELS:,} pixels is over the limit; "
            "choose pixels with `where`, lower its resolution, use it as a weight, or make it a layer of a smaller "
            "survey, with `format: healpix`"
        )
    ends = offsets_from_counts(stops - starts)
    for first in range(0, count, batch_size):
        places = np.arange(first, min(first + batch_size, count))
        runs = np.searchsorted(ends, places, "right") - 1
        yield pixel_polygons(nside, starts[runs] + places - ends[runs]).replace(weights=values[runs])
