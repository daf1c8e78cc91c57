"""A mask that opens in part gives the answers of the whole, and reads only what they need."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

import manglecore as mc
from manglecore.cli.main import main
from manglecore.config.patterns import matching_files
from manglecore.formats.parquet import write
from manglecore.formats.parquet.read import MaskFile
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import unit_vectors
from manglecore.mask import finished
from manglecore.measure.lookup import scan
from manglecore.resolve.algebra import resolve
from manglecore.storage import in_memory, tiled
from tests.support.hard_cases import as_layers, hard_case
from tests.support.parquet_masks import assert_as_fits, assert_same_polygons, hard_positions, write_as_folder

FIELD = np.random.default_rng(2).uniform(2.0, 2.5, (2, 500))


@pytest.fixture
def tiles_read(monkeypatch):
    seen, read = [], MaskFile.tiles

    def tiles(file, numbers):
        seen.extend((file.path, number) for number in numbers)
        return read(file, numbers)

    monkeypatch.setattr(MaskFile, "tiles", tiles)
    return seen


def test_opening_reads_no_tile(starry, path, tiles_read):
    mask = mc.read(path)
    assert type(mask) is mc.Mask
    assert (len(mask), mask.frame, repr(mask)) == (len(starry), "galactic", repr(starry))
    assert (mask.area, mask.weighted_area) == pytest.approx((starry.area, starry.weighted_area), rel=1e-15, abs=0)
    assert not tiles_read


def test_the_whole_is_that_of_the_fits_file(starry, stored, path):
    mask = mc.read(path)
    area = mask.area
    assert_same_polygons(mask, mc.read(stored / "mask.fits"))
    assert mask.area == area and mask.areas.tobytes() == starry.areas.tobytes()
    np.testing.assert_array_equal(mc.read(path).randoms(1000, seed=3), starry.randoms(1000, seed=3))


@pytest.mark.parametrize("threads", [1, 3])
def test_look_ups_in_any_order_and_with_little_memory(starry, path, monkeypatch, threads):
    monkeypatch.setattr(scan, "_STRETCH", 20_000)
    monkeypatch.setattr(tiled, "_KEPT_AT_FIRST", 50_000)
    monkeypatch.setattr(tiled, "_KEPT_LATER", 50_000)
    rng, mask = np.random.default_rng(3), mc.read(path)
    everywhere = np.array(starry.randoms(100_000, seed=1)) + rng.normal(0, 0.05, (2, 100_000))
    ra, dec = rng.permutation(np.hstack([everywhere.clip(-90, [[360], [90]]), hard_positions(starry)]), axis=1)
    wanted = starry.polyid(ra, dec)
    assert 0.01 < np.mean(wanted < 0) < 0.2
    np.testing.assert_array_equal(mask.polyid(ra, dec, threads=threads), wanted)
    np.testing.assert_array_equal(mask.weight(ra, dec, threads=threads), starry.weight(ra, dec))
    assert mask._store._tiles._used <= 50_000


def test_look_ups_keep_the_shape_of_their_arguments(starry, path):
    for ra, dec in (1, 2), (100, 0), ([], []), (np.zeros((3, 1)), [0, 1, 90]), (np.full(5000, 2.0), 2.0):
        for method in ("contains", "weight", "polyid"):
            found, wanted = (getattr(mask, method)(ra, dec) for mask in (mc.read(path), starry))
            assert type(found) is type(wanted)
            np.testing.assert_array_equal(found, wanted, strict=True)


def test_a_large_mask_in_memory_is_scanned_until_it_is_asked_often(starry, stored, monkeypatch):
    (ra, dec), mask = hard_positions(starry), mc.read(stored / "mask.fits")
    wanted = starry.polyid(ra, dec)
    monkeypatch.setattr(in_memory, "_CAPS_TO_SCAN", 1000)
    np.testing.assert_array_equal(mask.polyid(ra, dec), wanted)
    assert "index" not in vars(mask._store)
    assert [mask.polyid(ra[k], dec[k]) for k in range(200)] == wanted[:200].tolist()
    assert "index" in vars(mask._store)


@pytest.mark.parametrize(
    "question",
    [
        lambda mask: mask.weight(*FIELD),
        lambda mask: mask.fraction(*FIELD[:, :20], 0.1).round(11),
        lambda mask: mask.distance(*FIELD[:, :20]).round(11),
        lambda mask: (mask & mc.circles(2, 2, 0.3, frame="galactic"))._polygons.caps,
        lambda mask: (mc.circles(265.7, -26.2, 0.3, frame="icrs") & mask)._polygons.caps,
        lambda mask: (mc.circles(2, 2, 0.3, frame="galactic") - mask)._polygons.caps,
    ],
    ids=["weight", "fraction", "distance", "and", "and in another frame", "minus"],
)
def test_a_question_about_one_field_reads_a_few_tiles_once(starry, path, tiles_read, question):
    mask, wanted = mc.read(path), question(starry)
    assert len(wanted) >= 20
    for _ in range(2):
        np.testing.assert_array_equal(question(mask), wanted)
    assert 0 < len(tiles_read) == len(set(tiles_read)) < 15


def test_cutting_a_mask_down_to_a_small_one_loses_no_sky(starry, path):
    small = mc.boxes([6.9, 0, 100], [0, 90, 0], 0.8, 0.5, 30, weights=2, frame="galactic")
    ra, dec = small.randoms(20_000, seed=1)
    np.testing.assert_array_equal((mc.read(path) & small).weight(ra, dec), 2 * starry.weight(ra, dec))
    np.testing.assert_array_equal((small - mc.read(path)).contains(ra, dec), ~starry.contains(ra, dec))
    assert len(mc.read(path) & small[2]) == len(mc.read(path) & small[:0]) == 0


@pytest.mark.parametrize("centre, radius", [((62, 0), 60), ((90, 0), 90), ((183, 0), 179)])
def test_a_wide_shape_of_few_caps_meets_all_that_is_near_its_rim(starry, path, centre, radius):
    wide = mc.circles(*centre, radius, frame="galactic")
    ra, dec = starry.randoms(20_000, seed=1)
    assert wide.contains(ra, dec).any()
    for mask in (starry, mc.read(path)):
        np.testing.assert_array_equal((mask & wide).contains(ra, dec), wide.contains(ra, dec))


def test_groups_of_points_get_all_that_is_within_their_reach(starry, path, monkeypatch):
    monkeypatch.setattr(tiled, "_PART_CAPS", 5000)
    rng, mask = np.random.default_rng(4), mc.read(path)
    ra, dec = starry.randoms(3000, seed=1)
    points, reach = unit_vectors(*np.radians([ra, dec])), np.radians(rng.uniform(0, 0.3, len(ra)))
    points[::100] = np.nan
    groups = list(mask._by_place(points, reach))
    assert sorted(np.concatenate([rows for rows, _ in groups])) == list(range(len(ra)))
    assert len(groups) > 5 and max(len(part._polygons.caps) for _, part in groups) < 10_000
    for rows, part in groups:
        rows = rows[rows % 100 > 0]
        moved = ra[rows], (dec[rows] + np.degrees(reach[rows]) * rng.choice([-1, 1], len(rows))).clip(-90, 90)
        np.testing.assert_array_equal(part.polyid(*moved), starry.polyid(*moved))
    assert mask._near(points[1:2], 1e-3) is mask._near(points[1:2], 1e-3)
    assert len(mask._near(points[1:2], np.inf)) == len(starry) and len(mask._near(points[:0])) == 0
    assert sorted(np.concatenate([part.ids for part in mc.read(path)._parts()])) == starry.ids.tolist()


def test_a_pickle_names_the_files_until_they_are_read(starry, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    mask = mc.read(path.name)
    mask.weight(*FIELD)
    monkeypatch.chdir(os.sep)
    pickled = pickle.dumps(mask)
    assert len(pickled) < 3000
    np.testing.assert_array_equal(pickle.loads(pickled).polyid(*FIELD), starry.polyid(*FIELD))
    assert len(mask.weights) == len(starry) and str(path).encode() not in pickle.dumps(mask)


def test_a_look_up_imports_nothing_slow_that_it_can_do_without(path):
    program = f"""
import sys, manglecore as mc
mask = mc.read({str(path)!r})
assert repr(mask) and "numba" not in sys.modules
assert mask.contains(2, 2) in (True, False) and not {{"pandas", "astropy"}} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_layer_takes_either_form(starry, path):
    for files in (str(path), str(path)[:-1] + "?"):
        layers = [{"circle": [2, 2, 0.5]}, {"files": files, "combine": "intersect", "where": "weight > 1"}]
        mask = mc.build({"name": "again", "frame": "galactic", "layers": layers}, verify=False)
        ra, dec = mc.circles(2, 2, 0.5).randoms(5000, seed=1)
        np.testing.assert_array_equal(mask.contains(ra, dec), starry.weight(ra, dec) > 1)


def test_a_pattern_takes_a_folder_as_one_mask(stored):
    assert matching_files("**/*.parquet", stored, "again") == ["file.parquet", "folder.parquet"]


def test_the_commands_take_either_form(stored, path, tmp_path, capsys, tiles_read):
    facts = []
    for name in (path, stored / "mask.fits"):
        assert main(["info", str(name)]) == 0
        facts.append([line.partition("(")[0] for line in capsys.readouterr().out.splitlines()[1:]])
        close_up = ["--center", "2", "2", "--size", "20arcmin", "--title", ""]
        assert main(["plot", str(name), str(tmp_path / f"{name.suffix}.png"), *close_up]) == 0
    assert facts[0] == facts[1] and 0 < len(tiles_read) < 10
    np.testing.assert_allclose(imread(tmp_path / ".parquet.png"), imread(tmp_path / ".fits.png"), atol=1.01 / 255)
    assert main(["diff", str(stored / "mask.fits"), str(path)]) == 0
    assert "The masks are the same" in capsys.readouterr().out


@pytest.mark.parametrize("seed", [*range(40), 66, 335, 716, 2476])
def test_hard_masks_resolved_and_not(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(write, "TILE_CAPS", 30)
    layers = as_layers(hard_case(seed)[0])
    assert_as_fits(finished(resolve(layers), "icrs"), tmp_path)
    assert_as_fits(mc.Mask(layers.polygons), tmp_path)


def _rectangles():
    ra, dec = np.meshgrid(np.arange(0, 360, 15), np.arange(-90, 90, 7.5))
    return mc.balkanize(mc.rectangles(ra, ra + 15, dec, dec + 7.5, weights=1 + ra + dec / 1000))


def _wide_among_small():
    rng = np.random.default_rng(5)
    radii = np.where(np.arange(3000) % 300, 0.5, rng.uniform(20, 179, 3000))
    ids = rng.integers(-(2**63), 2**63, 3000)
    return mc.circles(
        rng.uniform(0, 360, 3000), rng.uniform(-90, 90, 3000), radii, weights=np.arange(3000) % 3, ids=ids
    )


def _one_polygon_of_many_holes():
    holes = mc.circles(*np.random.default_rng(6).uniform(-5, 5, (2, 900)), 0.1)._polygons.caps * [1, 1, 1, -1]
    return mc.Mask(Polygons.of(holes, [0, len(holes)]))


ODD_MASKS = {
    "rectangles that meet at round numbers": _rectangles,
    "wide among small": _wide_among_small,
    "many holes": _one_polygon_of_many_holes,
    "thin rings": lambda: mc.rectangles(0, 360, np.arange(-90, 90, 0.25), np.arange(-90, 90, 0.25) + 0.125),
    "all at one place": lambda: mc.circles(np.zeros(500), 90, 1),
    "whole and empty": lambda: mc.Mask(Polygons.of([[0, 0, 1, 3], [1, -0.0, -0.0, 0], [0, 1, 0, -2]], [0, 0, 1, 2, 3])),
    "no polygons": lambda: mc.circles([], [], 1),
}


@pytest.mark.parametrize("name", ODD_MASKS)
def test_odd_masks(name, tmp_path, monkeypatch):
    monkeypatch.setattr(write, "TILE_CAPS", 100)
    assert_as_fits(ODD_MASKS[name](), tmp_path)


@pytest.mark.parametrize("shards", [1, 3])
def test_a_folder_may_have_empty_shards(tmp_path, shards):
    for count in (0, 1):
        mask = mc.balkanize(mc.circles(0, 0, 1, frame="icrs"))[:count]
        write_as_folder(mask, tmp_path / str(count), shards)
        found = mc.read(tmp_path / str(count))
        assert (repr(found), found.contains(0, 0), found.ids.tolist()) == (repr(mask), count, mask.ids.tolist())


@pytest.mark.filterwarnings("ignore::manglecore.MangleWarning")
@pytest.mark.parametrize("name", ["archive", "des", "hsc", "legacy"])
def test_recipes(surveys, name, tmp_path):
    if not (config := surveys.parent / "recipes" / name / "survey.yaml").exists():
        pytest.skip(f"{config} not found")
    assert_as_fits(mc.build(config, verify=False), tmp_path)
