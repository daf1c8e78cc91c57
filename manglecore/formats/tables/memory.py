"""A table in memory, read as if it were streamed: an astropy Table, a DataFrame, a pyarrow Table or named arrays."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from manglecore._runtime.arrays import offsets_from_counts
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError, MangleError
from manglecore.formats.tables.base import BATCH_ROWS, Annotator, ArrayCells, Catalogue, Cells, Rows, comments_in
from manglecore.formats.tables.choice import warn_if_cut_off
from manglecore.formulas.text_values import as_cells


class MemoryCatalogue(Catalogue):
    kind = "a table in memory"

    def __init__(self, table: Any, path: PathLike = "the table") -> None:
        self.path, self._table = path, table
        self._keys = _column_names(table)
        self.names = list(map(str, self._keys))
        if hasattr(table, "schema") and hasattr(table, "column_names"):
            from manglecore.formats.tables.parquet import arrow_units

            self.units = arrow_units(path, table.schema)
        else:
            units, descriptions = (
                {str(key): str(getattr(table[key], attribute, None) or "") for key in self._keys}
                for attribute in ("unit", "description")
            )
            self.set_units(units, descriptions, comments_in(getattr(table, "meta", None)))
            warn_if_cut_off(path, [str(getattr(table, "meta", "")) if hasattr(table, "colnames") else ""])

    def batches(self) -> Iterator[Rows]:
        keys = {name: self._keys[k] for name, k in self.columns_to_read.items()}
        counts = {key: _length(self._table[key]) for key in keys.values() or self._keys[:1]}
        if len(set(counts.values())) > 1 or -1 in counts.values():
            lengths = ", ".join(f"{key} has {count if count >= 0 else 'no length'}" for key, count in counts.items())
            raise InputError(self.path, None, f"the columns must be arrays of one length, but {lengths}")
        count = max(counts.values(), default=0)
        for start in range(0, count, BATCH_ROWS):
            rows = slice(start, min(start + BATCH_ROWS, count))
            cells = {name: self._cells(name, self._table[key], rows) for name, key in keys.items()}
            yield Rows(self.with_masks(cells), np.arange(rows.start, rows.stop) + 1)

    def _cells(self, name: str, column: Any, rows: slice) -> Cells:
        if hasattr(column, "combine_chunks"):
            from manglecore.formats.tables.parquet import arrow_cells

            return arrow_cells(self.path, name, column[rows].combine_chunks())
        values = _from_pandas(column.iloc[rows]) if hasattr(column, "iloc") else _from_sequence(column[rows])
        if values.ndim > 1 and values.size == len(values):  # as astropy reads a column of one bit
            values = values.ravel()
        if values.ndim > 1:
            flat = ArrayCells.of_one_length(values, len(values))
            return ArrayCells(as_cells(flat.values), flat.offsets)
        if values.dtype == object and any(isinstance(cell, list | tuple | np.ndarray) for cell in values):
            arrays = [np.ma.ravel(cell) if np.ndim(cell) else np.empty(0) for cell in values]
            return ArrayCells(
                as_cells(np.ma.concatenate(arrays)), offsets_from_counts(np.array(list(map(len, arrays))))
            )
        return as_cells(values)

    def copy(self, path: PathLike, added: dict[str, type], annotate: Annotator, *, drops_rows: bool) -> None:
        raise MangleError("a table in memory has no format in which to copy it; use `Mask.weight`")


def _column_names(table: Any) -> list[Any]:
    if isinstance(table, Mapping):
        return list(table)
    for attribute in ("colnames", "column_names"):
        if hasattr(table, attribute):
            return list(getattr(table, attribute))
    names = table.dtype.names if isinstance(table, np.ndarray) else getattr(table, "columns", None)
    if names is None:
        kinds = "a file, a folder of Parquet files, an astropy Table, a DataFrame or a dict of arrays"
        raise MangleError(f"a table must be {kinds}, not {type(table).__name__}")
    return list(names)


def _length(column: Any) -> int:
    try:
        return -1 if isinstance(column, str | bytes | Mapping | set) else len(column)
    except TypeError:
        return -1


def _from_pandas(series: Any) -> Any:
    """Keep whole numbers exact beside empty cells, where pandas would make them floats."""
    kind = getattr(series.dtype, "numpy_dtype", None)
    values = series.to_numpy(kind, na_value=kind.type(0)) if kind and kind.kind in "biuf" else series.to_numpy()
    return np.ma.masked_array(values, series.isna().to_numpy())


def _from_sequence(column: Any) -> Any:
    if isinstance(column, list | tuple):
        # numpy would make floats of a list that has both very large and negative whole numbers.
        is_plain = all(isinstance(cell, float) for cell in column)
        return np.array(column, np.float64) if is_plain else np.fromiter(column, object, len(column))
    mask = getattr(column, "mask", False)
    values = np.asarray(getattr(column, "unmasked", column))
    return np.ma.masked_array(values, mask) if np.any(mask) else values
