"""A shard's arrays on disk: uncompressed .npz files with checksums and, once it is finished, a part of mask.parquet."""

import contextlib
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, overload

import numpy as np

from manglecore._runtime.arrays import Arrays, Floats
from manglecore._runtime.files import PathLike, replacing
from manglecore.errors import InputError
from manglecore.geometry.polygons import Polygons
from manglecore.pipeline.files.records import FORMAT_VERSION, Record, check_version, discarded, read_record

Item = TypeVar("Item")

_VERSION = "format_version"


def save_arrays(path: PathLike, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, array in {_VERSION: FORMAT_VERSION, **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def load_arrays(path: PathLike) -> Arrays:
    try:
        with np.lib.npyio.NpzFile(open(path, "rb"), own_fid=True) as archive:
            arrays = dict(archive)
        version = int(arrays.pop(_VERSION))
    except (zipfile.BadZipFile, KeyError, ValueError, EOFError, NotImplementedError, RuntimeError):
        raise discarded(path, "is damaged") from None
    check_version(path, version)
    return arrays


def save_pieces(path: PathLike, pieces: Polygons) -> Record:
    """Store a shard's pieces before they are finished. Return their count."""
    save_arrays(path, {"caps": pieces.caps, "offsets": pieces.offsets, "weights": pieces.weights})
    return {"polygons": len(pieces)}


def load_pieces(path: PathLike) -> Polygons:
    return Polygons.of(**load_arrays(path))


def save_finished(path: PathLike, finished: tuple[Polygons, Floats], cell: int) -> Record:
    """Store a shard's finished pieces and their areas, as a part of mask.parquet. Return its entry for the index."""
    from manglecore.formats.parquet.write import write_shard

    return write_shard(path, *finished, cell)


def load_finished(path: PathLike, first_id: int = 0) -> tuple[Polygons, Floats]:
    """Return the pieces that `unify` stored, and their areas."""
    from manglecore.formats.parquet.read import read_shard

    try:
        return read_shard(path, first_id)
    except InputError:
        raise discarded(path, "is damaged") from None


class ArrayCache:
    """Arrays that a job keeps in a folder for the next time that it runs."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._used = folder, set[Path]()
        folder.mkdir(exist_ok=True)

    def get(self, key: str, name: str, make: Callable[[], Arrays]) -> Arrays:
        """Return some named arrays of the thing whose content has a key, making them if they are not kept."""
        path = self._folder / f"{key}.{name}.npz"
        self._used.add(path)
        with contextlib.suppress(FileNotFoundError, InputError):  # a damaged file is made again
            return load_arrays(path)
        save_arrays(path, arrays := make())
        return arrays

    def remove_unused(self) -> None:
        """Delete all that has not been asked for."""
        for path in set(self._folder.iterdir()) - self._used:
            path.unlink()


class OneAtATime(Sequence[Item]):
    """A list whose items are loaded whenever they are asked for, and not kept."""

    def __init__(self, count: int, load: Callable[[int], Item]) -> None:
        self._count, self._load = count, load

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, index: int) -> Item: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Item]: ...
    def __getitem__(self, index: int | slice) -> Item | Sequence[Item]:
        chosen = range(self._count)[index]
        if isinstance(chosen, int):
            return self._load(chosen)
        return OneAtATime(len(chosen), lambda k: self._load(chosen[k]))

    def __iter__(self) -> Iterator[Item]:
        return map(self._load, range(self._count))


class StoredMask:
    """The finished mask, as `merge` lists it. Its `parts` are the shards' pieces, with the mask's ids, and areas."""

    def __init__(self, listing: PathLike, files: Sequence[PathLike]) -> None:
        self.record = read_record(listing)
        self.shards: list[Record] = self.record["shards"]
        self.parts = OneAtATime(len(files), lambda k: load_finished(files[k], self.shards[k]["first_id"]))
        self.polygons = OneAtATime(len(files), lambda k: self.parts[k][0])

    def whole(self) -> tuple[Polygons, Floats]:
        """Load every shard, for a product that cannot be made from one at a time."""
        parts = list(self.parts)
        return Polygons.concatenate([part[0] for part in parts]), np.concatenate([[], *(part[1] for part in parts)])
