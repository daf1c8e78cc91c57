"""What stored work depends on: the state of the user's files, and this library's code."""

import functools
import importlib.metadata
import platform
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from manglecore._runtime.hashes import file_digest, key_of
from manglecore._runtime.version import __version__
from manglecore.errors import InputError
from manglecore.formats.io.fits_headers import headers_of

_SETTLED_NS = 2_000_000_000  # a file changed more recently could change again within one tick of a coarse clock
_HEADERS_MARK = "headers:"  # starts a digest that is not of the whole file
_PACKAGE = Path(__file__).parents[2]
_NOT_SOURCE = {"__pycache__", "_workflow"}
# No mask depends on these packages and libraries, so a change to them cuts no shard again.
_ONLY_FOR_PRODUCTS = {"cli", "precompile", "products", "report", "matplotlib", "snakemake"}
_LIBRARIES = ("numpy", "numba", "llvmlite", "scipy", "astropy", "ducc0", "pyarrow", "matplotlib", "snakemake")


@functools.cache
def _source_digests() -> dict[str, str]:
    names = [path.relative_to(_PACKAGE) for top in _PACKAGE.iterdir() for path in _source_files(top)]
    return {name.as_posix(): file_digest(_PACKAGE / name) for name in names}


def _source_files(path: Path) -> Iterable[Path]:
    if path.name in _NOT_SOURCE or path.name.startswith("."):
        return []
    return [file for child in path.iterdir() for file in _source_files(child)] if path.is_dir() else [path]


@functools.cache
def versions() -> dict[str, str]:
    """Return the versions of the software. `source` names this library's files, as its number would miss an edit."""
    libraries = {library: importlib.metadata.version(library) for library in _LIBRARIES}
    own = {"manglecore": __version__, "python": platform.python_version()}
    return own | libraries | {"source": key_of(_source_digests())}


def code_key() -> str:
    """Name all the code that a product depends on."""
    return key_of(versions(), platform.machine())


def mask_code_key() -> str:
    """Name the code that a mask's polygons depend on."""
    everything = _source_digests() | versions() | {"source": platform.machine()}
    return key_of({name: value for name, value in everything.items() if name.split("/")[0] not in _ONLY_FOR_PRODUCTS})


def stamp(path: Path) -> list[int]:
    """Return what changes when a file is written, even if its modification time is then set back."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]


def headers_digest(path: Path) -> str:
    """Name the cards of a file of images, without reading its pixels. If it is damaged, ingest will say how."""
    try:
        return _HEADERS_MARK + key_of(*headers_of(path))
    except InputError:
        return _HEADERS_MARK


class FileState(NamedTuple):
    """What a file held when it was read. The stamp saves hashing it again to see that it still does."""

    sha256: str
    stamp: list[int]
    is_settled: bool

    @classmethod
    def of(cls, path: Path, *, only_headers: bool = False) -> "FileState":
        before = stamp(path)
        is_settled = time.time_ns() - path.stat().st_ctime_ns > _SETTLED_NS
        return cls((headers_digest if only_headers else file_digest)(path), before, is_settled)

    def is_held_by(self, path: Path) -> bool:
        if not path.is_file() or path.stat().st_size != self.stamp[0]:
            return False
        digest = headers_digest if self.sha256.startswith(_HEADERS_MARK) else file_digest
        return (self.is_settled and stamp(path) == self.stamp) or digest(path) == self.sha256

    def check_unchanged(self, path: Path) -> None:
        """Refuse to keep a result that may have been made from other content than was hashed."""
        if stamp(path) != self.stamp:
            raise InputError(path, None, "this file changed during the build; run the build again")
