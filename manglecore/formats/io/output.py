"""Open a file for writing: whole or not at all, gzipped by its name, or standard output for `-`."""

import gzip
import io
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, cast

from numpy.typing import NDArray

from manglecore._runtime.files import PathLike, replacing
from manglecore.errors import MangleError

OutputBlock = str | bytes | NDArray[Any]

GZIP_LEVEL = 1  # digits hardly compress: higher levels gain a tenth, for five times the work


def suffix_of(path: PathLike) -> str:
    """Return the ending that names a file's format, in lower case and without `.gz`."""
    return Path(os.fspath(path).lower().removesuffix(".gz")).suffix


def write_blocks(path: PathLike, blocks: Iterable[OutputBlock]) -> None:
    """Write strings and the bytes of contiguous arrays as they arrive."""
    with _opened(path) as stream:
        for block in blocks:
            stream.write(block.encode() if isinstance(block, str) else cast(bytes, block))


def write_table(path: PathLike, table: Any) -> None:
    """Write an astropy table as ECSV, whole or not at all."""
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    write_blocks(path, [text.getvalue()])


@contextmanager
def _opened(path: PathLike) -> Iterator[IO[bytes]]:
    if os.fspath(path) in ("-", "/dev/stdout"):
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    if Path(path).is_dir():
        raise MangleError(f"cannot write {path}: it is a folder")
    if not Path(path).parent.is_dir():
        raise MangleError(f"cannot write {path}: there is no folder {Path(path).parent}")
    with replacing(path) as scratch, open(scratch, "wb") as stream:
        if os.fspath(path).lower().endswith(".gz"):
            # Without a name or a time in it, the same content gives the same bytes.
            with gzip.GzipFile("", "wb", GZIP_LEVEL, stream, mtime=0) as packed:
                yield cast(IO[bytes], packed)
        else:
            yield stream
