import re
import sys
import tempfile
from pathlib import Path

import pytest
import yaml

from tests.support import slurm
from tests.support.workflows import CHECKOUT, Survey, differing, execute

# This Slurm has no accounting database, so sacct would never answer.
QUICK = ["--slurm-status-command", "squeue"]
QUICK += ["--slurm-init-seconds-before-status-checks", "2", "--seconds-between-status-checks", "2"]


@pytest.fixture
def submit():
    """Build a survey through Slurm, and return the run with the state that Slurm recorded for each job."""
    if reason := slurm.why_not():
        pytest.skip(reason)

    def submit(survey, *flags, check=True):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder).chmod(0o755)  # munge insists that everyone can reach its socket
            command = [*slurm.UNSHARE, sys.executable, "-m", "tests.support.slurm", folder]
            run = execute([*command, *survey.command("--profile", "slurm", *QUICK, *flags)], survey.folder, check)
            return run, re.findall(r"JobState=(\w+)", Path(folder, "jobs.txt").read_text())

    return submit


def test_slurm_gives_the_bytes_of_a_local_run_and_reports_a_failed_job(submit, tmp_path):
    local = Survey.patches(tmp_path / "local", weight={"function": "weights.py:completeness"})
    cluster = local.copy(tmp_path / "cluster")
    local.run()
    _, states = submit(cluster)
    assert differing(cluster.products(), local.products()) == []
    # One job reads the files, one makes each shard's four steps, and one each the harmonics and the randoms.
    assert cluster.summary()["shards"] > 1
    assert states == ["COMPLETED"] * (1 + cluster.summary()["shards"] + 2)

    cluster.write("weights.py", "def completeness(ra, dec):\n    raise KeyError('no such plate')\n")
    run, states = submit(cluster, "--retries", "1", "--jobs", "1", check=False)
    assert run.status != 0
    assert states.count("FAILED") >= 2
    assert re.search(r"error in weight: .*completeness.*no such plate", run.output), run.output
    assert differing(cluster.products(), local.products()) == []


def test_a_product_whose_job_fails_on_slurm_is_kept(submit, tmp_path):
    survey = Survey.with_dr(tmp_path)
    survey.run()
    before = survey.products()
    survey.write("galaxies.csv", "RA,DEC\n40,95\n")
    run, states = submit(survey, "--retries", "0", check=False)
    assert states == ["FAILED"] and "error in dr: " in run.output
    assert differing(survey.products(), before) == []


def test_the_profile_leaves_the_choice_of_sacct_or_squeue_to_the_plugin():
    assert "slurm-status-command" not in yaml.safe_load((CHECKOUT / "profiles" / "slurm" / "config.yaml").read_text())
