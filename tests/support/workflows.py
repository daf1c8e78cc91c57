"""Small surveys on disk, and the real workflow run on them."""

import collections
import csv
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

CHECKOUT = Path(__file__).parents[2]
# A build costs some ten seconds, nearly all of it in starting jobs, so the fuller forms of some tests wait for this.
LONG = bool(os.environ.get("MANGLECORE_LONG_TESTS"))
WEIGHTS = "import numpy as np\n\ndef completeness(ra, dec):\n    return np.where(dec > 1.0, 0.5, 1.0)\n"


class Run(NamedTuple):
    status: int
    output: str

    @property
    def jobs(self):
        """How often each rule ran, by Snakemake's own account."""
        return collections.Counter(re.findall(r"^ *(?:local)?(?:rule|checkpoint) (\w+):", self.output, re.MULTILINE))

    @property
    def computed(self):
        """The rules that ran, but for those that only put files in place."""
        return {rule for rule in self.jobs if not rule.startswith("publish") and rule not in ("finish", "all")}

    @property
    def shard_jobs(self):
        return [self.jobs[rule] for rule in ("balkanize", "weight", "unify", "verify")]

    @property
    def megabytes_asked(self):
        jobs = re.findall(r"(?:rule|checkpoint) (\w+):\n(?: .*\n)*? +resources: .*\bmem_mb=(\d+)", self.output)
        return {rule: int(megabytes) for rule, megabytes in jobs}


def environment():
    """The environment in which a new process imports this checkout's library."""
    return os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, [str(CHECKOUT), os.environ.get("PYTHONPATH")]))}


def execute(command, folder, check=True, **options):
    options.setdefault("env", environment())
    done = subprocess.run(
        [str(word) for word in command],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=1500,
        **options,
    )
    assert not check or done.returncode == 0, done.stdout
    return Run(done.returncode, done.stdout)


def circle_file(circles):
    return "circle\nunit d\n" + "".join(
        f"{ra!r} {dec!r} {radius!r}\n" for ra, dec, radius in np.array(circles).tolist()
    )


class Survey:
    """A folder with a survey.yaml, which is also where the workflow runs."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.config = self.folder / "survey.yaml"
        self.results = self.folder / "results" / "toy"

    @classmethod
    def patches(cls, folder, **settings):
        """Make overlapping fields with holes, in two patches that are a shard each."""
        rng = np.random.default_rng(5)
        survey = cls(folder)
        centres = np.array([[40.0, 20.0], [220.0, -20.0]])
        fields = [(*(centre + step * np.array([1, 0.3])), 1.0) for centre in centres for step in (-0.7, 0.0, 0.7)]
        stars = [
            (*(centre + rng.uniform(-0.8, 0.8, 2)), rng.uniform(0.01, 0.05)) for centre in centres for _ in range(30)
        ]
        survey.write("fields.txt", circle_file(fields))
        survey.write("stars_1.txt", circle_file(stars))
        survey.write("weights.py", WEIGHTS)
        layers = [
            {"name": "fields", "files": "fields.txt", "combine": "add"},
            {"name": "stars", "files": "stars_*.txt", "combine": "veto"},
        ]
        products = {"harmonics": {"lmax": 8}, "randoms": {"count": 500}}
        survey.configure(**{"name": "toy", "layers": layers, "shards": {"max_polygons": 50}} | products | settings)
        return survey

    @classmethod
    def with_dr(cls, folder, **settings):
        """Make one field with a hole, and the DR of a catalogue of two galaxies."""
        survey = cls(folder)
        survey.write("fields.txt", circle_file([(40, 20, 1)]))
        survey.write("galaxies.csv", "RA,DEC\n40,20\n40.5,20\n")
        layers = [{"name": "fields", "files": "fields.txt"}, {"circle": [40.2, 20, 0.1], "combine": "veto"}]
        correlation = {"theta": {"min": "0.1 deg", "max": "1 deg", "count": 2}, "data": "galaxies.csv"}
        survey.configure(**{"name": "toy", "layers": layers, "correlation": correlation} | settings)
        return survey

    def forget(self):
        """Lose all that Snakemake remembers."""
        shutil.rmtree(self.folder / ".snakemake", ignore_errors=True)

    def copy(self, folder, results=True):
        shutil.copytree(
            self.folder, folder, ignore=None if results else shutil.ignore_patterns("results", ".snakemake")
        )
        return Survey(folder)

    def write(self, name, text):
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(text)

    def read(self, name):
        return (self.folder / name).read_text()

    def configure(self, **changes):
        """Set keys of the config; None removes one."""
        settings = (yaml.safe_load(self.config.read_text()) if self.config.exists() else {}) | changes
        self.write("survey.yaml", yaml.safe_dump({key: value for key, value in settings.items() if value is not None}))

    def add_star(self, ra, dec, radius):
        """Add a hole at the top of its file, which moves every other one down a line."""
        self.write("stars_1.txt", self.read("stars_1.txt").replace("unit d\n", f"unit d\n{ra} {dec} {radius}\n"))

    def command(self, *flags, cores=2):
        return [sys.executable, "-m", "manglecore", "run", "survey.yaml", "--cores", str(cores), *flags]

    def run(self, *flags, cores=2, variables=None, **options):
        return execute(self.command(*flags, cores=cores), self.folder, env=environment() | (variables or {}), **options)

    def snakemake(self, *flags, **options):
        """Run the workflow without `manglecore run`."""
        ours = ["--snakefile", CHECKOUT / "Snakefile", "--configfile", "survey.yaml", "--cores", 2]
        return execute([sys.executable, "-m", "snakemake", *ours, *flags], self.folder, **options)

    def timings(self):
        with (self.results / "logs" / "timings.tsv").open() as file:
            return list(csv.DictReader(file, delimiter="\t"))

    def products(self):
        """Return the content of each published file, by its path within the results folder."""
        paths = [*self.results.glob("*"), *self.results.glob("mask.parquet/[!.]*")]
        return {path.relative_to(self.results).as_posix(): path.read_bytes() for path in paths if path.is_file()}

    def summary(self):
        return json.loads((self.results / "summary.json").read_text())


def differing(first, second):
    """Name the products that are not byte for byte the same in two sets."""
    return sorted(name for name in first.keys() | second.keys() if first.get(name) != second.get(name))
