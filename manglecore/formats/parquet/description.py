"""The JSON that describes a mask, in a file's footer or as a folder's index. Nothing here is slow to import."""

import json
import math
import os
import re
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from manglecore._runtime.files import PathLike, replacing
from manglecore.errors import InputError
from manglecore.formats.header import Header

Description = dict[str, Any]

PARQUET_VERSION = 1
INDEX_NAME = "_index.json"  # readers of Parquet folders pass over names that start with an underscore
FOOTER_KEY = b"manglecore.mask"
PARQUET_MAGIC = b"PAR1"

_FIRST_LINE = re.compile(rb'\{"version": (\d{1,9}), "crc32": (\d{1,10}),')
_TAIL = 8  # bytes at the end of a Parquet file: the footer's length, and the magic word


def is_mask_folder(path: PathLike) -> bool:
    """Say whether a path is a folder that holds a mask, and not a catalogue."""
    return os.path.isfile(os.path.join(path, INDEX_NAME))


def is_parquet_mask(path: Any) -> bool:
    """Say whether a path is a mask in either form. A Parquet file that is cut short is an error."""
    if not isinstance(path, str | os.PathLike):
        return False
    if not os.path.isfile(path):
        return is_mask_folder(path)
    try:
        with open(path, "rb") as file:
            if file.read(len(PARQUET_MAGIC)) != PARQUET_MAGIC:
                return False
            size = file.seek(0, os.SEEK_END)
            file.seek(max(size - _TAIL, 0))
            tail = file.read()
            length = int.from_bytes(tail[:4], "little")
            if tail[4:] != PARQUET_MAGIC or length > size - _TAIL:
                raise InputError(path, None, "this Parquet file is cut short or damaged")
            file.seek(size - _TAIL - length)
            return FOOTER_KEY in file.read(length)
    except OSError:
        return False


def encoded(description: Mapping[str, Any]) -> bytes:
    """Return a description as JSON, whose first line has the version and a checksum of the other lines."""
    rest = json.dumps(description)[1:].replace(' {"', '\n{"').encode() + b"\n"
    return b'{"version": %d, "crc32": %d,\n' % (PARQUET_VERSION, zlib.crc32(rest)) + rest


def decoded(text: bytes, name: PathLike) -> Description:
    """Check and parse what `encoded` returned. A later version need keep nothing but JSON with a `version`."""
    try:
        description = json.loads(text)
        version = int(description["version"])
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise InputError(name, None, "is damaged: its description of the mask cannot be read") from None
    if version > PARQUET_VERSION:
        raise InputError(name, None, f"has format version {version}, which needs a newer manglecore")
    first, _, rest = text.partition(b"\n")
    stated = _FIRST_LINE.fullmatch(first)
    if not stated or version < 1 or int(stated[2]) != zlib.crc32(rest):
        raise InputError(name, None, "is damaged: its description of the mask does not match its checksum")
    return description


def header_keys(header: Header) -> Description:
    pixelization = header.pixelization and "".join(map(str, header.pixelization))
    flags = {"snapped": bool(header.snapped), "balkanized": bool(header.balkanized)}
    return {"frame": header.frame, **flags, "pixelization": pixelization}


def header_of(description: Description) -> Header:
    scheme = description["pixelization"]
    pixelization = (int(scheme[:-1]), scheme[-1]) if scheme else None
    return Header(pixelization, description["snapped"], description["balkanized"], description["frame"])


def write_index(folder: PathLike, entries: Sequence[Mapping[str, Any]], files: Sequence[str], frame: str) -> None:
    """Write or replace a folder's index, from what `write_shard` returned for each of its files, in the ids' order."""
    parts, first_id = [], 0
    for entry, file in zip(entries, files, strict=True):
        parts.append({"file": file, "first_id": first_id} | {key: entry[key] for key in ("polygons", "ball", "crc32")})
        first_id += entry["polygons"]
    filled = [entry for entry in entries if entry["polygons"]]
    totals = {
        **{key: sum(entry[key] for entry in filled) for key in ("polygons", "caps", "zero_weights")},
        **{key: math.fsum(entry[key] for entry in filled) for key in ("area", "weighted_area")},
        "least_weight": min((entry["least_weight"] for entry in filled), default=0.0),
        "greatest_weight": max((entry["greatest_weight"] for entry in filled), default=0.0),
    }
    with replacing(Path(folder, INDEX_NAME)) as scratch:
        scratch.write_bytes(encoded(header_keys(Header.finished(frame)) | totals | {"parts": parts}))


def read_index(folder: PathLike) -> Description:
    path = Path(folder, INDEX_NAME)
    try:
        text = path.read_bytes()
    except OSError as error:
        raise InputError(path, None, (error.strerror or "cannot be read").lower()) from None
    return decoded(text, path)
