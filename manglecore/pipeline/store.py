"""Intermediate arrays on disk: uncompressed .npz files, with a format version and a checksum for each array."""

import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.files import PathLike, replacing
from manglecore.geometry.polygons import Polygons
from manglecore.pipeline.notes import FORMAT_VERSION, check_version, discarded
from manglecore.resolve.layers import Layers

Arrays = dict[str, NDArray[Any]]

_VERSION = "format_version"


@contextmanager
def saving(path: PathLike) -> Iterator[Callable[[Mapping[str, Any], str], None]]:
    """Yield a function that adds a group of arrays to a file, which appears once it is complete."""
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:

        def add(arrays: Mapping[str, Any], group: str) -> None:
            for name, array in arrays.items():
                with archive.open(f"{group}/{name}.npy".lstrip("/"), "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)

        add({_VERSION: FORMAT_VERSION}, "")
        yield add


def save(path: PathLike, arrays: Mapping[str, Any]) -> None:
    with saving(path) as add:
        add(arrays, "")


def load(path: PathLike, group: str = "") -> Arrays:
    """Read a group of arrays."""
    try:
        with np.lib.npyio.NpzFile(open(path, "rb"), own_fid=True) as archive:
            version = int(archive[_VERSION])
            names = {member.rpartition("/")[2]: member for member in archive if member.rpartition("/")[0] == group}
            arrays = {name: archive[member] for name, member in names.items() if member != _VERSION}
    except (zipfile.BadZipFile, KeyError, ValueError, EOFError):
        raise discarded(path, "is damaged") from None
    check_version(path, version)
    return arrays


def pack(polygons: Polygons, **more: NDArray[Any]) -> Arrays:
    """Return the arrays to store. A column that holds one value throughout is stored as that value."""
    arrays = {field.name: getattr(polygons, field.name) for field in fields(polygons)}
    for name in ("weights", "ids", "pixels", "lines", "continues_shape", "pinned"):
        column = arrays[name]
        if len(column) and (column == column[0]).all():
            arrays[name] = np.asarray(column[0])
    return arrays | more


def pack_layers(layers: Layers) -> Arrays:
    return pack(layers.polygons, starts=layers.starts, modes=layers.modes)


def unpack(arrays: Arrays) -> Polygons:
    return Polygons.of(**{field.name: arrays[field.name] for field in fields(Polygons)})


def unpack_layers(arrays: Arrays) -> Layers:
    return Layers(unpack(arrays), arrays["starts"], arrays["modes"])
