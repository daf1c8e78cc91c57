"""One reader for every kind of file that holds polygons. Each format's module is imported when it is needed."""

import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from manglecore._runtime.files import PathLike
from manglecore.errors import InputError, MangleError
from manglecore.formats import limits
from manglecore.formats.header import Header
from manglecore.formats.io.sources import Source, opened, plain_lines, whole, wide_encoding
from manglecore.formats.options import (
    DS9_FRAMES,
    DS9_IMAGE_SYSTEMS,
    FORMAT_LETTERS,
    FORMATS,
    MANGLE_FORMATS,
    MangleOptions,
    companions,
)

if TYPE_CHECKING:
    from manglecore.formats.batch import Batch
    from manglecore.geometry.polygons import Polygons

__all__ = ["FORMATS", "MangleOptions", "companions", "read"]

_SNIFFED_SIZE = 4096
_FIRST_ROW = re.compile(r"^[ \t]*[-+]?\.?\d", re.MULTILINE)
_DS9_TITLE = re.compile(r"^# region file format", re.MULTILINE)
_DS9_SYSTEM = re.compile(rf"^[ \t]*(?:{'|'.join(DS9_FRAMES)}|{DS9_IMAGE_SYSTEMS.pattern})[ \t]*(?:;|$)", re.MULTILINE)
_DS9_SHAPE = re.compile(
    r"(?:^|;)[ \t]*[-+]?(?:circle|annulus|ellipse|box|polygon)[ \t]*(\([^a-c()]*,|[-+.\d])", re.MULTILINE
)
_TEXT_MOC = re.compile(r'(?:\s|#.*\n)*(?:s?\d{1,2}/[\d\s,/-]*(?:#|\Z)|\{\s*"\d+"\s*:)')
_TABLE_ADVICE = "say which columns hold the shapes, as in table: {shape: circle, ra: RA, dec: DEC, radius: 5 arcsec}"


def read(
    path: PathLike,
    *,
    format: str | None = None,
    unit: str | None = None,
    table: Mapping[str, Any] | None = None,
    where: Mapping[str, Any] | None = None,
    options: MangleOptions | None = None,
    keep_zero: bool = False,
) -> tuple["Polygons", Header]:
    """Read a file, or standard input for "-".

    `format` and `unit` are for files that do not say. `table` names the columns of a table of shapes, and `where`
    chooses its rows. A HEALPix map's pixels of value 0 are left out, unless `keep_zero`.
    """
    format = format and format.lower()
    if format is not None and format not in FORMATS:
        raise MangleError(f"unknown format {format!r}; use one of {', '.join(FORMATS)}")
    if where and not table:
        raise MangleError(f"`where` chooses the rows of a table; {_TABLE_ADVICE}")
    with opened(path) as source:
        if table:
            from manglecore.formats.tables.shapes import read_table_shapes

            return read_table_shapes(path, source.head, table, where or {}, unit), Header()
        if source.head.startswith(b"SIMPLE  =") or format in ("fits", "healpix"):
            return _read_fits(source, keep_zero)
        kind = format if format in ("ds9", "moc") else _kind_of_text(source)
        if kind == "ds9":
            from manglecore.formats.regions.ds9 import read_ds9

            return read_ds9(source)
        if kind == "moc":
            from manglecore.formats.healpix.read import text_moc_polygons

            text = whole(source.name, plain_lines(source), limits.MAX_TEXT_MOC_SIZE).decode("latin-1")
            return text_moc_polygons(source.name, text), Header(frame="icrs")
        from manglecore.formats.mangle.read import read_mangle_text

        options = options or MangleOptions()
        letter = FORMAT_LETTERS[1 + MANGLE_FORMATS.index(format)] if format in MANGLE_FORMATS else options.letter
        return read_mangle_text(source, options._replace(letter=letter, unit=unit or options.unit))


def read_batches(path: PathLike, **options: Any) -> Iterator["Batch"]:
    """Read a file a batch at a time. The options are those of `read`."""
    from manglecore.formats.batch import Batch

    yield Batch(*read(path, **options))


def _kind_of_text(source: Source) -> str:
    if source.head.startswith((b"PAR1", b"\x89HDF", b"<?xml", b"# %ECSV")):
        raise InputError(source.name, None, f"is a table; {_TABLE_ADVICE}")
    text = source.head[:_SNIFFED_SIZE].decode(wide_encoding(source.head) or "utf-8-sig", "replace")
    text = text.lower().replace("\r", "\n")
    if _TEXT_MOC.match(text):
        return "moc"
    if _DS9_TITLE.search(text):
        return "ds9"
    shape = None if _FIRST_ROW.search(text) else _DS9_SHAPE.search(text)
    return "ds9" if shape and (shape[1].startswith("(") or _DS9_SYSTEM.search(text)) else "mangle"


def _read_fits(source: Source, keep_zero: bool) -> tuple["Polygons", Header]:
    from manglecore.formats.io.fits_read import column_names, fits_tables, frame_of
    from manglecore.formats.sdss import read as sdss_input

    with fits_tables(source) as tables:
        first = tables[0]
        if sdss_input.is_polygon_table(first):
            return sdss_input.read_polygon_table(source.name, tables)
        from manglecore.formats.healpix import read as healpix_input

        if healpix_input.is_moc(first):
            return healpix_input.moc_polygons(first), Header(frame=frame_of(first) or "icrs")
        if healpix_input.is_map(first):
            healpix = healpix_input.map_of(first)
            return healpix_input.map_polygons(healpix, keep_zero=keep_zero), Header(frame=healpix.frame)
        if column_names(first) == ["X", "CM"]:
            raise MangleError("holds only caps; name the list of polygons beside it, window_blist.fits")
        raise MangleError(f"is a table with the columns {', '.join(first.columns.names[:30])}; {_TABLE_ADVICE}")
