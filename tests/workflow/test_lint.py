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
    assert titles == {"Specify a conda environment or container for each rule."}, lints


def test_snakefmt_changes_nothing():
    pytest.importorskip("snakefmt", reason="snakefmt comes with the `lint` extra")
    execute([sys.executable, "-m", "snakefmt", "--check", "Snakefile", "workflow/rules"], CHECKOUT)
