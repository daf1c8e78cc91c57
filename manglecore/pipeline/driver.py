"""What the Snakefile needs beside its rules: the config, the lock, jobs' needs and the closing lines."""

import atexit
import functools
import platform
import shlex
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from manglecore._runtime.kernel_cache import cache_root
from manglecore.config.load import load
from manglecore.errors import MangleError
from manglecore.pipeline import resources, results
from manglecore.pipeline.digests import code_key, key_of
from manglecore.pipeline.notes import Notes, without_folder
from manglecore.pipeline.packaged import SURVEY_KEY
from manglecore.pipeline.recipe import NOTES, SHARD_RULES, Planned, Recipe
from manglecore.pipeline.runner import FAILED, TIMINGS
from manglecore.pipeline.terminal import USER_ERRORS, closing_lines, describe_error, plain_warnings

_KILLED = """A job stopped without a message. It may have been killed, or run out of memory, time or disk: see above.
Less memory is needed with a smaller `shards: {max_polygons: ...}`."""

_DEFAULT_RATE_LIMIT = (100, 1)  # Snakemake's: jobs, seconds


class Driver:
    """One run of the workflow, in the main process or on a cluster's node."""

    def __init__(self, workflow: Any, default_config: Path) -> None:
        self.workflow, self.has_failed = workflow, False
        overrides = dict(workflow.config_settings.config)
        files = [overrides.pop(SURVEY_KEY)] if SURVEY_KEY in overrides else []
        try:
            with plain_warnings() as warnings:
                config = load(*([*files, *workflow.configfiles] or [default_config]), overrides=overrides)
            self.recipe = recipe = Recipe(config, warnings)
        except USER_ERRORS as error:
            sys.exit(f"error: {describe_error(error)}")

        self.folder = recipe.folder.absolute()  # Snakemake has left its --directory by the time of `_close`
        self.published = str(recipe.work / "published")
        self.compiled = recipe.path("compile_kernels", NOTES)
        self.marker = cache_root() / f"compiled-{key_of(recipe.keys['compile_kernels'], platform.node())}"
        self.is_cold = not self.marker.exists()
        self.input_caps = resources.estimated_caps([config.locate(file) for file in recipe.layer_files])
        self.is_small = self.input_caps < resources.SMALL_SURVEY_CAPS

        # Jobs get their settings as params. This is what every one of them needs.
        workflow.config.clear()
        library = str(Path(__file__).parents[2])
        workflow.config.update(code=code_key(), library=library, folder=str(config.folder), announced=self.is_cold)
        # Snakemake puts this in shell commands as it stands, which fails if it holds a space.
        sys.executable = shlex.quote(sys.executable)

        self.outdated: list[str] = []
        if workflow.is_main_process:
            # These two stand for files that Snakemake does not track, so they must go when those are out of date.
            if not results.is_published(recipe.folder, recipe.keys["report"]):
                self._mark_outdated()
            if self.is_cold:
                Path(self.compiled).unlink(missing_ok=True)
            atexit.register(self._close)

    def _mark_outdated(self) -> None:
        Path(self.published).unlink(missing_ok=True)
        if self.folder.is_dir():
            # Snakemake accepts a target that exists unless an input is newer, so give the products one that is.
            self.recipe.work.mkdir(exist_ok=True)
            self.outdated.append(str(self.recipe.work / "outdated"))
            Path(self.outdated[0]).write_text("Its time is when the products were last found to be out of date.\n")

    def start(self) -> None:
        """Take the lock, and clear what an earlier run left behind."""
        try:
            self.lock = results.lock(self.recipe.folder)
        except MangleError as error:
            atexit.unregister(self._close)
            sys.exit(f"error: {error}")
        for path in [*self._failures(), self.folder / "logs" / TIMINGS]:
            path.unlink(missing_ok=True)
        for path in self.recipe.work.glob(".partial-*"):
            shutil.rmtree(path, ignore_errors=True)
        self._lift_default_rate_limit()

    def _lift_default_rate_limit(self) -> None:
        """Remove the limit on jobs a second, unless the user chose it. No flag can.

        Under a limit, each job starts a timer that wakes the scheduler every second until the end. After a hundred
        jobs that takes much of a core.
        """
        limit = self.workflow.scheduling_settings.max_jobs_per_timespan
        if limit and (limit.max_jobs, limit.timespan) == _DEFAULT_RATE_LIMIT:
            self.workflow.scheduler.job_rate_limiter = None

    def fail(self) -> None:
        self.has_failed = True

    def planned(self, wildcards: Any) -> Planned:
        """Return the shards and the mask's key. Only jobs that come after the checkpoints may ask."""
        return self._planned.check(wildcards)

    @functools.cached_property
    def _planned(self) -> Planned:
        return Planned(self.recipe)

    def kernels(self, output: str) -> Callable[[Any], list[str]]:
        """Have a rule wait for the job that compiles, unless this machine runs the jobs and has its kernels."""

        def inputs(wildcards: Any) -> list[str]:
            is_needed = self.workflow.is_main_process and (self.is_cold or self.workflow.non_local_exec)
            # A missing input, even an ancient one, would have Snakemake make a finished output again.
            return [self.compiled] if is_needed and not Path(output.format(**wildcards)).exists() else []

        return inputs

    def provenance(self, wildcards: Any) -> Notes:
        """Return the part of the summary that no job has to work out."""
        recipe = self.recipe
        return {
            "warnings": [without_folder(warning, recipe.config.folder) for warning in recipe.warnings],
            "products": recipe.all_products(),
            "inputs": [{"path": file, "sha256": digest} for file, digest in recipe.hashes.items()],
            "settings": recipe.config.model_dump(mode="json"),
            "versions": recipe.versions | {"source": code_key()},
        }

    def threads(self, rule: str) -> Callable[..., int]:
        def count(wildcards: Any) -> int:
            # Jobs share the cores with their kind, or with the other jobs that follow `merge`.
            jobs = 1 if rule in ("plan", "verify", "report") else min(len(self.recipe.product_rules), 2)
            if rule in SHARD_RULES:
                jobs = len(self._planned.shards)
            elif rule == "harmonize_part":
                jobs = len(self._planned.harmonics_parts)
            return resources.threads(self._caps(rule, wildcards), self.workflow.resource_settings.cores, jobs)

        return count

    def megabytes(self, rule: str, extra: float = 0) -> Callable[..., int]:
        return lambda wildcards, attempt: resources.megabytes(rule, self._caps(rule, wildcards), attempt, extra)

    def minutes(self, rule: str) -> Callable[..., int]:
        return lambda wildcards, attempt: resources.minutes(rule, self._caps(rule, wildcards), attempt)

    def _caps(self, rule: str, wildcards: Any) -> int:
        """Return the size of a job's input."""
        if rule in ("compile_kernels", "publish"):
            return 0
        if rule in SHARD_RULES:
            return self.planned(wildcards).caps([wildcards.shard])
        if rule == "harmonize_part":
            return self.planned(wildcards).caps(self._planned.harmonics_parts[wildcards.group])
        return self.planned(wildcards).caps() if "mask" in wildcards.keys() else self.input_caps

    def _failures(self) -> list[Path]:
        return sorted((self.folder / "logs").glob(f"*{FAILED}"))

    def _close(self) -> None:
        """Have the last word, also when there was nothing to do and Snakemake calls no handler."""
        folder = self.folder
        if self.has_failed:
            causes = dict.fromkeys(path.read_text("utf-8").strip() for path in self._failures())
            lines = [cause for cause in causes if cause] or [_KILLED]
            if (folder / results.SUMMARY).exists() and not (folder / results.INCOMPLETE).exists():
                lines.append(f"The products in {folder} are still those of the last build that finished.")
            print("", *lines, "The same command will carry on from here.", sep="\n", file=sys.stderr)
        elif self.workflow.executor_plugin and not self.workflow.dryrun:
            if results.is_published(folder, self.recipe.keys["report"]):
                print(f"\n{closing_lines(results.read_summary(folder), folder)}")
            else:
                print(f"\nThe products in {folder} were not brought up to date by this run.", file=sys.stderr)
