"""What a reader yields: some of a file's shapes, so that a large file is never held whole."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from numpy.typing import NDArray

from manglecore.formats.header import Header
from manglecore.geometry.polygons import Polygons

_NEARLY_WHOLE_SKY = 0.99


class PixelCounts(NamedTuple):
    """How much of a HEALPix map, a MOC or an image became polygons, in its finest pixels."""

    kept: int
    with_value: int
    on_sky: int
    is_partial: bool = False  # only the pixels near the mask were drawn, and the counts may be of those alone

    @property
    def keeps_all(self) -> bool:
        """Whether it keeps the whole sky, but for a few blanks: a threshold is missing, or too loose."""
        return self.kept == self.with_value >= _NEARLY_WHOLE_SKY * self.on_sky

    @property
    def keeps_none(self) -> bool:
        return self.kept == 0


class Batch(NamedTuple):
    """Whole shapes, in the file's order. A file gives at least one batch, which may be empty."""

    polygons: Polygons
    header: Header  # the same in every batch of a file
    columns: Mapping[str, NDArray[Any]] = MappingProxyType({})  # for each formula asked for, a value for each polygon
    pixel_counts: PixelCounts | None = None  # for the whole of a map
    origin: Callable[[int], tuple[str, int]] | None = None  # the file and extension of a row of images' headers
