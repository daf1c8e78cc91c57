"""One reader for every kind of file that holds polygons. Each format's module is imported when it is needed."""

import operator
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.formats.header import Header
from manglecore.formats.io.hdus import refuse_hdu
from manglecore.formats.io.sources import OpenFile, opened
from manglecore.formats.options import (
    FORMATS,
    UNUSED_EDGES,
    Hdu,
    MangleOptions,
    Position,
    ReadOptions,
    checked_edges,
    companions,
)
from manglecore.formats.parquet.description import INDEX_NAME, PARQUET_MAGIC, is_parquet_mask
from manglecore.formats.recognise import TABLE_ADVICE, format_of_text, is_healsparse_of_library

if TYPE_CHECKING:
    from manglecore.formats.batch import Batch
    from manglecore.geometry.polygons import Polygons

__all__ = ["FORMATS", "MangleOptions", "batches_of", "companions", "read", "read_batches"]


def read(path: Any, **options: Any) -> tuple["Polygons", Header]:
    """Read the whole of what `read_batches` reads.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "stars.txt").write_text("10 20 1\\n30 40 2\\n")
    ...     polygons, header = read(pathlib.Path(folder, "stars.txt"), format="circle")
    >>> polygons.lines.tolist()
    [1, 2]
    """
    from manglecore.geometry.polygons import Polygons

    batches = list(read_batches(path, **{"batch_size": sys.maxsize, **options}))
    return Polygons.concatenate([batch.polygons for batch in batches]), batches[0].header


def read_batches(path: Any, **keywords: Any) -> Iterator["Batch"]:
    """Read in batches, by the keywords of `ReadOptions`."""
    return batches_of(path, checked_options(ReadOptions(**keywords)))


def checked_options(given: ReadOptions) -> ReadOptions:
    """Check options that come from Python or from a command's flags, and put them in the form that readers expect."""
    from manglecore.formats.shapes.keys import checked_table
    from manglecore.formats.sides import checked_position

    format = given.format and given.format.lower()
    if format is not None and format not in FORMATS:
        raise MangleError(f"unknown format {format!r}; use one of {', '.join(FORMATS)}")
    if given.table and given.column:
        raise MangleError("`column` names the weights of a map; those of a table are named by `weight` in `table`")
    if given.wcs is not None and (given.table or not isinstance(given.wcs, str | os.PathLike)):
        raise MangleError("`wcs` is the path of the image on which DS9's regions were drawn, and takes no `table`")
    return given._replace(
        edges=checked_edges(given.edges),
        format=format,
        table=checked_table(given.table) if given.table else None,
        hdu=None if given.hdu is None else _checked_hdu(given.hdu),
        inside=None if given.inside is None else checked_position(given.inside),
    )


def _checked_hdu(hdu: Any) -> Hdu:
    if isinstance(hdu, str) and hdu.strip():
        return int(hdu) if hdu.strip().isdecimal() else hdu.strip()
    if isinstance(hdu, bool) or not hasattr(hdu, "__index__") or hdu < 0:
        raise MangleError(f"`hdu` must be the name of an extension, or its number from 0, not {hdu!r}")
    return operator.index(hdu)


def batches_of(path: Any, options: ReadOptions) -> Iterator["Batch"]:
    """Read a file, or standard input for "-", in batches of whole shapes.

    With `table`, the path may also be a folder of Parquet files, or a table in memory.
    """
    batches = _table_batches(path, options) if options.table else _file_batches(path, options)
    if not options.table and (options.where or options.columns or options.column):
        from manglecore.formats.selection import selected

        batches = selected(batches, str(path), options)
    return batches if options.inside is None else _with_lone_side_chosen(batches, path, options.inside)


def _table_batches(path: Any, options: ReadOptions) -> Iterator["Batch"]:
    from manglecore.formats.shapes.read import read_table_batches

    if options.table and "template" in options.table:
        options = _with_template_read(options)
    return read_table_batches(path, options)


def _with_template_read(options: ReadOptions) -> ReadOptions:
    """Put a template's shape in place of its path. It takes `format`, and a `unit` too small for positions."""
    from manglecore.coordinates.units import unit_letter
    from manglecore.formats.shapes.templates import PIXEL_ADVICE, as_template

    assert options.table is not None
    path, is_small = options.table["template"], options.unit is not None and unit_letter(options.unit) in "ms"
    try:
        polygons, _ = read(path, format=options.format, unit=options.unit if is_small else None)
    except InputError as error:
        advice = f"; if the template is in pixels, {PIXEL_ADVICE}"
        raise InputError(error.path, error.line, error.cause + advice * ("beyond 90" in error.cause)) from None
    template = as_template(polygons, path, may_overlap=not options.values_matter)
    return options._replace(table={**options.table, "template": template}, unit=None if is_small else options.unit)


def _file_batches(path: Any, options: ReadOptions) -> Iterator["Batch"]:
    if not isinstance(path, str | os.PathLike):
        raise MangleError(f"a {type(path).__name__} is no file; if it is a table, {TABLE_ADVICE}")
    if options.wcs is not None:
        yield from _regions_on_image(path, _without_edges(path, options))
    elif is_healsparse_of_library(path):
        from manglecore.formats.healpix.read import map_batches, pixels_by_library

        refuse_hdu(path, options.hdu)
        yield from map_batches(os.fspath(path), pixels_by_library(path, options), _without_edges(path, options))
    elif is_parquet_mask(path):
        from manglecore.formats.parquet.read import parquet_batches

        refuse_hdu(path, options.hdu)
        _without_edges(path, options)
        yield from parquet_batches(path)
    elif os.path.isdir(path):
        cause = f"is a directory, without the {INDEX_NAME} of a mask; if it is a table of Parquet files, {TABLE_ADVICE}"
        raise InputError(path, None, cause)
    else:
        with opened(path) as source:
            if options.format == "parquet" or (source.head.startswith(PARQUET_MAGIC) and not source.is_plain_file):
                cause = f"is not a mask in Parquet, or is piped or compressed; if it is a table, {TABLE_ADVICE}"
                raise InputError(source.name, None, cause)
            is_fits = source.head.startswith(b"SIMPLE  =") or options.format in ("fits", "healpix")
            if is_fits:
                yield from _fits_batches(source, _without_edges(source.name, options))
            else:
                yield from _text_batches(source, options)


def _without_edges(path: Any, options: ReadOptions) -> ReadOptions:
    """Warn of `edges` where it cannot apply. Regions in pixels become great circles that follow their sides."""
    if options.edges:
        warnings.warn(f"{path}: {UNUSED_EDGES}", MangleWarning, stacklevel=2)
    return options._replace(edges="great")


def _regions_on_image(path: Any, options: ReadOptions) -> Iterable["Batch"]:
    from manglecore.formats.regions.ds9 import read_ds9

    with opened(path) as source:
        if (options.format or format_of_text(source)) != "ds9":
            raise InputError(source.name, None, "is not a file of DS9's regions, so `wcs` does not apply")
        return read_ds9(source, options)


def _text_batches(source: OpenFile, options: ReadOptions) -> Iterable["Batch"]:
    refuse_hdu(source.name, options.hdu)
    format = options.format if options.format in ("ds9", "stcs", "crtf", "moc") else format_of_text(source)
    if format == "moc":
        from manglecore.formats.healpix.read import map_batches, pixels_of_text

        return map_batches(source.name, pixels_of_text(source, options), _without_edges(source.name, options))
    if format == "ds9":
        from manglecore.formats.regions.ds9 import read_ds9

        return read_ds9(source, options)
    if format == "stcs":
        from manglecore.formats.regions.stcs import read_stcs

        return read_stcs(source, options)
    if format == "crtf":
        from manglecore.formats.regions.crtf import read_crtf

        return [read_crtf(source, options)]
    from manglecore.formats.mangle.read import read_mangle_text

    return read_mangle_text(source, options)


def _fits_batches(source: OpenFile, options: ReadOptions) -> Iterable["Batch"]:
    from manglecore.formats.batch import Batch
    from manglecore.formats.io.fits_headers import FOOTPRINT_ADVICE, is_header_as_text
    from manglecore.formats.io.fits_read import (
        chosen_unit,
        column_names,
        fits_units,
        tables_among,
        warn_of_unread_units,
    )
    from manglecore.formats.sdss.read import is_polygon_table, read_polygon_table

    if is_header_as_text(source.head):
        raise InputError(source.name, None, f"is a header with no pixels; {FOOTPRINT_ADVICE}")
    with fits_units(source) as units:
        is_healsparse = units[0].header.get("PIXTYPE") == "HEALSPARSE"
        if is_healsparse:
            refuse_hdu(source.name, options.hdu)
        offered = units if options.hdu is None else [chosen_unit(units, options.hdu)]
        if not is_healsparse and options.format != "healpix" and all(unit.is_image for unit in offered):
            return _image_batches(source.name, units, options)
        if options.hdu is not None:
            # The first header may have cards for all the others, and a polygon's caps may go on in a later table.
            units = [units[0], *offered, *(unit for unit in units if unit.name == "MORE_CAPS")]
        tables = [] if is_healsparse else tables_among(units)
        if tables and is_polygon_table(tables[0]):
            warn_of_unread_units(source.name, units, list(filter(is_polygon_table, tables)))
            return [Batch(*read_polygon_table(source.name, tables))]
        from manglecore.formats.healpix.read import map_batches, pixels_of_fits

        if chosen := pixels_of_fits(source.name, units, options):
            return map_batches(source.name, chosen, options)
        from manglecore.formats.regions.fits_table import is_region_table, read_fits_regions

        if regions := list(filter(is_region_table, tables)):
            return [read_fits_regions(source.name, regions, options)]
        if any(unit.is_image and "CTYPE1" in unit.header for unit in offered):  # with tables of times, say, beside it
            return _image_batches(source.name, units, options)
        if column_names(tables[0]) == ["X", "CM"]:
            raise MangleError("holds only caps; name the list of polygons beside it, window_blist.fits")
        raise MangleError(f"is a table with the columns {', '.join(tables[0].columns.names[:30])}; {TABLE_ADVICE}")


def _image_batches(name: str, units: list[Any], options: ReadOptions) -> Iterable["Batch"]:
    from manglecore.formats.images.read import read_image

    return [read_image(name, units, options)]


def _with_lone_side_chosen(batches: Iterator["Batch"], path: Any, inside: Position) -> Iterator["Batch"]:
    """Give a file's only shape the side that holds `inside`. Among several, the small ones keep their sides."""
    from manglecore.formats.sides import holds, side_that_holds

    name = path if isinstance(path, str | os.PathLike) else "the table"
    waiting, shape_count, is_held = [], 0, False
    for batch in batches:
        if batch.pixel_counts is not None:
            raise InputError(name, None, "is made of pixels, and has no outline whose side `inside` could choose")
        shape_count += int((~batch.polygons.continues_shape).sum())
        is_held = is_held or holds(batch.polygons, inside)
        waiting.append(batch)
        if shape_count > 1:
            yield from waiting
            waiting = []
    for batch in waiting:
        if len(batch.polygons):
            polygons = side_that_holds(batch.polygons, inside)
            columns = {formula: values[:1].repeat(len(polygons)) for formula, values in batch.columns.items()}
            batch = batch._replace(polygons=polygons, columns=columns)
        yield batch
    if shape_count > 1 and not is_held:
        cause = (
            "the point `inside` is in none of its shapes; it chooses the side only of an outline that is alone in its "
            "file, or that no hemisphere holds"
        )
        warnings.warn(f"{name}: {cause}", MangleWarning, stacklevel=2)
