"""Names, stored files and publishing: the parts of the workflow that need no Snakemake."""

import errno
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from manglecore._runtime.hashes import file_digest
from manglecore.config.load import load
from manglecore.errors import InputError
from manglecore.pipeline import inputs, planning, resources
from manglecore.pipeline.files import buckets as bucket_files
from manglecore.pipeline.files import digests, records
from manglecore.pipeline.files import shards as shard_files
from manglecore.pipeline.ingested_files import open_ingested
from manglecore.pipeline.publishing import Results
from manglecore.resolve.buckets import Buckets
from manglecore.resolve.layers import Layers
from manglecore.resolve.options import ResolveOptions
from manglecore.stages.ingest import ingest, sorted_run
from tests.support.sketches import discs
from tests.support.workflows import Survey, execute

PACKAGE = Path(digests.__file__).parents[2]


@pytest.mark.parametrize(
    ("module", "changes_masks"), [("geometry/caps.py", True), ("geometry/a/b/c.py", True), ("report/plot.py", False)]
)
def test_an_edit_at_any_depth_changes_the_librarys_key(tmp_path, module, changes_masks):
    shutil.copytree(PACKAGE, tmp_path / "manglecore", ignore=shutil.ignore_patterns("__py*"))
    program = "from manglecore.pipeline.files.digests import *; print(code_key(), mask_code_key())"
    before = [digests.code_key(), digests.mask_code_key()]
    assert execute([sys.executable, "-c", program], tmp_path).output.split() == before
    (tmp_path / "manglecore" / module).parent.mkdir(parents=True, exist_ok=True)
    with (tmp_path / "manglecore" / module).open("a") as file:
        file.write("EDITED = 1\n")
    after = execute([sys.executable, "-c", program], tmp_path).output.split()
    assert after[0] != before[0]
    assert (after[1] != before[1]) == changes_masks


def test_a_file_edited_with_its_time_set_back_is_seen(tmp_path, monkeypatch):
    monkeypatch.setattr(digests, "_SETTLED_NS", -(10**9))
    path = tmp_path / "stars"
    path.write_bytes(b"a" * 100)
    state, status = digests.FileState.of(path), path.stat()
    assert state.is_held_by(path)
    while path.stat().st_ctime_ns == status.st_ctime_ns:
        path.write_bytes(b"b" * 100)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert not state.is_held_by(path)
    with pytest.raises(InputError, match="changed during the build"):
        state.check_unchanged(path)


def test_a_large_file_has_a_job_to_itself_which_a_new_small_one_does_not_disturb(tmp_path, monkeypatch):
    monkeypatch.setattr(inputs, "_SMALL_FILE", 1000)
    survey = Survey.patches(tmp_path)

    def jobs():
        readings = inputs.Inputs(load(survey.config), tmp_path / "work").ingests
        return {tuple(file.name for file in reading.files): reading.name for reading in readings}

    before = jobs()
    survey.write("stars_0.txt", "circle\n40 20 0.1\n")
    assert set(jobs()) == {("fields.txt", "stars_0.txt"), ("stars_1.txt",)}
    assert jobs()["stars_1.txt",] == before["stars_1.txt",]


def test_keys_that_were_changed_in_memory_are_kept_when_the_files_are_read_again(tmp_path):
    survey = Survey.patches(tmp_path)
    config = inputs.snakemakes_config([survey.config], {"randoms": {"seed": 5}})
    checked, _ = inputs.survey_of(config, [survey.config])
    assert (checked.randoms.count, checked.randoms.seed, checked.folder) == (500, 5, tmp_path)
    del config["randoms"]
    assert inputs.survey_of(config | {"root": str(tmp_path)}, [survey.config])[0].randoms is None


@pytest.mark.filterwarnings("ignore:layer `stars` does nothing")
def test_a_plan_that_keeps_names_equals_one_made_afresh(tmp_path, monkeypatch):
    monkeypatch.setattr(inputs, "_SMALL_FILE", 1000)
    monkeypatch.setattr(planning, "_MANY_POLYGONS", 30)
    survey, work, hashed = Survey.patches(tmp_path), tmp_path / "work", []
    describe = planning._describe
    monkeypatch.setattr(planning, "_describe", lambda *given: hashed.append(given[1]) or describe(*given))
    (work / "ingest").mkdir(parents=True)

    def plan():
        config = load(survey.config)
        readings = inputs.Inputs(config, work)
        for reading in readings.ingests:
            runs = [sorted_run(config, run) for run in ingest(config, list(reading.sources.values()))[0]]
            bucket_files.write_runs(work / "ingest" / f"{reading.name}.runs", runs)
        hashed.clear()
        ingested = open_ingested(work, readings.layout)
        return planning.plan_shards(ingested, readings.layout, work, ResolveOptions(), 50, None)

    def swap_layers():
        survey.configure(layers=load(survey.config).model_dump(mode="json", exclude_unset=True)["layers"][::-1])

    plans = [plan()]
    for edit, cells_hashed in [
        (lambda: survey.write("stars_0.txt", "circle\n40 20 0.1\n"), 1),
        (lambda: (tmp_path / "stars_0.txt").rename(tmp_path / "stars_2.txt"), 1),  # it now comes after the others
        (lambda: survey.add_star(220, -20, 0.1), 2),
        (swap_layers, 2),
    ]:
        edit()
        plans.append(plan())
        assert len(hashed) == cells_hashed
        (work / planning._KEPT_NAMES).unlink()
        assert plans[-2] != plans[-1] == plan()


def write_runs(path):
    layers = Layers.of([(discs(np.arange(300.0), 10, 0.5, np.arange(300.0)), "add")])
    buckets = Buckets.of(layers)
    bucket_files.write_runs(path, buckets.runs)
    return buckets


def test_mapped_runs_give_what_those_in_memory_do(tmp_path):
    buckets = write_runs(tmp_path / "a.runs")
    mapped = buckets._replace(runs=bucket_files.map_runs(tmp_path / "a.runs"))
    for cell in (1, 2, 9, 40):
        ours, theirs = mapped.select(cell).layers.polygons, buckets.select(cell).layers.polygons
        assert ours.caps.flags.writeable
        np.testing.assert_array_equal(ours.caps, theirs.caps)
        np.testing.assert_array_equal(ours.weights, theirs.weights)


@pytest.mark.parametrize("defect", ["flipped", "cut", "version"])
@pytest.mark.parametrize(
    ("module", "write", "read"),
    [
        (shard_files, lambda path: shard_files.save_arrays(path, {"a": np.zeros(1000)}), shard_files.load_arrays),
        (bucket_files, write_runs, bucket_files.check_runs),
    ],
)
def test_an_unusable_intermediate_is_refused_and_deleted(tmp_path, monkeypatch, defect, module, write, read):
    path = tmp_path / "a.npz"
    with monkeypatch.context() as patch:
        patch.setattr(module, "FORMAT_VERSION", 0 if defect == "version" else records.FORMAT_VERSION)
        write(path)
    content = path.read_bytes()
    path.write_bytes({"flipped": content[:4000] + b"x" + content[4001:], "cut": content[:4000]}.get(defect, content))
    with pytest.raises(InputError, match="run the build again"):
        read(path)
    assert not path.exists()


def test_a_record_with_one_digit_changed_is_refused_and_deleted(tmp_path):
    path = tmp_path / "a.json"
    records.write_record(path, {"polygons": 1234, "area": 0.1 + 0.2})
    assert records.read_record(path)["area"] == 0.1 + 0.2
    path.write_text(path.read_text().replace("1234", "1235"))
    with pytest.raises(InputError, match="is damaged"):
        records.read_record(path)
    assert not path.exists()


def made(folder, key, **products):
    """Do what a product's job does, and return what `Results.complete` takes."""
    job = folder / "work" / "products" / "rule" / key
    job.mkdir(parents=True, exist_ok=True)
    for name, text in products.items():
        (job / name).write_text(text)
    records.write_record(job / "record.json", {"sha256": {name: file_digest(job / name) for name in products}})
    return [(job / "record.json", name) for name in products]


@pytest.mark.parametrize("successes", range(3))
def test_publishing_that_stops_anywhere_is_flagged_and_leaves_whole_files(tmp_path, monkeypatch, successes):
    Results(tmp_path).complete(made(tmp_path, "a", mask="old", randoms="old"))
    new = made(tmp_path, "b", mask="new", randoms="new")
    real, calls = os.replace, iter(range(successes))

    def failing(*arguments):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(*arguments)

    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(os, "replace", failing)
        Results(tmp_path).complete(new)
    assert (tmp_path / "INCOMPLETE").exists()
    assert [(tmp_path / name).read_text() for name in ("mask", "randoms")] == [*["new"] * successes, "old", "old"][:2]
    Results(tmp_path).complete(new)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mask", "randoms", "work"]


def test_jobs_ask_for_more_with_size_and_on_retry():
    small, large = resources.for_shard(10**4), resources.for_shard(10**6)
    assert small.megabytes(1) < large.megabytes(1) == large.megabytes(2) / 2
    assert small.minutes(1) < large.minutes(1) == large.minutes(2) / 2
    assert [resources.threads(10**6, 8, jobs) for jobs in (1, 4, 100)] == [8, 2, 1]
