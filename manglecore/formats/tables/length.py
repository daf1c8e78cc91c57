"""Estimate a catalogue's length without reading it, for a job that must ask for time before it starts."""

import contextlib
import re
from pathlib import Path

from manglecore.errors import MangleError
from manglecore.formats.io.sources import seekable

_SAMPLED_BYTES = 1 << 20
_SHORTEST_ROW = 16  # bytes: two coordinates
_COMPRESSION = 4  # of text, at most
_FITS_LENGTH = re.compile(rb"XTENSION= '(?:BIN)?TABLE.{200,400}?NAXIS2  = *(\d+)", re.DOTALL)


def estimated_rows(path: Path) -> int:
    """Take the number from a header, or from the first lines. Where neither tells, assume the shortest rows."""
    if path.is_dir():
        return sum(estimated_rows(file) for file in path.rglob("*") if file.is_file())
    if not path.is_file():
        return 0
    size = path.stat().st_size
    with contextlib.suppress(MangleError, OSError, EOFError, ValueError):  # the job will report the error
        with seekable(path) as stream, path.open("rb") as raw:
            start = stream.read(_SAMPLED_BYTES)
            is_compressed = raw.read(8) != start[:8]
        if start.startswith(b"PAR1"):
            from pyarrow.parquet import read_metadata

            return int(read_metadata(path).num_rows)
        if start.startswith(b"SIMPLE  ") and (found := _FITS_LENGTH.search(start)):
            return int(found[1])
        if b"\0" not in start and (lines := start.count(b"\n")):
            is_whole = len(start) < _SAMPLED_BYTES
            return lines if is_whole else lines * size * (_COMPRESSION if is_compressed else 1) // len(start)
    return size // _SHORTEST_ROW
