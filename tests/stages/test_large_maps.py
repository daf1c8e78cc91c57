"""Only the part of a large map that can change the mask is drawn. The weights are checked against healpy's."""

import json
import warnings
from pathlib import Path

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

import manglecore as mc
from manglecore.cli.main import main
from manglecore.config.load import from_mapping
from manglecore.config.sources import sources_of
from manglecore.errors import MangleWarning
from manglecore.formats.healpix.write import healsparse_writer
from manglecore.geometry.boundary.edges import edges_of
from manglecore.queries.explain import explain
from manglecore.stages.ingest import read_source
from manglecore.stages.reading.needed_pixels import needed_pixels

pytestmark = pytest.mark.filterwarnings("error::manglecore.errors.MangleWarning")

NSIDE = 128
PIXEL_DEG = np.degrees(healpy.nside2resol(NSIDE))
DEPTH = np.random.default_rng(5).uniform(1, 2, 12 * NSIDE**2)  # NESTED
FIELD = {"name": "field", "circle": [0.3, 41, 2]}  # across RA 0, and across the edge of HEALPix's polar cap


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, pixels = tmp_path_factory.mktemp("maps"), np.arange(len(DEPTH))
    options = {"column_names": ["DEPTH"], "dtype": np.float64}
    healpy.write_map(folder / "ring.fits", healpy.reorder(DEPTH, n2r=True), **options)
    healpy.write_map(folder / "galactic.fits.gz", DEPTH, nest=True, coord="G", **options)
    healpy.write_map(folder / "listed.fits", DEPTH, nest=True, partial=True, **options)
    with healsparse_writer(folder / "sparse.hsp", NSIDE, "icrs") as write:
        write(pixels, DEPTH)
    return folder


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def points_and_depths(centre=(0.3, 41), radius=4, frame="icrs"):
    """Return points that are clear of the pixels' sides, and the map's value at each."""
    rng = np.random.default_rng(1)
    turns, distances = rng.uniform(0, 2 * np.pi, 4000), np.radians(radius) * np.sqrt(rng.random(4000))
    points = SkyCoord(*centre, unit="deg").directional_offset_by(turns, distances)
    moved = [points.directional_offset_by(turn, np.radians(0.03 * PIXEL_DEG)) for turn in range(6)]
    vectors = [each.transform_to(frame).cartesian.xyz.value for each in moved]
    pixels = np.array([healpy.vec2pix(NSIDE, *xyz, nest=True) for xyz in vectors])
    is_clear = (pixels == pixels[0]).all(axis=0)
    return points[is_clear], DEPTH[pixels[0, is_clear]]


def within(points, ra, dec, radius):
    return points.separation(SkyCoord(ra, dec, unit="deg")).deg < radius


def drawn_area(config, layer):
    """Return the square degrees that are drawn of a layer's first file."""
    config = from_mapping(config)
    source = next(source for source in sources_of(config) if source.layer == layer)
    return sum(len(batch.polygons) for batch in read_source(config, source)) * PIXEL_DEG**2


@pytest.mark.parametrize("file", ["ring.fits", "galactic.fits.gz", "listed.fits", "sparse.hsp"])
@pytest.mark.parametrize("centre", [(0.3, 41), (10, -89.5)])
def test_a_field_times_a_map_of_the_whole_sky(file, centre):
    config = {"name": "a", "layers": [{"circle": [*centre, 2]}, {"files": file, "combine": "multiply"}]}
    points, depths = points_and_depths(centre, frame="galactic" if "galactic" in file else "icrs")
    np.testing.assert_array_equal(mc.build(config, threads=2).weight(points), depths * within(points, *centre, 2))
    assert drawn_area(config, 1) < np.pi * (2 + 2 * PIXEL_DEG) ** 2


def test_a_thin_stripe_costs_its_own_area():
    config = {"name": "a", "layers": [{"files": "ring.fits"}, {"rectangle": [310, 60, -1, 1], "combine": "intersect"}]}
    points, depths = points_and_depths((59, 0))
    inside = (points.ra.deg < 60) & (abs(points.dec.deg) < 1)
    np.testing.assert_array_equal(mc.build(config).weight(points), depths * inside)
    assert drawn_area(config, 0) < 112 * (2 + 4 * PIXEL_DEG)


@pytest.mark.parametrize("seed", range(12))
def test_no_pixel_that_a_shape_touches_is_left_out(seed):
    rng, nside = np.random.default_rng(seed), 2 ** (7 + seed)
    ra, dec, size = rng.uniform(0, 360, 30), rng.uniform(-90, 90, 30), 10 ** rng.uniform(-3, 1, 30)
    dec[:2] = 90, -89.99
    shapes = [
        mc.boxes(ra, dec, size, size / 300, pa=ra),
        mc.ellipses(ra, dec, size, size / 5, pa=ra),
        mc.circles(ra[2], dec[2], 20) - mc.circles(ra[2], dec[2], 19.9),
    ][seed % 3]
    config = from_mapping({"name": "a", "layers": [{"files": shapes}, {"files": "ring.fits", "combine": "multiply"}]})
    ((starts, stops),) = needed_pixels(config, 1, None, "galactic", nside)
    corners = edges_of(shapes._polygons).starts
    points = np.vstack([corners, healpy.ang2vec(*mc.balkanize(shapes).randoms(5000, seed=seed), lonlat=True)])
    galactic = SkyCoord(*healpy.vec2ang(points, lonlat=True), unit="deg").galactic
    pixels = healpy.vec2pix(nside, *galactic.cartesian.xyz.value, nest=True)
    assert (np.searchsorted(starts, pixels, "right") == np.searchsorted(stops, pixels, "right") + 1).all()
    assert (stops - starts).sum() < 0.1 * 12 * nside**2


def test_verify_takes_the_mask_and_refuses_that_of_another_field():
    for name, ra in (("a", 0.3), ("b", 0.4)):
        layers = [{"circle": [ra, 41, 1]}, {"files": "ring.fits", "combine": "multiply"}]
        Path(f"{name}.yaml").write_text(json.dumps({"name": name, "layers": layers, "snap": True}))
    mc.build("a.yaml").write("mask.fits")
    assert [main(["verify", f"{name}.yaml", "mask.fits"]) for name in "ab"] == [0, 1]


def test_sky_that_is_added_after_an_intersect_keeps_its_pixels():
    layers = [{"circle": [0, 40, 30]}, FIELD | {"combine": "intersect"}, {"circle": [4, 42, 1]}]
    config = {"name": "a", "layers": [*layers, {"files": "ring.fits", "combine": "multiply"}]}
    points, depths = points_and_depths()
    inside = within(points, 0.3, 41, 2) | within(points, 4, 42, 1)
    np.testing.assert_array_equal(mc.build(config).weight(points), depths * inside)
    assert drawn_area(config, 3) < 40
    layers = [{"files": "ring.fits", "where": "DEPTH > 1.9", "weight": 2}, *layers[1:]]
    assert mc.build({"name": "a", "layers": layers}).weight(4, 42) == 1


def test_a_grown_footprint_that_is_a_map_itself():
    disc = healpy.query_disc(NSIDE, healpy.ang2vec(0.3, 41, lonlat=True), np.radians(1), nest=True)
    healpy.write_map("disc.fits", np.isin(np.arange(len(DEPTH)), disc), nest=True, dtype=np.uint8, overwrite=True)
    footprint = {"files": "disc.fits", "grow": "1.5 deg"}
    config = {"name": "a", "layers": [footprint, {"files": "ring.fits", "combine": "multiply"}]}
    points, depths = points_and_depths()
    inside = mc.build({"name": "a", "layers": [footprint]}).contains(points)
    assert inside[within(points, 0.3, 41, 2)].all()
    np.testing.assert_array_equal(mc.build(config).weight(points), depths * inside)
    assert drawn_area(config, 1) < 50


@pytest.mark.parametrize(
    "grow, combine, where", [("1 deg", "veto", "DEPTH > 1.99"), ("-1 deg", "intersect", "DEPTH < 1.99")]
)
def test_a_map_grows_from_pixels_outside_the_mask(grow, combine, where):
    layer = {"files": "ring.fits", "where": where, "grow": grow, "combine": combine}
    points = points_and_depths()[0]
    high = SkyCoord(*healpy.pix2ang(NSIDE, np.flatnonzero(DEPTH > 1.99), nest=True, lonlat=True), unit="deg")
    high = high[within(high, 0.3, 41, 6)]
    distances = points[:, None].separation(high).deg.min(axis=1)
    is_in = mc.build({"name": "a", "layers": [FIELD, layer]}).contains(points)
    assert not is_in[distances < 1].any() and is_in[(distances > 1 + PIXEL_DEG) & within(points, 0.3, 41, 2)].all()
    assert (
        within(points, 0.3, 41, 2) & (points[:, None].separation(high[~within(high, 0.3, 41, 2.5)]).deg < 1).any(1)
    ).any()


def test_explain_and_columns_see_the_map_outside_the_mask_too():
    layers = [FIELD, {"name": "depth", "files": "ring.fits", "combine": "multiply"}]
    config = {"name": "a", "layers": layers, "columns": {"D": {"layer": "depth", "sum": "weight"}}}
    columns = mc.Columns(config)
    for centre, is_inside in (((0.3, 41), True), ((200, -30), False)):
        points, depths = points_and_depths(centre, 1.5)
        np.testing.assert_array_equal(columns.at(points)["D"], depths)
        explained = explain(from_mapping(config), points[0].ra.deg, points[0].dec.deg)
        assert (explained.layers[1].total, explained.weight) == (depths[0], depths[0] * is_inside)


@pytest.mark.parametrize("grow", ["3 arcmin", "-3 arcmin"])
def test_apply_allows_for_a_grown_map_being_drawn_anew(grow, capsys):
    blocks = np.repeat(DEPTH[: 12 * 64**2], 64)  # of pixels so fine that chords outline them
    healpy.write_map("fine.fits", blocks, nest=True, column_names=["DEPTH"], dtype=np.float32, overwrite=True)
    depth = {"name": "depth", "files": "fine.fits", "combine": "intersect", "where": "DEPTH > 1.5", "grow": grow}
    Path("a.yaml").write_text(json.dumps({"name": "a", "layers": [{"circle": [10, 70, 0.8]}, depth]}))
    mc.build("a.yaml", verify=False).write("mask.fits")
    points, _ = points_and_depths((10, 70), 3)
    Table({"RA": points.ra.deg, "DEC": points.dec.deg}).write("in.fits", overwrite=True)
    assert main(["apply", "mask.fits", "in.fits", "out.fits", "--config", "a.yaml"]) == 0
    assert "warning" not in capsys.readouterr().err
    mc.circles(10, 70, 0.8).write("mask.fits")
    assert main(["apply", "mask.fits", "in.fits", "out.fits", "--config", "a.yaml"]) == 0
    assert "is not the mask of" in capsys.readouterr().err


@pytest.mark.parametrize("keys", [{"combine": "multiply"}, {"combine": "intersect", "where": "DEPTH > 1.02"}])
def test_apply_finds_the_mask_to_be_that_of_its_config(keys, capsys):
    layers = [{"circle": [0.3, 41, 0.4]}, {"name": "depth", "files": "ring.fits"} | keys]
    Path("a.yaml").write_text(json.dumps({"name": "a", "layers": layers}))
    mc.build("a.yaml").write("mask.fits")
    points, depths = points_and_depths()
    Table({"RA": points.ra.deg, "DEC": points.dec.deg}).write("in.fits", overwrite=True)
    assert main(["apply", "mask.fits", "in.fits", "out.fits", "--config", "a.yaml"]) == 0
    assert "warning" not in capsys.readouterr().err
    flags = Table.read("out.fits").columns[-1]
    np.testing.assert_array_equal(flags, depths > 1.02 if "where" in keys else True)


@pytest.mark.parametrize(
    "keys, warning",
    [
        ({"combine": "intersect"}, "keeps all the sky that its map covers, as no pixel of the map is 0"),
        ({"combine": "veto", "where": "DEPTH > 5"}, "keeps everything, as no pixel passes its `where`"),
        ({"combine": "intersect", "where": "DEPTH > 1.9999"}, "keeps no pixel near the other layers"),
        ({"combine": "veto", "where": "DEPTH > 1.9999"}, None),
    ],
)
def test_a_threshold_is_judged_by_the_whole_map(keys, warning):
    with warnings.catch_warnings(record=True, action="always") as caught:
        mc.build({"name": "a", "layers": [FIELD, {"files": "ring.fits"} | keys]})
    heard = [str(each.message) for each in caught if "the mask is empty" not in str(each.message)]
    assert [warning in text for text in heard] == [True] * bool(warning)


def test_the_part_of_a_map_near_ra_0_is_not_suspected_of_being_in_hours():
    idle = {"files": "ring.fits", "combine": "multiply", "where": "DEPTH > 1.2"}
    with pytest.warns(MangleWarning, match="changes nothing") as caught:
        mc.build({"name": "a", "layers": [{"circle": [10, 41, 0.5]}, idle]}, verify=False)
    assert "hours" not in str(caught[0].message)


def test_a_map_depends_on_the_layers_that_bound_it_and_they_warn_once():
    Path("fields.csv").write_text("ra,dec,G\n0,41,5\n9,9,\n")
    Path("stars.txt").write_text("circle\n0 41 0.1\n")
    table = {"shape": "circle", "ra": "ra", "dec": "dec", "radius": "1 deg"}
    fields, stars = {"files": "fields.csv", "table": table, "where": "G < 9"}, {"files": "stars.txt", "combine": "veto"}
    config = {"name": "a", "layers": [fields, stars, {"files": "ring.fits", "combine": "multiply"}]}
    names = [[path.name for path in source.paths] for source in sources_of(from_mapping(config))]
    assert names == [["fields.csv"], ["stars.txt"], ["ring.fits", "fields.csv"]]
    with pytest.warns(MangleWarning, match="empty cell") as caught:
        mc.build(config, threads=2)
    assert len(caught) == 1


def multi_order_cells(deepest, ra, dec):
    """Tile the sky with cells that are divided, down to an order, where they hold a position."""
    orders, pixels, level = [], [], np.arange(12)
    for order in range(deepest + 1):
        holder = healpy.ang2pix(2**order, ra, dec, nest=True, lonlat=True) if order < deepest else -1
        pixels += level[level != holder].tolist()
        orders += [order] * (len(pixels) - len(orders))
        level = 4 * holder + np.arange(4)
    return np.array(orders), np.array(pixels)


@pytest.mark.parametrize("deepest, position, levels", [(11, (45, 0.1), 99), (15, (100, 41.8), 3), (13, (7, 89.99), 99)])
def test_the_cells_of_a_multi_order_map_tile_the_sky(tmp_path, deepest, position, levels):
    orders, pixels = multi_order_cells(deepest, *position)
    values = 1.0 + np.arange(len(pixels)) % levels
    Table({"UNIQ": 4 * 4**orders + pixels, "P": values}, meta={"ORDERING": "NUNIQ"}).write(tmp_path / "a.fits")
    mask = mc.read(tmp_path / "a.fits")
    assert len(mask) < 100_000 and mask.areas.sum() == pytest.approx(4 * np.pi, rel=1e-12)
    rng = np.random.default_rng(deepest)
    fine = (pixels[:, None] << 12) + rng.integers(0, 1 << 12, (len(pixels), 50))  # 64 to a cell's side
    ra, dec = healpy.pix2ang(2 ** (orders[:, None] + 6), fine, nest=True, lonlat=True)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(mask.weight(ra, dec), np.broadcast_to(values[:, None], ra.shape))


def test_a_second_map_in_a_file(tmp_path):
    cards = {"NSIDE": 1, "ORDERING": "RING"}
    maps = [fits.table_to_hdu(Table({"W": np.full(12, k)}, meta=cards | {"EXTNAME": f"BAND{k}"})) for k in (3, 4)]
    fits.HDUList([fits.PrimaryHDU(), *maps]).writeto(tmp_path / "a.fits")
    with pytest.warns(MangleWarning, match="is read: 1 BAND3, and not 2 BAND4"):
        assert mc.read(tmp_path / "a.fits").weight(0, 0) == 3
    assert mc.read(tmp_path / "a.fits", hdu="band4").weight(0, 0) == 4
