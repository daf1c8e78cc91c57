"""What a failure in the real workflow says, and what it leaves."""

import resource

from manglecore.pipeline import results
from manglecore.pipeline.files.plan import cell_of
from manglecore.pipeline.files.shards import load_finished, save_finished
from tests.stress import kills
from tests.support.workflows import LONG, Survey, differing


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
    for run in (survey.run(check=False), survey.snakemake(check=False)):
        assert run.status == 1
        assert "survey.yaml:2: " in run.output and "did you mean `lmax`" in run.output.splitlines()[-1]
        assert "Traceback" not in run.output
    assert not (tmp_path / "results").exists()


def test_too_many_randoms_are_refused_with_the_limit(tmp_path):
    run = Survey.patches(tmp_path, randoms={"count": "1e12"}).run(check=False)
    assert run.status == 1 and "the limit is 10" in run.output


def test_a_results_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "results").write_text("a file in the way")
    run = Survey.patches(tmp_path).run(check=False)
    assert run.status == 1 and "results" in run.output and "Traceback" not in run.output


def test_a_failed_weight_function_is_named_and_the_last_mask_stays(survey):
    before = survey.products()
    survey.write("weights.py", "def completeness(ra, dec):\n    return ra * float('nan')\n")
    run = survey.run(check=False)
    assert run.status == 1
    assert "error in weight: " in run.output and "weights.py:completeness" in run.output
    assert "Traceback" not in run.output
    assert differing(survey.products(), before) == []


def test_a_failed_verification_keeps_the_last_mask(survey):
    before, path = survey.products(), min(survey.results.glob("work/unify/*.parquet"))
    pieces, areas = load_finished(path)
    save_finished(path, (pieces.replace(weights=2 * pieces.weights), areas), cell_of(path.name))
    run = survey.run("--keep-going", check=False)
    assert run.status == 1
    assert "error in verify: " in run.output and "fields.txt:" in run.output
    assert "export" not in run.jobs
    assert differing(survey.products(), before) == []


def test_after_a_write_fails_the_next_run_finishes(survey):
    before, limit = survey.products(), 2_000_000  # bytes in a file: like a full disk, but needing no rights
    survey.configure(randoms={"count": limit // 10})
    run = survey.run(check=False, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)))
    assert run.status == 1
    assert "error in randoms: " in run.output and "File too large" in run.output
    assert differing(survey.products(), before) == []
    assert survey.run("results/toy/randoms.fits").computed == {"randoms"}
    assert len(survey.products()["randoms.fits"]) > limit


def test_an_edited_product_is_never_reported_as_verified(tmp_path):
    survey = Survey.with_dr(tmp_path, correlation=None)
    survey.run()
    before = survey.products()
    with (survey.results / "mask.ply").open("a") as file:
        file.write("scribble")
    run = survey.snakemake(check=False)
    assert run.status == 1 and "mask.ply: this product was edited" in run.output
    assert differing(survey.products(), before) == ["mask.ply"]
    survey.snakemake()
    assert differing(survey.products(), before) == []


def test_kills_recover_to_the_same_bytes(survey, tmp_path):
    moments = list(kills.trials(survey, tmp_path, 3 if LONG else 1, seed=1))
    for _, killed, whole in moments:
        assert differing(killed, whole.products()) == []


def test_a_second_build_in_the_same_folder_is_refused(survey):
    survey.add_star(40.1, 20.1, 0.05)
    with results.lock(survey.results):
        run = survey.run(check=False)
    assert run.status == 1
    assert "another build is running" in run.output
    assert not run.jobs
