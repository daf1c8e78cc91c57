import re
import sys

import pytest

from tests.support.workflows import CHECKOUT, Survey, execute


def test_snakemake_lint_asks_for_nothing_but_conda(tmp_path):
    """Every job runs in the environment that holds Snakemake and this library, so no rule has one of its own."""
    theta = {"min": "1 deg", "max": "2 deg", "count": 2}
    survey = Survey.patches(
        tmp_path,
        weight={"sectors": {"file": "fields.txt", "layer": "fields"}},
        healpix={"nside": 4},
        correlation={"theta": theta, "data": "fields.txt"},
    )
    flags = ["--lint", "--snakefile", CHECKOUT / "Snakefile", "--configfile", survey.config]
    lints = execute([sys.executable, "-m", "snakemake", *flags], tmp_path, check=False).output
    titles = set(re.findall(r"^ +\* (.*):$", lints, re.MULTILINE))
    assert titles <= {"Specify a conda environment or container for each rule."}, lints
    assert "Error" not in lints


def test_every_script_has_its_rule_and_every_rule_of_the_first_release_can_be_named(tmp_path):
    rules = "\n".join(path.read_text() for path in (CHECKOUT / "workflow" / "rules").glob("*.smk"))
    pairs = re.findall(r'(?:rule|checkpoint) (\w+):\n(?:(?!\s*rule ).*\n)*? +"\.\./scripts/(\w+)\.job\.py"', rules)
    assert all(rule == script for rule, script in pairs if not rule.startswith("publish"))
    assert {script for _, script in pairs} == {
        path.name.removesuffix(".job.py") for path in (CHECKOUT / "workflow" / "scripts").glob("*.py")
    }
    released = "ingest snap plan prepare_weights compile_kernels balkanize weight unify merge verify export harmonize"
    named = [*released.split(), "harmonize_part", "randoms", "randoms_part", "report", "publish"]
    assert "balkanize" not in Survey.patches(tmp_path).run("--dry-run", "--forcerun", *named).jobs


def test_snakefmt_changes_nothing():
    pytest.importorskip("snakefmt", reason="snakefmt comes with the `lint` extra")
    execute([sys.executable, "-m", "snakefmt", "--check", "Snakefile", "workflow/rules"], CHECKOUT)
