"""The rasteriser against closed forms and look-ups, the choice of view, and the pictures."""

import math

import matplotlib
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from matplotlib.figure import Figure
from matplotlib.image import imread

from manglecore.cli.main import main
from manglecore.errors import MangleError
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import unit_vectors
from manglecore.measure.lookup.index import PolygonIndex
from manglecore.report import views
from manglecore.report.mask_to_draw import MaskToDraw, Part
from manglecore.report.plot import plot, write_picture
from manglecore.report.raster import FIELD, SKY, STRIP, View, coverage
from tests.support.sketches import ARCSEC, WHOLE_SKY, boxes, discs

matplotlib.use("agg")


def drawn(polygons, view, width=200):
    return coverage(polygons, bounding_balls(polygons), view, width)


def overview(polygons):
    return views.overview(MaskToDraw.of(polygons).points)


def axes():
    return Figure(figsize=(6, 5)).add_subplot()


def screen_colour(ax, place):
    """Return the red, green and blue of the map at a place in the axes' own coordinates."""
    image = ax.images[0]
    (left, right, bottom, top), pixels = image.get_extent(), image.get_array()
    row, column = (place[1] - bottom) / (top - bottom), (place[0] - left) / (right - left)
    return tuple(pixels[int(row * pixels.shape[0]), int(column * pixels.shape[1])])


@pytest.mark.parametrize("radius", [ARCSEC, 0.3, 20, 90, 150])
@pytest.mark.parametrize("centre", [(0, 0), (180, 0), (1, 90), (200, -89.9), (359, 55)])
def test_a_cap_keeps_its_area_on_the_whole_sky(centre, radius):
    view = views.whole_sky()
    cover, weighted = drawn(discs(*centre, radius, 3.0), view, 600)
    pixel = view.width * view.height / cover.size
    assert cover.sum() * pixel == pytest.approx(4 * math.pi * math.sin(math.radians(radius) / 2) ** 2, rel=5e-3, abs=0)
    assert -0.02 < cover.min() and cover.max() < 1.02
    np.testing.assert_allclose(weighted, 3 * cover, atol=1e-9)


@pytest.mark.parametrize("radius", [ARCSEC / 100, 30 * ARCSEC, 0.05])
def test_a_small_circle_is_stretched_with_its_strip(radius):
    view = View(STRIP, 0.0, math.radians(40), (-0.1, 0.1), (0.6, 1.0))
    cover, _ = drawn(discs(1, 55, radius), view, 50)
    stretch = math.cos(math.radians(40)) / math.cos(math.radians(55))
    assert cover.mean() * 0.2 * 0.4 == pytest.approx(math.pi * math.radians(radius) ** 2 * stretch, rel=2e-3, abs=0)


def test_holes_far_smaller_than_a_pixel_shade_it_by_their_area():
    random = np.random.default_rng(1)
    places = (np.mgrid[-20:20, -20:20].reshape(2, -1) + random.uniform(0.3, 0.7, (2, 1600))) / 100
    holes = discs(*places, 8 * ARCSEC).caps * [1, 1, 1, -1]
    cover, _ = drawn(Polygons.of(holes, [0, 1600]), views.zoomed(unit_vectors(0, 0), *np.radians([0.4, 0.4])), 4)
    np.testing.assert_allclose(1 - cover, math.pi * (8 * ARCSEC / 0.01) ** 2, rtol=2e-3)


@pytest.mark.parametrize(
    "view",
    [
        views.whole_sky(0.0),
        views.whole_sky(),
        views.zoomed(unit_vectors(0.0, 1.5), 2.0, 1.0),
        views.zoomed(unit_vectors(0.1, 0.2), 2.6, 2.6),
        View(STRIP, 0.0, 0.3, (-1.0, 0.7), (0.0, 0.6)),
    ],
)
def test_pixels_agree_with_look_ups(view):
    mask = Polygons.concatenate(
        [boxes(340, 30, -10, 25, weights=2.0), boxes(0, 180, 60, 90, weights=-1.0), discs(180, -30, 50, 0.5)]
    )
    cover, weighted = drawn(mask, view)
    points = np.random.default_rng(2).normal(size=(40_000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    column, row = ((view.project(points) - (view.x[0], view.y[0])) / (view.width, view.height) * cover.shape[::-1]).T
    shown = (column >= 0) & (column < cover.shape[1]) & (row >= 0) & (row < cover.shape[0])
    pixels = row[shown].astype(int), column[shown].astype(int)
    expected = np.append(mask.weights, 0.0)[PolygonIndex(mask).last(points[shown])]
    clear = np.abs(cover[pixels] - 0.5) > 0.5 - 1e-9
    assert clear.mean() > 0.85 and expected[clear].any()
    assert np.mean(np.abs(weighted[pixels] - expected)[clear] > 1e-6) < 2e-4


@pytest.mark.parametrize("size", [1e-9, 1e-5, 0.5])
def test_edges_are_arcs_at_every_zoom(size):
    """The rim of a cap as wide as the view is high leaves pi/4 of it covered."""
    view = views.zoomed(unit_vectors(1.0, 0.5), size, size)
    cover, _ = drawn(discs(math.degrees(1.0), math.degrees(0.5), math.degrees(size / 2)), view)
    assert cover.mean() == pytest.approx(math.pi / 4, rel=1e-4)


@pytest.mark.parametrize(
    ("mask", "kind", "widest"),
    [
        (WHOLE_SKY, SKY, 320),
        (Polygons.concatenate([]), SKY, 320),
        (discs(10, 10, 179.9), SKY, 320),
        (boxes(320, 60, -3, 3), STRIP, 110),
        (boxes(0, 360, -5, 5), STRIP, 361),
        (discs(0, -90, 10), FIELD, 25),
        (discs(0, 45, 120 * ARCSEC), FIELD, 0.1),
        (discs(np.linspace(-1, 1, 500), np.linspace(1, -1, 500), ARCSEC), FIELD, 2.5),
    ],
)
def test_the_view_suits_the_footprint(mask, kind, widest):
    view = overview(mask)
    assert view.kind == kind
    assert math.degrees(view.width) < widest
    if kind != SKY:
        cover, _ = drawn(mask, view)
        assert cover[1:-1].any() and np.abs(cover[[0, -1]]).max() < 1e-9


def test_two_distant_strips_get_a_panel_each():
    mask = boxes([147, 325], [223, 49], [-2.5, -32.5], [2.5, -27.5])
    north, south = views.panels(MaskToDraw.of(mask).points)
    assert np.degrees([north.longitude, north.latitude, south.longitude, south.latitude]) == pytest.approx(
        [185, 0, 7, -30], abs=2
    )


def test_a_mask_in_parts_is_drawn_as_the_whole_and_a_cached_part_is_not_loaded():
    mask, loads, stored = discs([10, 13, 16], [0, 2, 0], 1.4, [1.0, 0.25, 0.5]), [], {}

    def part(k):
        def cache(name, make):
            return stored.get((k, name)) or stored.setdefault((k, name), make())

        return Part(lambda: loads.append(k) or (mask.take(slice(k, k + 1)), np.ones(1)), cache)

    view = overview(mask)
    for expected_loads in ({0, 1, 2}, set()):
        loads.clear()
        in_parts = MaskToDraw([part(k) for k in range(3)])
        np.testing.assert_allclose(in_parts.cover(view, 200), drawn(mask, view), rtol=0, atol=1e-9)
        assert in_parts.weights.tolist() == [0.25, 0.5, 1.0]
        assert set(loads) == expected_loads


def test_the_cache_of_a_view_grows_with_its_edges_and_not_its_area():
    mask, stored = discs([10, 13, 16], [0, 2, 0], 1.4, [1.0, 0.25, 0.5]), {}
    cached = MaskToDraw([Part(lambda: (mask, np.ones(3)), lambda name, make: stored.setdefault(name, make()))])
    stored.clear()
    cover, weight = cached.cover(overview(mask), 1400)
    assert sum(array.nbytes for arrays in stored.values() for array in arrays.values()) < cover.nbytes / 30
    np.testing.assert_allclose([cover, weight], drawn(mask, overview(mask), 1400), rtol=0, atol=1e-9)


@pytest.mark.parametrize("size", [0.1, 30, 360])
def test_east_is_to_the_left_and_north_is_up(size):
    ax = plot(WHOLE_SKY, frame="icrs", ax=axes(), center=(0, 20), size=size, catalogue=([0, 0.01], [20, 20.01]))
    middle, north_east = ax.transData.transform(ax.lines[0].get_xydata())
    assert north_east[0] < middle[0] and north_east[1] > middle[1]


@pytest.mark.parametrize("mask", [boxes(350, 10, 0, 10), boxes(330, 30, 0, 10)])
def test_ticks_stand_where_they_say(mask):
    ax, view = plot(mask, frame="galactic", ax=axes()), overview(mask)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Galactic longitude", "Galactic latitude")
    assert len(ax.get_xticks()) >= 3
    for x, label in zip(ax.get_xticks(), ax.get_xticklabels(), strict=True):
        meridian = view.project(unit_vectors(math.radians(float(label.get_text()[:-1])), np.linspace(-0.3, 0.3, 999)))
        assert np.interp(view.y[0], meridian[:, 1], meridian[:, 0]) == pytest.approx(x, abs=1e-5)


def test_later_polygons_win_and_weight_zero_drills_a_hole():
    for weights, alike in (([1.0, 2.0, 2.0], True), ([1.0, 2.0, 0.0], False)):
        ax = plot(discs([0, 3, 0], 0, [2, 0.5, 0.5], weights), frame=None, ax=axes(), center=(0, 0), size=8)
        within, apart = screen_colour(ax, (0, 0)), screen_colour(ax, (math.radians(3), 0))
        assert (within == apart) if alike else (within[3] == 0 and apart[3] == 255)


def test_astropy_positions_and_sizes_mean_the_same_as_degrees():
    mask, centre = discs(10, 20, 1), SkyCoord(10.5, 20, unit="deg")
    plain = plot(mask, frame="icrs", ax=axes(), center=(10.5, 20), size=(3, 2), catalogue=([10.5], [20]))
    rich = plot(
        mask, frame="icrs", ax=axes(), center=centre.galactic, size=(180 * units.arcmin, 2), catalogue=centre.fk4
    )
    assert np.abs(rich.images[0].get_array()[..., 3].astype(int) - plain.images[0].get_array()[..., 3]).max() <= 1
    np.testing.assert_allclose(rich.lines[0].get_xydata(), plain.lines[0].get_xydata(), atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"size": 0},
        {"size": math.nan},
        {"size": (1, 2, 3)},
        {"size": 3 * units.m},
        {"center": (0, 91)},
        {"center": 5},
        {"center": ([1, 2], [3, 4])},
        {"catalogue": ([1, 2], [3])},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(MangleError, match=next(iter(options))):
        plot(WHOLE_SKY, frame="icrs", ax=axes(), **options)


@pytest.mark.parametrize("title", ["$x_1$", "$\\nonsense{$"])
def test_a_title_appears_as_typed(title, tmp_path):
    write_picture(tmp_path / "mask.svg", discs(0, 0, 1), frame="icrs", title=title)
    assert f">{title}</text>" in (tmp_path / "mask.svg").read_text()


def test_a_picture_depends_on_the_mask_alone(tmp_path):
    mask = discs([0, 5], 0, 1, [1.0, 0.5])
    write_picture(tmp_path / "a.png", mask, frame="icrs")
    with matplotlib.rc_context({"font.size": 30, "savefig.dpi": 20}):
        write_picture(tmp_path / "b.png", mask, frame="icrs", threads=2)
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()
    assert b"tEXt" not in (tmp_path / "a.png").read_bytes()


def test_the_command_zooms_and_overlays_a_catalogue(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "field.txt").write_text("circle\n10 -20 1\n")
    (tmp_path / "stars.csv").write_text("RA,Dec\n10,-20\n")
    zoom = ["--center", "10", "-20", "--size", "30arcmin"]
    assert main(["plot", "field.txt", "a.png", *zoom, "--catalogue", "stars.csv"]) == 0
    pixels = imread("a.png")
    assert (pixels[..., 0] > pixels[..., 2] + 0.5).any()  # nothing else is red
    assert main(["plot", "field.txt", "a.txt"]) == 1
    assert "must end in" in capsys.readouterr().err
    assert main(["plot", "field.txt", "nowhere/a.png"]) == 1
    assert "nowhere" in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.png", "field.txt", "stars.csv"]
