import math

import numpy as np
import pytest

import manglecore as mc
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.caps import canonical_caps
from manglecore.resolve.snapping import search as snap_search
from manglecore.resolve.snapping.snap import Tolerances, snap
from tests.support.hard_cases import as_polygons, at, disc, outline, outside
from tests.support.sketches import discs

ARCSEC = math.radians(1 / 3600)


def snapped(*shapes, tolerances=Tolerances()):  # noqa: B008
    return snap(as_polygons([(caps, 1.0) for caps in shapes]), tolerances)


def box(west, east, south, north):
    return outline(at(west, south), at(east, south), at(east, north), at(west, north))


def shared_circles(polygons):
    first, second = ({(*cap[:3], abs(cap[3])) for cap in polygons.take([row]).caps} for row in (0, 1))
    return len(first & second)


def test_a_later_circle_moves_onto_an_earlier_one():
    early, late = disc(at(0.1, 0), 0.02), disc(at(0.1 + ARCSEC, 0), 0.02 + 1.5 * ARCSEC)
    polygons, moves = snapped([early], [outside(late)])
    np.testing.assert_array_equal(polygons.caps, [early, outside(early)])
    np.testing.assert_allclose(moves, [0, 2.5 * ARCSEC], rtol=1e-6)


def test_only_the_axis_moves_when_latitudes_differ():
    early, late = disc(at(0.1, 0), 0.02), disc(at(0.1 + ARCSEC, 0), 0.02 + 3 * ARCSEC)
    np.testing.assert_array_equal(snapped([early], [late]).polygons.caps[1], [*early[:3], late[3]])


def test_opposite_axes_are_recognised():
    polygons = snapped([[1, 0, 1e-7, 1.0]], [[-1, 1e-6, 1e-6, 1 + 1e-6]]).polygons
    np.testing.assert_array_equal(polygons.caps[1], outside(polygons.caps[0]))


def test_circles_beyond_the_tolerances_stay():
    caps = [disc(at(0.1, 0), 0.02), disc(at(0.1 + 2.1 * ARCSEC, 0), 0.02)]
    polygons, moves = snapped([caps[0]], [caps[1]])
    np.testing.assert_array_equal(polygons.caps, caps)
    assert not moves.any()


def test_polygons_that_are_not_neighbours_do_not_snap():
    assert shared_circles(snapped(box(0, 0.01, 0, 0.01), box(0.2, 0.21, 1e-9, 0.02)).polygons) == 0
    assert shared_circles(snapped(box(0, 0.01, 0, 0.01), box(0.01, 0.02, 1e-9, 0.02)).polygons) >= 1


@pytest.mark.parametrize(("length", "shared"), [(300, 1), (50, 0)])
def test_a_short_edge_snaps_if_it_is_close_for_its_length(length, shared):
    side = length * ARCSEC
    tilted = outline(at(0, ARCSEC), at(side, 0.2 * ARCSEC), at(side, side), at(0, side))
    polygons, moves = snapped(box(-0.01, 0.01, -0.01, 0), tilted)
    assert shared_circles(polygons) == shared
    assert moves[1] == pytest.approx(shared * ARCSEC, rel=1e-3)


def test_an_edge_is_not_snapped_to_a_circle_that_would_cut_its_polygon():
    tip = 10 * ARCSEC
    needle = outline(at(-tip, 0), at(tip, 0), at(0.01, 0.05), at(-0.01, 0.05))
    star = disc(at(0, 1000 * ARCSEC), 1000 * ARCSEC)
    before = areas(as_polygons([(needle, 1.0)]))[0]
    assert areas(snapped([star], needle).polygons)[1] == pytest.approx(before, rel=1e-12)


def test_superfluous_caps_go_and_emptied_polygons_keep_their_place():
    ring = [disc(at(0.5, 0), 0.01 + ARCSEC), outside(disc(at(0.5, 0), 0.01))]
    polygons = snapped([*box(0, 0.01, 0, 0.01), disc(at(0, 0), 0.3)], ring).polygons
    assert polygons.counts.tolist() == [4, 1]
    assert areas(polygons)[1] == 0


def test_without_snapping_only_rounding_is_welded():
    cap = disc(at(0.3, 0.2), 0.5)
    caps = np.array([cap, cap + np.array([2e-16, -1e-16, 0, 1e-16]), cap + np.array([0, 0, 0, 1e-14])])
    welded = snapped(*caps[:, None], tolerances=None).polygons.caps
    np.testing.assert_array_equal(welded, canonical_caps(caps[[0, 0, 2]]))


def test_tolerances_are_degrees_strings_or_quantities():
    from astropy import units

    mask = mc.Mask(as_polygons([([disc(at(0.1, 0), 0.02)], 1), ([disc(at(0.1, 0), 0.02 + 5 * ARCSEC)], 1)]))
    for latitude in (6 / 3600, "6 arcsec", 6 * units.arcsec):
        assert np.ptp(mc.snap(mask, latitude=latitude).areas) == 0
    assert np.ptp(mc.snap(mask).areas) > 0
    with pytest.raises(mc.MangleError, match="edge must be finite and not negative"):
        mc.snap(mask, edge=-1)


def test_a_trail_that_snapping_erases_is_named(tmp_path):
    (tmp_path / "field.txt").write_text("rectangle\n10 12 -1 1\n")
    (tmp_path / "trail.txt").write_text("rectangle\n10.5 11.5 0.1 0.1004\n")
    config = {"name": "s", "root": str(tmp_path), "layers": ["field.txt", {"files": "trail.txt", "combine": "veto"}]}
    assert not mc.build(config).contains(11, 0.1002)
    with pytest.warns(mc.MangleWarning) as caught:
        assert mc.build(config | {"snap": True}).contains(11, 0.1002)
    assert str(caught[0].message).startswith("snapping erased trail.txt:2; in all it changed 0.0004 square degrees")


def test_a_star_that_snapping_shrinks_is_named_with_the_change():
    stars = mc.circles([150, 150], [2, 2 + 0.5 / 3600], np.array([1, 2.9]) / 3600)
    with pytest.warns(mc.MangleWarning, match=rf"changed the area of polygon 1 by {1 / 2.9**2 - 1:+.1%}"):
        mc.snap(stars)


def test_a_finished_mask_is_not_snapped_to_itself(tmp_path):
    """Exposures dithered by under an arcsecond are cut into slivers, which snapping would close or make overlap."""
    shifts = np.random.default_rng(1).uniform(0, 1.5 / 3600, (2, 8))
    exposures = mc.rectangles(150 + shifts[0], 150.1 + shifts[0], 2 + shifts[1], 2.1 + shifts[1])
    mc.balkanize(exposures, combine="add").write(tmp_path / "done.ply")
    again = mc.build({"name": "s", "layers": [{"files": str(tmp_path / "done.ply"), "combine": "add"}], "snap": True})
    assert again.weighted_area == pytest.approx(exposures.weighted_area, rel=1e-10)
    assert again.weights.max() == 8


def test_the_parts_of_a_concave_outline_stay_together_while_its_border_snaps(tmp_path):
    turn = np.arange(1000) * math.tau / 1000
    radius = 0.02 * (1 + 0.2 * np.sin(7 * turn) + 0.03 * np.sin(11 * turn))
    corners = np.column_stack([20 + radius * np.cos(turn), radius * np.sin(turn)])
    (tmp_path / "galaxy.txt").write_text("vertices\n" + " ".join(map(repr, corners.ravel().tolist())) + "\n")
    parts = mc.read(tmp_path / "galaxy.txt")._polygons
    alone = snap(parts, Tolerances())
    assert len(parts) > 100 and not alone.moves.any()

    # An L with its foot an arcsecond above a box, and its seam an arcsecond from the edge of another.
    (tmp_path / "l.txt").write_text("vertices\n0 -1 2 -1 2 0 0 0\n-1 -1 1.0003 1 -1 3\n0 3e-4 2 3e-4 2 1 1 1 1 2 0 2\n")
    before = mc.read(tmp_path / "l.txt")._polygons
    after = snap(before, Tolerances()).polygons
    assert before.continues_shape.tolist() == [False, False, False, True]
    assert shared_circles(after.take([2, 3])) == 1
    assert areas(after)[2:].sum() - areas(before)[2:].sum() == pytest.approx(math.radians(2) * math.radians(3e-4), 0.01)


def test_twins_are_found_among_very_many_stars():
    random = np.random.default_rng(1)
    ra, dec = np.meshgrid(np.arange(500) * 0.7, np.linspace(-80, 80, 500))
    ra, dec, twins = ra.ravel(), dec.ravel(), random.choice(ra.size, 2000, replace=False)
    stars = discs(np.append(ra, ra[twins]), np.append(dec, dec[twins] + 1.5 / 3600), 0.01)
    polygons, moves = snap(stars, Tolerances())
    np.testing.assert_array_equal(polygons.caps[len(ra) :], polygons.caps[twins])
    assert np.count_nonzero(moves) == len(twins)


def crowd(seed):
    """Stripes, a grid and a knot of stars, all shaken by about the tolerances and shuffled."""
    rng = np.random.default_rng(seed)

    def shaken(*values):
        return np.add(values, rng.normal(0, ARCSEC, len(values)) * rng.choice([0, 0.3, 2]))

    shapes = [box(*shaken(0, 0.5, 1e-4 * k, 1e-4 * (k + 1))) for k in range(100)]
    shapes += [box(*shaken(0.01 * i, 0.01 * i + 0.01, 0.01 * j, 0.01 * j + 0.01)) for i in range(6) for j in range(6)]
    shapes += [[disc(at(*shaken(0.2, 0.1)), rng.uniform(0.1, 9) * ARCSEC)] for _ in range(200)]
    shapes += [[[0, 0, 1, 1 - k * ARCSEC], [0, 0, -1, 1 + (k + 3) * ARCSEC]] for k in rng.uniform(-40, 40, 50)]
    return as_polygons([(shapes[k], 1.0) for k in rng.permutation(len(shapes))])


@pytest.mark.parametrize("seed", range(20))
def test_the_tree_finds_the_same_circles_as_listing_every_neighbour(seed, monkeypatch):
    results = []
    for few in (0, 10**9):
        monkeypatch.setattr(snap_search, "FEW_NEIGHBOURS", few)
        results.append(snap(crowd(seed), Tolerances(axis=(seed % 4) * ARCSEC)))
    by_tree, by_list = results
    assert np.count_nonzero(by_list.moves) > 50
    np.testing.assert_array_equal(by_tree.polygons.caps, by_list.polygons.caps)
    np.testing.assert_array_equal(by_tree.moves, by_list.moves)
