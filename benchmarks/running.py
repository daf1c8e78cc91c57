"""Run the whole workflow as a user does, and read what its jobs cost."""

import collections
import csv
import filecmp
import functools
import json
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import manglecore as mc
from benchmarks.measuring import Usage, run

_SNAKEMAKE = [sys.executable, "-m", "snakemake"]


class Build(NamedTuple):
    usage: Usage
    results: Path
    summary: dict[str, Any]
    jobs: list[dict[str, str]]  # the rows of logs/timings.tsv

    def count(self, rule: str) -> int:
        return sum(job["rule"] == rule for job in self.jobs)

    @property
    def largest_job_mb(self) -> float:
        return max(float(job["peak_mb"]) for job in self.jobs)

    @property
    def by_rule(self) -> str:
        """List each rule's number of jobs, their CPU time with start-up, and the largest's memory; dearest first."""
        cpu, peak = collections.defaultdict[str, float](float), collections.defaultdict[str, float](float)
        for job in self.jobs:
            cpu[job["rule"]] += float(job["cpu_s"])
            peak[job["rule"]] = max(peak[job["rule"]], float(job["peak_mb"]))
        dearest = sorted(cpu, key=lambda rule: -cpu[rule])
        return ", ".join(f"{self.count(rule)} x {rule} {cpu[rule]:.1f} s {peak[rule]:.0f} MB" for rule in dearest)


@functools.cache
def empty_run() -> float:
    """Return the wall time of `snakemake` on one rule with an empty script: the unit of the workflow's targets."""
    walls = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "Snakefile").write_text('rule one:\n    output: touch("done")\n    script: "empty.py"\n')
            Path(folder, "empty.py").touch()
            walls.append(run([*_SNAKEMAKE, "--cores", 2], cwd=folder).wall)
    return min(walls)


def build(config: Path, folder: Path, cores: int = 2) -> Build:
    """Build or update a survey in a folder. The mask must pass its verification."""
    folder.mkdir(exist_ok=True)
    usage = run([*_SNAKEMAKE, "--snakefile", mc.SNAKEFILE, "--configfile", config, "--cores", cores], cwd=folder)
    [results] = (folder / "results").iterdir()
    summary = json.loads((results / "summary.json").read_text())
    assert summary["verified"]
    with (results / "logs" / "timings.tsv").open() as file:
        return Build(usage, results, summary, list(csv.DictReader(file, delimiter="\t")))


def best_build(config: Path, repeat: int = 2) -> Build:
    """Return the quickest of some clean builds, as the first may compile. Their files are not kept."""
    builds = []
    for _ in range(repeat):
        with tempfile.TemporaryDirectory() as folder:
            builds.append(build(config, Path(folder)))
    return min(builds, key=lambda each: each.usage.wall)


def have_the_same_bytes(first: Build, second: Build) -> bool:
    files = ["summary.json", *first.summary["product_sha256"]]
    return bool(filecmp.cmpfiles(first.results, second.results, files, shallow=False)[0] == files)


def megabytes_in(folder: Path) -> float:
    """Count a file that has several names once."""
    return sum({path.stat().st_ino: path.stat().st_size for path in folder.rglob("*") if path.is_file()}.values()) / 1e6
