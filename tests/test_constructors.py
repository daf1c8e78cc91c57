import pickle
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table

import manglecore as mc
from tests.support.pointwise import sky_points, to_degrees

CENTRES = [(0.0, 0.0), (359.9, -60.0), (30.0, 90.0)]


def around(centre, radius, count=3000):
    return SkyCoord(*to_degrees(sky_points(count, 1, centre, radius)), unit="deg")


def tangent_plane(centre, points, pa):
    """Coordinates along and across a position angle, by astropy's spherical trigonometry."""
    centre = SkyCoord(*centre, unit="deg")
    radius, angle = np.tan(centre.separation(points).rad), centre.position_angle(points).rad - np.radians(pa)
    return radius * np.cos(angle), radius * np.sin(angle)


@pytest.mark.parametrize("centre", CENTRES)
def test_shapes_hold_the_points_that_astropy_puts_in_them(centre):
    points = around(centre, 3)
    along, across = tangent_plane(centre, points, 25)
    one, two = np.tan(np.radians([1, 2]))
    assert np.array_equal(mc.circles(*centre, 2, frame="icrs").contains(points), np.hypot(along, across) < two)
    found = mc.boxes(*centre, 2, 4, 25, frame="icrs").contains(points)
    assert np.array_equal(found, (abs(along) < two) & (abs(across) < one))
    radii, found = np.hypot(along / two, across / one), mc.ellipses(*centre, 2, 1, 25, frame="icrs").contains(points)
    assert found[radii < 0.998].all()
    assert not found[radii > 1.002].any()


@pytest.mark.parametrize("centre", CENTRES)
@pytest.mark.parametrize("size", [1e-4, 1.0])
def test_a_build_of_overlapping_ellipses_follows_the_true_ones(centre, size):
    rng, points = np.random.default_rng(4), around(centre, 2 * size)
    places = np.column_stack(to_degrees(sky_points(12, 2, centre, size)))
    a, ratio, pa = size * rng.uniform(0.3, 1, 12), rng.uniform(0.05, 1, 12), rng.uniform(0, 180, 12)
    places[1] = places[2] = places[11] = places[0]  # a copy, and two more about the same centre
    a[1], ratio[1], pa[1] = a[0], ratio[0], pa[0]
    shapes = mc.ellipses(*places.T, a, a * ratio, pa)
    layers = [
        {"files": shapes[shapes.ids < 9], "combine": "add"},
        {"files": shapes[shapes.ids >= 9], "combine": "veto"},
    ]
    found = mc.build({"name": "ellipses", "layers": layers}, verify=True).weight(points)
    axes = np.tan(np.radians([a, a * ratio])).T[..., None]
    radii = np.array([np.hypot(*(tangent_plane(places[k], points, pa[k]) / axes[k])) for k in range(12)])
    clear = (abs(radii - 1) > 1e-3 / ratio[:, None]).all(axis=0)
    assert np.array_equal(found[clear], ((radii[:9] < 1).sum(axis=0) * (radii[9:] > 1).all(axis=0))[clear])


def test_positions_and_sizes_may_be_sky_coordinates_quantities_or_text():
    centre, points = SkyCoord(10, 20, unit="deg"), around((10, 20), 2)
    expected = mc.boxes(10, 20, 1, 2, 30, frame="icrs").contains(points)
    for mask in [
        mc.boxes(centre, 1, 2, 30),
        mc.boxes(centre.galactic, 60 * units.arcmin, "2 deg", pa=np.radians(30) * units.rad),
        mc.boxes(centre, 1, height=2, pa=30),
        mc.boxes(centre, width=1, height=2, pa=30),
    ]:
        assert mask.frame == "icrs"
        assert np.array_equal(mask.contains(points), expected)
    galactic = mc.circles(centre, 1, frame="galactic")
    assert galactic.contains(centre.galactic.l, centre.galactic.b)
    assert not galactic.contains(10, 20)


def test_every_part_of_a_shape_has_its_weight_and_id():
    ids = np.array([2**62 + 1, 5], np.uint64)
    for mask, ra in [
        (mc.ellipses([10, 20], 0, 1, 0.3, 90, weights=[0.5, 2], ids=ids), [10.99, 20]),
        (mc.rectangles([0, 300], [290, 310], -1, 1, weights=[0.5, 2], ids=ids), [280, 305]),
        (
            mc.outline([[0, 4, 1, 0], [9, 11, 11, 9]], [[-1, -1, 1, 4], [-1, -1, 1, 1]], weights=[0.5, 2], ids=ids),
            [1, 10],
        ),
    ]:
        assert mask.weight(ra, 0).tolist() == [0.5, 2]
        assert mask.polyid(ra, 0).tolist() == ids.tolist()


def test_a_mask_does_not_change_with_the_arrays_that_made_it():
    ra, weights, ids = np.array([10.0]), np.array([2.0]), np.array([3])
    mask = mc.circles(ra, 0, 1, weights=weights, ids=ids)
    ra[0] = weights[0] = ids[0] = 50
    assert (mask.weight(10, 0), mask.polyid(10, 0)) == (2, 3)


def test_no_shapes_make_an_empty_mask():
    masks = [mc.circles([], [], 1), mc.boxes([], [], 1, 1), mc.ellipses([], [], 2, 1), mc.rectangles([], [], 0, 1)]
    for mask in [*masks, mc.outline(np.empty((0, 3)), 0), mc.circles([], [], 1, ids=[], weights=[]).grow(1)]:
        assert (len(mask), mask.area, mask.contains(0, 0)) == (0, 0, False)


def test_an_outline_that_no_hemisphere_holds_asks_for_its_side():
    ra = np.arange(0, 351, 2)
    ra, dec = np.append(ra, ra[::-1]), np.repeat([-70, 40], len(ra))
    with pytest.warns(mc.MangleWarning, match=r"outline 0: .*inside=\(ra, dec\)"):
        assert not mc.outline(ra, dec).contains(100, -30)
    for inside in [(100, -30), (100 * units.deg, -30 * units.deg), SkyCoord(100, -30, unit="deg").galactic]:
        assert mc.outline(ra, dec, inside=inside).contains([200, 200], [0, 60]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: mc.circles(0, 0), "radius is missing"),
        (lambda: mc.circles(0, 91, 1), "not on the sky"),
        (lambda: mc.circles(0, 0, [1, -1]), r"radius\[1\] is -1, but must be from 0 to 180 degrees"),
        (lambda: mc.circles(0, 0, np.nan), "radius is nan"),
        (lambda: mc.circles(0, 0, "3"), "has no unit"),
        (lambda: mc.circles(0, 0, 1 * units.kpc), "not an angle"),
        (lambda: mc.circles(0, 0, MaskedColumn([1.0], mask=[True])), "masked"),
        (lambda: mc.circles([0, 1], 0, [1, 2, 3]), r"radius has shape \(3,\)"),
        (lambda: mc.circles([0, 1], 0, 1, weights=[1, np.inf]), "weight 1 is not finite"),
        (lambda: mc.circles(0, 0, 1, weights="w"), "weights must be numbers"),
        (lambda: mc.circles(0, 0, 1, ids=1.5), "whole numbers"),
        (lambda: mc.circles(0, 0, 1, ids=np.uint64(2**63)), "whole numbers"),
        (lambda: mc.circles(0, 0, 1, frame="j2000"), "unknown frame"),
        (lambda: mc.circles(SkyCoord(0, 0, unit="deg"), 0, 1), "either one SkyCoord"),
        (lambda: mc.boxes(0, 0, 180, 1), "width is 180, but must be from 0 to under 180"),
        (lambda: mc.boxes(0, 0, 1, 1, np.inf), "pa is inf, but must be finite"),
        (lambda: mc.ellipses(0, 0, 1), "b is missing"),
        (lambda: mc.ellipses(0, 0, 90, 1), "under 90"),
        (lambda: mc.rectangles(0, 1, [0, 2], 1), "rectangle 1: dec_min is above dec_max"),
        (lambda: mc.rectangles(0, 1, 0, 100), "from -90 to 90"),
        (lambda: mc.rectangles(0, 400, 0, 1), "more than 360"),
        (lambda: mc.outline([0, 1], [0, 1]), "at least 3 vertices"),
        (lambda: mc.outline([0, 1, 0, 1], [0, 1, 1, 0.1]), "outline 0: the outline crosses itself"),
        (lambda: mc.outline([0, 1, 0], [0, 0.1, 1], weights=[1, 2, 3]), "for each outline"),
        (lambda: mc.outline([0, 1, 0], [0, 0.1, 1], inside=5), "one position"),
        (lambda: mc.read({"ra": [1]}), "which columns"),
        (lambda: mc.circles(0, 0, 1).grow([1, 2]), "one angle"),
        (lambda: mc.circles(0, 0, 1).grow(np.nan), "angle is nan"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(mc.MangleError, match=cause):
        call()


@pytest.mark.parametrize("kind", ["dict", "astropy", "pandas"])
def test_a_table_in_memory_is_read(kind):
    columns = {"RA": np.array([10.0, 20, 30]), "DEC": np.zeros(3), "G": np.array([9.0, 12, 17])}
    source = pytest.importorskip("pandas").DataFrame(columns) if kind == "pandas" else columns
    table = {"shape": "circle", "ra": "RA", "dec": "DEC", "radius": "(20 - G) arcmin", "weight": "G"}
    mask = mc.read(Table(columns) if kind == "astropy" else source, table=table, where="G < 16")
    assert mask.weight(np.array([10, 10, 20, 30]) + np.array([10.9, 11.1, 7.9, 0]) / 60, 0).tolist() == [9, 0, 12, 0]


def test_a_sky_coordinate_chooses_a_side_in_the_files_own_frame(tmp_path):
    (tmp_path / "field.reg").write_text("galactic\npolygon(0,0,10,1,5,10)\n")
    mask = mc.read(tmp_path / "field.reg", inside=SkyCoord(5, 3, unit="deg", frame="galactic").icrs)
    assert mask.contains([5, 50], 3).tolist() == [True, False]


@pytest.mark.parametrize("centre", CENTRES)
def test_weights_add(centre):
    points = around(centre, 3)
    masks = [
        mc.circles(*centre, [2, 0.5], weights=[1.5, 0], frame="icrs"),
        mc.ellipses(*centre, 2.5, 1, 40, weights=-1.5, frame="icrs"),
        mc.boxes(SkyCoord(*centre, unit="deg"), 1, 5, frame="galactic"),
    ]
    total = sum(masks)
    assert np.array_equal(total.weight(points), sum(mask.weight(points) for mask in masks))
    assert total.weights.all()
    assert (masks[1] + masks[1]).weighted_area == pytest.approx(2 * masks[1].weighted_area, rel=1e-12)
    with pytest.raises(TypeError):
        total + 1


@pytest.mark.parametrize("angle", [-0.25, 0.25])
def test_a_mask_grows_as_the_sky_that_it_covers(angle):
    rings = mc.circles(0, 89, [3, 2, 1], weights=[1, 2, 0], frame="icrs")
    points = around((0, 89), 4)
    radii = points.separation(SkyCoord(0, 89, unit="deg")).deg
    expected = np.where(radii < 2, 2, 1) * ((radii > 1 - angle) & (radii < 3 + angle))
    grown = rings.grow(angle)
    assert np.array_equal(grown.weight(points), expected)
    assert len(grown) == 2
    assert len(rings.grow(-1.5)) == 0


def test_masks_pickled_by_version_1_0_still_open():
    """They are the outline (0, 0), (10, 0), (4, 4), (0, 10) as read, and balkanized with weight 0.5."""
    concave, finished = pickle.loads((Path(__file__).parent / "masks_of_1_0.pickle").read_bytes())
    expected = mc.outline([0, 10, 4, 0], [0, 0, 4, 10])
    assert (concave.frame, len(concave), concave.area) == ("galactic", 2, pytest.approx(expected.area, rel=1e-14))
    assert concave._polygons.continues_shape.tolist() == [False, True]
    assert finished.weight([1, 6], [1, 6]).tolist() == [0.5, 0]
    assert finished._header.balkanized and finished._known_disjoint
