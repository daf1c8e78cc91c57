"""Read an image with a WCS as a map: the pixels of each value become one shape, with that value as its weight."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from manglecore.errors import MangleError
from manglecore.formats.batch import Batch
from manglecore.formats.header import Header
from manglecore.formats.images.drawing import rectangle_polygons
from manglecore.formats.images.pixels import VALUE_COLUMN, ImageChooser, chosen_rectangles
from manglecore.formats.images.wcs import ImageWcs, chosen_image
from manglecore.formats.io.fits_headers import FOOTPRINT_ADVICE
from manglecore.formats.options import ReadOptions
from manglecore.formats.text.lines import FileWarnings


def read_image(name: str, units: Sequence[Any], options: ReadOptions) -> Batch:
    """Read the image that `hdu` chooses in an open FITS file. Ids number the values, in rising order."""
    image, file_warnings = chosen_image(units, options.hdu), FileWarnings(name)
    *others, height, width = image.shape
    if (planes := int(np.prod(others))) > 1:
        raise MangleError(f"is a cube of {planes} planes; save one plane as an image, or {FOOTPRINT_ADVICE}")
    wcs, chooser = ImageWcs(image.header, units, file_warnings), ImageChooser(width, options, file_warnings)
    rectangles, counts = chosen_rectangles(image, chooser)
    polygons = rectangle_polygons(rectangles, wcs, np.array([width, height]), file_warnings)
    if counts.kept and not len(polygons):
        file_warnings.add(0, "all the pixels that are kept lie off the sky of its projection; check its WCS")
    levels = np.unique(polygons.weights, return_inverse=True)[1]
    polygons = polygons.replace(ids=levels).take(np.argsort(levels, kind="stable"))
    file_warnings.warn()
    values, continues = polygons.weights, np.diff(polygons.ids, prepend=-1) == 0
    polygons = polygons.replace(weights=chooser.weights_of(values), continues_shape=continues, pinned=True)
    cells = {}
    if chooser.keeps_values:
        is_whole = image.header["BITPIX"] > 0 and (values % 1 == 0).all()
        cells[VALUE_COLUMN] = values.astype(np.int64) if is_whole else values
    return Batch(wcs.frame.moved(polygons, wcs.frame.name), Header(frame=wcs.frame.name), cells, counts)
