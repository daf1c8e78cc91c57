"""The real workflow: what an update reruns, that it gives a clean build's bytes, and what a fault leaves."""

import hashlib
import random
import resource
import shutil
import sys

import numpy as np
import pytest
from astropy.io import fits

import manglecore as mc
from manglecore.formats.products.harmonics import read_alm
from manglecore.pipeline import results
from tests.stress import kills
from tests.support.workflows import CHECKOUT, LONG, WEIGHTS, Survey, circle_file, differing, execute

SHARD_RULES = ("balkanize", "weight", "unify")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("built") / "a survey"
    survey = Survey.patches(folder, weight={"function": "weights.py:completeness", "data": "scale.txt"})
    survey.write("scale.txt", "1")
    survey.write("weights.py", WEIGHTS.replace("return", "return np.loadtxt('scale.txt') *"))
    survey.first_run = survey.run()
    return survey


@pytest.fixture
def survey(built, tmp_path):
    """The built survey in another folder, with new time stamps and without Snakemake's records."""
    shutil.copytree(
        built.folder, tmp_path / "moved", ignore=shutil.ignore_patterns(".snakemake"), copy_function=shutil.copy
    )
    return Survey(tmp_path / "moved")


def shard_jobs(run):
    return [run.jobs[rule] for rule in SHARD_RULES]


def test_a_build_gives_its_products_its_provenance_and_closing_lines(built):
    summary = built.summary()
    assert sorted(built.products()) == summary["products"]
    assert summary["products"] == [
        *("harmonics.fits", "mask.fits", "mask.ply", "mask.png"),
        *("randoms.fits", "report.html", "spectrum.ecsv", "summary.json"),
    ]
    assert summary["verified"] is True
    assert shard_jobs(built.first_run) == [summary["shards"]] * 3
    assert summary["shards"] > 1
    assert {entry["path"]: entry["sha256"] for entry in summary["inputs"]} == {
        name: hashlib.sha256(built.read(name).encode()).hexdigest()
        for name in ("fields.txt", "stars_1.txt", "weights.py", "scale.txt")
    }
    assert summary["warnings"] == []
    mask, area, where = built.first_run.output.splitlines()[-3:]
    assert f"{summary['polygons']} polygons, verified" in mask
    assert f"{summary['area_sr'] * np.degrees(1) ** 2:.7g} square degrees" in area
    assert str(built.results) in where


def test_mc_build_gives_the_workflows_mask(built, tmp_path):
    mask = mc.build(built.config, threads=2)
    mask.write(tmp_path / "mask.ply")
    assert (tmp_path / "mask.ply").read_bytes() == built.products()["mask.ply"]
    assert mask.weighted_area == pytest.approx(built.summary()["weighted_area_sr"], rel=1e-13)


def test_one_star_reruns_one_shard_and_gives_a_clean_builds_bytes(built, survey, tmp_path):
    stars = survey.read("stars_1.txt")
    survey.add_star(40.1, 20.1, 0.05)
    assert shard_jobs(survey.run(cores=2)) == [1, 1, 1]
    assert {"mask.ply", "harmonics.fits", "randoms.fits"} <= set(differing(survey.products(), built.products()))
    clean = survey.copy(tmp_path / "clean", results=False)
    clean.run(cores=1)
    assert differing(survey.products(), clean.products()) == []

    survey.write("stars_1.txt", stars)
    assert set(survey.run().jobs) == {"publish", "all"}
    assert differing(survey.products(), built.products()) == []


def test_comments_rerun_no_shard_and_a_new_lmax_only_what_uses_it(built, survey):
    survey.write("stars_1.txt", "# checked again\n" + survey.read("stars_1.txt"))
    survey.write("weights.py", "# checked again\n" + survey.read("weights.py"))
    run = survey.run("--config", "harmonics={lmax: 5}")
    assert set(run.jobs) == {"ingest", "snap", "plan", "verify", "harmonize", "report", "publish", "all"}
    changed = differing(survey.products(), built.products())
    assert changed == ["harmonics.fits", "report.html", "spectrum.ecsv", "summary.json"]


def test_lost_and_edited_products_return_and_then_there_is_nothing_to_do(built, survey):
    (survey.results / "randoms.fits").unlink()
    with (survey.results / "mask.ply").open("a") as file:
        file.write("scribble")
    execute([sys.executable, "-m", "manglecore", "prune"], survey.folder)
    assert set(survey.run("results/toy/mask.ply").jobs) == {"publish", "product"}
    assert differing(survey.products(), built.products()) == []
    survey.run()
    (survey.folder / "stars_1.txt").touch()
    run = survey.run()
    assert not run.jobs
    assert "verified" in run.output


def test_new_weight_data_reruns_from_weight_and_dropped_products_go(built, survey):
    survey.write("scale.txt", "2")
    survey.configure(harmonics=None, randoms=None)
    (survey.results / "notes.txt").write_text("the user's own")
    run = survey.run()
    assert shard_jobs(run) == [0, built.summary()["shards"], built.summary()["shards"]]
    assert survey.summary()["weighted_area_sr"] == 2 * built.summary()["weighted_area_sr"]
    assert sorted(survey.products()) == [
        "mask.fits",
        "mask.ply",
        "mask.png",
        "notes.txt",
        "report.html",
        "summary.json",
    ]

    unused = results.unused_files(survey.results)
    assert {path.relative_to(survey.results).parts[1] for path in unused} >= {"weight", "unify", "merge", "randoms"}
    execute([sys.executable, "-m", "manglecore", "prune", "survey.yaml"], survey.folder)
    assert not any(path.exists() for path in unused)
    (survey.results / "mask.png").unlink()
    assert set(survey.run().jobs) == {"publish", "all"}


def edit(survey, rng, kind):
    stars = survey.read("stars_1.txt").splitlines(keepends=True)
    ra, dec = np.array(rng.choice([(40, 20), (220, -20)])) + rng.uniform(-0.5, 0.5)
    if kind == "new file":
        survey.write(f"stars_{rng.random()}.txt", circle_file([(ra, dec, 0.04)]))
        del stars[rng.randrange(2, len(stars))]
    elif kind == "move":
        stars[rng.randrange(2, len(stars))] = f"{ra} {dec} 0.03\n"
        # A near copy of that star, which snapping makes an exact one.
        stars.insert(rng.randrange(2, len(stars)), f"{ra + 1e-4} {dec} 0.0301\n")
    elif kind == "delete layer":
        survey.configure(layers=survey.summary()["settings"]["layers"][:1])
    survey.write("stars_1.txt", "".join(stars))


@pytest.mark.parametrize(("snap", "short"), [(True, "move"), (False, "delete layer")])
def test_seeded_edits_and_reverts_give_a_clean_builds_bytes(survey, tmp_path, snap, short):
    rng = random.Random(int(snap))
    survey.configure(snap=snap)
    survey.run()
    kinds = ["new file", "move", "delete layer"]
    for step, kind in enumerate(kinds + rng.choices(kinds, k=2) if LONG else [short]):
        earlier, before = survey.products(), survey.copy(tmp_path / f"before-{step}", results=False)
        edit(survey, rng, kind)
        if step % 2 == 0:
            shutil.rmtree(survey.folder / ".snakemake")
        survey.run(cores=rng.choice([1, 3]))
        assert "mask.ply" in differing(survey.products(), earlier)
        clean = survey.copy(tmp_path / f"clean-{step}", results=False)
        clean.run(cores=2)
        assert differing(survey.products(), clean.products()) == []
        if kind == "delete layer" or step == 1:
            for name in ("survey.yaml", "stars_1.txt"):
                survey.write(name, before.read(name))
            assert set(survey.run().jobs) == {"publish", "all"}
            assert differing(survey.products(), earlier) == []


def test_a_malformed_line_gives_file_line_and_cause_and_no_product(tmp_path):
    survey = Survey.patches(tmp_path)
    survey.write("fields.txt", "circle\nunit d\n40 20 1\n41 95 1\n")
    run = survey.run(check=False)
    assert run.status == 1
    assert "fields.txt:4: " in run.output.splitlines()[-2]
    assert "95" in run.output.splitlines()[-2]
    assert "Traceback" not in run.output
    assert survey.products() == {}


def test_a_bad_config_stops_before_any_job(tmp_path):
    survey = Survey.patches(tmp_path, harmonics={"lmx": 3})
    run = survey.run(check=False)
    assert run.status == 1
    assert "did you mean `lmax`" in run.output.splitlines()[-1]
    assert "Traceback" not in run.output
    assert not (tmp_path / "results").exists()


def test_a_failed_weight_function_is_named_and_the_last_mask_stays(built, survey):
    survey.write("weights.py", "def completeness(ra, dec):\n    return ra * float('nan')\n")
    run = survey.run(check=False)
    assert run.status == 1
    assert "error in weight: " in run.output and "weights.py:completeness" in run.output
    assert "Traceback" not in run.output
    assert differing(survey.products(), built.products()) == []


def test_a_failed_verification_keeps_the_last_mask(built, survey):
    from manglecore.pipeline import store

    (path,) = survey.results.glob("work/merge/*/*/mask.npz")
    arrays = store.load(path)
    store.save(path, arrays | {"weights": 2 * arrays["weights"]})
    for rule in ("verify", "export", "report"):
        shutil.rmtree(survey.results / "work" / rule)
    run = survey.run("--keep-going", check=False)
    assert run.status == 1
    assert "error in verify: " in run.output and "fields.txt:" in run.output
    assert run.jobs["export"] == 1
    assert differing(survey.products(), built.products()) == []


def test_after_a_write_fails_the_next_run_finishes(built, survey):
    limit = 2_000_000  # bytes in a file: like a full disk, but needing no rights
    survey.configure(randoms={"count": limit // 10})
    run = survey.run(check=False, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)))
    assert run.status == 1
    assert "error in randoms: " in run.output and "File too large" in run.output
    assert differing(survey.products(), built.products()) == []
    assert set(survey.run().jobs) == {"randoms", "report", "publish", "all"}
    assert len(survey.products()["randoms.fits"]) > limit


def test_a_job_that_must_run_again_though_its_output_exists_does_not_hide_the_rest(built, survey):
    """This is the state after a kill between a job's last write and Snakemake's hearing of it."""
    shutil.rmtree(survey.results / "work" / "randoms")
    (survey.results / "randoms.fits").unlink()
    assert set(survey.run("--forcerun", "unify").jobs) == {"unify", "randoms", "report", "publish", "all"}
    assert differing(survey.products(), built.products()) == []


def test_kills_recover_to_the_same_bytes(built, tmp_path):
    count = 4 if LONG else 1
    assert len(list(kills.trials(built, tmp_path, count, seed=1))) == count


def test_a_second_build_in_the_same_folder_is_refused(survey):
    with results.lock(survey.results):
        run = survey.run(check=False)
    assert run.status == 1
    assert "another build is running" in run.output
    assert not run.jobs


@pytest.mark.skipif(not LONG, reason="set MANGLECORE_LONG_TESTS=1")
def test_the_harmonics_and_randoms_of_a_large_survey_scatter(tmp_path):
    survey = Survey.patches(tmp_path, shards={"max_polygons": 7}, randoms={"count": 20_000_001})
    run = survey.run()
    assert run.jobs["harmonize_part"] >= 1
    assert run.jobs["randoms_part"] == 2
    mask = mc.read(survey.results / "mask.ply")
    np.testing.assert_allclose(read_alm(survey.results / "harmonics.fits"), mask.harmonics(8), rtol=0, atol=1e-14)
    with fits.open(survey.results / "randoms.fits") as file:
        np.testing.assert_array_equal(file[1].data["RA"], mask.randoms(20_000_001, seed=1)[0])
    shutil.rmtree(survey.results)


def test_weights_from_a_catalogue_and_every_other_product(survey):
    survey.write("targets.csv", "RA,DEC,OBSERVED\n40,20,1\n40.01,20,0\n220,-20,1\n")
    settings = {
        "weight": {"sectors": {"file": "targets.csv", "layer": "fields", "empty": 0.25}},
        "healpix": {"nside": 16},
        "correlation": {"theta": {"min": "0.1 deg", "max": "1 deg", "count": 2}, "rtol": 1e-3, "data": "targets.csv"},
    }
    survey.configure(**settings, pixelization="4s")
    survey.write("stars_1.txt", circle_file([(39.3, 19.8, 0.1)]))
    survey.run()
    assert {"sectors.ecsv", "healpix.fits", "rr.ecsv", "dr.ecsv"} < set(survey.products())
    assert b"pixelization 4s" in survey.products()["mask.ply"]
    for name in ("mask.ply", "mask.fits"):
        # Three fields cover the first two points, and one the last.
        assert mc.read(survey.results / name).weight([40, 220, 41.6], [20, -20, 20.3]).tolist() == [1.5, 3.0, 0.25]


@pytest.mark.parametrize(("flags", "limited"), [([], False), (["--max-jobs-per-timespan", "50/1s"], True)])
def test_only_a_limit_on_jobs_a_second_that_the_user_chose_holds(tmp_path, flags, limited):
    survey = Survey.patches(tmp_path)
    spy = "onsuccess:\n    print('limited:', workflow.scheduler.job_rate_limiter is not None)\n"
    survey.write("Snakefile", f"include: {str(CHECKOUT / 'Snakefile')!r}\n{spy}")
    command = [sys.executable, "-m", "snakemake", "--cores", 1, "--configfile", "survey.yaml", "--until", "ingest"]
    assert f"limited: {limited}" in execute([*command, *flags], tmp_path).output
