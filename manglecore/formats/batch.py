"""What a reader yields: some of a file's shapes, so that a large file is never held whole."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from numpy.typing import NDArray

from manglecore.formats.header import Header
from manglecore.geometry.polygons import Polygons


class Batch(NamedTuple):
    """Whole shapes, in the file's order. A file gives at least one batch, which may be empty."""

    polygons: Polygons
    header: Header
    columns: Mapping[str, NDArray[Any]] = MappingProxyType({})  # for each formula asked for, a value for each polygon
