"""What the sources of a layer have in common, worked out once for all of them."""

import functools
import threading
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from manglecore.config.load import Config
from manglecore.config.sources import Source, is_bounded
from manglecore.formats.options import NeededPixels
from manglecore.geometry.polygons import Polygons

if TYPE_CHECKING:
    from manglecore.formats.healpix.ranges import Ranges
    from manglecore.stages.reading.hole_index import HoleIndex


class SharedReading:
    """The holes of each layer's `minus`, and the pixels that are needed of its maps.

    Of a large map, only the pixels that cover the mask are read. `near` asks for more: it maps a layer to a function
    that returns further polygons to cover, or to None to read that layer's maps whole.
    """

    def __init__(self, config: Config, near: Mapping[int, Callable[[], Polygons] | None] | None = None) -> None:
        self._config, self._near, self._lock = config, near or {}, threading.Lock()
        self._holes: dict[int, list[HoleIndex]] = {}
        self._pixels: dict[tuple[int, str | None, int], list[Ranges] | None] = {}

    def holes(self, layer: int) -> list["HoleIndex"]:
        """Return an index for each item of a layer's `minus`."""
        from manglecore.stages.reading.holes import indexed_holes

        with self._lock:
            if layer not in self._holes:
                self._holes[layer] = indexed_holes(self._config, layer)
            return self._holes[layer]

    def needed_pixels(self, source: Source) -> NeededPixels | None:
        """Return the function that says which pixels to read if the source is a large map, or None for all."""
        is_whole = source.layer in self._near and self._near[source.layer] is None
        if not is_whole and is_bounded(self._config, source.layer, source.name):
            return functools.partial(self._pixels_of, source.layer)
        return None

    def _pixels_of(self, layer: int, frame: str | None, nside: int) -> "list[Ranges] | None":
        from manglecore.stages.reading.needed_pixels import needed_pixels

        if (layer, frame, nside) not in self._pixels:
            self._pixels[layer, frame, nside] = needed_pixels(self._config, layer, self._near.get(layer), frame, nside)
        return self._pixels[layer, frame, nside]
