"""One reader for every kind of file that holds polygons. Each format's module is imported when it is needed."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from manglecore.errors import MangleError
from manglecore.files import PathLike
from manglecore.formats.header import Header
from manglecore.formats.options import FORMAT_LETTERS, FORMATS, MANGLE_FORMATS, MangleOptions
from manglecore.formats.sources import opened

if TYPE_CHECKING:
    from manglecore.geometry.polygons import Polygons

__all__ = ["FORMATS", "MangleOptions", "read"]


def read(
    path: PathLike,
    *,
    format: str | None = None,
    unit: str | None = None,
    table: Mapping[str, Any] | None = None,
    where: Mapping[str, Any] | None = None,
    options: MangleOptions | None = None,
) -> tuple["Polygons", Header]:
    """Read a file, or standard input for "-". `format` and `unit` are for files that do not say."""
    from manglecore.formats.mangle_text import read_mangle_text

    format = format and format.lower()
    if format is not None and format not in FORMATS:
        raise MangleError(f"unknown format {format!r}; use one of {', '.join(FORMATS)}")
    options = options or MangleOptions()
    letter = FORMAT_LETTERS[1 + MANGLE_FORMATS.index(format)] if format in MANGLE_FORMATS else options.letter
    with opened(path) as source:
        return read_mangle_text(source, options._replace(letter=letter, unit=unit or options.unit))
