import pickle
from pathlib import Path

import numpy as np
import pytest
import yaml

from manglecore.config.load import from_mapping, load
from manglecore.config.sources import sources_of
from manglecore.errors import InputError

TABLE = {"shape": "circle", "ra": "ra", "dec": "dec", "radius": "1 deg"}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def touch(*files, text=""):
    for file in map(Path, files):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)


def names(files, folder=".", **options):
    config = from_mapping({"name": "mine", "layers": [{"files": files}]}, folder, **options)
    return [source.name for source in sources_of(config)]


def test_wildcards_pass_over_what_builds_wrote(monkeypatch):
    touch("tiles/a.ply", "results/by_hand/b.ply", "results/mine/mask.ply", "prefix/results/mine/mask.ply")
    touch("results/old/mask.ply", "results/old/mask.fits", ".snakemake/c.ply", "tiles/.partial-7-d.ply")
    assert names("**/*.ply") == ["results/by_hand/b.ply", "tiles/a.ply"]
    assert names("results/**/*.ply") == ["results/by_hand/b.ply"]
    assert names("results/old/*.ply") == names("results/*/mask.ply") == ["results/old/mask.ply"]
    assert names("results/mine/mask.ply") == ["results/mine/mask.ply"]
    for pattern in ("results/mine/*.ply", "prefix/results/mine/*", ".*/*.ply", "tiles/.*.ply"):
        with pytest.raises(InputError, match="only what a build wrote"):
            names(pattern)
    monkeypatch.chdir("tiles")
    assert names("**/*.ply", "..") == ["results/by_hand/b.ply", "tiles/a.ply"]


def test_a_file_that_a_rule_will_make_may_be_missing():
    assert names("stars.txt", allow_missing=True) == ["stars.txt"]
    with pytest.raises(InputError, match="there is no file"):
        names("stars.txt")
    with pytest.raises(InputError, match="no file matches"):
        names("stars*.txt", allow_missing=True)


def test_a_hats_collection_gives_each_row_once():
    data = ["gaia/main/dataset/Norder=1/Dir=0/Npix=4.parquet", "gaia/main/dataset/Norder=2/Dir=0/Npix=9/0.parquet"]
    touch(*data, "gaia/main/dataset/_metadata", "gaia/main/dataset/data_thumbnail.parquet")
    touch("gaia/edge/dataset/Norder=1/Dir=0/Npix=4.parquet")
    touch("gaia/edge/hats.properties", text="obs_collection=edge\ndataproduct_type=margin\n")
    assert names("gaia/") == data
    touch("plain/b.parquet", "plain/a.pq", "plain/_SUCCESS", "plain/_temporary/c.parquet", "plain/README")
    assert names("plain") == ["plain/a.pq", "plain/b.parquet"]


def test_a_source_lists_the_files_of_its_holes(tmp_path):
    touch("data/ccds.csv", "data/trails.csv")
    layers = [{"files": "ccds.csv", "minus": "trails.csv"}, {"circle": [1, 2, "3 arcmin"], "combine": "veto"}]
    config = pickle.loads(pickle.dumps(from_mapping({"name": "x", "root": "data", "layers": layers})))
    paths = (tmp_path / "data/ccds.csv", tmp_path / "data/trails.csv")
    assert sources_of(config) == [(0, "ccds.csv", paths), (1, "circle", ())]
    assert config.layers[1].circle == pytest.approx([1, 2, 0.05])


def test_a_config_parsed_by_others_means_what_its_file_does():
    touch("a.csv")
    text = """
name: 2019
layers:
  - {files: a.csv, weight: 1e-2, table: {shape: circle, ra: 1, dec: 2, radius: 3 deg, weight: 0.5}, frame: null,
     where: {A: '12', B: 12, C: true, D: {min: 1e1, max: null}}}
  - {rectangle: [0, 360, -1.5, 2], combine: veto, at_least: 2}
snap: true
unify: no
shards:
harmonics: false
randoms: {count: 1.0e+3}
"""
    touch("survey.yaml", text=text)
    assert from_mapping(yaml.safe_load(text)).model_dump() == load("survey.yaml").model_dump()


def test_python_values_are_understood():
    touch("a.txt")
    stars = {"ra": np.ones(2), "dec": np.ones(2)}
    layers = (Path("a.txt"), {"circle": np.array([1.0, 2, 3])}, {"files": stars, "table": TABLE, "combine": "veto"})
    config = from_mapping({"name": "x", "layers": layers})
    assert [(source.name, len(source.paths)) for source in sources_of(config)] == [
        ("a.txt", 1),
        ("circle", 0),
        ("<table 1>", 0),
    ]
    assert config.in_memory("<table 1>") is stars
