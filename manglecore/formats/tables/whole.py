"""Whole tables, through astropy: small ones of ours, and the formats that are not streamed."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from manglecore._runtime.files import PathLike
from manglecore.errors import InputError, MangleError
from manglecore.formats.tables.base import Annotator, Batch, Catalogue, Cells


def read_table(path: PathLike, format: str | None = None) -> Table:
    """Read any table that astropy knows. `format` is astropy's name for it, if the file does not show that."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return Table.read(path, format=format)
    except Exception as error:  # each of astropy's readers has its own
        cause = str(error).strip().partition("\n")[0][:200]
        raise InputError(path, None, f"cannot be read as a table ({cause})") from None


class LoadedCatalogue(Catalogue):
    """A table in memory, read as if it were streamed."""

    def __init__(self, path: PathLike, table: Table, wanted: Sequence[str]) -> None:
        self.path, self._table, self.names = path, table, table.colnames
        self.units = {name: str(getattr(table[name], "unit", None) or "") for name in self.names}
        self.wanted = self.find(wanted)

    def batches(self) -> Iterator[Batch]:
        cells = {name: self._cells(name, self._table.columns[k]) for name, k in self.wanted.items()}
        yield Batch(cells, np.arange(1, len(self._table) + 1), None)

    def _cells(self, name: str, column: Any) -> Cells:
        if column.ndim != 1:
            raise InputError(self.path, None, f"column {name} must hold one value in each row")
        values, is_empty = np.asarray(column), np.ma.getmaskarray(column)
        if values.dtype.kind not in "biuf":
            return np.where(is_empty, "", values.astype(str)).tolist()
        return np.where(is_empty, np.nan, values) if is_empty.any() else values

    def copy(self, path: PathLike, added: dict[str, type], annotate: Annotator, *, drops_rows: bool) -> None:
        raise MangleError(f"{self.path} cannot be copied; convert it to FITS, CSV or Parquet")
