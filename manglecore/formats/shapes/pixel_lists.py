"""One shape of HEALPix pixels: those that hold the positions in a table, or those that it lists by number."""

from collections.abc import Iterator

import numpy as np

from manglecore._runtime.arrays import Ints
from manglecore.errors import InputError, MangleError
from manglecore.formats.batch import Batch
from manglecore.formats.shapes.drawers import Chosen, Drawer
from manglecore.formats.tables.base import Rows
from manglecore.geometry.shapes import directions

_OF_ROWS = ("pixel", "order", "nside")  # the keys that may differ from row to row


class PixelLists(Drawer):
    def batches(self, chosen: Iterator[Chosen]) -> Iterator[Batch]:
        from manglecore.formats.healpix.outlines import region_polygons
        from manglecore.formats.healpix.pixels import MAX_ORDER, HealpixMap
        from manglecore.formats.healpix.ranges import Ranges

        for key, formula in (*self.formulas.items(), *(("", formula) for formula in self.columns.values())):
            if formula.columns and key not in _OF_ROWS:
                raise formula.error("with shape `pixels` all the rows make one shape, so this cannot depend on a row")
        found = [np.empty((2, 0), np.int64)]  # the starts and stops of runs, in the finest pixels that there are
        for part in chosen:
            if len(part.numbers):
                orders, pixels = self._listed(part.rows) if "pixel" in self.table else self._occupied(part.rows)
                found.append(np.array([pixels, pixels + 1]) << 2 * (MAX_ORDER - orders))
            if sum(runs.size for runs in found[1:]) > found[0].size:  # so that each run is sorted only a few times
                found = [np.array(Ranges.union(found))]
        starts, stops = Ranges.union(found)
        if len(starts):
            try:
                polygons = region_polygons(HealpixMap(2**MAX_ORDER, starts, stops, np.ones(len(starts))))
            except MangleError as error:
                raise InputError(self.file_warnings.name, None, str(error)) from None
            no_row = np.zeros(1, np.int64)
            yield self.labelled(polygons.replace(ids=0), self.labels(Rows({}, no_row), no_row))

    def _occupied(self, rows: Rows) -> tuple[Ints, Ints]:
        from ducc0.healpix import Healpix_Base

        grid = Healpix_Base(self.table["nside"], "NEST")
        return np.array(grid.order()), np.unique(grid.vec2pix(directions(*self.positions(rows), 360.0)))

    def _listed(self, rows: Rows) -> tuple[Ints, Ints]:
        from manglecore.formats.healpix.pixels import MAX_ORDER

        values, key = self.values, "order" if "order" in self.table else "nside"
        given, pixels = (values.integers(self.formulas[name], rows) for name in (key, "pixel"))
        allowed = np.arange(MAX_ORDER + 1) if key == "order" else 1 << np.arange(MAX_ORDER + 1)
        what = f"from 0 to {MAX_ORDER}" if key == "order" else f"a power of 2, up to 2^{MAX_ORDER}"
        values.require(self.formulas[key], rows, given, np.isin(given, allowed), what)
        orders = np.searchsorted(allowed, given)
        is_on_sky = (pixels >= 0) & (pixels < 12 << 2 * orders)
        values.require(self.formulas["pixel"], rows, pixels, is_on_sky, "a NESTED pixel, from 0 to 12 nside^2 - 1")
        return orders, pixels
