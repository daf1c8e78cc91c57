import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord

import manglecore as mc


def cap_area(degrees):
    return 2 * math.pi * (1 - math.cos(math.radians(degrees)))


@pytest.fixture
def circles(tmp_path):
    def make(*rows, frame="icrs"):
        """Return a mask of circles given as ra, dec, radius and weight."""
        path = tmp_path / "circles.csv"
        path.write_text("ra,dec,radius [deg],weight\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))
        return mc.read(
            path,
            table={"shape": "circle", "ra": "ra", "dec": "dec", "radius": "radius", "weight": "weight"},
            frame=frame,
        )

    return make


@pytest.fixture
def ring(circles):
    return circles((10, 20, 2, 0.5), (10, 20, 1, 0))


def test_later_polygons_win_in_look_ups(ring):
    dec = [20, 21.5, 23]
    assert ring.weight(10, dec).tolist() == [0, 0.5, 0]
    assert ring.contains(10, dec).tolist() == [False, True, False]
    assert ring.polyid(10, dec).tolist() == [ring.ids[1], ring.ids[0], -1]


def test_look_ups_keep_shapes_and_take_quantities_and_sky_coordinates(ring):
    assert ring.weight(10, 21.5) == 0.5 and np.ndim(ring.weight(10, 21.5)) == 0
    assert ring.weight(np.full((2, 3), 10), 21.5).shape == (2, 3)
    assert ring.weight([], []).shape == (0,)
    assert ring.weight(math.radians(10) * units.rad, 21.5 * 60 * units.arcmin) == 0.5
    assert ring.weight(SkyCoord(10, 21.5, unit="deg").galactic) == 0.5


def test_a_sky_coordinate_in_a_mask_of_unknown_frame_warns(circles):
    with pytest.warns(mc.MangleWarning, match="taken to be ICRS"):
        assert circles((10, 20, 2, 1), frame=None).contains(SkyCoord(10, 20, unit="deg"))


@pytest.mark.parametrize(
    ("ra", "dec", "cause"),
    [
        ([1, 2], [0, 91], "position 1 is not on the sky"),
        (math.nan, 0, "position 0 is not on the sky"),
        (0, math.nan, "position 0 is not on the sky"),
        ([1, 2], [1, 2, 3], "do not match"),
        (1 * units.m, 0, "not an angle"),
        (np.ma.array([1.0], mask=True), 0, "masked"),
        (1, None, "give ra and dec"),
    ],
)
def test_bad_positions_are_errors(ring, ra, dec, cause):
    with pytest.raises(mc.MangleError, match=cause):
        ring.contains(ra, dec)


@pytest.mark.filterwarnings("ignore:the polygons overlap")
def test_measures_of_overlapping_polygons_agree_with_look_ups(ring):
    with pytest.warns(mc.MangleWarning, match="overlap"):
        monopole = ring.harmonics(0)[0].real * math.sqrt(4 * math.pi)
    assert monopole == pytest.approx(0.5 * (cap_area(2) - cap_area(1)), rel=1e-11)
    assert ring.contains(*ring.randoms(1e3, seed=1)).all()
    np.testing.assert_allclose(ring.dr(10, 20, [0.5, 1.5]), [[0, math.pi]], atol=1e-12)
    assert mc.unify(ring).area == pytest.approx(cap_area(2) - cap_area(1), rel=1e-11)


def test_the_tiniest_hole_counts_in_a_mask_that_was_not_resolved(circles):
    mask = circles((10, 20, 60, 1), (10, 20, 1e-4, 0))
    np.testing.assert_allclose(mask.dr(10, 20, [5e-5, 2e-4]), [[0, math.tau]], atol=1e-6)


def test_a_false_claim_to_be_balkanized_draws_a_warning(surveys):
    mask = mc.read(surveys / "published" / "eboss_dr14_lrg_north.ply", frame="icrs")
    with pytest.warns(mc.MangleWarning, match="though the file says `balkanized`"):
        total = mask.to_healpix(16).mean() * 4 * math.pi
    assert total == pytest.approx(mask.weighted_area, rel=1e-9)


def test_a_mask_is_immutable_picklable_and_sliceable(ring):
    for values in (ring.weights, ring.areas, ring.ids):
        with pytest.raises(ValueError, match="read-only"):
            values[0] = 0
    copy = pickle.loads(pickle.dumps(ring))
    assert (copy.frame, copy.area, copy.weight(10, 21.5)) == ("icrs", ring.area, 0.5)
    for which in (0, -2, slice(1), [0], ring.weights > 0):
        assert ring[which].areas.tolist() == [ring.areas[0]]
    assert [len(polygon) for polygon in ring] == [1, 1]
    assert repr(ring) == "<Mask: 2 polygons, 12.5651 square degrees, weights 0 to 0.5, icrs>"


def test_an_empty_mask_works(ring):
    empty = ring - ring
    assert (len(empty), empty.area, empty.contains(10, 21.5), empty.polyid(10, 21.5)) == (0, 0, False, -1)
    assert (~empty).area == 4 * math.pi
    assert not empty.harmonics(2).any() and len(mc.unify(mc.balkanize(mc.snap(empty)))) == 0


def test_the_weights_of_set_operations(circles):
    a, b = circles((0, 0, 2, 2)), circles((2, 0, 2, 3))
    ra = [-1, 1, 3, 9]
    assert (a & b).weight(ra, 0).tolist() == [0, 6, 0, 0]
    assert (a | b).weight(ra, 0).tolist() == [2, 3, 3, 0]
    assert (a - b).weight(ra, 0).tolist() == [2, 0, 0, 0]
    assert (~a).weight(ra, 0).tolist() == [0, 0, 1, 1]
    with pytest.raises(TypeError):
        a & 1


def test_set_operations_change_frames(circles):
    centre = SkyCoord(10, 20, unit="deg").galactic
    both = circles((10, 20, 2, 1)) & circles((centre.l.deg, centre.b.deg, 1, 1), frame="galactic")
    assert (both.frame, both.area) == ("icrs", pytest.approx(cap_area(1), rel=1e-10))


def test_balkanize_cuts_every_overlap_and_keeps_weight_zero(circles, ring):
    assert len(mc.balkanize(circles((0, 0, 2, 1), (2, 0, 2, 1)))) == 3
    assert sorted(mc.balkanize(ring).weights) == [0, 0.5]
    with pytest.raises(mc.MangleError, match="override, add, min, max"):
        mc.balkanize(ring, "sum")


def test_weigh_multiplies_or_replaces(ring):
    pieces = mc.balkanize(ring)
    assert mc.weigh(pieces, lambda ra, dec: np.full_like(ra, 4)).weight(10, [20, 21.5]).tolist() == [0, 2]
    assert mc.weigh(pieces, lambda ra, dec: np.full_like(ra, 4), "replace").weight(10, [20, 21.5]).tolist() == [4, 4]


def raises_in_the_south(ra, dec):
    if (dec < 0).any():
        raise KeyError("no plate")
    return dec


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (
            raises_in_the_south,
            r"raises_in_the_south raised KeyError at RA 50\.0+, Dec -5\.0+: 'no plate' .*test_mask.py, line",
        ),
        (lambda ra, dec: np.where(dec < 0, np.nan, 1), r"<lambda> returned NaN at RA 50\.0+, Dec -5\.0+"),
        (lambda ra, dec: np.ma.masked_less(dec, 0), "returned NaN at RA 50"),
        (lambda ra, dec: ra[:1], r"returned shape \(1,\) for 3 points"),
        (lambda ra, dec: None, "returned NoneType"),
    ],
)
def test_a_bad_weight_function_is_named(circles, function, cause):
    with pytest.raises(mc.MangleError, match=cause):
        mc.weigh(circles((0, 5, 1, 1), (50, -5, 1, 1), (90, 5, 1, 1)), function)


def test_a_configs_weight_function_is_blamed_at_its_own_line(tmp_path):
    (tmp_path / "field.txt").write_text("circle\n10 12 1\n")
    (tmp_path / "depth.py").write_text("def depth(ra, dec):\n    return {}['plate']\n")
    (tmp_path / "survey.yaml").write_text(
        "name: s\nlayers: [{files: field.txt}]\nweight: {function: 'depth.py:depth'}\n"
    )
    with pytest.raises(mc.MangleError, match=r"depth.py, line 2\)"):
        mc.build(tmp_path / "survey.yaml")


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, manglecore; print([m for m in ('numpy', 'numba', 'astropy') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_hole_appended_to_a_finished_mask_is_a_hole(circles, tmp_path):
    path = tmp_path / "mask.ply"
    mc.balkanize(circles((10, 0, 5, 1))).write(path)
    path.write_text(path.read_text() + "circle 0 1 0\n10 0 1\n")
    assert mc.read(path).weight([10, 13], 0).tolist() == [0, 1]


def test_a_mask_without_a_frame_is_not_silently_taken_as_galactic(circles):
    with pytest.warns(mc.MangleWarning, match="taken to be galactic"):
        both = circles((10, 0, 5, 1), frame=None) & circles((10, 0, 2, 1), frame="galactic")
    assert both.frame == "galactic" and both.area == pytest.approx(cap_area(2))


def test_a_path_given_to_the_class_points_to_read():
    with pytest.raises(TypeError, match=r"read\(path\)"):
        mc.Mask("mask.ply")
