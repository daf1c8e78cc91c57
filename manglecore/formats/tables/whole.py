"""Whole tables, through astropy: small ones of ours, and the formats that are not streamed."""

import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits, votable
from astropy.table import Table
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError
from manglecore.formats.io.hdus import Candidate
from manglecore.formats.io.output import suffix_of, write_blocks
from manglecore.formats.io.sources import decode, seekable
from manglecore.formats.options import Hdu
from manglecore.formats.tables.base import VOTABLE_TYPES, Annotator
from manglecore.formats.tables.choice import (
    NeededColumns,
    are_met,
    chosen_table,
    warn_if_cut_off,
    warn_of_others,
)
from manglecore.formats.tables.memory import MemoryCatalogue

# A copy is written in the format of its original, unless its name ends in one of these.
CONVERSIONS = {".fits": "fits", ".fit": "fits", ".ecsv": "ascii.ecsv", ".csv": "ascii.csv", ".parquet": "parquet"}
_LATEX_TABLE = re.compile(r"\\begin\{tabular.*?\\end\{tabular\*?\}", re.DOTALL)


def read_table(path: PathLike, format: str | None = None, **options: Any) -> Table:
    """Read any table that astropy knows. `format` is astropy's name for it, if the file does not show that."""
    with _reporting(path):
        return Table.read(path, format=format, **options)


def loaded_catalogue(path: PathLike, format: str, needs: NeededColumns, hdu: Hdu | None) -> "LoadedCatalogue":
    """Open the table that `hdu` names, or else the first that has rows and the columns of `needs`."""
    with _reporting(path):
        named, notes = _votables(path, needs) if format == "votable" else (_tables(path, format), [])
    warn_if_cut_off(path, notes)
    tables = [Candidate(k, name, table.colnames, len(table) > 0, table) for k, (name, table) in enumerate(named, 1)]
    chosen = chosen_table(path, tables, needs, hdu)
    if hdu is None:
        warn_of_others(path, chosen, tables, needs)
    return LoadedCatalogue(path, format, chosen)


@contextmanager
def _reporting(path: PathLike) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:  # each of astropy's readers has its own
        raise InputError(path, None, f"cannot be read as a table ({_first_line(error)})") from None


def _votables(path: PathLike, needs: NeededColumns) -> tuple[list[tuple[str, Table]], list[str]]:
    """Return a VOTable's tables with their names, and the notes that its archive added."""
    document, named = votable.parse(str(path), verify="ignore"), []
    for element in document.iter_tables():
        table = element.to_table() if element.fields else Table()
        if element.fields and not are_met(needs, table.colnames):  # astropy prefers a field's ID to its name
            table = element.to_table(use_names_over_ids=True)
        named.append((element.name or element.ID or "", table))
    return named, [f"{info.name}={info.value}" for info in document.iter_info()]


def _tables(path: PathLike, format: str) -> list[tuple[str, Table]]:
    """Return every table of a file, with its name. astropy by itself would read the first."""
    if format == "hdf5":
        return [(name, Table.read(path, format=format, path=name)) for name in _hdf5_table_names(path)]
    if format not in ("ascii.html", "ascii.latex"):
        return [("", Table.read(path, format=format))]
    with seekable(path) as stream:
        text = decode(stream.read())
    if format == "ascii.latex":
        return [("", Table.read(part.splitlines(), format=format)) for part in _LATEX_TABLE.findall(text)]
    numbers = range(1, 1 + len(re.findall(r"(?i)<table\b", text)))
    return [("", _html_table(path, number)) for number in numbers]


def _html_table(path: PathLike, number: int) -> Table:
    try:
        return Table.read(path, format="ascii.html", htmldict={"table_id": number})
    except ValueError:
        if number == 1:
            raise
        return Table()  # pages use tables for their layout too


def _hdf5_table_names(path: PathLike) -> list[str]:
    import h5py

    names: list[str] = []
    with h5py.File(path) as file:
        file.visit(names.append)
        return [name for name in names if isinstance(file[name], h5py.Dataset) and file[name].dtype.names]


class LoadedCatalogue(MemoryCatalogue):
    """One table of a file that only astropy reads. `format` is astropy's name for it."""

    kind = "a table that is loaded whole"

    def __init__(self, path: PathLike, format: str, table: Candidate) -> None:
        super().__init__(table.content, path)
        self._format, self._number = format, table.number

    def copy(self, path: PathLike, added: dict[str, type], annotate: Annotator, *, drops_rows: bool) -> None:
        parts = [annotate(rows) for rows in self.batches()]
        keep = np.concatenate([np.empty(0, np.bool_), *(part[0] for part in parts)])
        columns = {
            name: np.concatenate([np.empty(0, kind), *(part[1][k] for part in parts)])
            for k, (name, kind) in enumerate(added.items())
        }
        format = CONVERSIONS.get(suffix_of(path), self._format)
        try:
            with warnings.catch_warnings(action="ignore"):
                if format == self._format == "votable":
                    content = self._as_votable(keep, columns)
                else:
                    content = self._as(format, keep, columns)
        except Exception as error:  # each of astropy's writers has its own
            cause = f"cannot write its copy as {format} ({_first_line(error)}); end {path} in .ecsv or .fits"
            raise InputError(self.path, None, cause) from None
        write_blocks(path, [content])

    def _as(self, format: str, keep: Bools, columns: dict[str, NDArray[Any]]) -> bytes:
        table = self._table.copy()
        for column in table.itercols():
            column.info.format = None  # a format would round the values
        has_truths = format in ("fits", "parquet", "hdf5", "ascii.ecsv")
        for name, values in columns.items():
            table[name] = values.astype(np.int16) if values.dtype == np.bool_ and not has_truths else values
        if format == self._format == "fits":
            return self._as_fits(table[keep])
        options: dict[str, Any] = {"path": "data", "serialize_meta": True} if format == "hdf5" else {}
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "table")
            table[keep].write(str(file), format="ascii.mrt" if format == "ascii.cds" else format, **options)
            return file.read_bytes()

    def _as_fits(self, table: Table) -> bytes:
        """Put a binary table in the place of the ASCII one, among the file's other extensions."""
        content = io.BytesIO()
        with seekable(self.path) as stream, fits.open(io.BytesIO(stream.read())) as units:
            units[self._number] = fits.table_to_hdu(table)
            units.writeto(content, output_verify="ignore")
        return content.getvalue()

    def _as_votable(self, keep: Bools, columns: dict[str, NDArray[Any]]) -> bytes:
        """Add to the document itself, which keeps its parameters, groups and descriptions."""
        document = votable.parse(str(self.path), verify="ignore")
        table = document.get_table_by_index(self._number - 1)
        old = table.array[keep]
        for field in table.fields:
            field.precision = field.width = None  # they would round the values
            field.converter = votable.converters.get_converter(field)
        for name, values in columns.items():
            table.fields.append(votable.tree.Field(document, name=name, datatype=VOTABLE_TYPES[values.dtype.kind]))
            all_fields = getattr(table, "all_fields", table.fields)  # newer versions of astropy keep a second list
            if all_fields[-1] is not table.fields[-1]:
                all_fields.append(table.fields[-1])
        table.create_arrays(len(old))
        sources = [*(old[name] for name in old.dtype.names), *(values[keep] for values in columns.values())]
        for name, values in zip(table.array.dtype.names, sources, strict=True):
            table.array[name] = values
        content = io.BytesIO()
        document.to_xml(content)
        return content.getvalue()


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200]
