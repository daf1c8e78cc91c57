"""Histories after which times and Snakemake's own records would give the wrong products."""

import os
import py_compile
import shutil
import subprocess
import sys
import time
from importlib.machinery import PathFinder

import pytest
import yaml
from astropy.io import fits
from astropy.table import Table

import manglecore as mc
from tests.support.workflows import CHECKOUT, Survey, circle_file, differing, execute

LONG_AGO = (10**9, 10**9)
MAPS = {"layer": "fields", "nside": 64, "values": {"n": {"sum": 1}}}
CLUSTER = ["--executor", "cluster-generic", "--cluster-generic-submit-cmd", "sh submit.sh", "--jobs", "1"]
CLUSTER += ["--seconds-between-status-checks", "1"]
MODULE_WITH_CATALOGUE = """
import manglecore

rule catalogue:
    output: "galaxies.csv"
    localrule: True
    shell: "cp made.csv {{output}}"

module mask:
    snakefile: manglecore.SNAKEFILE
    config: {config}

use rule * from mask as mask_*
"""


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    survey = Survey.with_dr(tmp_path_factory.mktemp("original") / "survey", randoms={"count": 200}, maps=MAPS)
    survey.run()
    return survey


@pytest.fixture
def small(original, tmp_path):
    """A copy of a built survey, with the same times and links."""
    subprocess.run(["cp", "-a", original.folder, tmp_path / "survey"], check=True)
    return Survey(tmp_path / "survey")


def test_the_disk_holds_one_copy_of_each_product(original):
    for name in original.products():
        (made,) = original.results.glob(f"work/products/{'report' if name == 'mask.png' else '*'}/*/{name}")
        assert made.samefile(original.results / name)


def test_a_product_whose_job_fails_on_a_cluster_is_kept(small):
    before = small.products()
    small.write("galaxies.csv", "RA,DEC\n40,95\n")
    small.write("submit.sh", 'sh "$1" >&2; echo 1\n')
    run = small.run(*CLUSTER, check=False)
    cause, state, _ = run.output.splitlines()[-3:]
    assert run.status == 1 and cause.startswith("error in dr: ") and "95" in cause
    assert "are still those of the last build" in state
    assert differing(small.products(), before) == []


def test_an_older_catalogue_is_seen_without_snakemakes_records(small):
    small.forget()
    small.write("galaxies.csv", "RA,DEC\n40,20\n40.9,20\n")
    os.utime(small.folder / "galaxies.csv", LONG_AGO)
    assert small.snakemake().computed == {"dr", "report"}
    table = Table.read(small.results / "dr.ecsv")
    edges = [*table["theta_min"], table["theta_max"][-1]]
    assert table["pair_fraction"] == pytest.approx(mc.build(small.config).dr_bins([40, 40.9], [20, 20], edges))


def test_after_one_product_a_copy_with_new_times_gets_all_the_others(small, tmp_path):
    small.write("fields.txt", circle_file([(40.5, 20, 1)]))
    small.snakemake("results/toy/mask.ply")
    small.forget()
    copy = small.copy(tmp_path / "copy")
    for path in sorted(copy.folder.rglob("*")):
        os.utime(path)
    copy.snakemake()
    points = fits.getdata(copy.results / "randoms.fits")
    assert mc.circles(40.5, 20, 1).contains(points["RA"], points["DEC"]).all()
    assert "INCOMPLETE" not in copy.products()


@pytest.mark.parametrize("command", ["run", "snakemake"])
def test_one_product_follows_a_setting_without_snakemakes_records(small, command):
    small.forget()
    small.configure(randoms={"count": 7})
    if command == "run":  # which needs not even a newer config
        os.utime(small.config, LONG_AGO)
    getattr(small, command)("results/toy/randoms.fits")
    assert len(fits.getdata(small.results / "randoms.fits")) == 7


def test_a_rule_as_the_target_publishes_its_products(small):
    small.configure(randoms={"count": 7})
    assert small.snakemake("randoms").computed == {"randoms"}
    assert len(fits.getdata(small.results / "randoms.fits")) == 7


def test_a_product_that_is_replaced_by_an_older_file_is_put_back(small):
    before = small.products()
    small.write("old.ply", "0 polygons\n")
    os.utime(small.folder / "old.ply", LONG_AGO)
    (small.folder / "old.ply").rename(small.results / "mask.ply")
    small.snakemake()
    assert differing(small.products(), before) == []
    assert not small.snakemake().jobs


def test_a_rule_that_is_forced_for_one_product_leaves_the_others_due(tmp_path):
    survey = Survey.with_dr(tmp_path / "survey", correlation=None, weight="w.py:f", harmonics={"lmax": 1})
    survey.write("w.py", "import os\nf = lambda ra, dec: 0 * ra + float(os.environ['W'])\n")
    survey.run(variables={"W": "1"})
    before = survey.products()
    run = survey.run("results/toy/mask.ply", "--forcerun", "weight", variables={"W": "3"})
    assert "run again without a target" in run.output and "INCOMPLETE" in survey.products()
    survey.forget()
    now = time.time()
    for path in survey.folder.rglob("*"):
        os.utime(path, (now, now))
    survey.run(variables={"W": "3"})
    assert {"harmonics.fits", "mask.png", "summary.json"} <= set(differing(survey.products(), before))


def test_a_weight_function_that_is_edited_during_the_build_weighs_nothing(tmp_path):
    survey = Survey.with_dr(tmp_path, correlation=None, weight="w.py:f")
    survey.write(
        "w.py",
        "def f(ra, dec):\n    with open('w.py', 'a') as file:\n        file.write('x = 1\\n')\n    return 0 * ra\n",
    )
    run = survey.run(check=False)
    assert run.status == 1 and "w.py: this file changed during the build" in run.output
    assert not list(survey.results.glob("work/weight/*"))


def test_a_module_on_a_cluster_takes_a_catalogue_that_another_rule_makes(tmp_path):
    survey = Survey.with_dr(tmp_path)
    (tmp_path / "galaxies.csv").rename(tmp_path / "made.csv")
    survey.write("submit.sh", 'sh "$1" >&2; echo 1\n')
    survey.write("Snakefile", MODULE_WITH_CATALOGUE.format(config=yaml.safe_load(survey.read("survey.yaml"))))
    command = [sys.executable, "-m", "snakemake", "results/toy/dr.ecsv", *CLUSTER]
    execute(command, tmp_path)
    assert len(Table.read(survey.results / "dr.ecsv")) == 2


def test_verified_is_said_only_after_probes_whatever_the_triggers(tmp_path):
    survey = Survey.with_dr(tmp_path, correlation=None, verify=False, export=False)
    survey.run()
    assert survey.summary()["products"] == ["mask.parquet", "mask.png", "report.html", "summary.json"]
    survey.configure(verify=True)
    survey.snakemake("--rerun-triggers", "mtime")
    assert survey.summary()["verified"] and survey.summary()["verification"]["edge_probes"] > 0


@pytest.mark.parametrize(
    ("pattern", "rule"),
    [("maps_part/*.rows", "maps"), ("products/picture/*/mask.png", "report"), ("ingest/*.runs", "maps_part")],
)
def test_an_emptied_intermediate_spoils_no_product_and_is_made_again(small, pattern, rule):
    before, (path,) = small.products(), small.results.glob(f"work/{pattern}")
    path.write_bytes(b"")
    if rule == "maps_part":
        shutil.rmtree(small.results / "work" / "maps_part")
    run = small.run("--forcerun", rule.removesuffix("_part"), check=False)
    assert run.status == 1 and path.name in run.output.splitlines()[-3] and "Traceback" not in run.output
    assert differing(small.products(), before) == []
    small.run()
    assert differing(small.products(), before) == []


def test_damaged_weights_are_named_and_made_again(survey):
    before, (path,) = survey.products(), survey.results.glob("work/prepare_weights/*.npz")
    status = path.stat()
    path.write_bytes(path.read_bytes()[:100])
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    run = survey.run("--forcerun", "weight", check=False)
    assert run.status == 1 and "is damaged, and has been deleted" in run.output and "Traceback" not in run.output
    survey.run()
    assert differing(survey.products(), before) == []


def test_bytecode_of_a_weight_functions_module_is_never_used(tmp_path):
    survey, module = Survey(tmp_path), tmp_path / "depth_of_survey.py"
    survey.write("w.py", "from depth_of_survey import DEPTH\nf = lambda ra, dec: 0 * ra + DEPTH\n")
    survey.configure(name="toy", layers=[{"circle": [0, 0, 1]}], weight="w.py:f")
    module.write_text("DEPTH = 0.5\n")
    os.utime(module, LONG_AGO)
    py_compile.compile(module, invalidation_mode=py_compile.PycInvalidationMode.TIMESTAMP)
    module.write_text("DEPTH = 0.7\n")
    os.utime(module, LONG_AGO)
    assert set(mc.build(survey.config).weights) == {0.7}


def test_warnings_hold_no_path_of_a_project_that_has_moved(tmp_path):
    survey = Survey.with_dr(tmp_path / "first home", correlation=None, weight="w.py:f")
    survey.write("fields.txt", "circle\n40 20 1\n7\n")
    survey.write("unlisted.txt", "1")
    survey.write("w.py", "f = lambda ra, dec: 0 * ra + float(open('unlisted.txt').read())\n")
    survey.run()
    warnings = survey.summary()["warnings"]
    assert [text for text in warnings if text.startswith("fields.txt:3") or "reads unlisted.txt" in text] == warnings
    moved = Survey(survey.folder.rename(tmp_path / "second home"))
    moved.configure(export=False)
    moved.run()
    assert len(warnings) == 2 and moved.summary()["warnings"] == warnings


def in_a_small_file_system(folder, megabytes, script):
    """Run a shell script with `folder` on a file system of its own, which ends with the script."""
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("mounting a file system needs root")
    mount = f'mount -t tmpfs -o size={megabytes}m none "{folder}"'
    return execute(["unshare", "--mount", "sh", "-ec", f"{mount}; {script}"], folder.parent, check=False)


def test_a_large_product_is_made_again_with_room_for_one_more_copy(tmp_path):
    """The randoms take 24 MB of 56, so there is no room for a backup beside the old file and the new."""
    survey = Survey.with_dr(tmp_path, correlation=None, randoms={"count": 10**6})
    (tmp_path / "disk").mkdir()
    build = f"{sys.executable} -m manglecore run {survey.config} --quiet --config"
    script = f"cd disk; {build} 'randoms={{seed: 1}}'; {build} 'randoms={{seed: 2}}'; du -sm ."
    run = in_a_small_file_system(tmp_path / "disk", 56, script)
    assert run.status == 0, run.output
    assert int(run.output.split()[-2]) < 30


def test_randoms_that_the_disk_cannot_hold_are_refused_before_any_job(tmp_path):
    survey = Survey.with_dr(tmp_path, randoms={"count": "1e10"})
    (tmp_path / "disk").mkdir()
    run = in_a_small_file_system(tmp_path / "disk", 50, f"cd disk; {sys.executable} -m manglecore run {survey.config}")
    assert run.status == 1 and not run.jobs
    assert "survey.yaml:" in run.output and "would have at least 240.0 GB" in run.output


def test_work_may_be_a_link_to_another_file_system(original, tmp_path):
    survey = original.copy(tmp_path / "survey", results=False)
    (tmp_path / "survey" / "scratch").mkdir()
    survey.results.mkdir(parents=True)
    (survey.results / "work").symlink_to(survey.folder / "scratch")
    run = in_a_small_file_system(survey.folder / "scratch", 100, " ".join(survey.command()))
    assert run.status == 0, run.output
    assert differing(survey.products(), original.products()) == []


@pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("setpriv"), reason="acting as a colleague needs root")
def test_a_colleague_can_update_a_folder_that_both_may_write(small):
    """The colleague is root without its powers, among files that belong to another user."""
    for path in [small.folder, *small.folder.rglob("*")]:
        os.chown(path, 12345, 12345)
        path.chmod(0o777 if path.is_dir() else 0o666)
    small.configure(randoms={"count": 7})
    powerless = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]
    execute([*powerless, *small.command()], small.folder)
    assert len(fits.getdata(small.results / "randoms.fits")) == 7


def test_an_input_that_is_dated_in_the_future_is_built(small):
    small.write("galaxies.csv", "RA,DEC\n40,20\n")
    before, tomorrow = small.products(), time.time() + 86400
    for path in small.folder / "galaxies.csv", small.config:
        os.utime(path, (tomorrow, tomorrow))
    small.run()
    assert "dr.ecsv" in differing(small.products(), before)


def test_snakemakes_own_cause_ends_the_output_and_memory_is_not_blamed(tmp_path):
    """The clock jumps during the build, so that a job's input is newer than its output."""
    survey = Survey.with_dr(tmp_path, weight="w.py:f")
    survey.write("w.py", "import os\nf = lambda ra, dec: os.utime('galaxies.csv', (4e9, 4e9)) or 0 * ra + 1\n")
    run = survey.run(check=False)
    last_lines = run.output.partition("Snakemake stopped: ")[2]
    assert run.status == 1 and "clock skew" in last_lines and "galaxies.csv" in last_lines
    assert "memory" not in last_lines and "killed" not in last_lines


def test_memory_is_blamed_for_a_job_that_is_killed_without_a_word(tmp_path):
    survey = Survey.with_dr(tmp_path, correlation=None, weight="w.py:f")
    survey.write("w.py", "import os\nf = lambda ra, dec: os.kill(os.getpid(), 9)\n")
    assert "run out of memory" in survey.run(check=False).output.splitlines()[-3]


def test_a_storage_provider_is_refused_before_any_job(tmp_path):
    run = Survey.with_dr(tmp_path).run("--default-storage-provider", "fs", check=False)
    assert run.status == 1 and not run.jobs
    assert "cannot run with --default-storage-provider" in run.output.splitlines()[-1]


def test_no_script_can_be_imported_in_place_of_a_module():
    """Snakemake puts the scripts' folder on each job's path, where `regions.py` would stand in for astropy's."""
    scripts = CHECKOUT / "workflow" / "scripts"
    names = [path.name.partition(".")[0] for path in scripts.glob("*.py")]
    assert "regions" in names and not any(PathFinder.find_spec(name, [str(scripts)]) for name in names)
