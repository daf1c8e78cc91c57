"""Each key of a layer, against the rule evaluated point by point in plain numpy."""

import warnings
from pathlib import Path

import healpy
import numpy as np
import pytest
import yaml
from astropy.coordinates import SkyCoord
from astropy.table import Table

import manglecore as mc
from manglecore.config.load import from_mapping
from manglecore.config.sources import sources_of
from manglecore.errors import MangleError, MangleWarning
from manglecore.formats import reader
from manglecore.queries.explain import explain
from manglecore.stages.ingest import read_source
from manglecore.stages.reading import hole_index, holes, shapes

pytestmark = pytest.mark.filterwarnings("error::manglecore.errors.MangleWarning")

PLACES = pytest.mark.parametrize("centre", [(0, 10), (0, 90)], ids=["across RA 0", "at a pole"])
CIRCLES = {"shape": "circle", "ra": "RA", "dec": "DEC", "radius": "R deg"}
SKY = {"name": "sky", "rectangle": [0, 360, -90, 90]}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def around(centre, count, radius, seed):
    rng = np.random.default_rng(seed)
    turns, distances = rng.uniform(0, 360, count), radius * np.sqrt(rng.random(count))
    return SkyCoord(*centre, unit="deg").directional_offset_by(np.radians(turns), np.radians(distances))


def circles_around(centre, count, seed, radii, **columns):
    places = around(centre, count, 1.5, seed)
    return Table({"RA": places.ra.deg, "DEC": places.dec.deg, "R": np.linspace(*radii, count), **columns})


def covers(table, points):
    """Whether each circle (row) holds each point (column)."""
    return SkyCoord(table["RA"], table["DEC"], unit="deg")[:, None].separation(points).deg < np.c_[table["R"]]


def config_of(*layers, **keys):
    return from_mapping({"name": "test", "layers": layers, **keys})


def built(*layers, **keys):
    return mc.build({"name": "test", "layers": layers, **keys})


@PLACES
def test_inline_shapes(centre):
    points = around(centre, 3000, 4, 1)
    ra, dec, low = points.ra.wrap_at("180d").deg, points.dec.deg, centre[1] - 3
    mask = built(
        {"rectangle": [-100, 100, low, min(low + 5, 90)], "weight": 2},
        {"rectangle": [359, 120, low + 1, low + 2], "combine": "add"},
        {"circle": [*centre, "30 arcmin"], "combine": "veto", "grow": "0.1 deg"},
    )
    expected = 2 * ((abs(ra) < 100) & (dec > low) & (dec < low + 5))
    expected += (ra > -1) & (ra < 120) & (dec > low + 1) & (dec < low + 2)
    expected[points.separation(SkyCoord(*centre, unit="deg")).deg < 0.6] = 0
    np.testing.assert_array_equal(mask.weight(points), expected)


def test_an_inline_shape_in_another_frame():
    points = around((0, 0), 2000, 180, 2)
    mask = built(SKY, {"rectangle": [0, 360, -14, 14], "frame": "galactic", "combine": "veto"})
    np.testing.assert_array_equal(mask.contains(points), abs(points.galactic.b.deg) > 14)


def exposures(centre):
    """Twelve exposures and their holes, of which some match nothing. The keys exceed a float's precision."""
    numbers = 2**60 + np.arange(12) // 2
    ccds = circles_around(centre, 12, 3, (0.8, 1.4), EXP=numbers, CCD=list("ab") * 6, T=np.arange(12) % 3 + 1)
    rng = np.random.default_rng(4)
    keys = {"EXP": 2**60 + rng.integers(8, size=40), "CCD": rng.choice(list("ab"), 40)}
    return ccds, circles_around(centre, 40, 5, (0.1, 0.5), **keys)


def seen_by(ccds, defects, points):
    is_own = (np.c_[ccds["EXP"]] == np.array(defects["EXP"])) & (np.c_[ccds["CCD"]] == np.array(defects["CCD"]))
    return covers(ccds, points) & ~(is_own @ covers(defects, points))


@PLACES
@pytest.mark.parametrize("combine", ["add", "intersect", "veto"])
def test_minus_and_at_least(centre, combine, monkeypatch):
    monkeypatch.setattr(holes, "_POLYGONS_CUT_AT_ONCE", 5)
    (ccds, defects), points = exposures(centre), around(centre, 3000, 3, 6)
    ccds.write("ccds.fits")
    defects.write("defects.csv")
    items = [{"files": "defects.csv", "table": CIRCLES, "match": ["EXP", "CCD"]}, {"circle": [*centre, 0.2]}]
    layer = {"files": "ccds.fits", "table": CIRCLES | {"weight": "T"}, "minus": items, "at_least": 5}
    layers = {"circle": [*centre, 2], "weight": 0.5}, layer | {"combine": combine}

    distances = points.separation(SkyCoord(*centre, unit="deg")).deg
    depth = ccds["T"].data @ seen_by(ccds, defects, points) * (distances > 0.2)
    base, acts = 0.5 * (distances < 2), depth >= 5
    expected = {"add": base + depth * acts, "intersect": base * acts, "veto": base * ~acts}[combine]
    assert 0.1 < acts.mean() < 0.9
    np.testing.assert_array_equal(built(*layers).weight(points), expected)
    config = config_of(*layers)
    flags = mc.Columns({"name": "a", "layers": layers, "columns": {"ACTS": {"bits": "layer2"}}})
    np.testing.assert_array_equal(flags.at(points.icrs)["ACTS"], acts)
    assert [explain(config, point.ra.deg, point.dec.deg).weight for point in points[:12]] == expected[:12].tolist()


@pytest.mark.parametrize("match", [["EXP", "CCD"], []])
@pytest.mark.parametrize("portion", [7, 10**6], ids=["on disk", "in memory"])
def test_each_file_of_holes_is_read_once_for_all_the_files_of_shapes(match, portion, monkeypatch):
    monkeypatch.setattr(hole_index, "_PORTION_CAPS", portion)
    monkeypatch.setattr(hole_index, "_GROUP_SIZE", 3)
    (ccds, defects), points, opened = exposures((0, 10)), around((0, 10), 3000, 3, 6), []
    defects["R"] /= 2
    for k in range(4):
        ccds[k::4].write(f"ccds_{k}.fits")
    for k in range(8):  # the types of their columns differ
        some = defects[k::8]
        some["EXP"] = some["EXP"].astype([np.int64, np.uint64, str][k % 3])
        some.write(f"defects_{k}.fits")
    monkeypatch.setattr(shapes, "batches_of", lambda *given: opened.append(given[0]) or reader.batches_of(*given))
    minus = {"files": "defects_*.fits", "table": CIRCLES, "match": match}
    layer = {"files": "ccds_*.fits", "table": CIRCLES, "minus": minus, "combine": "add"}
    mask = mc.build({"name": "test", "layers": [layer]}, threads=2)
    seen = seen_by(ccds, defects, points) if match else covers(ccds, points) & ~covers(defects, points).any(axis=0)
    np.testing.assert_array_equal(mask.weight(points), seen.sum(axis=0))
    assert len(opened) == len(set(opened)) == 12


def test_the_columns_of_maps_follow_the_pieces():
    ccds, defects = exposures((0, 10))
    defects.add_row([0, 10, 9, ccds["EXP"][0], ccds["CCD"][0]])  # nothing is left of the first
    minus = {"files": defects, "table": CIRCLES, "match": ["EXP", "CCD"]}
    layer = {"name": "ccds", "files": ccds, "table": CIRCLES | {"weight": "T"}, "minus": minus, "grow": "1 arcmin"}
    config = config_of(layer, maps={"layer": "ccds", "nside": 64, "values": {"twice": {"sum": "2 * T"}}})
    (batch,) = read_source(config, sources_of(config)[0])
    assert batch.polygons.lines[~batch.polygons.continues_shape].tolist() == list(range(2, 13))
    assert list(batch.columns) == ["2 * T"]
    np.testing.assert_array_equal(batch.columns["2 * T"], 2 * batch.polygons.weights)


def test_empty_tables_and_holes_that_match_nothing():
    warnings.filterwarnings("ignore", ".*has no rows")
    (ccds, defects), points = exposures((0, 10)), around((0, 10), 500, 3, 6)

    def cut_by(table, shapes=ccds):
        minus = {"files": table, "table": CIRCLES, "match": "EXP"}
        return built({"circle": [90, 0, 1]}, {"files": shapes, "table": CIRCLES, "minus": minus, "combine": "add"})

    uncut = covers(ccds, points).sum(axis=0)
    np.testing.assert_array_equal(cut_by(defects[:0]).weight(points), uncut)
    defects["EXP"] += 100
    with pytest.warns(MangleWarning, match="item 1 of `minus` cuts nothing: none of its holes has the EXP"):
        np.testing.assert_array_equal(cut_by(defects).weight(points), uncut)
    with pytest.warns(MangleWarning, match="`layer2` has no polygons|has no rows") as heard:
        assert len(cut_by(defects, ccds[:0])) == 1
    assert "no polygons" in str(heard[-1].message)


def test_keys_match_by_value_and_a_blank_one_is_refused():
    Path("ccds.csv").write_text("RA,DEC,R,EXP\n10,0,1,7\n10,0,1,8\n")
    Path("holes.csv").write_text("RA,DEC,R,EXP\n10,0,0.5,007\n10,0,0.2,8.0\n10,0,0.9,9\n")
    minus = {"files": "holes.csv", "table": CIRCLES, "match": "EXP"}
    layer = {"files": "ccds.csv", "table": CIRCLES, "minus": minus, "combine": "add"}
    assert built(layer).weight([10.1, 10.3, 10.7], [0, 0, 0]).tolist() == [0, 1, 2]
    Path("holes.csv").write_text("RA,DEC,R,EXP\n10,0,0.5,7\n10,0,0.2,\n")
    with pytest.raises(MangleError, match=r"holes.csv:3: EXP is"):
        built(layer)


@PLACES
def test_a_folder_of_parquet_files_with_a_formula(centre):
    stars, points = circles_around(centre, 30, 7, (0.1, 0.4), G=np.linspace(8, 18, 30)), around(centre, 2000, 2, 8)
    stars["G"][3] = np.nan
    for k, rows in enumerate([slice(10), slice(0), slice(10, None)]):
        Path(f"gaia/Norder=1/Dir={k}").mkdir(parents=True)
        stars[rows].to_pandas().to_parquet(f"gaia/Norder=1/Dir={k}/Npix={k}.parquet")
    table = CIRCLES | {"radius": "60 * R arcmin"}
    layer = {"files": "gaia", "table": table, "where": "not isnan(G) and G < 16", "combine": "veto"}
    assert len(sources_of(config_of(SKY, layer))) == 4
    with np.errstate(invalid="ignore"):
        expected = ~covers(stars[stars["G"] < 16], points).any(axis=0)
    np.testing.assert_array_equal(built(SKY, layer).contains(points), expected)


def test_where_and_column_on_a_map():
    rng, points = np.random.default_rng(9), around((0, 0), 2000, 180, 10)
    ebv, depth = rng.random((2, 48))
    ebv[5], depth[5] = np.nan, np.nan
    healpy.write_map("map.fits", [ebv, depth], column_names=["EBV", "DEPTH"], dtype=np.float64)
    # The sides of pixels are drawn to 1% of a pixel, so the points are kept a 32nd of one away from them.
    parents = healpy.get_all_neighbours(64, points.ra.deg, points.dec.deg, nest=True, lonlat=True) // 32**2
    points = points[(parents == parents[0]).all(axis=0)]
    pixels = healpy.ang2pix(2, points.ra.deg, points.dec.deg, lonlat=True)
    layer, kept = {"files": "map.fits", "where": "EBV < 0.5"}, (ebv < 0.5)[pixels]
    np.testing.assert_array_equal(built(SKY, layer | {"combine": "veto"}).contains(points), ~kept)
    np.testing.assert_array_equal(built(layer | {"column": "DEPTH"}).weight(points), np.where(kept, depth[pixels], 0))


def test_inside_chooses_the_side_in_the_layers_frame():
    Path("outline.txt").write_text("vertices\n12 -5 18 -5 18 5 12 5\n")
    points = SkyCoord([15, 100], [0, 0], unit="deg", frame="galactic")
    for inside, expected in ([15, 0], [True, False]), ([100, 0], [False, True]):
        assert (
            built({"files": "outline.txt", "frame": "galactic", "inside": inside}).contains(points).tolist() == expected
        )


@pytest.fixture
def small_batches(monkeypatch):
    def one_by_one(path, options):
        for batch in reader.batches_of(path, options):
            for row in range(len(batch.polygons)):
                yield batch._replace(polygons=batch.polygons.take(slice(row, row + 1)))

    monkeypatch.setattr(shapes, "batches_of", one_by_one)


HALVES = "balkanized\nrectangle 0 1 1\n359 0 -1 1\nrectangle 1 1 3\n0 1 -1 1\n"


@pytest.mark.parametrize("angle", [-0.1, 0.1])
def test_a_finished_mask_grows_at_its_border_alone(angle, small_batches):
    Path("halves.ply").write_text(HALVES)
    ra, dec = np.linspace(-1.205, 1.205, 242), np.zeros(242)
    expected = np.where(ra < 0, 1, 3) * (abs(ra) < 1 + angle)
    for files in ("halves.ply", mc.read("halves.ply")):
        layer = {"files": files, "grow": f"{angle} deg"}
        np.testing.assert_array_equal(built(layer | {"combine": "add"}).weight(ra, dec), expected)
        np.testing.assert_array_equal(built(SKY, layer | {"weight": 0}).contains(ra, dec), expected == 0)


def test_overlaps_in_a_file_that_denies_them_are_found_across_batches(small_batches):
    Path("a.ply").write_text(HALVES + "rectangle 2 1 0\n0.5 2 -1 1\n")
    with pytest.warns(MangleWarning, match="a.ply says `balkanized`, but its polygons overlap by 25% .* lines 5 and 7"):
        assert built("a.ply").weight(0.75, 0) == 0


def test_a_mask_in_memory_keeps_its_frame_and_takes_where():
    Path("halves.ply").write_text(HALVES)
    mask = built({"files": mc.read("halves.ply", frame="galactic"), "where": "weight > 2"})
    assert mask.weight(SkyCoord([0.5, -0.5], [0, 0], unit="deg", frame="galactic")).tolist() == [3, 0]
    with pytest.raises(MangleError, match="Table is neither a path nor a Mask"):
        built({"files": Table({"RA": [1]})})


@pytest.mark.parametrize(
    ("change", "line", "words"),
    [
        ({"radius": "2 * RADUIS deg"}, 8, ["layers[0].table.radius", "did you mean RADIUS", "\n        ^"]),
        ({"where": "GMAG < 3"}, 9, ["layers[0].where", "did you mean G"]),
        ({"match": "GG"}, 13, ["layers[0].minus[0].match", "did you mean G"]),
        ({"sum": "2 * GG"}, 19, ["maps.values.x.sum", "did you mean G"]),
    ],
)
def test_an_error_in_a_formula_gets_its_line(change, line, words):
    Path("a.csv").write_text("RA,DEC,RADIUS,G\n10,0,1,7\n")
    keys = {"radius": "RADIUS", "where": "G < 9", "match": "G", "sum": "G"} | change
    table = {"shape": "circle", "ra": "RA", "dec": "DEC", "radius": keys["radius"]}
    minus = [{"files": "a.csv", "format": None, "match": keys["match"]}]
    layer = {"files": "a.csv", "table": table, "where": keys["where"], "minus": minus}
    content = {
        "name": "x",
        "layers": [layer],
        "maps": {"layer": "layer1", "nside": 4, "values": {"x": {"sum": keys["sum"]}}},
    }
    Path("s.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
    with pytest.raises(MangleError, match=f"s.yaml:{line}: ") as caught:
        mc.build("s.yaml")
    assert all(word in str(caught.value) for word in words), caught.value
