"""The whole workflow: a full build, a one-star update beside it, and what the time of each is spent on."""

import collections
import csv
import filecmp
import gzip
import json
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import yaml

import manglecore as mc
from benchmarks.measuring import SURVEYS, Row, Usage, run, seconds, skipped, speedup
from manglecore.pipeline.packaged import WORKFLOW

STAR_RADIUS_DEG = 0.01
UPDATE_SHARE, SECOND_CORE_GAIN = 0.1, 1.7


def rows(quick: bool) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        demo = WORKFLOW / "config" / "config.yaml"
        _build(demo, Path(scratch, "warm"))  # compiles, if need be
        first, again = _build(demo, Path(scratch, "demo")), _build(demo, Path(scratch, "demo"))
        yield Row("workflow: the demo, 2 cores", seconds(first.wall), peak_mb=first.peak_mb)
        yield Row("workflow: nothing to do", seconds(again.wall), peak_mb=again.peak_mb)
    if (SURVEYS / "hsc").is_dir():
        yield from update_rows("hsc", SURVEYS / "hsc" / "survey.yaml", compare=not quick)
    else:
        yield skipped("workflow: hsc", f"not found in {SURVEYS}")


def update_rows(name: str, config: Path, *, is_large: bool = False, compare: bool = False) -> Iterator[Row]:
    """Build a copy of a survey, add one star to its last layer, which must be a veto, and build again.

    The star goes at the top of the layer's first file, a text file of circles, so all of that is read again.
    Only a large mask has targets. With `compare`, the update is checked against a clean build on one core, which
    also gives the gain from the second core.
    """
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        shutil.copytree(config.parent, folder / "survey", copy_function=shutil.copyfile)
        config = folder / "survey" / config.name
        results = folder / "results" / yaml.safe_load(config.read_text())["name"]

        full = _build(config, folder)
        full_jobs, before = _jobs(results), json.loads((results / "summary.json").read_text())
        ra, dec = (float(values[0]) for values in mc.read(results / "mask.fits")[:100].randoms(1, seed=1))
        _add_star(config, ra, dec)
        update = _build(config, folder)
        after = json.loads((results / "summary.json").read_text())

        lost = before["area_sr"] - after["area_sr"]
        assert before["verified"] and after["verified"]
        assert 0 < lost < 1.001 * np.pi * np.radians(STAR_RADIUS_DEG) ** 2, lost
        if compare:
            alone = _build(config, folder / "clean", cores=1)
            clean = folder / "clean" / results.relative_to(folder)
            assert filecmp.cmpfiles(results, clean, after["products"], shallow=False)[0] == after["products"]

        share = update.wall / full.wall
        goal, met = (f"{UPDATE_SHARE:g}", share <= UPDATE_SHARE) if is_large else ("", None)
        yield Row(f"workflow: {name}, 2 cores", seconds(full.wall), result=full_jobs, peak_mb=full.peak_mb)
        if compare:
            target = SECOND_CORE_GAIN if is_large else None
            yield speedup(f"workflow: {name}, second core", full.wall, "1 core", alone.wall, target)
        job, peer = f"workflow: {name}, one-star update", f"full build {seconds(full.wall)}"
        yield Row(job, seconds(update.wall), peer, f"{share:.2f}", goal, met, update.peak_mb)
        yield Row(f"{job}, by rule", f"{seconds(update.cpu)} of CPU", result=_jobs(results))


def _build(config: Path, folder: Path, cores: int = 2) -> Usage:
    return run([sys.executable, "-m", "manglecore", "run", config, "--cores", cores, "--directory", folder])


def _add_star(config: Path, ra: float, dec: float) -> None:
    layer = yaml.safe_load(config.read_text())["layers"][-1]
    path = config.parent / np.ravel(layer["files"])[0]
    opener = gzip.open if path.suffix == ".gz" else open
    path.parent.chmod(0o755)
    old = path.rename(path.with_name("old"))
    with opener(old, "rb") as source, opener(path, "wb") as target:
        target.write(f"circle\nunit d\n{ra!r} {dec!r} {STAR_RADIUS_DEG}\n".encode())
        shutil.copyfileobj(source, target)
    old.unlink()


def _jobs(results: Path) -> str:
    """List the rules of the last run with their number of jobs and CPU time, start-up included, the dearest first."""
    counts, cpu = collections.Counter[str](), collections.defaultdict[str, float](float)
    with (results / "logs" / "timings.tsv").open() as file:
        for job in csv.DictReader(file, delimiter="\t"):
            counts[job["rule"]] += 1
            cpu[job["rule"]] += float(job["cpu_s"])
    labels = {rule: rule if count == 1 else f"{count} x {rule}" for rule, count in counts.items()}
    return ", ".join(f"{labels[rule]} {cpu[rule]:.1f} s" for rule in sorted(cpu, key=lambda rule: -cpu[rule]))
