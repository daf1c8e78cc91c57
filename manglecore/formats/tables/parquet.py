"""Stream a Parquet catalogue, or a folder of them, through pyarrow."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from manglecore._runtime.arrays import offsets_from_counts
from manglecore._runtime.files import SCRATCH_PREFIX, PathLike, replacing
from manglecore.errors import InputError, MangleError
from manglecore.formats.tables import hats
from manglecore.formats.tables.base import (
    BATCH_BYTES,
    BATCH_ROWS,
    Annotator,
    ArrayCells,
    Catalogue,
    Cells,
    Rows,
    astropy_units,
)
from manglecore.formats.tables.choice import warn_if_cut_off
from manglecore.formats.tables.folders import data_files, partition_values
from manglecore.formats.tables.votable_text import with_fields
from manglecore.formulas.text_values import TextCells

READ_BUFFER = 1 << 16  # for each column; without one, a whole row group is read at once
_CODECS = ("SNAPPY", "GZIP", "BROTLI", "LZ4", "ZSTD")
_ASTROPY_KEY, _VOTABLE_KEY = b"table_meta_yaml", b"IVOA.VOTable-Parquet.content"  # in the metadata
_VOTABLE_FIELD, _ATTRIBUTE = re.compile(r"<FIELD\b[^>]*>"), re.compile(r"""(\w+)\s*=\s*(["'])(.*?)\2""")


class ParquetCatalogue(Catalogue):
    kind = "Parquet"

    def __init__(self, path: PathLike) -> None:
        self.path = path
        with self._file() as file:
            self._schema, self._metadata = file.schema_arrow, file.metadata
            stored = self._schema.names
        self._partition = {name: value for name, value in partition_values(Path(path)).items() if name not in stored}
        self.names, self.units = [*stored, *self._partition], arrow_units(path, self._schema)
        warn_if_cut_off(path, (b"=".join(pair).decode("latin-1") for pair in (self._schema.metadata or {}).items()))

    @contextmanager
    def _file(self) -> Iterator[Any]:
        try:
            with pq.ParquetFile(self.path, buffer_size=READ_BUFFER, pre_buffer=False) as file:
                yield file
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise InputError(self.path, None, f"cannot read it as Parquet: {error}") from None

    def batches(self, *, all_columns: bool = False) -> Iterator[Rows]:
        columns = {name: self.names[k] for name, k in self.columns_to_read.items()}
        stored = [column for column in dict.fromkeys(columns.values()) if column not in self._partition]
        groups = map(self._metadata.row_group, range(self._metadata.num_row_groups if all_columns else 0))
        width = max(sum(group.total_byte_size for group in groups) // max(self._metadata.num_rows, 1), 1)
        size, start = max(min(BATCH_ROWS, BATCH_BYTES // width), 1), 1
        with self._file() as file:
            for rows in file.iter_batches(size, columns=None if all_columns else stored, use_threads=False):
                cells = {name: self._cells(rows, column) for name, column in columns.items()}
                yield Rows(self.with_masks(cells), np.arange(start, start + len(rows)), rows)
                start += len(rows)

    def _cells(self, rows: Any, column: str) -> Cells:
        if column in self._partition:
            return TextCells([self._partition[column]] * len(rows))
        return arrow_cells(self.path, column, rows.column(column))

    def _codec(self) -> str:
        """Return the compression of the first rows, if pyarrow can write it."""
        groups = [k for k in range(self._metadata.num_row_groups) if self._metadata.row_group(k).num_rows]
        with self._file() as file:
            # Reading raises an error for a damaged codec, where asking for its name would abort the process.
            has_rows = next(file.iter_batches(1, groups[:1], use_threads=False), None) is not None
        codec = self._metadata.row_group(groups[0]).column(0).compression if has_rows else "NONE"
        return codec if codec in _CODECS else "NONE"

    def copy(self, path: PathLike, added: dict[str, type], annotate: Annotator, *, drops_rows: bool) -> None:
        if str(path) == "-" or str(path).lower().endswith(".gz"):
            raise MangleError(f"cannot write Parquet to {path}: name a file that ends in .parquet")
        schema = _with_columns(self._schema, added)
        with replacing(path) as scratch, pq.ParquetWriter(scratch, schema, compression=self._codec()) as writer:
            for batch in self.batches(all_columns=True):
                keep, columns = annotate(batch)
                rows = pa.RecordBatch.from_arrays([*batch.stored.columns, *map(pa.array, columns)], schema=schema)
                if keep.any():
                    writer.write_batch(rows.filter(keep) if drops_rows else rows)


class FolderCatalogue(Catalogue):
    """The rows of a folder's files, counted from the first file to the last."""

    kind = "a folder of Parquet files"

    def __init__(self, path: PathLike) -> None:
        self.path, self._files = path, data_files(Path(path))
        if not self._files:
            raise InputError(path, None, "this folder has no Parquet files")
        first = ParquetCatalogue(self._files[0])
        self.names, self.units = first.names, first.units
        self._starts: list[int] = []  # the rows before each file that has been opened

    def error(self, place: int, cause: str) -> InputError:
        k = int(np.searchsorted(self._starts, place)) - 1
        return InputError(self._files[k], None, f"row {place - self._starts[k]}: {cause}")

    def _parts(self) -> Iterator[tuple[ParquetCatalogue, int]]:
        self._starts, start = [], 0
        for file in self._files:
            part = ParquetCatalogue(file)
            part.select([self.names[k] for k in self.wanted.values()])
            part.wanted = {name: part.wanted[self.names[k]] for name, k in self.wanted.items()}
            for name in self.wanted:
                if part.unit_of(name) != self.unit_of(name):
                    raise InputError(file, None, f"column {name} has another unit here than in {self._files[0]}")
            self._starts.append(start)
            yield part, start
            start += part._metadata.num_rows

    def batches(self) -> Iterator[Rows]:
        for part, start in self._parts():
            yield from (rows._replace(places=start + rows.places) for rows in part.batches())

    def copy(
        self,
        path: PathLike,
        added: dict[str, type],
        annotate: Annotator,
        *,
        drops_rows: bool,
        annotate_margin: Annotator | None = None,
    ) -> None:
        """Write a new folder, with each data file in its old place, and with the files that describe them made anew.

        The margins of a HATS collection repeat some of its rows. They are copied only if there is `annotate_margin`.
        """
        source, target = Path(self.path), Path(path)
        scratch = target.with_name(f"{SCRATCH_PREFIX}{os.getpid()}-{target.name}")

        def copy_margin(name: Path) -> None:
            assert annotate_margin
            margin = FolderCatalogue(source / name)
            margin.select(list(self.wanted))
            margin._copy_into(scratch / name, added, annotate_margin, drops_rows)

        scratch.mkdir()
        try:
            has_all_rows = self._copy_into(scratch, added, annotate, drops_rows)
            hats.describe_collection(source, scratch, annotate_margin and copy_margin, has_all_rows=has_all_rows)
            scratch.rename(target)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _copy_into(self, folder: Path, added: dict[str, type], annotate: Annotator, drops_rows: bool) -> bool:
        """Copy the data files, and describe them. Return whether every row was kept."""
        source, rows, old_count = Path(self.path), {}, 0
        is_hats = hats.is_hats(source)
        for part, start in self._parts():
            file = folder / Path(part.path).relative_to(source)
            file.parent.mkdir(parents=True, exist_ok=True)
            part.copy(file, added, _counting_from(start, annotate), drops_rows=drops_rows)
            rows[file], old_count = pq.read_metadata(file).num_rows, start + part._metadata.num_rows
            if is_hats and not rows[file]:  # HATS has no empty partitions
                del rows[file]
                file.unlink()
                for parent in takewhile(lambda parent: parent != folder and not any(parent.iterdir()), file.parents):
                    parent.rmdir()
        table, has_all_rows = hats.primary_table(source), sum(rows.values()) == old_count
        for place in (table, table / "dataset"):
            _write_summaries(source / place, folder / place, list(rows), added)
        if is_hats:
            (folder / table).mkdir(parents=True, exist_ok=True)
            hats.describe_catalogue(source / table, folder / table, rows, list(added), has_all_rows=has_all_rows)
        return has_all_rows


def _write_summaries(source: Path, copy: Path, files: list[Path], added: dict[str, type]) -> None:
    """Write a dataset's schema, and the joined footers of its files, if the original has those."""
    for name in ("_common_metadata", "_metadata"):
        if not (source / name).is_file():
            continue
        copy.mkdir(parents=True, exist_ok=True)
        footers = [pq.read_metadata(file) for file in files] if name == "_metadata" else []
        if not footers:
            pq.write_metadata(_with_columns(ParquetCatalogue(source / name)._schema, added), copy / name)
        elif all(footer.schema.equals(footers[0].schema) for footer in footers):
            for file, footer in zip(files, footers, strict=True):
                footer.set_file_path(file.relative_to(copy).as_posix())
            for footer in footers[1:]:
                footers[0].append_row_groups(footer)
            footers[0].write_metadata_file(copy / name)


def _with_columns(schema: Any, added: dict[str, type]) -> Any:
    """Add columns to a schema, and to astropy's and VOParquet's descriptions of it, whose readers need them all."""
    metadata = dict(schema.metadata or {})
    for name, kind in added.items():
        schema = schema.append(pa.field(name, pa.from_numpy_dtype(kind), nullable=False))
    described = metadata.get(_ASTROPY_KEY, b"")
    if listed := re.search(rb"(?m)^datatype:\n(?:[- ] .*\n)*[- ] .*", described):
        entries = "".join(f"\n- {{name: {name}, datatype: {np.dtype(kind)}}}" for name, kind in added.items())
        metadata[_ASTROPY_KEY] = described[: listed.end()] + entries.encode() + described[listed.end() :]
    if document := with_fields(metadata.get(_VOTABLE_KEY, b""), added):
        metadata[_VOTABLE_KEY] = document
    return schema.with_metadata(metadata) if metadata else schema


def _counting_from(start: int, annotate: Annotator) -> Annotator:
    return lambda rows: annotate(rows._replace(places=start + rows.places))


def arrow_units(path: PathLike, schema: Any) -> dict[str, str]:
    """Return the units in a schema: those of its fields, those that astropy writes, and those of VOParquet."""
    units = {}
    for field in schema:
        metadata = {key.lower(): value for key, value in (field.metadata or {}).items()}
        units[field.name] = (metadata.get(b"unit") or metadata.get(b"units") or b"").decode(errors="replace")
    metadata = schema.metadata or {}
    for field in _VOTABLE_FIELD.findall(metadata.get(_VOTABLE_KEY, b"").decode(errors="replace")):
        attributes = {key: value for key, _, value in _ATTRIBUTE.findall(field)}
        if attributes.get("name") in units and attributes.get("unit"):
            units[attributes["name"]] = attributes["unit"]
    if described := metadata.get(_ASTROPY_KEY):
        stated = astropy_units(path, described.decode(errors="replace").split("\n"))
        units |= {name: unit for name, unit in stated.items() if unit}
    return units


def arrow_cells(path: PathLike, name: str, column: Any) -> Cells:
    """Return a pyarrow array as numbers, text or arrays."""
    kind, types = column.type, pa.types
    if types.is_dictionary(kind):
        return arrow_cells(path, name, column.dictionary_decode())
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        values = arrow_cells(path, name, column.flatten())
        if not isinstance(values, ArrayCells):
            return ArrayCells(values, offsets_from_counts(column.value_lengths().fill_null(0).to_numpy()))
    if types.is_nested(kind):
        raise InputError(path, None, f"column {name} must hold numbers or text, not {kind}")
    if types.is_floating(kind):
        return column.to_numpy(zero_copy_only=False)
    if types.is_integer(kind) or types.is_boolean(kind):
        if not column.null_count:
            return column.to_numpy(zero_copy_only=False)
        filled = column.fill_null(False if types.is_boolean(kind) else 0).to_numpy(zero_copy_only=False)
        return np.ma.masked_array(filled, column.is_null().to_numpy(zero_copy_only=False))
    return TextCells([(text or "").rstrip("\0") for text in column.cast(pa.string()).to_pylist()])
