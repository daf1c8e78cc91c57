import warnings
from collections import Counter
from pathlib import Path

import healpy
import numpy as np
import pytest
import yaml
from astropy.coordinates import SkyCoord
from astropy.table import Table
from scipy.spatial import cKDTree

import manglecore as mc
from manglecore.config.load import load
from manglecore.config.weight import SectorWeights
from manglecore.errors import MangleError, MangleWarning
from manglecore.formats.tables import fits as catalogue_fits
from manglecore.geometry.cells import cell_polygon
from manglecore.geometry.vectors import angles
from manglecore.measure.lookup.index import PolygonIndex
from manglecore.stages.counts import summed
from manglecore.stages.weigh import Weights, prepare_weights, warn_of_weights
from manglecore.weights.by_sector import count_sectors
from manglecore.weights.function_key import file_digest
from tests.support.skies import cap, direction, polygons_of, scattered

FIELDS = {
    "name": "fields",
    "files": "fields.csv",
    "table": dict(shape="circle", ra="RA", dec="DEC", radius="R", id="N"),
}
# In the first field alone, in both of the first two, in the second alone, and in the third.
RA, DEC = np.array([9.5, 10.75, 12.0, 20.0]), np.zeros(4)


@pytest.fixture(autouse=True)
def fields(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Table({"RA": [10, 11.5, 20], "DEC": [0, 0, 0], "R": [1, 1, 1], "N": [7, 8, 9]}).write("fields.csv")


def configured(weight, layers=(FIELDS,), **more):
    with open("survey.yaml", "w") as file:
        yaml.safe_dump({"name": "test", "layers": list(layers), "weight": weight, **more}, file)
    return "survey.yaml"


def prepared(weight, layers=(FIELDS,), **more):
    return prepare_weights(load(configured(weight, layers, **more))).weights


def by_table(tmp_path, text, **settings):
    (tmp_path / "w.csv").write_text(text)
    return mc.build(configured({"table": {"file": "w.csv", "layer": "fields", **settings}}))


def test_table_gives_overlaps_to_the_last_polygon(tmp_path):
    assert by_table(tmp_path, "id;weight\n9;0,25\n7;0,5\n8;2\n8;2\n").weight(RA, DEC).tolist() == [0.5, 2, 2, 0.25]
    with pytest.warns(MangleWarning, match="weights for id 70, which layer `fields` lacks"):
        assert by_table(tmp_path, "ID,WEIGHT\n8,3\n70,1\n", missing=0).weight(RA, DEC).tolist() == [0, 3, 3, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ID,WEIGHT\n7,1\n", "no weight for ids 8, 9 of layer `fields`"),
        ("ID,WEIGHT\n7,1\n8,1\n9,1\n7,2\n", "w.csv:5: id 7 already has the weight 1.0"),
        ("ID,WEIGHT\n7.5,1\n", "w.csv:2: ID is '7.5', but must be a whole number"),
        ("ID,WEIGHT\n7,\n", "w.csv:2: WEIGHT is empty"),
        ('ID,WEIGHT\n7,"1,250"\n', "comma might mark thousands"),
        ("ID,WEIGHT\n", "no rows"),
    ],
)
def test_bad_tables_are_named(tmp_path, text, message):
    with pytest.raises(MangleError, match=message):
        by_table(tmp_path, text)


@pytest.mark.parametrize(("nest", "partial"), [(False, False), (True, True)])
def test_map_is_read_in_its_own_frame_and_order(nest, partial):
    values = np.random.default_rng(1).uniform(size=healpy.nside2npix(16))
    healpy.write_map("map.fits", values, nest=nest, partial=partial, coord="G", dtype=np.float64)
    function = prepared({"healpix": "map.fits"}).source.function()
    ra, dec = np.degrees(angles(scattered(np.random.default_rng(2), 500)))
    galactic = SkyCoord(ra, dec, unit="deg").galactic
    pixels = healpy.ang2pix(16, galactic.l.deg, galactic.b.deg, nest=nest, lonlat=True)
    np.testing.assert_array_equal(function(ra, dec), values[pixels])


def test_map_with_gaps_and_finer_than_the_pieces():
    ra, _ = healpy.pix2ang(256, np.arange(healpy.nside2npix(256)), lonlat=True)
    healpy.write_map("map.fits", np.where(ra < 15, 0.5, healpy.UNSEEN), dtype=np.float32)
    with pytest.warns(MangleWarning, match="some pieces cover over 16"):
        with pytest.raises(MangleError, match=r"the map has no value .* weight\.healpix\.missing"):
            mc.build(configured({"healpix": "map.fits"}))
        mask = mc.build(configured({"healpix": {"file": "map.fits", "missing": 0.125}}))
    assert mask.weight(RA, DEC).tolist() == [0.5, 0.5, 0.5, 0.125]


def test_sectors_without_targets_get_the_stated_value():
    Table({"RA": [*RA[[0, 0, 0, 1, 1, 2]], 50], "DEC": np.zeros(7), "OBSERVED": list("TTFTFFF")}).write("targets.csv")
    for settings, last in ({}, 0), ({"empty": 0}, 0), ({"empty": 0.75}, 0.75):
        with warnings.catch_warnings(record=True, action="always") as caught:
            mask = mc.build(configured({"sectors": {"file": "targets.csv", "layer": "fields", **settings}}))
        assert mask.weight(RA, DEC).tolist() == [2 / 3, 0.5, 0, last]
        assert sum("without a target" in str(warning.message) for warning in caught) == (not settings)


def test_the_area_of_sectors_without_targets_is_told():
    """Two strips of 1 by 2 degrees share a square, which has no target. Half of that square is vetoed."""
    Path("strips.txt").write_text("rectangle\n10 12 -0.5 0.5\n11 13 -0.5 0.5\n")
    Path("targets.csv").write_text("RA,DEC,OBSERVED\n10.5,0,1\n12.5,0,0\n")
    layers = [{"name": "tiles", "files": "strips.txt"}, {"rectangle": [11, 11.5, -1, 1], "combine": "veto"}]
    with pytest.warns(MangleWarning, match=r"takes 0\.5 square degrees out of the mask, or 33% of it"):
        mc.build({"name": "a", "layers": layers, "weight": {"sectors": {"file": "targets.csv", "layer": "tiles"}}})


def test_a_tile_in_two_parts_is_one_tile():
    tiles = polygons_of([cap(10, 0, 1)], [cap(20, 0, 1)], [cap(11.5, 0, 1)]).replace(
        continues_shape=[0, 1, 0], ids=[5, 5, 3]
    )
    settings = SectorWeights(file="targets.fits", layer="tiles")
    Table({"RA": [*RA, 50], "DEC": np.zeros(5), "OBSERVED": [1, 1, 0, 0, 1]}).write("targets.fits")
    with pytest.warns(MangleWarning, match="1 targets .* lie under no tile"):
        table = count_sectors(settings, "targets.fits", tiles, tiles.ids, "icrs")[1]
    assert table["tiles", "targeted", "observed"].as_array().tolist() == [("5", 2, 1), ("5,3", 1, 1), ("3", 1, 0)]
    assert table.meta["targets_under_no_tile"] == 1
    with pytest.warns(MangleWarning):
        table = count_sectors(settings, "targets.fits", tiles.replace(ids=0), tiles.ids, "icrs")[1]
    assert table["tiles"].tolist() == ["0", "0,1", "1"]


@pytest.mark.parametrize(
    ("column", "message"), [([0, 1, 2, 1], "row 3: OBSERVED is '2'"), ([0, 0, 0, 0], "no target lies")]
)
def test_bad_targets_are_named(column, message):
    Table({"RA": RA + 90, "DEC": DEC, "OBSERVED": column}).write("targets.fits")
    with pytest.raises(MangleError, match=message):
        mc.build(configured({"sectors": {"file": "targets.fits", "layer": "fields"}}))


def test_desi_sectors_equal_a_brute_force_count_with_one_shard_and_with_many(surveys, monkeypatch):
    monkeypatch.setattr(catalogue_fits, "BATCH_ROWS", 1000)
    tiles = Table.read(surveys / "desi/tiles.fits")
    tiles = tiles[np.char.strip(tiles["PROGRAM"].astype(str)) == "DARK"]
    centres = cKDTree(direction(tiles["RA"].astype(float), tiles["DEC"].astype(float)))
    rng = np.random.default_rng(5)
    points = np.vstack([scattered(rng, 30_000, 180, 30, 5), scattered(rng, 10_000)])
    over = centres.query_ball_point(points, 2 * np.sin(np.radians(1.6) / 2), return_sorted=True)
    sectors = [",".join(map(str, tiles["TILEID"].data[rows])) for rows in over]
    seen = rng.uniform(size=len(points)) < 1 - 0.7 ** np.array([len(rows) for rows in over])
    ra, dec = np.degrees(angles(points))
    Table({"RA": ra, "DEC": dec, "OBSERVED": seen}).write("targets.fits")
    targeted, observed = Counter(sectors), Counter(np.array(sectors)[seen])
    del targeted[""]

    layer = yaml.safe_load((surveys / "desi/survey.yaml").read_text())["layers"][0]
    window = {"name": "window", "files": "window.txt", "combine": "intersect"}
    with open("window.txt", "w") as file:
        file.write("circle\n180 30 12\n")
    layers = [layer | {"files": str(surveys / "desi/tiles.fits")}, window]
    weight = {"sectors": {"file": "targets.fits", "layer": "tiles"}, "mode": "replace"}
    expected = [observed[sector] / targeted[sector] if sector else 0 for sector in sectors[:30_000]]
    for max_polygons in (50_000, 40):
        config = load(configured(weight, layers, snap=False, shards={"max_polygons": max_polygons}))
        table = prepare_weights(config).sectors
        assert {row["tiles"]: row["targeted"] for row in table} == targeted
        assert {row["tiles"]: row["observed"] for row in table if row["observed"]} == observed
        assert mc.build("survey.yaml").weight(ra[:30_000], dec[:30_000]).tolist() == expected
    for count in (4, 5):  # the simulated completeness comes back
        rows = table[table["tile_count"] == count]
        assert rows["observed"].sum() / rows["targeted"].sum() == pytest.approx(1 - 0.7**count, abs=0.02)


def write_sky_data(rng):
    """Write 300 tiles over the sky, with a table of their weights, targets under them, and a galactic map."""
    ra, dec = np.degrees(angles(scattered(rng, 300)))
    Table({"RA": ra, "DEC": dec, "R": np.full(300, 8), "N": np.arange(300)}).write("fields.csv", overwrite=True)
    Table({"ID": np.arange(300), "WEIGHT": rng.random(300)}).write("w.csv")
    ra, dec = np.degrees(angles(scattered(rng, 5000)))
    Table({"RA": ra, "DEC": dec, "OBSERVED": rng.random(5000) < 0.7}).write("targets.csv")
    healpy.write_map("map.fits", rng.random(healpy.nside2npix(16)), coord="G", dtype=np.float64)


BY_DATA = [
    {"table": {"file": "w.csv", "layer": "fields", "missing": 2}},
    {"healpix": "map.fits"},
    {"sectors": {"file": "targets.csv", "layer": "fields", "empty": 0.5}},
]


@pytest.mark.filterwarnings("ignore:.*under no tile")
@pytest.mark.parametrize("weight", BY_DATA, ids=lambda weight: next(iter(weight)))
def test_a_cell_keeps_all_that_it_needs(weight):
    rng = np.random.default_rng(3)
    write_sky_data(rng)
    whole, points = prepared(weight), scattered(rng, 20_000)
    for cell in (1, 2, 5, 16, 31, 77, 300):
        part = Weights.from_arrays(whole.within(cell).to_arrays())
        assert part.key == whole.within(cell).key
        ra, dec = np.degrees(angles(points[PolygonIndex(cell_polygon(cell)).first(points) >= 0]))
        assert len(ra) > 5
        np.testing.assert_array_equal(part.source.function()(ra, dec), whole.source.function()(ra, dec))


@pytest.mark.filterwarnings("ignore:.*under no tile")
@pytest.mark.parametrize("weight", BY_DATA, ids=lambda weight: next(iter(weight)))
def test_a_local_edit_changes_only_the_keys_nearby(weight):
    write_sky_data(np.random.default_rng(3))
    before = prepared(weight)
    # A new tile at the top of its file, with a weight and a target, and a new value in the pixel there.
    for file, row in ("fields.csv", "40,20,1,900"), ("w.csv", "900,5"), ("targets.csv", "40,20,True"):
        Path(file).write_text(Path(file).read_text().replace("\n", f"\n{row}\n", 1))
    values, centre = healpy.read_map("map.fits"), SkyCoord(40, 20, unit="deg").galactic
    values[healpy.ang2pix(16, centre.l.deg, centre.b.deg, lonlat=True)] = 5
    healpy.write_map("map.fits", values, coord="G", dtype=np.float64, overwrite=True)
    after = prepared(weight)
    changed = [cell for cell in range(32, 64) if before.within(cell).key != after.within(cell).key]
    assert 1 <= len(changed) <= 4
    assert any(PolygonIndex(cell_polygon(cell)).first_at(40, 20) == 0 for cell in changed)


def test_snapped_tiles_weigh_the_sky_that_snapping_gave_them(tmp_path):
    (tmp_path / "first.txt").write_text("rectangle\n10 11 0 1\n")
    (tmp_path / "tiles.txt").write_text("rectangle\n10 11 1.0004 2\n")
    (tmp_path / "w.csv").write_text("ID,WEIGHT\n0,0.5\n")
    layers = [{"files": "first.txt"}, {"name": "tiles", "files": "tiles.txt"}]
    weight, gap = {"table": {"file": "w.csv", "layer": "tiles", "missing": 3}}, (np.array([10.5]), np.array([1.0002]))
    assert prepared(weight, layers, snap=True).source.function()(*gap) == 0.5
    assert prepared(weight, layers).source.function()(*gap) == 3


def weighed_with(body, pieces, **keys):
    Path("w.py").write_text(f"import numpy as np\ndef f(ra, dec):\n    return {body}\n")
    config = load(configured({"function": "w.py:f", **keys}))
    weighed, counts = prepare_weights(config, digest=file_digest).weights.weigh(pieces)
    warn_of_weights(config, summed([counts, counts]), 1.0)
    return weighed.weights.tolist()


def test_a_function_far_from_constant_draws_a_warning_and_keeps_its_weights(recwarn):
    field = polygons_of([cap(0, 0, 5)])
    assert weighed_with("1 - 0.01 * dec", field) == pytest.approx([1])
    assert weighed_with("np.ones(1) if len(ra) == 1 else 1 / 0", field) == [1]
    assert not recwarn
    # A chord at 0.6 of the radius cuts off (acos 0.6 - 0.6 * 0.8) / pi = 14% of a disc.
    with pytest.warns(MangleWarning, match=r"w.py:f is far from constant .* about 1[345]%"):
        assert weighed_with("1.0 * (dec < 3)", field) == [1]


def test_weigh_warns_of_such_a_function_too(recwarn):
    def step(ra, dec):
        return 1.0 * (dec < 3)

    mc.weigh(mc.circles(0, 0, 5), lambda ra, dec: 1 - 0.01 * dec)
    mc.weigh(mc.circles([0, 9], 0, [5, 1], weights=[0, 1]), step)
    assert not recwarn
    with pytest.warns(MangleWarning, match=r"step is far from constant .* about 1[345]%"):
        assert mc.weigh(mc.circles(0, 0, 5), step).weights.tolist() == [1]


@pytest.mark.parametrize("kind", ["float32", "float64"])
def test_a_blank_is_no_weight(kind):
    with pytest.raises(MangleError, match="HEALPix's blank"):
        weighed_with(f"np.full(len(ra), -1.6375e30, '{kind}')", polygons_of([cap(0, 0, 5)]))


def test_filled_holes_and_unlisted_files_are_pointed_out():
    pieces = polygons_of([cap(0, 0, 1)], [cap(5, 0, 1)]).replace(weights=[1, 0])
    with pytest.warns(MangleWarning, match="fills holes of weight 0"):
        assert weighed_with("0 * ra + 2", pieces, mode="replace") == [2, 2]
    Path("k.txt").write_text("3")
    with pytest.warns(MangleWarning, match="reads .*k.txt; list it"):
        assert weighed_with("0 * ra + np.loadtxt('k.txt')", pieces) == [3, 0]
