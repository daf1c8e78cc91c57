"""Stream a Parquet catalogue, through pyarrow."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from manglecore._runtime.files import PathLike, replacing
from manglecore.errors import InputError, MangleError
from manglecore.formats.tables.base import BATCH_BYTES, BATCH_ROWS, Annotator, Batch, Catalogue, Cells, astropy_units

READ_BUFFER = 1 << 16  # for each column; without one, a whole row group is read at once
_CODECS = ("SNAPPY", "GZIP", "BROTLI", "LZ4", "ZSTD")


class ParquetCatalogue(Catalogue):
    def __init__(self, path: PathLike, wanted: Sequence[str]) -> None:
        self.path = path
        with self._file() as file:
            self._schema, self._metadata = file.schema_arrow, file.metadata
        self.names = self._schema.names
        self.units = {field.name: (field.metadata or {}).get(b"unit", b"").decode() for field in self._schema}
        if described := (self._schema.metadata or {}).get(b"table_meta_yaml"):
            self.units |= astropy_units(path, described.decode().split("\n"))
        self.wanted = self.find(wanted)

    @contextmanager
    def _file(self) -> Iterator[Any]:
        try:
            with pq.ParquetFile(self.path, buffer_size=READ_BUFFER, pre_buffer=False) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            raise InputError(self.path, None, f"cannot read it as Parquet: {error}") from None

    def batches(self) -> Iterator[Batch]:
        groups = map(self._metadata.row_group, range(self._metadata.num_row_groups))
        width = max(sum(group.total_byte_size for group in groups) // max(self._metadata.num_rows, 1), 1)
        start = 1
        with self._file() as file:
            for rows in file.iter_batches(max(min(BATCH_ROWS, BATCH_BYTES // width), 1), use_threads=False):
                cells = {name: self._cells(name, rows.column(k)) for name, k in self.wanted.items()}
                yield Batch(cells, np.arange(start, start + len(rows)), rows)
                start += len(rows)

    def _cells(self, name: str, column: Any) -> Cells:
        if pa.types.is_nested(column.type) or pa.types.is_temporal(column.type):
            raise InputError(self.path, None, f"column {name} must hold one number in each row, not {column.type}")
        values = column.to_numpy(zero_copy_only=False)
        if values.dtype != object:
            return np.asarray(values)
        return [text or "" for text in column.cast(pa.string()).to_pylist()]

    def copy(self, path: PathLike, added: dict[str, type], annotate: Annotator, *, drops_rows: bool) -> None:
        if str(path) == "-" or str(path).lower().endswith(".gz"):
            raise MangleError(f"cannot write Parquet to {path}: name a file that ends in .parquet")
        schema = self._schema
        for name, kind in added.items():
            schema = schema.append(pa.field(name, pa.from_numpy_dtype(kind), nullable=False))
        codec = self._metadata.row_group(0).column(0).compression if self._metadata.num_row_groups else None
        with (
            replacing(path) as scratch,
            pq.ParquetWriter(scratch, schema, compression=codec if codec in _CODECS else "NONE") as writer,
        ):
            for batch in self.batches():
                keep, columns = annotate(batch)
                rows = pa.RecordBatch.from_arrays([*batch.rows.columns, *map(pa.array, columns)], schema=schema)
                if keep.any():
                    writer.write_batch(rows.filter(keep) if drops_rows else rows)
