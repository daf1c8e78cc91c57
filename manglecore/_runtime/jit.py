"""The two decorators that compile functions with numba. Never with fastmath, which would void the error bounds.

Decorating costs almost nothing. numba is asked for a function's machine code when the function is first used, so a
process pays only for the kernels that it runs. `dispatchers` does the asking, and `kernel_cache` says where the code is
kept.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from manglecore._runtime.kernel_cache import function_digest, source_digest

__all__ = ["Compiled", "inner", "kernel", "source_digest"]

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It may allocate, and it releases the GIL."""
    return cast(Function, Compiled(function, allocates=True))


def inner(function: Function) -> Function:
    """Compile a function that kernels call. It cannot allocate or return an array.

    In exchange it does no reference counting, which would cost more than the geometry. A test may call it from Python.
    """
    return cast(Function, Compiled(function, allocates=False))


class Compiled:
    """A function that is compiled, or loaded from the cache, on first use: one copy for Python and one for kernels."""

    def __init__(self, function: Callable[..., Any], *, allocates: bool) -> None:
        functools.update_wrapper(self, function)
        self.function, self.allocates = function, allocates
        # The source is hashed now: by the first call the file may have been edited, and would no longer match the code.
        self.digest = function_digest(function)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.for_python(*args, **kwargs)

    def __reduce__(self) -> str:
        return self.function.__qualname__

    @functools.cached_property
    def for_python(self) -> Any:
        from manglecore._runtime.dispatchers import dispatcher_for_python

        return vars(self).setdefault("for_python", dispatcher_for_python(self))  # of racing threads, the first wins

    @functools.cached_property
    def for_kernels(self) -> Any:
        from manglecore._runtime.dispatchers import dispatcher_for_kernels

        return vars(self).setdefault("for_kernels", dispatcher_for_kernels(self))
