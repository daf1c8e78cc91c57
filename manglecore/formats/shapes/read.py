"""Read the shapes of any table, a batch at a time."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from manglecore._runtime.arrays import Bools
from manglecore.formats.batch import Batch
from manglecore.formats.options import ReadOptions
from manglecore.formats.shapes import drawers
from manglecore.formats.shapes.images import Images
from manglecore.formats.shapes.values import RowValues, needs_of
from manglecore.formats.shapes.vertices import VertexLists
from manglecore.formats.tables.base import Rows
from manglecore.formats.tables.folders import is_one_of_many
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
    "pixels": drawers.OccupiedPixels,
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
    catalogue = open_table(source, needs_of(_formulas(table, where, columns)), options.hdu)
    file_warnings = FileWarnings(str(catalogue.path))
    values = RowValues(catalogue, options.unit, file_warnings)
    drawer = _DRAWERS[table["shape"]](options, values)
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


def _formulas(table: Mapping[str, Any], where: Where | None, columns: Sequence[str]) -> list[str]:
    texts = [value for key, value in table.items() if key not in ("shape", "projection") and isinstance(value, str)]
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
