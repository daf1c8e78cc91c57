"""Choose an image in a FITS file, and place its pixels on the sky with astropy's WCS."""

import math
import re
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from manglecore._runtime.arrays import Floats
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError, MangleError
from manglecore.formats.images.header_checks import stated_frame, warn_of_ignored_cards
from manglecore.formats.io.fits_headers import FOOTPRINT_ADVICE, REFERENCE_CARDS, is_header_as_text
from manglecore.formats.io.fits_read import chosen_unit, fits_units
from manglecore.formats.io.hdus import refuse_hdu
from manglecore.formats.io.sources import opened
from manglecore.formats.options import Hdu
from manglecore.formats.text.lines import FileWarnings
from manglecore.geometry.shapes import directions

_MOST_LISTED = 20
_IRAF_PROJECTIONS = ("TNX", "ZPX")  # whose distortions astropy does not follow


def is_image(unit: Any) -> bool:
    return unit.is_image and len(unit.shape) >= 2 and 0 not in unit.shape


def chosen_image(units: Sequence[Any], hdu: Hdu | None) -> Any:
    """Return the image that `hdu` names, or else the only one."""
    images = [unit for unit in (units if hdu is None else [chosen_unit(units, hdu)]) if is_image(unit)]
    if len(images) == 1:
        return images[0]
    listed = [f"{number} {unit.name}".strip() for number, unit in enumerate(units) if is_image(unit)]
    if not listed:
        has_wcs = any(_has_wcs(unit.header) for unit in units)
        raise MangleError("holds no image of two dimensions" + f"; {FOOTPRINT_ADVICE}" * has_wcs)
    choices = ", ".join(listed[:_MOST_LISTED]) + ", ..." * (len(listed) > _MOST_LISTED)
    cause = f"holds {len(images)} images" if images else f"has no image in `hdu` {hdu}"
    raise MangleError(f"{cause}; choose one with `hdu`: {choices}")


class ImageWcs:
    """Where an image lies on the sky. In its positions, as in FITS and DS9, the first pixel is centred on (1, 1)."""

    def __init__(self, header: Any, units: Sequence[Any], file_warnings: FileWarnings) -> None:
        """The file's other `units` may hold tables of distortions."""
        from astropy.wcs import WCS

        self.header = header
        if (code := str(header.get("CTYPE1"))[5:8]) in _IRAF_PROJECTIONS:
            raise MangleError(f"the projection {code} cannot be read; resample the image, or convert its WCS to TPV")
        try:
            with warnings.catch_warnings(action="ignore", category=AstropyWarning):
                self._wcs = WCS(header, fits.HDUList(list(units)), naxis=2)
                self._wcs.wcs.set()
                if _has_tpv(header) and (self._wcs.wcs.get_cdelt() != 1.0).any():
                    self._wcs = WCS(_with_cd(header, self._wcs.pixel_scale_matrix), fits.HDUList(list(units)), naxis=2)
        except (ValueError, MemoryError, KeyError, RuntimeError) as error:  # what wcslib's refusals become
            cause = " ".join(line for line in str(error).splitlines() if not line.startswith("ERROR"))
            raise MangleError(f"astropy cannot use the image's WCS: {cause}") from None
        if not self._wcs.has_celestial:
            raise MangleError(
                "the image has no celestial WCS, so its pixels have no place on the sky; "
                "its header needs CTYPE1 and CTYPE2 such as RA---TAN and DEC--TAN, with CRVAL, CRPIX and CD"
            )
        if not any(keyword.startswith(("CD", "PC0", "PC1", "AMDX")) for keyword in header):
            raise MangleError("the image's WCS has no scale; its header needs CD1_1 to CD2_2, or CDELT1 and CDELT2")
        self._axes, warn = self._wcs.wcs, partial(file_warnings.add, 0)
        self.frame = stated_frame(header, self._axes.ctype[0][:4], warn)
        warn_of_ignored_cards(header, warn)

    def directions(self, pixels: Floats) -> Floats:
        """Return the unit vectors, in `frame`, of positions of shape (..., 2). NaN is off the sky."""
        world = self._wcs.all_pix2world(pixels.reshape(-1, 2), 1)
        is_off = np.isnan(world).any(axis=1)
        world[is_off] = 0.0
        points = directions(world[:, self._axes.lng], world[:, self._axes.lat], 360.0)
        points[is_off] = np.nan
        return points.reshape(*pixels.shape[:-1], 3)

    @property
    def pixel_size(self) -> float:
        """The side, in degrees, of a square as large as a pixel at the reference point."""
        return math.sqrt(abs(np.linalg.det(self._wcs.pixel_scale_matrix)))


def _has_tpv(header: Any) -> bool:
    code = str(header.get("CTYPE1"))[5:]
    return code == "TPV" or (code == "TAN" and any(re.fullmatch(r"PV[12]_(?:[5-9]|\d\d)", key) for key in header))


def _with_cd(header: Any, matrix: Floats) -> Any:
    """Return a header whose scale is all in CD. wcslib would apply TPV before CDELT, but the convention says after."""
    cards = [card for card in header.cards if not re.match(r"CD\d|PC\d|CDELT[12]$|CROTA", card.keyword)]
    return fits.Header([*cards, *((f"CD{i + 1}_{j + 1}", matrix[i, j]) for i, j in np.ndindex(2, 2))])


def read_wcs(path: PathLike, hdu: Hdu | None) -> ImageWcs:
    """Read the WCS that `hdu` chooses in a FITS file, or the one that its images share. It may be a header as text."""
    file_warnings = FileWarnings(str(path))
    wcs = _wcs_of_file(path, hdu, file_warnings)
    file_warnings.warn()
    return wcs


def _wcs_of_file(path: PathLike, hdu: Hdu | None, file_warnings: FileWarnings) -> ImageWcs:
    with opened(path) as source:
        if is_header_as_text(source.head):
            refuse_hdu(path, hdu)
            try:
                text = source.head.decode("latin-1").replace("\r", "")
                return ImageWcs(fits.Header.fromstring(text, sep="\n"), [], file_warnings)
            except MangleError as error:
                raise InputError(path, None, str(error)) from None
        with fits_units(source) as units:
            placed = [unit for unit in units if unit.is_image and _has_wcs(unit.header)] if hdu is None else []
            places = {tuple(unit.header.get(keyword) for keyword in REFERENCE_CARDS) for unit in placed}
            return ImageWcs((placed[0] if len(places) == 1 else chosen_image(units, hdu)).header, units, file_warnings)


def _has_wcs(header: Any) -> bool:
    return "CTYPE1" in header or "AMDX1" in header  # the second is a plate solution of the Digitized Sky Survey
