"""Hashes of plain values, arrays and files, by which stored work is named and checked."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

KEY_LENGTH = 20  # hexadecimal digits: among a million names, two agree by chance once in 10^12 histories


def key_of(*parts: Any) -> str:
    """Name some plain values."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:KEY_LENGTH]


def key_of_arrays(arrays: Mapping[str, Any]) -> str:
    """Name some arrays."""
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode())
        digest.update(array.ravel().view("u1").data)
    return digest.hexdigest()[:KEY_LENGTH]


def file_digest(path: Path) -> str:
    """Return a file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
