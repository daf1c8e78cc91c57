"""All that this package asks of numba's dispatchers.

numba's public interface is enough for right results. Its private names are used for speed alone, each behind a check:

| private name                 | what it buys                                    | without it                         |
|------------------------------|-------------------------------------------------|------------------------------------|
| `_nrt`, `no_..._wrapper`     | no reference counts, no unused wrappers         | slower kernels, longer compiling   |
| `get_call_template`          | one copy of a function for all constants        | longer compiling                   |
| `_cache`, `_reduce`, ...     | `machine_code.Cache`, which is quick to load    | numba's own cache, in our folder   |
| the event `numba:compile`    | a word to the user while compiling              | silence                            |
"""

import contextlib
import hashlib
import sys
import threading
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.extending import typeof_impl

from manglecore._runtime.cache_failures import report_failure
from manglecore._runtime.jit import Compiled
from manglecore._runtime.kernel_cache import cache_root
from manglecore._runtime.progress import announce_compiling

_CONFIG: Any = numba.config  # its settings are made at run time
_SETTINGS_IN_CODE = ("BOUNDSCHECK", "CPU_NAME", "CPU_FEATURES", "OPT", "DEBUGINFO_DEFAULT")
_OPTIONS = {"nogil": True, "error_model": "numpy"}  # a division by zero gives inf or NaN, as in numpy
_CONFIG_LOCK = threading.Lock()


def dispatcher_for_python(compiled: Compiled) -> Any:
    """Return a numba dispatcher that Python can call."""
    return _dispatcher(compiled, {"no_cfunc_wrapper": True}, is_linked=False)


def dispatcher_for_kernels(compiled: Compiled) -> Any:
    """Return a numba dispatcher whose code is linked into the kernels that call it."""
    options = {"no_cfunc_wrapper": True, "no_cpython_wrapper": True, "_nrt": compiled.allocates}
    dispatcher = _dispatcher(compiled, options, is_linked=True)
    # numba would compile a fresh copy for every distinct constant that a caller passes.
    with contextlib.suppress(AttributeError):
        resolve, plain = dispatcher.get_call_template, numba.types.unliteral
        dispatcher.get_call_template = lambda args, *rest, **named: resolve([plain(a) for a in args], *rest, **named)
    return dispatcher


@typeof_impl.register(Compiled)
def _type_in_kernels(compiled: Compiled, context: Any) -> Any:
    return numba.typeof(compiled.for_kernels)


def _dispatcher(compiled: Compiled, shortcuts: dict[str, bool], *, is_linked: bool) -> Any:
    options = _OPTIONS | {name: value for name, value in shortcuts.items() if _is_option(name)}
    dispatcher = numba.njit(**options)(compiled.function)  # type: ignore[call-overload]
    if compiled.digest is None or _CONFIG.DISABLE_JIT:
        return dispatcher
    folder = _folder_name(compiled.function.__module__, compiled.digest)
    label = "-".join(f"{name}={value}" for name, value in options.items())
    try:
        from manglecore._runtime.machine_code import attach_cache

        attach_cache(dispatcher, folder, label, is_linked=is_linked)
    except (ImportError, AttributeError, TypeError) as error:
        report_failure(f"starts more slowly with numba {numba.__version__}, whose own cache it must use", error)
        # numba's cache does not tell one set of options from another, so each has a folder.
        return _cached_by_numba(compiled, options, cache_root() / folder / label) or dispatcher
    return dispatcher


def _is_option(name: str) -> bool:
    """Say whether this numba knows an option. It would complain only when it came to compile."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, name)


def _folder_name(module: str, digest: bytes) -> str:
    """Name a module's cache by its source and by the compiler, and never by its path or its time."""
    compiler = numba.__version__, llvmlite.__version__, np.__version__, sys.implementation.cache_tag
    settings = [getattr(_CONFIG, name, None) for name in _SETTINGS_IN_CODE]
    key = hashlib.sha256(digest + repr((compiler, settings)).encode()).hexdigest()
    return f"{module.removeprefix('manglecore.')}-{key[:16]}"


def _cached_by_numba(compiled: Compiled, options: dict[str, Any], folder: Path) -> Any:
    """Return a dispatcher with numba's own cache in `folder`, or None: in any other folder the code could go stale."""
    with _CONFIG_LOCK, contextlib.suppress(AttributeError, RuntimeError, TypeError):
        # numba reads this setting as the dispatcher is made, so other packages keep their folder.
        usual, _CONFIG.CACHE_DIR = _CONFIG.CACHE_DIR, str(folder)
        try:
            dispatcher: Any = numba.njit(cache=True, **options)(compiled.function)
        finally:
            _CONFIG.CACHE_DIR = usual
        if Path(dispatcher.stats.cache_path).is_relative_to(folder):
            return dispatcher
    return None


def _announce_compilations() -> None:
    from numba.core import event

    class Notice(event.Listener):
        """Hears of each compilation, which happens only when the cache has no answer."""

        def on_start(self, compilation: Any) -> None:
            with contextlib.suppress(AttributeError, KeyError, TypeError):
                if compilation.data["dispatcher"].py_func.__module__.startswith("manglecore."):
                    announce_compiling()

        def on_end(self, compilation: Any) -> None:
            pass

    event.register("numba:compile", Notice())


with contextlib.suppress(ImportError, AttributeError, TypeError, ValueError):
    _announce_compilations()
