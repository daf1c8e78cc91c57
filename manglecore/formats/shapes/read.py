"""Read the shapes of any table, a batch at a time."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from manglecore._runtime.arrays import Bools
from manglecore.formats.batch import Batch
from manglecore.formats.io.fits_headers import is_file_of_images
from manglecore.formats.options import ReadOptions
from manglecore.formats.shapes import drawers
from manglecore.formats.shapes.image_headers import HeaderWarnings, ImageHeaders
from manglecore.formats.shapes.images import Images
from manglecore.formats.shapes.keys import formula_keys
from manglecore.formats.shapes.pixel_lists import PixelLists
from manglecore.formats.shapes.templates import Templates
from manglecore.formats.shapes.values import RowValues, needs_of
from manglecore.formats.shapes.vertices import VertexLists
from manglecore.formats.tables.base import Catalogue, Rows
from manglecore.formats.tables.folders import is_one_of_many
from manglecore.formats.tables.headers import HeaderCatalogue
from manglecore.formats.tables.open import open_table
from manglecore.formats.text.lines import FileWarnings
from manglecore.formulas.where import RowFilter, Where
from manglecore.geometry.polygons import Polygons

_DRAWERS: dict[str, type[drawers.Drawer]] = {
    "circle": drawers.Circles,
    "rectangle": drawers.Rectangles,
    "ellipse": drawers.Ellipses,
    "box": drawers.Boxes,
    "vertices": VertexLists,
    "stcs": drawers.StcsRegions,
    "wcs": Images,
    "template": Templates,
    "pixels": PixelLists,
}


def read_table_batches(source: Any, options: ReadOptions) -> Iterator[Batch]:
    """Make shapes of the rows that pass `where`, from a file, a folder of Parquet files or a table in memory.

    >>> stars = {"ra": [10.0, 20.0], "dec": [0.0, 0.0], "G": [9.0, 18.0]}
    >>> circles = {"shape": "circle", "ra": ["ra"], "dec": ["dec"], "radius": "90 / G arcsec"}
    >>> (batch,) = read_table_batches(stars, ReadOptions(table=circles, where="G < 16", columns=["2 * G"]))
    >>> batch.polygons.lines.tolist(), batch.columns["2 * G"].tolist()
    ([1], [18.0])
    """
    table, where, columns = options.table, options.where, options.columns
    assert table is not None
    catalogue, file_warnings, kind = _opened(source, options)
    values = RowValues(catalogue, options.unit, file_warnings)
    drawer = kind(options, values)
    chooser = _Chooser(values, where)
    catalogue.select(list(dict.fromkeys(values.columns)))
    is_empty = True
    with values.noting_bare_numbers(table):
        for batch in drawer.batches(map(chooser.choose, catalogue.batches())):
            is_empty = False
            yield batch
    if is_empty:
        if not (catalogue.kind == "Parquet" and is_one_of_many(Path(source))):
            cause = f"none of its {chooser.count} rows passes where: {where}"
            file_warnings.add(0, cause if chooser.count else "the table has no rows")
        yield Batch(Polygons.concatenate([]), drawer.header, {text: np.empty(0, np.int64) for text in columns})
    file_warnings.warn()


def _opened(source: Any, options: ReadOptions) -> tuple[Catalogue, FileWarnings, type[drawers.Drawer]]:
    """Open a table, and choose what draws its rows. With `shape: wcs`, a file or a list of files may hold images."""
    table, paths = options.table, source if isinstance(source, list) else [source]
    assert table is not None
    if table["shape"] == "wcs" and paths and isinstance(paths[0], str | os.PathLike) and is_file_of_images(paths[0]):
        headers = HeaderCatalogue(paths, options.hdu)
        return headers, HeaderWarnings(headers), ImageHeaders
    catalogue = open_table(source, needs_of(_formulas(table, options.where, options.columns)), options.hdu)
    return catalogue, FileWarnings(str(catalogue.path)), _DRAWERS[table["shape"]]


def _formulas(table: Mapping[str, Any], where: Where | None, columns: Sequence[str]) -> list[str]:
    texts = [table[key] for key in formula_keys(table) if isinstance(table[key], str)]
    texts += [*table.get("ra", []), *table.get("dec", []), *columns]
    texts += [where] if isinstance(where, str) else map(str, where if isinstance(where, Mapping) else ())
    return texts + ["CRVAL1", "CRVAL2"] * (table["shape"] == "wcs")


class _Chooser:
    """Applies `where`, and counts the rows."""

    def __init__(self, values: RowValues, where: Where | None) -> None:
        catalogue = values.catalogue
        self._filter = RowFilter(where or {}, catalogue.names, catalogue.path, numbered=catalogue.is_numbered)
        self._values, self.count = values, 0
        values.columns += self._filter.columns

    def choose(self, rows: Rows) -> drawers.Chosen:
        def warn(which: Bools, cause: str) -> None:
            self._values.file_warnings.add_all(rows.places[which], cause)

        cells = self._values.cells(self._filter.columns, rows)
        passes = self._filter.passes(cells, len(rows.places), warn, self._values.error(rows))
        kept, start = np.flatnonzero(passes), self.count
        self.count += len(passes)
        return drawers.Chosen(rows if passes.all() else rows.take(kept), start + kept, rows, passes)
