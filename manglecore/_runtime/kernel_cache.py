"""Where compiled kernels are kept, and the hash of the source that they are kept under. This needs no numba."""

import functools
import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]
_FOLDER = "manglecore-kernels"
# Every process reads the imports, so they are matched, not parsed. A test holds the pattern to the parser.
_IMPORT = re.compile(r"\nfrom (manglecore[\w.]*) import (\([^)]*|.*)")
# These store machine code or report on it, and put nothing into it.
_NOT_COMPILED = {f"manglecore._runtime.{name}" for name in ("kernel_cache", "progress")}


def function_digest(function: Callable[..., Any]) -> bytes | None:
    """Hash all the source that a function's machine code may depend on, or return None if it has no file.

    numba itself notices a change only in a kernel's own file, and would run stale code after a change to a callee.
    """
    return _file_digest(function.__code__.co_filename)


@functools.cache
def source_digest(module: str) -> bytes:
    """Hash a module and, in turn, the modules of this package that it imports at its top level."""
    if not module.startswith("manglecore.") or module in _NOT_COMPILED:
        return b""
    return _file_digest(os.path.join(_PACKAGE, *module.split(".")[1:]) + ".py") or b""


@functools.cache
def _file_digest(path: str) -> bytes | None:
    try:
        with open(path, "rb") as file:
            source = file.read()
    except OSError:
        return None
    return hashlib.sha256(source + b"".join(map(source_digest, imported_names(source.decode())))).digest()


def imported_names(source: str) -> list[str]:
    """Return the modules that a source imports from, and each name that it imports, which may be a module too."""
    found = []
    for parent, names in _IMPORT.findall("\n" + source):
        found += [parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
    return found


def _homes() -> list[Path]:
    """Return the places for compiled kernels, the best first."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folders = os.environ.get("NUMBA_CACHE_DIR"), _PACKAGE / "__pycache__", user_cache
    return [Path(folder, _FOLDER) for folder in folders if folder]


@functools.cache
def cache_root() -> Path:
    """Return the folder that new kernels are written to: the first home that can be written."""
    for root in _homes():
        try:
            root.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(root, os.W_OK):
            return root
    return _temporary_root()


def _temporary_root() -> Path:
    """Return a temporary folder that later processes find again. It holds code, so it must be this user's alone."""
    if hasattr(os, "getuid"):
        root = Path(tempfile.gettempdir(), f"{_FOLDER}-{os.getuid()}")
        root.mkdir(mode=0o700, exist_ok=True)
        status = root.lstat()
        if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return root
    return Path(tempfile.mkdtemp(prefix=f"{_FOLDER}-"))


@functools.cache
def cache_roots() -> list[Path]:
    """Return the folders that kernels are read from: `cache_root`, then the read-only homes, as in a container."""
    return [cache_root(), *(root for root in _homes() if os.path.isdir(root) and not os.access(root, os.W_OK))]
