"""astropy's `regions` as a judge of which points a region holds."""

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs.utils import celestial_frame_to_wcs

from tests.support.reading import cover, points_at


def example_regions(frame):
    import regions

    centre, arcmin, angle = SkyCoord(150, 60, unit="deg", frame=frame), u.arcmin, 35 * u.deg
    corners = SkyCoord([149.8, 150.2, 150.01, 149.9], [59.9, 59.95, 60.0, 60.1], unit="deg", frame=frame)
    return [
        regions.CircleSkyRegion(centre, 5 * arcmin),
        regions.CircleAnnulusSkyRegion(centre, 3 * arcmin, 5 * arcmin),
        regions.EllipseSkyRegion(centre, 12 * arcmin, 4 * arcmin, angle),
        regions.RectangleSkyRegion(centre, 12 * arcmin, 4 * arcmin, angle),
        regions.PolygonSkyRegion(corners),
        regions.EllipseAnnulusSkyRegion(centre, 8 * arcmin, 12 * arcmin, 2 * arcmin, 6 * arcmin, angle),
        regions.RectangleAnnulusSkyRegion(centre, 8 * arcmin, 12 * arcmin, 2 * arcmin, 6 * arcmin, angle),
    ]


def assert_covers_as(polygons, frame, included, excluded):
    """Compare at points about (150, 60), but for the few that an ellipse's stated accuracy leaves open."""
    ra, dec = np.random.default_rng(0).uniform([149.75, 59.87], [150.25, 60.13], (4000, 2)).T
    places = SkyCoord(ra, dec, unit="deg", frame=frame)
    wcs = celestial_frame_to_wcs(places.frame)
    wcs.wcs.crval, wcs.wcs.cdelt = [150, 60], [-1e-4, 1e-4]

    def held(listed):
        shapes = [region.copy(meta=type(region.meta)()) for region in listed]
        return np.any([shape.contains(places, wcs) for shape in shapes] or [False], axis=0)

    expected = held(included) & ~held(excluded)
    allowed = 4 if any("Ellipse" in type(region).__name__ for region in included) else 0
    assert expected.sum() > 50 and np.sum(cover(polygons, points_at(ra, dec)) != expected) <= allowed
