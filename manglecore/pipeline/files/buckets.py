"""Runs of polygons on disk, from which a job maps only the part that it needs.

A file is the runs' arrays, each aligned to 64 bytes, then their layout as JSON, then the length of that in 8 bytes.
"""

import json
import mmap
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.files import PathLike, replacing
from manglecore._runtime.hashes import key_of
from manglecore.geometry.polygons import Polygons
from manglecore.pipeline.files.records import FORMAT_VERSION, check_version, discarded
from manglecore.resolve.buckets import Placed, Run

_ALIGNMENT = 64
_LENGTH_BYTES = 8
_BYTES_PER_READ = 1 << 22


def write_runs(path: PathLike, runs: Iterable[Run]) -> None:
    """Write runs as they come. A column that holds one value throughout is stored as that value."""
    layouts, checksum = [], 0
    with replacing(path) as scratch, scratch.open("wb") as file:
        for run in runs:
            layout = {}
            for name, array in _arrays(run).items():
                is_constant = array.ndim == 1 and len(array) > 1 and bool((array == array[0]).all())
                stored = np.ascontiguousarray(array[:1] if is_constant else array)
                layout[name] = [file.tell(), array.dtype.str, stored.shape, array.shape]
                for block in (stored.reshape(-1).data, bytes(-stored.nbytes % _ALIGNMENT)):
                    file.write(block)
                    checksum = zlib.crc32(block, checksum)
            layouts.append(layout)
            del run, array, stored, block  # before the next run is read
        content = {"size": file.tell(), "crc": checksum, "runs": layouts}
        footer = json.dumps({"format_version": FORMAT_VERSION, "key": key_of(content), **content})
        file.write(footer.encode() + len(footer).to_bytes(_LENGTH_BYTES, "little"))


def map_runs(path: PathLike, sources: list[int] | None = None) -> list[Run]:
    """Map a file's runs. `sources` gives the survey's number for each of the file's sources."""
    layouts = _footer(path)["runs"]
    with open(path, "rb") as file:
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)

    def array(start: int, dtype: str, stored: list[int], shape: list[int]) -> NDArray[Any]:
        return np.broadcast_to(np.ndarray(stored, dtype, mapped, start), shape)

    def run(arrays: dict[str, NDArray[Any]]) -> Run:
        count = len(arrays["places"])
        unused = {"ids": np.int64, "pixels": np.int32, "continues_shape": np.bool_}
        columns: dict[str, Any] = {name: np.broadcast_to(np.zeros(1, dtype), count) for name, dtype in unused.items()}
        polygons = Polygons(
            **columns, **{name: arrays[name] for name in ("caps", "offsets", "weights", "lines", "pinned")}
        )
        return Run(
            Placed(polygons, arrays["places"], arrays["parts"], arrays["values"]),
            arrays["home_keys"],
            arrays["extents"],
            arrays["work"],
            None if sources is None else np.array(sources, np.int64),
            lambda: mapped.madvise(mmap.MADV_DONTNEED),
        )

    return [run({name: array(*place) for name, place in layout.items()}) for layout in layouts]


def stated_checksum(path: PathLike) -> int:
    return int(_footer(path)["crc"])


def check_runs(path: PathLike) -> None:
    """Read a whole file, and discard it if it is not as it was written."""
    footer, checksum = _footer(path), 0
    with open(path, "rb") as file:
        for start in range(0, footer["size"], _BYTES_PER_READ):
            checksum = zlib.crc32(file.read(min(_BYTES_PER_READ, footer["size"] - start)), checksum)
    if checksum != footer["crc"]:
        raise discarded(path, "is damaged")


def _arrays(run: Run) -> dict[str, NDArray[Any]]:
    polygons, places, parts, values = run.placed
    stored = {name: getattr(polygons, name) for name in ("caps", "offsets", "weights", "lines", "pinned")}
    filing = {"home_keys": run.home_keys, "extents": run.extents, "work": run.work}
    return stored | filing | {"places": places, "parts": parts, "values": values}


def _footer(path: PathLike) -> dict[str, Any]:
    size = Path(path).stat().st_size
    with open(path, "rb") as file:
        try:
            file.seek(size - _LENGTH_BYTES)
            file.seek(size - _LENGTH_BYTES - (length := int.from_bytes(file.read(), "little")))
            footer: dict[str, Any] = json.loads(file.read(length))
            version, key = footer.pop("format_version"), footer.pop("key", None)
        except (OSError, ValueError, OverflowError, KeyError, TypeError, AttributeError):
            raise discarded(path, "is damaged") from None
    check_version(path, version)
    if key != key_of(footer):
        raise discarded(path, "is damaged")
    return footer
