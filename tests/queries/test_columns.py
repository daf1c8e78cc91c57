import pickle
from pathlib import Path

import healpy
import numpy as np
import pytest
import yaml
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS

import manglecore as mc
from manglecore.cli.main import main
from manglecore.config.load import from_mapping
from manglecore.config.sources import sources_of, stack_of
from manglecore.formats.tables import text as catalogue_text
from manglecore.queries import by_cell, nearby
from manglecore.stages.ingest import ingest, sorted_run
from manglecore.stages.ingested import Ingested
from tests.support.pointwise import direction, scattered, to_degrees

CIRCLES = {"shape": "circle", "ra": "RA", "dec": "DEC", "radius": "R deg"}
COLUMNS = {
    "N": {"layer": "tiles", "sum": 1},
    "TOTAL": {"layer": "tiles", "sum": "2 * FWHM"},
    "SECTOR": {"layer": "tiles", "set": "ID"},
    "BANDS": {"layer": "tiles", "set": "BAND"},
    "SEEING": {"layer": "tiles", "mean": "FWHM", "weight": "IVAR"},
    "PLAIN": {"layer": "tiles", "mean": "IVAR"},
    "BEST": {"layer": "tiles", "min": "FWHM"},
    "NEWEST": {"layer": "tiles", "max": "ID"},
    "STAR": {"layer": "stars", "last": "source_id"},
    "SIZE": {"layer": "stars", "last": "R"},
    "BITS": {"bits": ["stars", "tiles"]},
    "EBV": {"map": "dust.fits", "column": "EBV"},
    "DEPTH": {"formula": "22.5 + 1.25 * log10(n)"},
}
LAYERS = [
    {
        "name": "tiles",
        "files": "tiles.csv",
        "table": CIRCLES,
        "where": "FWHM < 1.9",
        "grow": "0.1 deg",
        "combine": "add",
    },
    {"name": "stars", "files": "stars.fits", "table": CIRCLES, "combine": "veto"},
]
CONFIG = {"name": "toy", "layers": LAYERS, "columns": COLUMNS}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def survey():
    """Write tiles and stars about the pole, and a galactic map that lacks some pixels. Return those and some points."""
    rng = np.random.default_rng(3)

    def circles(count, radii):
        ra, dec = to_degrees(scattered(rng, count, 0, 88, 6))
        return Table({"RA": ra, "DEC": dec, "R": rng.uniform(*radii, count)})

    tiles, stars = circles(40, (0.5, 2)), circles(600, (0.02, 0.3))
    tiles["ID"], tiles["BAND"] = 2**60 + rng.permutation(40), rng.choice(["g", "r", "i"], 40)
    tiles["FWHM"], tiles["IVAR"] = rng.uniform(0.7, 2, 40), rng.integers(1, 9, 40)
    stars["source_id"] = 2**62 + np.arange(600)
    tiles.write("tiles.csv")
    stars.write("stars.fits")
    dust = np.where(rng.random(12 * 32**2) < 0.1, healpy.UNSEEN, rng.random(12 * 32**2))
    healpy.write_map("dust.fits", [0 * dust, dust], coord="G", column_names=["T", "EBV"], dtype=np.float64)
    return tiles, stars, dust, *to_degrees(scattered(rng, 3000, 0, 88, 8))


def within(circles, ra, dec, radii):
    """Say, for each point and each circle, whether it is inside."""
    return direction(ra, dec) @ direction(circles["RA"].data, circles["DEC"].data).T > np.cos(np.radians(radii))


def assert_numbers_the_sets(numbers, sets):
    assert len(set(numbers)) == len(set(sets)) == len(set(zip(numbers, sets, strict=True))) > 3
    assert all((number == 0) == (not members) for number, members in zip(numbers, sets, strict=True))


def assert_same(found, expected, names=COLUMNS):
    for name in names:
        assert found[name].dtype.kind == expected[name].dtype.kind, name
        np.testing.assert_array_equal(
            np.ma.filled(found[name], np.nan if found[name].dtype.kind == "f" else 0), expected[name], name
        )


def test_every_kind_agrees_with_its_definition_point_by_point(survey):
    tiles, stars, dust, ra, dec = survey
    found = mc.Columns(CONFIG).at(ra, dec)
    tiles = tiles[tiles["FWHM"] < 1.9]
    under = [tiles[row] for row in within(tiles, ra, dec, tiles["R"].data + 0.1)[:400]]
    starred = [stars[row] for row in within(stars, ra, dec, stars["R"].data)[:400]]
    some = found[:400]
    assert found.colnames == list(COLUMNS)
    assert [name for name in COLUMNS if found[name].dtype == np.int64] == "N SECTOR BANDS NEWEST STAR BITS".split()
    assert some["N"].tolist() == list(map(len, under)) and {0, 1, 5} <= set(some["N"])
    assert some["NEWEST"].tolist() == [max(each["ID"], default=-1) for each in under]
    assert some["STAR"].tolist() == [each["source_id"][-1] if len(each) else -1 for each in starred]
    assert some["BITS"].tolist() == [bool(len(a)) + 2 * bool(len(b)) for a, b in zip(starred, under, strict=True)]
    assert_numbers_the_sets(some["SECTOR"].tolist(), [frozenset(each["ID"]) for each in under])
    assert_numbers_the_sets(some["BANDS"].tolist(), [frozenset(each["BAND"]) for each in under])
    galactic = SkyCoord(ra[:400], dec[:400], unit="deg").galactic
    expected = {
        "TOTAL": [2 * sum(each["FWHM"]) for each in under],
        "SEEING": [np.average(each["FWHM"], weights=each["IVAR"]) if len(each) else np.nan for each in under],
        "PLAIN": [each["IVAR"].mean() if len(each) else np.nan for each in under],
        "BEST": [min(each["FWHM"], default=np.nan) for each in under],
        "SIZE": [each["R"][-1] if len(each) else np.nan for each in starred],
        "EBV": np.where(dust < 0, np.nan, dust)[healpy.ang2pix(32, galactic.l.deg, galactic.b.deg, lonlat=True)],
        "DEPTH": [22.5 + 1.25 * np.log10(len(each)) if len(each) else np.nan for each in under],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(some[name], values, rtol=1e-14, err_msg=name)
    again = pickle.loads(pickle.dumps(mc.Columns(CONFIG)))
    assert_same(again.at(SkyCoord(ra, dec, unit="deg").galactic, threads=3), found)
    assert_same(pickle.loads(pickle.dumps(again)).at(ra[:1], dec[:1]), found[:1])
    assert again.at(ra.reshape(-1, 2), dec.reshape(-1, 2))["N"].shape == (1500, 2)
    assert len(again.at([], [])) == 0 and len(again.at(0, 0)) == 1
    with pytest.raises(mc.MangleError, match="position 1 is not on the sky"):
        again.at([0, np.nan], [0, 0])
    with pytest.raises(mc.MangleError, match="the result would have shape"):
        again.at(np.zeros((200_000, 1)), np.zeros(200_000))


def one_column(rows, column, **table):
    layer = {
        "name": "a",
        "files": rows,
        "table": {"shape": "circle", "ra": "RA", "dec": "DEC", "radius": "1 deg"} | table,
    }
    return mc.Columns({"name": "a", "layers": [layer], "columns": {"X": {"layer": "a"} | column}})


def test_the_number_of_a_set_depends_on_its_values_alone_and_never_changes():
    def number(values):
        rows = {"RA": [0.0] * len(values), "DEC": [0.0] * len(values), "V": np.array(values)}
        return int(one_column(rows, {"set": "V"}).at(0, 0)["X"][0]) % 2**64

    # The first outputs of SplitMix64 for the seeds 0 and 1234567.
    assert number([0, 1234567]) == (0xE220A8397B1DCDAF + 6457827717110365317) % 2**64
    assert number([3, 7]) == number([7, 3, 3]) == number([7.0, 3.0]) == number(["007", "3"]) != number([4, 6])
    assert number(["g", "7"]) == (number(["g"]) + number([7])) % 2**64
    assert len({number(values) for values in ([0.5], [0.25], ["g"], ["r"], [2**53], [2**53 + 1])}) == 6


def test_a_column_has_one_type_however_its_file_is_read(monkeypatch):
    monkeypatch.setattr(catalogue_text, "BATCH_ROWS", 2)
    Path("a.csv").write_text("RA,DEC,V\n0,0,1\n5,0,2\n10,0,3\n15,0,4.5\n")
    np.testing.assert_array_equal(one_column("a.csv", {"last": "V"}).at([0, 15, 30], 0)["X"], [1, 4.5, np.nan])
    large = {"RA": [0.0, 0.0], "DEC": [0.0, 0.0], "V": np.array([5, 2**64 - 3], np.uint64)}
    assert one_column(large, {"last": "V"}).at(0, 0)["X"].data.view(np.uint64)[0] == 2**64 - 3
    assert one_column(large, {"min": "V"}).at(0, 0)["X"][0] == 5
    with pytest.raises(mc.MangleError, match="needs over 64 bits"):
        one_column(large | {"V": [2**62] * 2}, {"sum": "V"}).at(0, 0)


def test_a_shape_whose_parts_overlap_counts_once():
    corners = {"RA": [[0, 4, 4, 2, 0]], "DEC": [[0, 0, 4, 1, 4]]}
    table = {"shape": "vertices", "ra": "RA", "dec": "DEC"}
    layer = {"name": "a", "files": Table(corners), "table": table, "grow": "0.5 deg"}
    config = {"name": "a", "layers": [layer], "columns": {"N": {"layer": "a", "sum": 1}}}
    ra, dec = np.random.default_rng(1).uniform(-1, 5, (2, 2000))
    np.testing.assert_array_equal(mc.Columns(config).at(ra, dec)["N"], mc.build(config).weight(ra, dec))


def test_a_map_that_is_a_veto_keeps_its_values_for_a_column():
    values = np.random.default_rng(2).integers(0, 4, 12 * 4**2).astype(float)
    healpy.write_map("flags.fits", values, nest=True, dtype=np.float64)
    layers = [{"name": "field", "circle": [30, 10, 5]}, {"name": "flags", "files": "flags.fits", "combine": "veto"}]
    columns = {"FLAG": {"layer": "flags", "sum": "weight"}, "BITS": {"bits": ["flags"]}}
    ra, dec = healpy.pix2ang(4, np.arange(len(values)), nest=True, lonlat=True)
    found = mc.Columns({"name": "a", "layers": layers, "columns": columns}).at(ra, dec)
    assert found["FLAG"].tolist() == values.tolist() and found["BITS"].tolist() == (values > 0).tolist()


def test_only_nearby_shapes_are_held_and_the_answers_are_the_same(survey, monkeypatch, capsys):
    *_, ra, dec = survey
    whole = mc.Columns(CONFIG).at(ra, dec)
    monkeypatch.setattr(nearby, "HELD_WHOLE", 0)
    columns, near = mc.Columns(CONFIG), direction(ra, dec) @ direction(0, 84) > np.cos(np.radians(1.5))
    assert_same(columns.at(ra[near], dec[near]), whole[near])
    assert 0 < len(columns._held[0].indexes[1].polygons) < 300
    assert_same(columns.at(ra, dec), whole)

    Path("toy.yaml").write_text(yaml.safe_dump(CONFIG, sort_keys=False))
    mc.build(CONFIG).write("mask.parquet")
    Table({"RA": ra[near], "DEC": dec[near]}).write("in.fits")
    assert main(["apply", "mask.parquet", "in.fits", "out.fits", "--config", "toy.yaml"]) == 0
    assert_same(Table.read("out.fits"), whole[near])
    assert "is not the mask" not in capsys.readouterr().err
    (mc.build(CONFIG) - mc.circles(0, 84, 0.5)).write("other.parquet")
    assert main(["apply", "other.parquet", "in.fits", "out.fits", "--config", "toy.yaml"]) == 0
    assert "is not the mask" in capsys.readouterr().err


def from_buckets(settings):
    config = from_mapping(settings)
    runs, summaries = ingest(config, sources_of(config))
    ingested = Ingested.of([sorted_run(config, run) for run in runs], stack_of(config, sources_of(config)))
    return by_cell.ColumnsByCell(config, ingested, summaries)


def test_cell_by_cell_the_answers_are_the_same(survey, monkeypatch):
    *_, ra, dec = survey
    monkeypatch.setattr(by_cell, "_POLYGONS_PER_CELL", 60)
    columns = from_buckets(CONFIG)
    assert len(columns._cells) > 10
    assert_same(columns.at(direction(ra, dec)), mc.Columns(CONFIG).at(ra, dec))


def test_the_part_of_a_large_map_that_a_build_draws_serves_its_randoms():
    depth = np.random.default_rng(5).uniform(1, 2, 12 * 128**2)
    healpy.write_map("depth.fits", depth, dtype=np.float64)
    layers = [{"circle": [0.3, 41, 2]}, {"name": "depth", "files": "depth.fits", "combine": "multiply"}]
    columns = from_buckets({"name": "a", "layers": layers, "columns": {"D": {"layer": "depth", "last": "weight"}}})
    ra, dec = healpy.pix2ang(128, pixels := healpy.query_disc(128, direction(0.3, 41), np.radians(2)), lonlat=True)
    np.testing.assert_array_equal(columns.at(direction(ra, dec))["D"], depth[pixels])
    assert np.isnan(columns.at(direction([200], [-30]))["D"]).all()  # so the map was drawn only in part


def test_a_layer_that_only_gives_columns_draws_no_warning(recwarn):
    layers = [{"circle": [0, 0, 2]}, {"name": "deep", "circle": [0, 0, 1], "combine": "multiply", "weight": 1}]
    mc.build({"name": "a", "layers": layers, "columns": {"DEEP": {"bits": "deep"}}})
    assert not recwarn


def test_snapped_shapes_are_those_of_the_mask():
    fields = mc.rectangles([0, 1 + 1 / 3600], [1, 2], 0, 1)
    config = {"name": "a", "layers": [{"name": "a", "files": fields}], "columns": {"ID": {"layer": "a", "last": "id"}}}
    assert mc.Columns(config).at(1 + 0.5 / 3600, 0.5)["ID"][0] == -1
    assert mc.Columns(config | {"snap": True}).at(1 + 0.5 / 3600, 0.5)["ID"][0] == 1


@pytest.mark.parametrize("suffix", [".fits", ".csv", ".ecsv", ".parquet", ".vot"])
def test_apply_adds_the_same_columns(survey, suffix):
    *_, ra, dec = survey
    Path("toy.yaml").write_text(yaml.safe_dump(CONFIG, sort_keys=False))
    format = {"format": "votable"} if suffix == ".vot" else {}
    Table({"RA": np.append(ra[:300], np.nan), "DEC": np.append(dec[:300], 0)}).write(f"in{suffix}", **format)
    assert main(["apply", "toy.yaml", f"in{suffix}", f"out{suffix}", "--allow-missing", "--threads", "2"]) == 0
    found = Table.read(f"out{suffix}", **format)
    assert found.colnames == ["RA", "DEC", "MASK_WEIGHT", "POLYGON_ID", "IN_TILES", "IN_STARS", *COLUMNS]
    assert_same(found[:300], mc.Columns("toy.yaml").at(ra[:300], dec[:300]))
    np.testing.assert_array_equal(found["MASK_WEIGHT"], found["N"] * (found["BITS"] == 2))
    assert (found["N"][-1], found["STAR"][-1]) == (0, -1) and np.isnan(np.ma.filled(found["EBV"], np.nan)[-1])


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        ("X: {layer: tile, sum: 1}", "columns.X.layer: there is no layer `tile`; did you mean `tiles`"),
        ("X: {bits: [tiles, star]}", r"columns.X.bits\[1\]: there is no layer `star`"),
        ("X: {sum: 1}", "name it with `layer`"),
        ("X: {layer: tiles, min: FWMH}", "columns.X.min: for tiles.csv, .*did you mean FWHM"),
        ("X: {layer: tiles, mean: FWHM, weight: IVR}", "columns.X.weight: .*did you mean IVAR"),
        ("X: {layer: tiles, last: BAND}", "`BAND` gives text"),
        ("X: {layer: tiles, sum: 1, max: R}", "exactly one of"),
        ("X: {layer: tiles, sum: R, column: R}", "only a `map` takes a `column`"),
        ("X: {map: dust.fits, column: EVB}", "columns.X.column: .*did you mean EBV"),
        ("X: {map: dusty.fits}", "columns.X.map: .*dusty.fits"),
        ("X: {formula: 2 * Y}", "`Y` is not a value above this one"),
        ("X: {formula: 'log10(N'}", "columns.X.formula"),
        ("n: {formula: N}", "has a column `n` already"),
        ("Ra: {formula: N}", "has a column `Ra` already"),
    ],
)
def test_a_wrong_column_is_reported_with_its_line(survey, column, cause):
    layers = yaml.safe_dump(LAYERS, default_flow_style=True, width=1000).strip()
    Path("toy.yaml").write_text(f"name: toy\nlayers: {layers}\ncolumns:\n  N: {{layer: tiles, sum: 1}}\n  {column}\n")
    with pytest.raises(mc.MangleError, match=f"(?s)toy.yaml:5: .*{cause}"):
        mc.Columns("toy.yaml")


def with_columns(folder, columns):
    config = yaml.safe_load((folder / "survey.yaml").read_text())
    return config | {"root": str(folder), "columns": columns}


def test_desi_point_by_point(surveys):
    tiles = Table.read(surveys / "desi" / "tiles.fits")
    tiles = tiles[np.char.strip(tiles["PROGRAM"].astype(str)) == "DARK"]
    kinds = {"sum": 1, "set": "TILEID", "last": "TILEID", "min": "TILEID", "max": "PASS", "mean": "DEC"}
    columns = {kind: {"layer": "tiles", kind: text} for kind, text in kinds.items()}
    ra, dec = to_degrees(scattered(np.random.default_rng(1), 2000))
    found = mc.Columns(with_columns(surveys / "desi", columns)).at(ra, dec)
    under = [row.nonzero()[0] for row in within(tiles, ra, dec, 1.6)]
    ids, passes, decs = tiles["TILEID"].data, tiles["PASS"].data, tiles["DEC"].data.astype(float)
    assert found["sum"].tolist() == list(map(len, under))
    assert_numbers_the_sets(found["set"].tolist(), [frozenset(ids[rows]) for rows in under])
    assert found["last"].tolist() == [ids[rows[-1]] if len(rows) else -1 for rows in under]
    assert found["min"].tolist() == [min(ids[rows], default=-1) for rows in under]
    assert found["max"].tolist() == [max(passes[rows], default=-1) for rows in under]
    np.testing.assert_allclose(found["mean"], [decs[rows].mean() if len(rows) else np.nan for rows in under], 1e-13)


def _sees(ccd, defects, stars, ra, dec):
    """Say which points a CCD of DES sees, by astropy's WCS, and which are too near its border to tell."""
    cards = {name: ccd[name] for name in ccd.colnames if name.startswith(("CR", "CD", "PV"))}
    x, y = WCS(cards | {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"}).all_world2pix(ra, dec, 1, quiet=True)
    depth = np.min([x - 15.5, ccd["NAXIS1"] - 14.5 - x, y - 15.5, ccd["NAXIS2"] - 14.5 - y], axis=0)
    sees, points = depth > 0, direction(ra, dec)

    def own(table):
        return table[(table["EXPNUM"] == ccd["EXPNUM"]) & (table["CCDNUM"] == ccd["CCDNUM"])]

    for defect in (row for table in defects for row in own(table)):
        corners = np.array([direction(defect[f"RA_{k}"], defect[f"DEC_{k}"]) for k in range(1, 5)])
        sides = points @ np.cross(corners, np.roll(corners, -1, axis=0)).T
        sees &= ~((sides > 0).all(axis=1) | (sides < 0).all(axis=1))
    return sees & ~within(own(stars), ra, dec, own(stars)["RADIUS"].data.astype(float) / 3600).any(axis=1), abs(
        depth
    ) < 0.5


def test_des_point_by_point(surveys):
    folder = surveys.parent / "recipes" / "des"
    ccds, stars, *defects = (Table.read(folder / f"{name}.fits.gz") for name in ("ccds", "stars", "trails", "streaks"))
    rng = np.random.default_rng(4)
    ra, dec = rng.uniform(0, 1.6, 4000), rng.uniform(-55.45, -54.45, 4000)
    sees, is_unsure = np.zeros((len(ra), len(ccds)), bool), np.zeros(len(ra), bool)
    for k, ccd in enumerate(ccds):
        near = direction(ra, dec) @ direction(ccd["RA_CENT"], ccd["DEC_CENT"]) > np.cos(np.radians(0.3))
        if near.any():
            sees[near, k], on_border = _sees(ccd, defects, stars, ra[near], dec[near])
            is_unsure[near] |= on_border
    ra, dec, sees = ra[~is_unsure], dec[~is_unsure], sees[~is_unsure]
    kinds = {"sum": "EXPTIME", "set": "EXPNUM", "last": "CCDNUM", "min": "FWHM", "max": "FWHM", "mean": "FWHM"}
    columns = {kind: {"layer": "ccds", kind: text} for kind, text in kinds.items()}
    columns["mean"]["weight"] = "1 / SKYVARA"
    columns |= {"bits": {"bits": ["tile", "ccds"]}, "formula": {"formula": "log10(sum)"}}
    found = mc.Columns(with_columns(folder, columns)).at(ra, dec)

    fwhm, time, weight = (
        np.ma.masked_array(np.tile(ccds[name].data.astype(float), (len(ra), 1)), ~sees)
        for name in ("FWHM", "EXPTIME", "SKYVARA")
    )
    total = time.sum(axis=1)
    expected = {"sum": total.filled(0), "min": fwhm.min(axis=1), "max": fwhm.max(axis=1), "formula": np.ma.log10(total)}
    expected["mean"] = np.ma.average(fwhm, axis=1, weights=1 / weight)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], np.ma.filled(values, np.nan), rtol=1e-13, err_msg=name)
    assert len(ra) > 3900
    assert found["last"].tolist() == [ccds["CCDNUM"][row][-1] if row.any() else -1 for row in sees]
    assert_numbers_the_sets(found["set"].tolist(), [frozenset(ccds["EXPNUM"][row]) for row in sees])
    in_tile = (ra > 0.156764) & (ra < 1.399929) & (dec > -55.309722) & (dec < -54.595833)
    np.testing.assert_array_equal(found["bits"], in_tile + 2 * (total.filled(0) >= 180))
