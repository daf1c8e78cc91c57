"""The real workflow: what an update reruns, and that it gives a clean build's bytes."""

import hashlib
import os
import shutil
import sys

import numpy as np
import pytest

import manglecore as mc
from manglecore.pipeline import results
from tests.stress import walk
from tests.support.workflows import LONG, Survey, differing, execute


def test_the_summary_has_the_hash_of_every_input_and_product(built):
    summary, products = built.summary(), built.products()
    assert sorted({name.partition("/")[0] for name in products}) == summary["products"]
    assert summary["products"] == [
        *("harmonics.fits", "mask.fits", "mask.parquet", "mask.ply", "mask.png"),
        *("randoms.fits", "report.html", "spectrum.ecsv", "summary.json"),
    ]
    del products["summary.json"]
    assert summary["product_sha256"] == {name: hashlib.sha256(data).hexdigest() for name, data in products.items()}
    assert {entry["path"]: entry["sha256"] for entry in summary["inputs"]} == {
        name: hashlib.sha256(built.read(name).encode()).hexdigest()
        for name in ("fields.txt", "stars_1.txt", "weights.py", "scale.txt")
    }


def test_every_shard_goes_through_every_stage(built):
    summary = built.summary()
    assert summary["shards"] > 1
    assert built.first_run.shard_jobs == [summary["shards"]] * 4
    assert summary["verified"] is True
    assert summary["warnings"] == []


def test_the_closing_lines_say_what_was_built_and_where(built):
    summary, (mask, area, where) = built.summary(), built.first_run.output.splitlines()[-3:]
    assert f"{summary['polygons']} polygons, verified" in mask
    assert f"{summary['area_sr'] * np.degrees(1) ** 2:.7g} square degrees" in area
    assert str(built.results) in where


def test_each_job_asks_for_more_memory_than_it_takes(built):
    asked = built.first_run.megabytes_asked
    assert {job["rule"] for job in built.timings()} == set(asked)
    assert all(float(job["peak_mb"]) < asked[job["rule"]] for job in built.timings())


def test_mc_build_gives_the_workflows_mask_and_randoms(built, tmp_path):
    from astropy.io import fits

    mask = mc.build(built.config, threads=2)
    for name in ("mask.ply", "mask.fits"):
        mask.write(tmp_path / name)
        assert (tmp_path / name).read_bytes() == built.products()[name]
    points = fits.getdata(built.results / "randoms.fits")
    np.testing.assert_array_equal([points["RA"], points["DEC"]], mask.randoms(500, seed=1))
    np.testing.assert_array_equal(points["POLYGON_ID"], mask.polyid(points["RA"], points["DEC"]))


def test_one_star_reruns_one_shard_and_gives_a_clean_builds_bytes(survey, tmp_path):
    stars, before = survey.read("stars_1.txt"), survey.products()
    survey.add_star(40.1, 20.1, 0.05)
    assert survey.run(cores=2).shard_jobs == [1, 1, 1, 1]
    changed = differing(survey.products(), before)
    assert {"mask.ply", "harmonics.fits", "randoms.fits", "mask.parquet/_index.json"} <= set(changed)
    old_part, new_part = (name for name in changed if name.endswith(".parquet"))
    assert old_part.partition("-")[0] == new_part.partition("-")[0]  # of the same cell
    assert len(list(survey.results.glob("work/ingest/*.runs"))) == 1
    clean = survey.copy(tmp_path / "clean", results=False)
    clean.run(cores=1)
    assert differing(survey.products(), clean.products()) == []

    survey.write("stars_1.txt", stars)
    shutil.rmtree(survey.folder / ".snakemake")
    assert survey.run().shard_jobs == [0, 0, 0, 0]
    assert differing(survey.products(), before) == []


def test_comments_rerun_no_shard_and_a_new_lmax_remakes_only_what_uses_it(survey):
    before = survey.products()
    survey.write("stars_1.txt", "# checked again\n" + survey.read("stars_1.txt"))
    survey.write("weights.py", "# checked again\n" + survey.read("weights.py"))
    files = {name: (survey.results / name).stat().st_ino for name in ("mask.ply", "randoms.fits")}
    assert survey.run("--config", "harmonics={lmax: 5}").shard_jobs == [0, 0, 0, 0]
    assert {name: (survey.results / name).stat().st_ino for name in files} == files  # they were not written again
    assert differing(survey.products(), before) == ["harmonics.fits", "report.html", "spectrum.ecsv", "summary.json"]


def test_lost_and_edited_products_return_and_then_there_is_nothing_to_do(survey):
    before = survey.products()
    (survey.results / "randoms.fits").unlink()
    (survey.results / "mask.ply").write_bytes(before["mask.ply"].replace(b"1 weight", b"2 weight"))
    execute([sys.executable, "-m", "manglecore", "prune"], survey.folder)
    assert survey.run().computed == {"export", "report"}
    assert differing(survey.products(), before) == []
    run = survey.run()
    assert not run.jobs
    assert "verified" in run.output


def test_new_weight_data_reruns_from_weight_and_dropped_products_go(survey):
    before = survey.summary()
    survey.write("scale.txt", "2")
    survey.configure(harmonics=None, randoms=None)
    (survey.results / "notes.txt").write_text("the user's own")
    assert survey.run().shard_jobs == [0, *[before["shards"]] * 3]
    assert survey.summary()["weighted_area_sr"] == 2 * before["weighted_area_sr"]
    kept = ["mask.fits", "mask.parquet", "mask.ply", "mask.png", "notes.txt", "report.html", "summary.json"]
    assert sorted(path.name for path in survey.results.iterdir()) == sorted([*kept, "logs", "work"])
    assert not list(survey.results.glob("work/**/randoms.fits"))

    unused = [path for path in results.unused_files(survey.results) if "work" in path.parts]
    assert {path.parent.name for path in unused} == {"weight", "unify", "verify"}
    execute([sys.executable, "-m", "manglecore", "prune", "survey.yaml"], survey.folder)
    assert not any(path.exists() for path in unused)
    assert not survey.run().jobs


def test_a_forced_rule_reaches_the_products(survey, tmp_path):
    """The function's result changes here through something that the workflow cannot see."""
    survey.write("weights.py", "import os\ndef completeness(ra, dec):\n    return 0 * ra + float(os.environ['W'])\n")
    survey.configure(harmonics=None, randoms=None)
    survey.run(variables={"W": "1"})
    before, picture = survey.summary(), survey.products()["mask.png"]
    assert survey.run("--forcerun", "weight", variables={"W": "3"}).shard_jobs == [0, *[before["shards"]] * 3]
    assert survey.summary()["weighted_area_sr"] == pytest.approx(3 * before["weighted_area_sr"], rel=1e-14)
    assert mc.read(survey.results / "mask.ply").weighted_area == pytest.approx(
        3 * before["weighted_area_sr"], rel=1e-12
    )
    assert survey.products()["mask.png"] != picture


def test_a_removed_tile_goes_and_an_edit_in_another_folder_is_seen(tmp_path):
    survey = Survey(tmp_path)
    for name, ra in (("a", 10), ("b", 20)):
        (tmp_path / "tiles").mkdir(exist_ok=True)
        mc.circles(ra, 0, 1).write(tmp_path / "tiles" / f"{name}.ply")
    (tmp_path / "lib").mkdir()
    survey.write("lib/depth.py", "DEPTH = 0.5\n")
    survey.write(
        "w.py", "import sys\nsys.path.insert(0, 'lib')\nfrom depth import DEPTH\nf = lambda a, d: 0 * a + DEPTH\n"
    )
    survey.configure(name="toy", layers=[{"files": "**/*.ply"}], weight="w.py:f")
    survey.run()
    (tmp_path / "tiles" / "b.ply").unlink()
    survey.write("lib/depth.py", "DEPTH = 0.25\n")
    survey.run()
    assert mc.read(survey.results / "mask.ply").weight([10, 20], [0, 0]).tolist() == [0.25, 0.0]


def test_without_a_profile_or_records_content_and_settings_still_decide(survey):
    stars, status = survey.read("stars_1.txt").splitlines(), (survey.folder / "stars_1.txt").stat()
    moved = "40.1 20.1 0.05".ljust(len(stars[2]))
    survey.write("stars_1.txt", "\n".join([*stars[:2], moved, *stars[3:], ""]))
    os.utime(survey.folder / "stars_1.txt", ns=(status.st_atime_ns, status.st_mtime_ns))
    survey.configure(randoms={"count": 7})
    shutil.rmtree(survey.folder / ".snakemake")
    assert mc.read(survey.results / "mask.ply").contains(40.1, 20.1)
    survey.snakemake("--workflow-profile", "none")
    assert not mc.read(survey.results / "mask.ply").contains(40.1, 20.1)
    assert len(survey.products()["randoms.fits"]) == 3 * 2880


def test_a_dry_run_writes_nothing(survey):
    def state():
        return {path: path.stat().st_ctime_ns for path in survey.results.rglob("*")}

    survey.add_star(40.1, 20.1, 0.05)
    before = state()
    assert {"ingest", "plan", "report"} <= set(survey.run("--dry-run").jobs)
    assert state() == before


def test_a_product_as_the_target_is_made_and_then_settles(survey):
    survey.add_star(40.1, 20.1, 0.05)
    run = survey.run("results/toy/mask.ply")
    assert "export" in run.jobs and "report" not in run.jobs
    assert "verified" not in run.output and "run again without a target" in run.output
    assert not mc.read(survey.results / "mask.ply").contains(40.1, 20.1)
    assert b"mask.ply" in survey.products()["INCOMPLETE"]
    assert not survey.run("results/toy/mask.ply").jobs
    assert survey.run().computed == {"harmonize", "randoms", "picture", "report"}
    assert "INCOMPLETE" not in survey.products()


def test_a_product_as_the_target_follows_the_settings(survey):
    survey.configure(randoms={"count": 7})
    assert survey.run("results/toy/randoms.fits").computed == {"randoms"}
    survey.configure(layers=[{"name": "fields", "files": "fields.txt", "weight": 3}], weight=None)
    survey.run("results/toy/mask.ply")
    assert set(mc.read(survey.results / "mask.ply").weights) == {3}
    survey.configure(layers=[{"name": "fields", "files": "fields.txt", "weight": 4}])
    shutil.rmtree(survey.results / "work")
    survey.run("results/toy/mask.ply")
    assert set(mc.read(survey.results / "mask.ply").weights) == {4}


def stripe(top):
    """Abutting boxes whose tops differ by less than the tolerance, so that each snaps to the one before it."""
    tops = [top, *(5 + 1e-5 * (k % 3) for k in range(1, 60))]
    return "rectangle\n" + "".join(f"{3 * k} {3 * k + 3} 0 {top!r}\n" for k, top in enumerate(tops))


def test_an_edge_that_moves_under_snapping_gives_a_clean_builds_bytes(tmp_path):
    survey = Survey(tmp_path / "updated")
    survey.write("boxes.txt", stripe(5.0))
    survey.configure(name="toy", layers=[{"files": "boxes.txt"}], snap=True, shards={"max_polygons": 45})
    survey.run()
    survey.write("boxes.txt", stripe(5.0 + 0.3 / 3600))
    assert survey.run().jobs["balkanize"] == survey.summary()["shards"] > 1
    assert mc.read(survey.results / "mask.ply").contains([178, 178], [5 + 0.29 / 3600, 5 + 0.31 / 3600]).tolist() == [
        1,
        0,
    ]
    clean = survey.copy(tmp_path / "clean", results=False)
    clean.run()
    assert differing(survey.products(), clean.products()) == []


@pytest.mark.skipif(not LONG, reason="set MANGLECORE_LONG_TESTS=1")
def test_a_seeded_walk_of_edits_equals_a_clean_build_at_each_step(tmp_path):
    for step, action, wrong in walk.steps(tmp_path, count=8, seed=1):
        assert wrong == [], (step, action)
