"""Where each rule of the workflow reads and writes.

Every intermediate is named by a key: a hash of the content, the settings and the code that it was made from. So a file
that exists is right, whatever its time stamp and whatever came before, and Snakemake has only to make those that are
missing. The keys up to `plan` follow from the input files. A shard's key follows from its own polygons, and the mask's
from its shards', so those are wildcards that are filled in once `plan` has run.
"""

import importlib.metadata
import os
import platform
from typing import Any

from manglecore._runtime.version import __version__
from manglecore.config.layer import Layer
from manglecore.config.load import Config
from manglecore.errors import MangleError
from manglecore.formats.reader import companions
from manglecore.pipeline.digests import LARGE_FILE, code_key, hash_files, key_of
from manglecore.pipeline.notes import Notes, read_notes
from manglecore.pipeline.results import RESULTS
from manglecore.weights.user_function import local_sources, split_function

NOTES = "notes.json"
SHARD_RULES = ("balkanize", "weight", "unify")

# Each job should have some tens of seconds of work.
_SHARDS_PER_HARMONICS_JOB = 16
_RANDOMS_PER_JOB = 20_000_000
_LIBRARIES = ("numpy", "numba", "llvmlite", "scipy", "astropy", "ducc0", "matplotlib", "snakemake")


class Recipe:
    """What can be named before any job has run."""

    def __init__(self, config: Config, warnings: list[str]) -> None:
        self.config, self.warnings = config, warnings
        self.folder = RESULTS / config.name
        self.work = self.folder / "work"
        self.versions = {"manglecore": __version__, "python": platform.python_version()}
        self.versions |= {library: importlib.metadata.version(library) for library in _LIBRARIES}
        self.code = key_of(code_key(), self.versions, platform.machine())

        self.layer_files = [
            read for layer in config.layers for file in config.matching(layer.files) for read in self._files_read(file)
        ]
        self.weight_files, sources = self._weight_files()
        data = config.correlation and config.correlation.data
        self.catalogue_files = [data.file] if data else []
        files = list(dict.fromkeys([*self.layer_files, *sources, *self.weight_files, *self.catalogue_files]))
        hashes, self._stamps = hash_files(map(config.locate, files), self.work / "hashes.json")
        self.hashes = {file: hashes[config.locate(file)] for file in files}
        self.source_files = list(sources)
        self.keys = self._keys(sources)

    def _weight_files(self) -> tuple[list[str], dict[str, str]]:
        """Return the data files of the weight stage, and the code of its function by file."""
        weight = self.config.weight
        if weight is None:
            return [], {}
        if weight.function is None:
            return [getattr(weight, weight.kind).file], {}
        file = split_function(weight.function)[0]
        path = self.config.locate(file)
        return self.config.matching(weight.data), {
            os.path.join(os.path.dirname(file), source.relative_to(path.parent)): code
            for source, code in local_sources(path).items()
        }

    def _keys(self, sources: dict[str, str]) -> dict[str, str]:
        config, settings = self.config, self.config.model_dump()
        layers = [
            (layer.name, layer.combine, [self.file_key(layer, file) for file in config.matching(layer.files)])
            for layer in config.layers
        ]
        weight_data = [(file, self.hashes[file]) for file in self.weight_files]
        correlation = settings["correlation"] or {}
        # Without a function, the weights are named by the arrays that `prepare_weights` makes.
        weight: Any = config.weight and [config.weight.kind, config.weight.mode]
        if config.weight and config.weight.function:
            weight = [settings["weight"], sources, weight_data]

        keys = {"compile_kernels": key_of(self.code, config.weight is not None, self.scattered_products)}
        keys["ingest"] = key_of(layers)
        keys["snap"] = key_of(keys["ingest"], settings["snap"])
        keys["plan"] = key_of(keys["snap"], config.plan_options)
        keys["prepare_weights"] = key_of(keys["snap"], settings["weight"], weight_data)
        keys["balkanize"] = key_of(self.code, config.balkanize_options)
        keys["weight"] = key_of(keys["balkanize"], weight)
        keys["unify"] = keys["merge"] = key_of(keys["weight"], config.unify)
        keys["verify"] = keys["snap"]
        keys["export"] = key_of(config.frame, config.pixelization)
        keys["harmonize"] = key_of(config.frame, settings["harmonics"])
        keys["harmonize_part"] = key_of(keys["unify"], config.harmonics and config.harmonics.lmax)
        keys["randoms"] = keys["randoms_part"] = key_of(config.frame, settings["randoms"])
        keys["healpix"] = key_of(config.frame, settings["healpix"])
        keys["rr"] = key_of(correlation.get("theta"), correlation.get("rtol"))
        catalogue = [self.hashes[file] for file in self.catalogue_files]
        keys["dr"] = key_of(config.frame, correlation.get("theta"), correlation.get("data"), catalogue)
        keys["report"] = key_of(self.code, settings, self.hashes, self.warnings)
        return keys

    def file_key(self, layer: Layer, file: str) -> str:
        """Name the polygons that one file gives."""
        settings = layer.model_dump(exclude={"name", "files", "combine"})
        hashes = [self.hashes[read] for read in self._files_read(file)]
        return key_of(self.code, self.config.frame, settings, layer.zeros_matter, file, hashes)

    def _files_read(self, file: str) -> list[str]:
        """Return a layer's file, and any beside it that its reader opens too."""
        return [
            file,
            *(os.path.join(os.path.dirname(file), path.name) for path in companions(self.config.locate(file))),
        ]

    def kept_files(self) -> dict[str, dict[str, str]]:
        """Return, by layer and file, where the polygons of each large input file are kept for the next update."""
        return {
            layer.name: {
                file: str(self.work / "files" / f"{self.file_key(layer, file)}.npz")
                for file in self.config.matching(layer.files)
                if self.config.locate(file).stat().st_size >= LARGE_FILE
            }
            for layer in self.config.layers
        }

    def stamps(self, files: list[str]) -> dict[str, list[int]]:
        """Return the state that some input files were in when they were hashed."""
        return {path: self._stamps[path] for path in (str(self.config.locate(file)) for file in files)}

    def path(self, rule: str, *names: str) -> str:
        return str(self.work.joinpath(rule, self.keys[rule], *names))

    def log(self, rule: str, *names: str) -> str:
        return str(self.folder / "logs" / f"{'-'.join([rule, *names])}.log")

    def products(self, rule: str) -> list[str]:
        """Return the products that a rule makes for this config."""
        config = self.config
        wanted: dict[str, dict[str, Any]] = {
            "export": {"mask.ply": True, "mask.fits": True},
            "harmonize": {
                "harmonics.fits": config.harmonics,
                "spectrum.ecsv": config.harmonics,
                "harmonics.wlm": config.harmonics and config.harmonics.wlm,
            },
            "randoms": {"randoms.fits": config.randoms},
            "healpix": {
                "healpix.fits": config.healpix,
                "healpix.hsp": config.healpix and config.healpix.healsparse,
                "moc.fits": config.healpix and config.healpix.moc,
            },
            "rr": {"rr.ecsv": config.correlation},
            "dr": {"dr.ecsv": self.catalogue_files},
            "prepare_weights": {"sectors.ecsv": config.weight and config.weight.sectors},
            "report": {"mask.png": True, "report.html": True, "summary.json": True},
        }
        return [name for name, is_wanted in wanted.get(rule, {}).items() if is_wanted]

    def all_products(self) -> list[str]:
        return sorted(product for rule in self.keys for product in self.products(rule))

    def product_paths(self, rule: str, *names: str) -> list[str]:
        return [self.path(rule, *names, product) for product in self.products(rule)]

    @property
    def product_rules(self) -> list[str]:
        """The rules that make products from the finished mask alone."""
        return [rule for rule in ("export", "harmonize", "randoms", "healpix", "rr", "dr") if self.products(rule)]

    @property
    def scattered_products(self) -> list[str]:
        """The rules whose work may be shared among several jobs."""
        return ["harmonize"] * (self.config.harmonics is not None) + ["randoms"] * bool(self.randoms_parts())

    @property
    def prepares_weights(self) -> bool:
        return self.config.weight is not None and self.config.weight.function is None

    def first_notes(self) -> dict[str, str]:
        """Return the notes of the rules that come before the shards."""
        rules = ["ingest", "snap", "plan"] + ["prepare_weights"] * self.prepares_weights
        return {rule: self.path(rule, NOTES) for rule in rules}

    def randoms_parts(self) -> list[tuple[int, int]]:
        """Return the range of points that each job draws; none if one job draws them all."""
        count = self.config.randoms.count if self.config.randoms else 0
        starts = range(0, count, _RANDOMS_PER_JOB) if count > _RANDOMS_PER_JOB else []
        return [(start, min(start + _RANDOMS_PER_JOB, count)) for start in starts]


class Planned:
    """What can be named once `plan`, and `prepare_weights` if there is one, have run."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.shards: dict[str, Notes] = read_notes(recipe.path("plan", NOTES))["shards"]
        self.weights = "weights"
        if recipe.prepares_weights:
            self.weights = read_notes(recipe.path("prepare_weights", NOTES))["key"]
        self.mask = key_of(recipe.keys["merge"], self.weights, list(self.shards))
        self.harmonics_parts = self._harmonics_parts()

    def _harmonics_parts(self) -> dict[str, list[str]]:
        """Group the shards by their cells alone, so that an update leaves the other groups as they were."""
        if len(self.shards) <= _SHARDS_PER_HARMONICS_JOB:
            return {}
        groups: list[list[str]] = []
        for shard, notes in self.shards.items():
            if not groups or int(key_of(notes["cell"]), 16) % _SHARDS_PER_HARMONICS_JOB == 0:
                groups.append([])
            groups[-1].append(shard)
        return {key_of(self.weights, group): group for group in groups}

    def check(self, wildcards: Any) -> "Planned":
        """Refuse a job whose wildcards come from another plan, as a queued job's may."""
        valid = {"mask": [self.mask], "weights": [self.weights], "shard": self.shards, "group": self.harmonics_parts}
        if any(value not in valid[name] for name, value in wildcards.items() if name in valid):
            raise MangleError("the survey changed after this job was planned; run the build again")
        return self

    def shard_paths(self, rule: str, suffix: str, shards: list[str] | None = None) -> list[str]:
        """Return one rule's files for all the shards, or for those given."""
        if rule == "weight" and self.recipe.config.weight is None:
            return []
        weights = [] if rule == "balkanize" else [self.weights]
        return [self.recipe.path(rule, *weights, shard + suffix) for shard in shards or self.shards]

    def caps(self, shards: list[str] | None = None) -> int:
        """Count the input caps of all the shards, or of those given."""
        return sum(self.shards[shard]["caps"] for shard in shards or self.shards)

    def notes(self) -> dict[str, list[str]]:
        """Return the notes that the summary is made from, by rule, in the order of the build."""
        recipe = self.recipe
        last = ["merge"] + ["verify"] * recipe.config.verify + recipe.product_rules
        return (
            {rule: [path] for rule, path in recipe.first_notes().items()}
            | {rule: self.shard_paths(rule, ".json") for rule in SHARD_RULES}
            | {rule: [recipe.path(rule, self.mask, NOTES)] for rule in last}
        )

    def products(self) -> list[str]:
        """Return every product, where it waits to be published."""
        paths = self.recipe.product_paths("prepare_weights")
        for rule in [*self.recipe.product_rules, "report"]:
            paths += self.recipe.product_paths(rule, self.mask)
        return paths

    def in_use(self) -> list[str]:
        """Return the files and folders that this build uses, or that the next update could."""
        recipe = self.recipe
        paths = [recipe.path(rule) for rule in ("compile_kernels", "ingest", "snap", "plan", "prepare_weights")]
        paths += [recipe.path(rule, self.mask) for rule in ("merge", "verify", "report", *recipe.product_rules)]
        paths += [path for rule in SHARD_RULES for end in (".npz", ".json") for path in self.shard_paths(rule, end)]
        paths += [recipe.path("harmonize_part", f"{group}.npz") for group in self.harmonics_parts]
        return paths + [path for paths in recipe.kept_files().values() for path in paths.values()]
