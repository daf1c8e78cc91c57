"""Exact angular masks for galaxy surveys.

The names in `__all__` are the public ones. They load on first use, so that importing the package is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from manglecore._runtime.version import __version__ as __version__
from manglecore.errors import MangleError, MangleWarning
from manglecore.pipeline.packaged import WORKFLOW as _WORKFLOW

if TYPE_CHECKING:
    from manglecore.constructors import boxes, circles, ellipses, outline, read, rectangles
    from manglecore.mask import Mask
    from manglecore.operations import balkanize, snap, unify, weigh
    from manglecore.queries.columns import Columns
    from manglecore.stages.in_memory import build

SNAKEFILE = str(_WORKFLOW / "Snakefile")  # for the `snakefile` of Snakemake's `module`

__all__ = [
    "SNAKEFILE",
    "Columns",
    "MangleError",
    "MangleWarning",
    "Mask",
    "balkanize",
    "boxes",
    "build",
    "circles",
    "ellipses",
    "outline",
    "read",
    "rectangles",
    "snap",
    "unify",
    "weigh",
]

_HOMES = {
    "Columns": "queries.columns",
    "Mask": "mask",
    "build": "stages.in_memory",
    **dict.fromkeys(["balkanize", "snap", "unify", "weigh"], "operations"),
    **dict.fromkeys(["boxes", "circles", "ellipses", "outline", "read", "rectangles"], "constructors"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'manglecore' has no attribute {name!r}")
    return getattr(import_module(f"manglecore.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
