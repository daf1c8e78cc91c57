"""Names made from content: of files, of settings and of this library."""

import contextlib
import functools
import hashlib
import json
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from manglecore.errors import InputError
from manglecore.pipeline.notes import write_json

KEY_LENGTH = 20  # hexadecimal digits: among a million names, two agree by chance once in 10^12 histories
LARGE_FILE = 1 << 20  # bytes; below this, doing the work again is as quick as remembering it
_SETTLED_NS = 2_000_000_000  # a file changed more recently could change again within one tick of a coarse clock
_PACKAGE = Path(__file__).parents[1]


def key_of(*parts: Any) -> str:
    """Name some plain values."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:KEY_LENGTH]


def key_of_arrays(arrays: Mapping[str, Any]) -> str:
    """Name some arrays."""
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()[:KEY_LENGTH]


@functools.cache
def code_key() -> str:
    """Name the source of this library. A version number would miss an edit."""
    sources = [
        path
        for path in _PACKAGE.rglob("[!.]*")
        if path.is_file() and not {"__pycache__", "cli", "_workflow"} & set(path.relative_to(_PACKAGE).parts)
    ]
    return key_of({path.relative_to(_PACKAGE).as_posix(): _sha256(path) for path in sources})


def stamp(path: Path) -> list[int]:
    """Return what changes when a file is written, even if its modification time is then set back."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def check_unchanged(stamps: Mapping[str, list[int]]) -> None:
    """Refuse to store a result under the name of content that has since changed."""
    for path, expected in stamps.items():
        if stamp(Path(path)) != expected:
            raise InputError(path, None, "this file changed during the build; run the build again")


def hash_files(paths: Iterable[Path], memory: Path) -> tuple[dict[Path, str], dict[str, list[int]]]:
    """Return each file's SHA-256 and its stamp. The file `memory` saves reading large ones on every run."""
    try:
        known = dict(json.loads(memory.read_bytes()))
    except (OSError, ValueError, TypeError):
        known = {}
    hashes, stamps, settled = {}, {}, {}
    for path in dict.fromkeys(paths):
        size, _, changed = stamps[str(path)] = stamp(path)
        identity = key_of(str(path), path.stat().st_ino, stamps[str(path)])
        is_settled = time.time_ns() - changed > _SETTLED_NS
        hashes[path] = known.get(identity) or _sha256(path)
        if size >= LARGE_FILE and is_settled:
            settled[identity] = hashes[path]
    if settled != known:
        with contextlib.suppress(OSError):
            memory.parent.mkdir(parents=True, exist_ok=True)
            write_json(memory, settled)
    return hashes, stamps


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
