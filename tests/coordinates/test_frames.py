import numpy as np
import pytest
from astropy import coordinates
from astropy.coordinates import SkyCoord

from manglecore.coordinates.frames import FRAMES, frame_change, positions, rotation, to_frame
from manglecore.errors import MangleError
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.transform import boost, transformed, transformed_points
from tests.support.pointwise import circle, direction, inside, polygons_of, sky_points, to_degrees

ASTROPY = {name: name for name in ("icrs", "fk5", "fk4", "galactic")} | {"ecliptic": "barycentricmeanecliptic"}


@pytest.mark.parametrize("source", ASTROPY)
@pytest.mark.parametrize("target", FRAMES)
def test_polygons_move_with_the_points_that_astropy_moves(source, target):
    """Points 2e-10 rad to either side of each circle stay there. FK4's E-terms would move them by 1e-6 rad."""
    for radius in (1e-5, 1.0, 90.0, -30.0, 179.0):
        angles = np.tile(np.arange(0, 360, 30), 2)
        offsets = abs(radius) + np.degrees(2e-10) * np.repeat([-1, 1], 12)
        near = SkyCoord(123.0, -41.0, unit="deg", frame=ASTROPY[source]).directional_offset_by(
            coordinates.Angle(angles, "deg"), coordinates.Angle(offsets, "deg")
        )
        moved = to_frame(polygons_of([circle(123.0, -41.0, radius)]), source, target)
        assert inside(moved, direction(*positions(near, target)))[0].tolist() == [radius > 0] * 12 + [radius < 0] * 12


@pytest.mark.parametrize("target", FRAMES)
def test_a_change_of_frame_can_be_undone(target):
    np.testing.assert_allclose(frame_change("fk4", target) @ frame_change(target, "fk4"), np.eye(4), atol=1e-14)
    assert np.linalg.det(rotation("galactic", target)) == pytest.approx(1.0, abs=1e-14)


def test_sdss_is_minus_eta_and_lambda():
    ra, dec = np.radians(to_degrees(sky_points(100, 1)))
    eta = np.degrees(np.arctan2(np.sin(dec), np.sin(ra - np.radians(95)) * np.cos(dec))) - 32.5
    lam = np.degrees(-np.arcsin(np.cos(ra - np.radians(95)) * np.cos(dec)))
    found = direction(*positions(SkyCoord(ra, dec, unit="rad"), "sdss"))
    np.testing.assert_allclose(found, direction(-eta, lam), atol=1e-14)


def test_positions_take_the_equinox_of_the_frame_and_keep_their_shape():
    place = SkyCoord([[10.0, 20.0]], [[30.0, 40.0]], unit="deg", frame="fk5")
    ra, dec = positions(place.transform_to(coordinates.FK5(equinox="J1975")), "fk5")
    np.testing.assert_allclose([ra, dec], [[[10, 20]], [[30, 40]]], atol=1e-10)


def test_a_strong_boost_keeps_points_in_their_polygons_and_tiles_together():
    matrix, points = boost(np.array([0.3, -0.4, 0.2])), sky_points(5000, 2)
    a, b = circle(10, 20, 70), circle(40, 0, 120)
    rest = (*(-np.array(a[:3])), 2 - a[3])
    tiles = polygons_of([a, b], [a, (*b[:3], -b[3])], [rest], [(0, 0, 1, 0)], [(0, 0, 1, 2)])
    moved = transformed(tiles, matrix)
    assert np.array_equal(inside(moved, transformed_points(points, matrix)), inside(tiles, points))
    assert areas(moved)[:4].sum() == pytest.approx(4 * np.pi, abs=1e-14)
    assert moved.caps[0].tolist() == moved.caps[2].tolist()


def test_an_unknown_frame_is_named():
    with pytest.raises(MangleError, match=r"'j2000'.*icrs"):
        to_frame(polygons_of([]), "j2000", "icrs")
