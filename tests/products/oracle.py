"""Areas within a HEALPix pixel, by slicing it along parallels. Only healpy's outline of the pixel is relied on."""

import healpy
import numpy as np

from tests.support.skies import direction

SLICES = 10_000  # the error is near SLICES ** -1.5 of a pixel, but 1 / SLICES for an edge along a parallel


def stretches(nside, pixel, caps):
    """Cut a nested pixel's slices at every cap's circle. Return a point in each stretch, and its share of the pixel."""
    x, y, z = healpy.boundaries(nside, pixel, step=1000, nest=True)
    centre = np.radians(healpy.pix2ang(nside, pixel, nest=True, lonlat=True)[0])
    east = (np.arctan2(y, x) - centre + np.pi) % (2 * np.pi) - np.pi
    for tip, beside in (0, 1), (2000, 1999):  # a pole has no azimuth of its own
        east[tip] = east[beside] if abs(z[tip]) == 1 else east[tip]
    heights = z[2000] + (np.arange(SLICES) + 0.5) / SLICES * (z[0] - z[2000])
    right = np.append(east[2000:], east[0])
    right[[0, -1]] = np.where(np.abs(z[[2000, 0]]) == 1, right[[1, -2]], right[[0, -1]])
    low, high = np.interp(heights, z[2000::-1], east[2000::-1]), np.interp(heights, np.append(z[2000:], z[0]), right)

    rim = caps[:, :3] @ np.array([x, y, z]) - 1 + np.abs(caps[:, 3:])
    inside = healpy.vec2pix(nside, *caps[:, :3].T, nest=True) == pixel
    caps = caps[(inside | (rim.min(axis=1) * rim.max(axis=1) <= 0)) & (np.hypot(caps[:, 0], caps[:, 1]) > 0)]
    radii, heights = np.sqrt(1 - heights**2)[:, None], heights[:, None]
    cosines = (1 - np.abs(caps[:, 3]) - heights * caps[:, 2]) / (radii * np.hypot(caps[:, 0], caps[:, 1]))
    half, middle = np.arccos(cosines.clip(-1, 1)), np.arctan2(caps[:, 1], caps[:, 0]) - centre
    cuts = (np.hstack([middle - half, middle + half]) + np.pi) % (2 * np.pi) - np.pi
    cuts = np.sort(np.column_stack([low, cuts.clip(low[:, None], high[:, None]), high]), axis=1)
    lengths = np.diff(cuts, axis=1)
    kept = lengths > 0
    azimuths, elevations = centre + cuts[:, :-1] + lengths / 2, np.broadcast_to(np.arcsin(heights), lengths.shape)
    return direction(np.degrees(azimuths[kept]), np.degrees(elevations[kept])), lengths[kept] / lengths.sum()
