import numpy as np
import pytest

from manglecore.errors import MangleError
from manglecore.formats.header import Header
from manglecore.formats.mangle.pixel_schemes import MAX_RESOLUTION, children, first_pixels, pixel_polygons
from manglecore.formats.mangle.pixels import pixelized
from manglecore.formats.writer import write
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.shapes import rectangles
from tests.support.pointwise import circle, direction, inside, polygons_of, sky_points, summed_weights, to_degrees


def pixel_at(points, r, scheme):
    """mangle's numbering, by its formulas."""
    az, el = np.radians(to_degrees(points))
    if scheme == "s":
        row = np.maximum(np.ceil(2**r * (1 - np.sin(el)) / 2) - 1, 0)
        return ((4**r - 1) // 3 + 2**r * row + np.floor(2**r * az / (2 * np.pi))).astype(int)
    sin_lambda = -np.cos(az - np.radians(95)) * np.cos(el)
    eta = np.degrees(np.arctan2(np.sin(el), np.sin(az - np.radians(95)) * np.cos(el))) - 32.5
    k = 2 ** max(r - 2, 0)
    i, j = (36 * k * ((eta - 1.25) % 360) / 360).astype(int), (13 * k * (1 - sin_lambda) / 2).astype(int)
    if r == 1:
        return np.where(j < 12, 1 + 18 * (j // 2) + i // 2, 109 + i // 4)
    return 118 + 156 * (4 ** (r - 2) - 1) + 36 * k * j + i


def assorted():
    shapes = [[circle(0, 90, 20)], [circle(359, -3, 12), circle(1, 0, -4)], [circle(275, 0, 9)], [circle(9, 9, -140)]]
    return polygons_of(*shapes, [circle(77, 7, 1e-4)], [(0, 0, 1, 0)]).replace(weights=2.0 ** np.arange(6))


def test_the_formulas_give_mangles_check_values():
    point = direction([200.0], [-30.5])
    found = [pixel_at(point, r, scheme)[0] for scheme in "sd" for r in (1, 2, 3, 6)]
    assert found == [4, 19, 73, 4472, 51, 327, 1364, 86449]


@pytest.mark.parametrize("scheme", "sd")
def test_pixels_hold_their_points_and_nest_at_every_resolution(scheme):
    points, parents = sky_points(300, 1), np.zeros(300, int)
    for r in range(1, MAX_RESOLUTION[scheme] + 1):
        numbers = pixel_at(points, r, scheme)
        pixels = pixel_polygons(numbers, scheme)
        assert inside(pixels, points).diagonal().all()
        np.testing.assert_allclose(areas(pixels), 4 * np.pi / np.diff(first_pixels(scheme))[r], rtol=1e-10)
        assert (children(parents, r - 1, scheme) == numbers[:, None]).any(axis=1).all()
        parents = numbers
    assert first_pixels(scheme)[-1] < 2**31


@pytest.mark.parametrize(("resolution", "scheme"), [(1, "s"), (5, "s"), (1, "d"), (3, "d")])
def test_pieces_tile_their_polygons_and_lie_in_their_pixels(resolution, scheme):
    mask, points = assorted(), sky_points(4000, 2)
    pieces = pixelized(mask, resolution, scheme)
    np.testing.assert_allclose(np.bincount(pieces.ids, areas(pieces), 6), areas(mask), rtol=1e-12)
    assert np.array_equal(summed_weights(pieces, points), summed_weights(mask, points))
    rows, columns = np.nonzero(inside(pieces, points))
    assert np.array_equal(pieces.pixels[rows], pixel_at(points, resolution, scheme)[columns])
    assert (np.diff(pieces.pixels) >= 0).all()


def test_only_crowded_pixels_are_divided():
    cluster = [[circle(ra, dec, 0.01)] for ra, dec in zip(*to_degrees(sky_points(200, 3, (40, 20), 5)), strict=True)]
    pieces = pixelized(polygons_of(*cluster, [circle(200, -40, 1)]), 10, "s", most=5)
    assert np.unique(pieces.pixels, return_counts=True)[1].max() <= 5
    assert pieces.pixels[pieces.ids == 200].tolist() == [4]


def test_an_edge_on_a_pixel_border_leaves_no_sliver():
    box = rectangles(*np.radians([[45.0], [135.0], [-30.0], [30.0]]))
    assert len(pixelized(box, 3, "s")) == 8


def test_pymangle_finds_points_through_the_pixels(tmp_path):
    pymangle = pytest.importorskip("pymangle")
    mask, points = assorted(), sky_points(20_000, 4)
    write(tmp_path / "a.ply", pixelized(mask, 4, "s"), Header((4, "s"), True, True, "icrs"))
    found = pymangle.Mangle(str(tmp_path / "a.ply")).weight(*to_degrees(points))
    assert np.array_equal(found, summed_weights(mask, points))


@pytest.mark.parametrize(("resolution", "message"), [(16, "from 0 to 15"), (15, "choose a lower resolution")])
def test_a_resolution_too_fine_is_refused(resolution, message):
    with pytest.raises(MangleError, match=message):
        pixelized(polygons_of([]), resolution, "s")
