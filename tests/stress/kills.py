"""Kill an update at random moments, and check that the next run gives a clean build's bytes.

python -m tests.stress.kills [--count 20] [--seed 1]
"""

import argparse
import contextlib
import os
import random
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

from tests.support.workflows import Survey, differing, environment


def kill_and_recover(survey, new, delay):
    """Kill the build of `survey`, jobs and all, after `delay` seconds. Return whether it was still running."""
    old = survey.products()
    silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    build = subprocess.Popen(survey.command(), cwd=survey.folder, env=environment(), start_new_session=True, **silent)
    with contextlib.suppress(subprocess.TimeoutExpired):
        build.wait(delay)
    was_running = build.returncode is None
    if was_running:
        os.killpg(build.pid, signal.SIGKILL)
        build.wait()

    left = {name: content for name, content in survey.products().items() if ".partial-" not in name}
    if left.pop("INCOMPLETE", None) is None:
        # Snakemake deletes an output just before its job runs, so a product may be missing.
        is_one_set = left.items() <= old.items() or left.items() <= new.items()
        assert is_one_set, f"a mixed set of products, unflagged: {differing(left, old)}"
    else:
        assert all(content in (old.get(name), new.get(name)) for name, content in left.items()), "a partial product"
    survey.run()
    return was_running


def trials(built, scratch, count, seed):
    """Add a star to a built survey, and kill that update `count` times, each from the same start.

    Yield the delay, the products after the next run, and a survey whose update was not killed.
    """
    start = built.copy(scratch / "start")
    start.add_star(40.1, 20.1, 0.05)
    whole = start.copy(scratch / "whole")
    began = time.monotonic()
    whole.run()
    duration = time.monotonic() - began
    rng = random.Random(seed)
    while count:
        delay, survey = rng.uniform(0.1, 1.0) * duration, start.copy(scratch / "killed")
        if kill_and_recover(survey, whole.products(), delay):
            count -= 1
            yield delay, survey.products(), whole
        else:
            duration = delay
        shutil.rmtree(survey.folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        built = Survey.patches(scratch / "built", weight={"function": "weights.py:completeness"})
        built.run()
        for number, (delay, recovered, whole) in enumerate(trials(built, scratch, arguments.count, arguments.seed), 1):
            assert differing(recovered, whole.products()) == []
            if number == 1:
                clean = whole.copy(scratch / "clean", results=False)
                clean.run(cores=1)
                assert differing(whole.products(), clean.products()) == []
            print(f"kill {number}, after {delay:.1f} s: recovered to the same bytes", flush=True)
    print(f"{arguments.count} passed, 0 failed")


if __name__ == "__main__":
    main()
