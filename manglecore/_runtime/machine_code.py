"""A cache of compiled functions that stands in for numba's, through numba's private names.

It differs from numba's in four ways. It reads from read-only folders. It keeps each signature in a file of its own,
with no index, so processes that compile side by side cannot mix up their entries. It loads code without first importing
the whole compiler. And of a function that only Python calls it keeps the machine code alone.

Whatever goes wrong in here, the function is compiled afresh, which is always right, and the user is told why.
"""

import contextlib
import hashlib
import os
import pickle
from collections.abc import Iterator
from typing import Any

import llvmlite.binding
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from manglecore._runtime.cache_failures import report_failure
from manglecore._runtime.kernel_cache import cache_root, cache_roots

_FORMAT = 1  # raise this when the files' content changes its meaning
_CHECKSUM_BYTES = 32
# `_without_bitcode` rests on how numba loads code, which no check can show. It is known to hold up to this version.
_LAST_KNOWN_NUMBA = (0, 68)


def attach_cache(dispatcher: Any, folder: str, label: str, *, is_linked: bool) -> None:
    """Give a dispatcher its cache, or raise `AttributeError` if this numba has no place for it."""
    needed = {NullCache: ("load_overload", "save_overload"), CompileResult: ("_reduce", "_rebuild")}
    has_names = all(hasattr(owner, name) for owner, names in needed.items() for name in names)
    if not (has_names and isinstance(dispatcher._cache, NullCache)):
        raise AttributeError("numba's cache has changed")
    dispatcher._cache = Cache(dispatcher.py_func, folder, label, is_linked=is_linked)


class Cache(NullCache):
    """The compiled copies of one function, under one set of options, which `label` names."""

    def __init__(self, function: Any, folder: str, label: str, *, is_linked: bool) -> None:
        self.function, self.folder, self.label, self.is_linked = function, folder, label, is_linked

    def load_overload(self, *arguments: Any, **named: Any) -> Any:
        with _reporting("load"):
            signature, context = arguments
            name = self._file_name(signature, context.codegen())
            for root in cache_roots():
                if content := _read_whole(os.path.join(root, self.folder, name)):
                    _start_runtime(context)
                    return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, *arguments: Any, **named: Any) -> None:
        with _reporting("store"):
            signature, result = arguments
            if result.library.has_dynamic_globals or result.lifted:
                return  # the code holds addresses that are good in this process only
            parts = result._reduce()
            if not self.is_linked and numba.version_info.short <= _LAST_KNOWN_NUMBA:
                parts = _without_bitcode(parts, result.fndesc.llvm_cpython_wrapper_name)
            name = self._file_name(signature, result.codegen)
            _write_whole(os.path.join(cache_root(), self.folder, name), dumps(parts))

    def _file_name(self, signature: Any, codegen: Any) -> str:
        """Name an entry by the function, the values that it closes over, its argument types and the processor."""
        closure = pickle.dumps([cell.cell_contents for cell in self.function.__closure__ or ()])
        place = self.function.__qualname__, self.function.__code__.co_firstlineno
        key = repr(
            (_FORMAT, place, closure, self.label, [_described(kind) for kind in signature], codegen.magic_tuple())
        )
        return f"{self.function.__name__.strip('<>')}-{hashlib.sha256(key.encode()).hexdigest()[:16]}"


@contextlib.contextmanager
def _reporting(action: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        report_failure(f"could not {action} compiled code in {cache_root()}, so each run compiles it", error)


def _described(kind: Any) -> Any:
    """Describe a numba type in full. Its own name leaves out a named tuple's module and the names of its fields."""
    if hasattr(kind, "types"):  # a tuple
        named = getattr(kind, "instance_class", None)
        items = [_described(item) for item in kind.types]
        return named and (named.__module__, named.__qualname__, named._fields), items
    return str(kind)


def _start_runtime(context: Any) -> None:
    """Make numba's allocator ready. `refresh` does that too, but imports the whole compiler, and scipy.linalg."""
    try:
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
    except (ImportError, AttributeError, TypeError):
        context.refresh()


def _without_bitcode(parts: tuple[Any, ...], entry_point: str) -> tuple[Any, ...]:
    """Drop the LLVM bitcode, which serves only for linking, and takes longer to load than the machine code.

    numba learns from the bitcode which symbols exist, so a stub that defines the entry point takes its place.
    """
    (name, kind, (object_code, _)), *rest = parts
    stub = llvmlite.binding.parse_assembly(f'define void @"{entry_point}"() {{ ret void }}').as_bitcode()
    return (name, kind, (object_code, stub)), *rest


def _read_whole(path: str) -> bytes | None:
    """Return a file's content, or None if it is missing or damaged. Damaged machine code would crash the process."""
    try:
        with open(path, "rb") as file:
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    return content if hashlib.sha256(content).digest() == checksum else None


def _write_whole(path: str, content: bytes) -> None:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    scratch = f"{path}.{os.urandom(8).hex()}"  # machines that share the folder may have equal process ids
    try:
        with open(scratch, "wb") as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(scratch, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(scratch)
