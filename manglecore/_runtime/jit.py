"""How kernels are compiled and cached. Never with fastmath, which would void the error bounds."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from numba.core import caching, event
from numba.core.runtime import rtsys

from manglecore._runtime.kernel_cache import cache_root
from manglecore._runtime.progress import announce_compiling

Function = TypeVar("Function", bound=Callable[..., Any])

_CONFIG: Any = numba.config  # its settings are made at run time
_PACKAGE = Path(__file__).parents[1]
# Every process reads these, so they are matched, not parsed. A test holds the pattern to the parser.
_IMPORT = re.compile(r"^from (manglecore[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


class _Notice(event.Listener):
    """Hears of each compilation, which happens only when the cache has no answer."""

    def on_start(self, compilation: event.Event) -> None:
        if compilation.data["dispatcher"].py_func.__module__.startswith("manglecore."):
            announce_compiling()

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


class _Locator(caching.UserProvidedCacheLocator):
    """Finds a kernel by the hash in its folder's name alone, so a copied or reinstalled package keeps its kernels."""

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        return ""

    def get_source_stamp(self) -> int:
        return 0


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]  # noqa: RUF012


class _Cache(caching.FunctionCache):
    """Loads machine code without first importing the whole compiler, which would add 0.4 s to every process."""

    _impl_class = _CacheImpl

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It may allocate, and it releases the GIL."""
    return _compile(function)


def inner(function: Function) -> Function:
    """Compile a function that only kernels call. It cannot allocate or return an array.

    In exchange it does no reference counting, which would cost more than the geometry.
    """
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(**options)(function)
    # numba reads its cache folder as the cache is made, so other packages keep theirs.
    usual, _CONFIG.CACHE_DIR = _CONFIG.CACHE_DIR, str(_cache_folder(function.__module__))
    try:
        dispatcher._cache = _Cache(function)
    finally:
        _CONFIG.CACHE_DIR = usual
    # numba would compile a fresh copy for every distinct constant that a caller passes.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: resolve([numba.types.unliteral(a) for a in args], kws)
    return cast(Function, dispatcher)


@functools.cache
def _cache_folder(module: str) -> Path:
    """Name a module's cache by all that its machine code depends on.

    numba notices a change only in a kernel's own file, and would run stale code after a change to a callee.
    """
    digest = hashlib.sha256(f"{numba.__version__} {_CONFIG.BOUNDSCHECK} {_CONFIG.CPU_NAME}".encode())
    digest.update(llvmlite.binding.get_host_cpu_name().encode())
    digest.update(source_digest(module))
    return cache_root() / f"{module.removeprefix('manglecore.')}-{digest.hexdigest()[:16]}"


@functools.cache
def source_digest(module: str) -> bytes:
    """Hash a module and, in turn, the modules of this package that it imports at its top level."""
    path = _PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py")
    if not module.startswith("manglecore.") or not path.is_file():
        return b""
    source = path.read_bytes()
    return hashlib.sha256(source + b"".join(map(source_digest, _imports(source.decode())))).digest()


def _imports(source: str) -> list[str]:
    """Return the modules that a source imports from, and each name that it imports, which may be a module too."""
    found = []
    for parent, names in _IMPORT.findall(source):
        found += [parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
    return found
