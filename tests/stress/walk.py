"""Take one survey through random edits, copies and losses. After each, its products must equal a clean build's.

python -m tests.stress.walk [--count 100] [--seed 1]
"""

import argparse
import os
import random
import shutil
import tempfile
from pathlib import Path

from tests.support.workflows import WEIGHTS, Survey, circle_file, differing

LONG_AGO = 10**9  # seconds after 1970


class Walk:
    """A survey, and the things that may happen to it. Each edit has few outcomes, so that old states come back."""

    def __init__(self, scratch, seed):
        self.scratch, self.rng, self.clean = scratch, random.Random(seed), {}
        self.survey = Survey.patches(scratch / "step-0", harmonics=None, randoms={"count": 50})
        self.stars = self.survey.read("stars_1.txt")
        self.survey.write("galaxies.csv", "RA,DEC\n40,20\n")

    def replace(self, name, text):
        """Write a file, half the time with an old date, as `mv` or `rsync` would leave it."""
        self.survey.write(name, text)
        if self.rng.random() < 0.5:
            os.utime(self.survey.folder / name, (LONG_AGO, LONG_AGO))

    def edit_stars(self):
        self.replace("stars_1.txt", self.stars + self.rng.choice(["", "# a comment\n", "40.1 20.1 0.05\n"]))

    def add_or_remove_a_file(self):
        path = self.survey.folder / "stars_2.txt"
        path.unlink() if path.exists() else self.replace(path.name, circle_file([(220, -20, 0.04)]))

    def edit_catalogue(self):
        correlation = {"theta": {"min": "0.1 deg", "max": "1 deg", "count": 2}, "rtol": 1e-3, "data": "galaxies.csv"}
        self.survey.configure(correlation=self.rng.choice([correlation, correlation, None]))
        self.replace("galaxies.csv", f"RA,DEC\n40,2{self.rng.choice('01')}\n")

    def edit_weights(self):
        self.survey.configure(weight=self.rng.choice([{"function": "weights.py:completeness"}, None, None]))
        self.replace("weights.py", WEIGHTS.replace("0.5", self.rng.choice(["0.5", "0.7"])))

    def change_a_setting(self):
        choices = {
            "randoms": [{"count": 50}, {"count": 7}, None],
            "harmonics": [{"lmax": 4}, None],
            "verify": [False, None],
            "snap": [True, None],
            "export": [False, ["ply"], None],
        }
        key = self.rng.choice(sorted(choices))
        self.survey.configure(**{key: self.rng.choice(choices[key])})

    def copy_and_touch(self):
        old = self.survey
        self.survey = old.copy(Path(tempfile.mkdtemp(dir=self.scratch), "copy"))
        shutil.rmtree(old.folder)
        self.survey.forget()
        paths = sorted(self.survey.folder.rglob("*"))
        for path in self.rng.sample(paths, len(paths)):
            os.utime(path)

    def lose_snakemakes_records(self):
        self.survey.forget()

    def lose_or_edit_a_product(self):
        names = [name for name in self.survey.products() if name != "INCOMPLETE" and "/" not in name]
        path = self.survey.results / self.rng.choice(sorted(names) or ["mask.png"])
        path.unlink(missing_ok=True) if self.rng.random() < 0.5 else path.write_text("a scribble")

    def clean_build(self):
        state = tuple((path.name, path.read_bytes()) for path in sorted(self.survey.folder.glob("[!.]*.*")))
        if state not in self.clean:
            clean = self.survey.copy(self.scratch / "clean", results=False)
            clean.run()
            self.clean[state] = clean.products()
            shutil.rmtree(clean.folder)
        return self.clean[state]

    def build(self, may_be_plain):
        """Build in one of several ways. Return which, and the products that differ from a clean build's."""
        expected, way = self.clean_build(), self.rng.random()
        if way < 0.3:
            name = self.rng.choice(sorted({name.partition("/")[0] for name in expected}))
            self.survey.run(f"results/toy/{name}")
            wrong = differing(self.survey.products(), expected)
            return f"only {name}", [file for file in wrong if file.startswith(name) or name == "summary.json"]
        flags = ["--rerun-triggers", "mtime"] if self.rng.random() < 0.3 else []
        is_plain = may_be_plain and way < 0.65
        self.survey.snakemake(*flags) if is_plain else self.survey.run(*flags)
        command = " ".join(["snakemake" if is_plain else "manglecore run", *flags])
        return command, differing(self.survey.products(), expected)


def steps(scratch, count, seed):
    """Yield each step's number, what was done, and the products that were then wrong."""
    walk = Walk(scratch, seed)
    walk.survey.run()
    edits = [walk.edit_stars, walk.add_or_remove_a_file, walk.edit_catalogue, walk.edit_weights, walk.change_a_setting]
    mishaps = [walk.copy_and_touch, walk.lose_snakemakes_records, walk.lose_or_edit_a_product]
    for step in range(1, count + 1):
        actions = [walk.rng.choice(kind) for kind in walk.rng.choice([[edits], [mishaps], [edits, mishaps]])]
        for action in actions:
            action()
        # Snakemake by itself stops at an edited product, and makes it again in a second run.
        way, wrong = walk.build(may_be_plain=walk.lose_or_edit_a_product not in actions)
        yield step, ", ".join([*(action.__name__ for action in actions), way]), wrong


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for step, action, wrong in steps(Path(scratch), arguments.count, arguments.seed):
            print(f"step {step}: {action}", flush=True)
            assert wrong == [], wrong
    print(f"{arguments.count} passed, 0 failed")


if __name__ == "__main__":
    main()
