"""A missing, cut, damaged or replaced file is an error that names it, and never sky outside the mask."""

import pickle
import re
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import manglecore as mc
from manglecore.cli.main import main
from manglecore.formats.parquet import description
from manglecore.formats.parquet.read import read_shard
from manglecore.formats.parquet.write import write_shard
from tests.support.parquet_masks import assert_same_polygons, write_as_folder


@pytest.fixture
def folder(stored, tmp_path):
    return shutil.copytree(stored / "folder.parquet", tmp_path / "mask.parquet")


def inside(mask, rows):
    return mask[rows].randoms(2000, seed=1)


def flip_the_middle(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 3] ^= 1
    file.write_bytes(content)


HARMS = {
    "missing": lambda file: file.unlink(),
    "empty": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:20_000]),
    "damaged": flip_the_middle,
    "another shard": lambda file: shutil.copy(file.with_name("1.parquet"), file),
    "a catalogue": lambda file: pq.write_table(pa.table({"ra": [1.0]}), file),
    "rewritten": lambda file: pq.write_table(pq.read_table(file), file),
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("when", ["before it is opened", "after its footer is read"])
def test_a_bad_part_is_named_and_the_others_still_answer(starry, folder, harm, when):
    mask, (ra, dec) = mc.read(folder), inside(starry, slice(len(starry) // 5))
    if when == "after its footer is read":
        mask._store._footer(0)
    HARMS[harm](folder / "0.parquet")
    for question in (lambda: mask.contains(ra, dec), lambda: mask.weights, lambda: mask.randoms(1)):
        with pytest.raises(mc.MangleError, match=re.escape(str(folder / "0.parquet"))):
            question()
    assert not mask.contains(180, -60)


@pytest.mark.parametrize("harm", ["missing", "empty", "cut"])
def test_info_notices_a_part_that_is_not_all_there(folder, harm, capsys):
    HARMS[harm](folder / "0.parquet")
    assert main(["info", str(folder)]) != 0
    assert "0.parquet" in capsys.readouterr().err


def test_a_replaced_file_is_refused_by_the_mask_and_by_its_pickle(starry, tmp_path):
    starry.write(file := tmp_path / "mask.parquet")
    asked, unasked, whole = mc.read(file), mc.read(file), mc.read(file)
    asked.contains(0, 0)
    pickled = pickle.dumps(asked)
    mc.weigh(whole, lambda ra, dec: np.full(len(ra), 2.0)).write(file)
    for mask in (asked, unasked, pickle.loads(pickled)):
        with pytest.raises(mc.MangleError, match=r"mask\.parquet.*read it again"):
            mask.weight(0, 89)
    assert whole.weight(0, 89) == starry.weight(0, 89)


@pytest.mark.parametrize("name", ["mask.parquet", "folder/_index.json"])
def test_no_changed_byte_changes_an_answer(tmp_path, name):
    good = mc.balkanize(mc.circles([0, 1, 40], 0, 1, weights=[1, 2, 3], frame="icrs"))
    good.write(tmp_path / "mask.parquet")
    write_as_folder(good, tmp_path / "folder", 2)
    file, path, rng = tmp_path / name, tmp_path / name.partition("/")[0], np.random.default_rng(1)
    content, wanted, refused = file.read_bytes(), mc.read(path), 0
    ra, dec = wanted.randoms(50, seed=1)
    for place in range(0, len(content), len(content) // 400 + 1):
        changed = bytearray(content)
        changed[place] ^= 1 << rng.integers(8)
        file.write_bytes(changed)
        try:
            mask = mc.read(path)
            assert (mask.area, mask.polyid(ra, dec).tolist()) == (wanted.area, wanted.polyid(ra, dec).tolist())
            assert_same_polygons(mask, wanted)
        except mc.MangleError as error:
            assert file.name in str(error)
            refused += 1
    assert refused > 100


def test_a_newer_version_is_refused(starry, folder, tmp_path, monkeypatch):
    index = folder / "_index.json"
    index.write_text(index.read_text().replace('"version": 1', '"version": 2'))
    with monkeypatch.context() as patch:
        patch.setattr(description, "PARQUET_VERSION", 2)
        starry[:3].write(tmp_path / "new.parquet")
    for path in (folder, tmp_path / "new.parquet"):
        with pytest.raises(mc.MangleError, match="format version 2, which needs a newer manglecore"):
            mc.read(path)


def test_what_is_not_a_whole_mask_is_refused(stored, folder, tmp_path):
    with pytest.raises(mc.MangleError, match="only one part of a mask"):
        mc.read(folder / "0.parquet")
    with pytest.raises(mc.MangleError, match="frame is galactic, not icrs"):
        mc.read(folder, frame="icrs")
    (folder / "_index.json").unlink()
    with pytest.raises(mc.MangleError, match=r"without the _index\.json of a mask"):
        mc.read(folder)
    with pytest.raises(mc.MangleError, match="only one part of a mask"):
        mc.build({"name": "x", "layers": [{"files": str(folder)}]})
    (tmp_path / "cut.parquet").write_bytes((stored / "file.parquet").read_bytes()[:-1])
    with pytest.raises(mc.MangleError, match=r"cut\.parquet: this Parquet file is cut short"):
        mc.read(tmp_path / "cut.parquet")
    pq.write_table(pa.table({"ra": [1.0], "dec": [2.0]}), tmp_path / "stars.parquet")
    with pytest.raises(mc.MangleError, match="is a table; say which columns"):
        mc.read(tmp_path / "stars.parquet")
    with pytest.raises(mc.MangleError, match=r"leave out the \.gz"):
        mc.circles(0, 0, 1).write(tmp_path / "mask.parquet.gz")


def test_a_shard_has_the_same_bytes_wherever_it_stands_in_the_mask(starry, tmp_path):
    pieces, areas = starry._polygons, starry.areas
    entries = [write_shard(tmp_path / str(k), pieces.replace(ids=pieces.ids + k), areas, 9) for k in (0, 70)]
    assert entries[0] == entries[1] and (tmp_path / "0").read_bytes() == (tmp_path / "70").read_bytes()
    found, found_areas = read_shard(tmp_path / "0", 70)
    assert (found.caps.tobytes(), found_areas.tobytes()) == (pieces.caps.tobytes(), areas.tobytes())
    assert found.ids.tolist() == list(range(70, 70 + len(starry)))
