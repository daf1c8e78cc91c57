"""Small FITS images, and astropy's word on where their pixels are."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS


def wcs_header(code="TAN", size=(60, 40), pixel=1e-3, centre=(150.0, 2.0), axes=("RA--", "DEC-"), **cards):
    """Return the cards of an image of a width and height, whose reference point is its middle."""
    header = fits.Header()
    for axis, (name, value, side, sign) in enumerate(zip(axes, centre, size, (-1, 1), strict=True), 1):
        own = {"CTYPE": f"{name}-{code}", "CRVAL": value, "CRPIX": (side + 1) / 2, "CDELT": sign * pixel}
        header.update({f"{key}{axis}": card for key, card in own.items()})
    header.update(cards)
    return header


def write_image(path, data, header=None, *, compressed=False):
    header = wcs_header(size=data.shape[:-3:-1]) if header is None else header
    (fits.CompImageHDU if compressed else fits.PrimaryHDU)(data, header).writeto(path, overwrite=True)
    return path


def on_sky(header, x, y):
    """Return the longitudes and latitudes of positions in FITS pixels, which count from 1."""
    wcs = WCS(header)
    world = wcs.all_pix2world(x, y, 1)
    return world[wcs.wcs.lng], world[wcs.wcs.lat]


def centres(header, data):
    rows, columns = np.indices(data.shape)
    return on_sky(header, columns + 1.0, rows + 1.0)
