"""Flat edges and outlines that cross themselves, against closed forms and the rule of even and odd on a plane."""

import numpy as np
import pytest

import manglecore as mc
from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.formats.reader import read
from tests.support.images import wcs_header, write_image
from tests.support.reading import cover, points_at, read_text

pytestmark = pytest.mark.filterwarnings("error::manglecore.errors.MangleWarning")
ARCSEC = 1 / 3600
STCS = {"shape": "stcs", "column": "s_region"}
CORNERS = {"shape": "vertices", "ra": ["a", "b", "c", "d"], "dec": ["e", "f", "g", "h"]}


def is_in_odd(x, y, corners):
    """Count the edges that a ray toward +x crosses."""
    (x0, y0), (x1, y1) = corners.T[..., None], np.roll(corners, -1, axis=0).T[..., None]
    with np.errstate(all="ignore"):
        return (((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))).sum(axis=0) % 2


def strip_area(width, south, north):
    return np.radians(width) * (np.sin(np.radians(north)) - np.sin(np.radians(south)))


@pytest.mark.parametrize("form", ["rows", "ds9", "stcs", "table", "config"])
def test_flat_edges_are_right_to_an_arcsecond(tmp_path, form):
    corners = np.array([(-40, -30), (50, -30), (70, 75), (20, 10), (-40, 80)], float)
    words = " ".join(f"{ra % 360} {dec}" for ra, dec in corners)
    text = {"ds9": f"icrs;polygon {words}", "stcs": f"Polygon ICRS {words}"}.get(form, f"vertices\n{words}")
    (tmp_path / "a").write_text(text)
    if form == "table":
        table = {"ra": corners[:, 0], "dec": corners[:, 1]}
        mask = mc.read(table, table={"shape": "vertices", "ra": "ra", "dec": "dec", "id": 0}, edges="flat")
    elif form == "config":
        mask = mc.build({"name": "a", "layers": [{"files": str(tmp_path / "a"), "edges": "flat"}]})
    else:
        mask = mc.read(tmp_path / "a", edges="flat")
    steps = np.roll(corners, -1, axis=0) - corners
    ra, dec = (corners + np.random.default_rng(0).uniform(0.01, 0.99, (400, 5, 1)) * steps).transpose(2, 0, 1)
    cosine = np.cos(np.radians(dec))
    east, north = np.array([-steps[:, 1] + 0 * ra, steps[:, 0] * cosine]) / np.hypot(steps[:, 0] * cosine, steps[:, 1])
    assert mask.contains(ra + ARCSEC * east / cosine, dec + ARCSEC * north).all()
    assert not mask.contains(ra - ARCSEC * east / cosine, dec - ARCSEC * north).any()


@pytest.mark.parametrize(
    "ra, dec, area",
    [
        ([0, 360, 360, 0], [20, 20, 50, 50], strip_area(360, 20, 50)),
        ([-180, 180, 180, -180], [-90, -90, -60, -60], strip_area(360, -90, -60)),
        ([0, 120, 240, 360], [70] * 4, strip_area(360, 70, 90)),
        ([10, 190, 190, 10], [5, 5, 30, 30], strip_area(180, 5, 30)),
    ],
)
def test_flat_outlines_across_the_whole_map(ra, dec, area):
    assert mc.outline(ra, dec, edges="flat").area == pytest.approx(area, rel=2e-5)


def test_two_outlines_that_share_a_flat_edge_leave_no_sliver():
    one = mc.outline([350, 30, 30, 350], [20, 40, 60, 60], edges="flat")
    other = mc.outline([-10, 30, 30, -10], [0, 0, 40, 20], edges="flat")
    assert (one & other).area == 0 and (one | other).area == pytest.approx(one.area + other.area, rel=1e-13)


def test_warnings_about_edges():
    box = [0, 15, 15, 0], [-32, -32, -40, -40]
    with pytest.warns(MangleWarning, match="strays 13.3 arcmin.*edges"):  # atan(tan 32 / cos 7.5) - 32 degrees
        area = mc.outline(*box).area
    assert mc.outline(*box, edges="great").area == area
    mc.outline([0, 3, 3, 0], [-32, -32, -40, -40])  # it strays by 0.6 arcmin
    mc.outline([0, 5, 5, 0], [29.9, 29.9, 40.6, 40.6])  # by 1.6, but sin(dec) cos(dec)^2 is the same on both edges
    with pytest.warns(MangleWarning, match="great circle"):
        mc.outline(np.arange(0, 360, 15), np.full(24, 60))
    with pytest.warns(MangleWarning, match="short way round"):
        mc.outline([0, 200, 200, 0], [10, 10, 20, 20], edges="flat")
    with pytest.raises(MangleError, match="great or flat"):
        mc.outline(*box, edges="straight")
    circles = {"shape": "circle", "ra": "x", "dec": "y", "radius": "1 deg"}
    with pytest.warns(MangleWarning, match="`edges` was ignored"):
        mc.read({"x": [1], "y": [2]}, table=circles, edges="flat")


@pytest.mark.parametrize("name", ["a.ply", "a.fits", "a.parquet", "a.hsp", "a.moc"])
def test_edges_on_a_file_without_outlines_draws_a_warning(tmp_path, name):
    mc.circles(10, 20, 3, frame="icrs").write(tmp_path / name, nside=64 if name in ("a.hsp", "a.moc") else None)
    with pytest.warns(MangleWarning, match=f"{name}: `edges` was ignored"):
        assert mc.read(tmp_path / name, edges="flat").contains(10, 20)


def test_a_box_in_pixels_keeps_the_sides_that_it_has_on_the_image(tmp_path):
    image = write_image(tmp_path / "image.fits", np.ones((10, 10), np.int16), wcs_header("TAN", (10, 10), 1, (20, 60)))
    (tmp_path / "box.reg").write_text("image\nbox(5.5,5.5,10,10,0)\n")
    area = 4 * np.arcsin(np.sin(np.arctan(np.radians(5))) ** 2)
    assert mc.read(tmp_path / "box.reg", wcs=image).area == pytest.approx(area, rel=1e-9)
    with pytest.warns(MangleWarning, match="`edges` was ignored"):
        assert mc.read(tmp_path / "box.reg", wcs=image, edges="flat").area == pytest.approx(area, rel=1e-9)


def test_tangled_footprints_are_filled_by_even_and_odd_with_one_warning():
    rng = np.random.default_rng(1)
    # Whole numbers give vertices that repeat and that lie on other edges.
    planes = [rng.integers(-3, 4, (9, 2)) / 300 if k % 3 else rng.uniform(-0.01, 0.01, (5 + k, 2)) for k in range(24)]

    def on_sky(x, y):
        return np.degrees(np.arctan(x)), np.degrees(np.arctan2(y, np.hypot(1, x)))

    texts = ["Polygon " + " ".join(map(repr, np.column_stack(on_sky(*xy.T)).ravel().tolist())) for xy in planes]
    with pytest.warns(MangleWarning, match=r"crosses itself.*more like it") as caught:
        polygons, _ = read({"s_region": texts}, table=STCS)
    assert len(caught) == 1
    x, y = rng.uniform(-0.01, 0.01, (2, 1000))
    for row, corners in enumerate(planes):
        assert (cover(polygons.take(polygons.ids == row), points_at(*on_sky(x, y))) == is_in_odd(x, y, corners)).all()


def test_a_crossing_under_a_milliarcsecond_is_mended_in_silence(tmp_path):
    def square(mas):
        return f"70 0 {70.1 + mas / 3.6e6!r} 0 70.1 {-mas / 3.6e6!r} 70.1 0.1 70 0.1"

    for start in ("Polygon ICRS ", "vertices\n"):
        assert read_text(tmp_path, start + square(0.5)).counts.tolist() == [4]
    with pytest.warns(MangleWarning, match="crosses itself"):
        read_text(tmp_path, "Polygon ICRS " + square(5))
    with pytest.raises(InputError, match="crosses itself"):
        read_text(tmp_path, "vertices\n" + square(5))


def test_a_long_outline_whose_closing_vertex_overshoots():
    turns = np.append(np.linspace(0, 2 * np.pi, 5000, endpoint=False), 1e-9)
    radii = np.append(np.ones(5000), 1 + 1e-9)
    text = " ".join(map(repr, np.column_stack([10 + radii * np.cos(turns), radii * np.sin(turns)]).ravel().tolist()))
    assert mc.read({"s_region": [text]}, table=STCS).area == pytest.approx(np.pi * np.radians(1) ** 2, rel=1e-4)


def test_columns_of_corners_in_the_wrong_order_are_refused():
    good, crossed = [0, 1, 1, 0, 0, 0, 1, 1], [0, 1, 0, 1, 0, 0, 1, 1]
    with pytest.warns(MangleWarning, match="crosses itself"):
        read(dict(zip("abcdefgh", np.transpose([good, crossed]), strict=True)), table=CORNERS)
    with pytest.raises(InputError, match="order of the corners"):
        read(dict(zip("abcdefgh", np.transpose([crossed] * 3), strict=True)), table=CORNERS)


def test_a_row_whose_circle_is_over_half_the_sky_draws_a_warning():
    circles = {"shape": "circle", "ra": "x", "dec": "y", "radius": "r deg"}
    with pytest.warns(MangleWarning, match=":2: this covers more than half"):
        read({"x": [1, 2], "y": [0, 0], "r": [1, 99.9]}, table=circles)
