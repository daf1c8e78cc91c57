"""What the Snakefile works out before any job runs: the survey's config, and which job reads which of its files."""

import json
import os
import re
import sys
import time
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from manglecore._runtime.hashes import key_of
from manglecore.config.header_paths import header_paths, wcs_paths
from manglecore.config.load import Config, from_mapping, load
from manglecore.config.sources import (
    Source,
    bounding_groups,
    header_files,
    is_bounded,
    own_paths,
    shared_paths,
    sources_of,
    stack_of,
    weight_paths,
)
from manglecore.config.survey import resolve_options, tolerances_of
from manglecore.errors import MangleError
from manglecore.pipeline.files.digests import FileState, code_key, mask_code_key, stamp
from manglecore.pipeline.files.records import parse_record
from manglecore.pipeline.packaged import SURVEY_KEY
from manglecore.pipeline.terminal import plain_warnings, stopping_on_error

# Reading a file of this many bytes takes as long as starting a job, so only such a file has a job of its own. Smaller
# ones share jobs, each of which is given twice that many bytes, on average at most.
_LARGE_FILE = 32 << 20
# Files under this size share only with each other. An update, which often adds one, then has little to read again.
_SMALL_FILE = 1 << 20
_HEADER_BYTES = 10_000  # what a file of images counts for, if no pixel of it is read
# Each job of a layer reads all of its `minus`. If that is not small, the layer's files share at most this many jobs.
_MOST_JOBS_WITH_HOLES = 8


def survey_of(config: Mapping[str, Any], files: Sequence[Any], is_imported: bool = False) -> tuple[Config, list[str]]:
    """Check Snakemake's `config`, and return it with any warnings. An error ends the process with its cause.

    If it came from config files, those are read again: that gives line numbers to errors, and the folder that paths
    start from. In a workflow that imports ours, a rule may yet make a file that is missing.
    """
    with stopping_on_error(), plain_warnings(silently=True) as warnings:
        named = [config[SURVEY_KEY]] if SURVEY_KEY in config else []
        changes = _changes(snakemakes_config(files), {key: config[key] for key in config if key != SURVEY_KEY})
        if (named or files) and changes is not None:
            survey = load(*named, *files, overrides=changes, allow_missing=is_imported)
        else:
            survey = from_mapping(config, allow_missing=is_imported)
    return survey, warnings


def snakemakes_config(files: Iterable[Any], overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return what Snakemake makes of some config files, and of its flag `--config`."""
    import yaml
    from snakemake.utils import update_config

    merged: dict[str, Any] = {}
    for file in files:
        text = Path(file).read_text("utf-8")
        update_config(merged, json.loads(text) if text.lstrip().startswith('{"') else yaml.safe_load(text) or {})
    update_config(merged, overrides or {})
    return merged


def _changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the keys that must be set in `old` to give `new`, or None if some would have to go."""
    if not old.keys() <= new.keys():
        return None
    changes = {key: value for key, value in new.items() if key not in old or value != old[key]}
    for key in changes.keys() & old.keys():
        if isinstance(old[key], Mapping) and isinstance(new[key], Mapping):
            changes[key] = _changes(old[key], new[key])
            if changes[key] is None:
                return None
    return changes


@dataclass(frozen=True)
class Reading:
    """A job that reads the user's files. Its outputs are named `{identity}-{version}`."""

    name: str
    files: list[Path]
    sources: dict[int, Source]  # by their numbers in the survey
    images: frozenset[Path]  # those of the files whose pixels are not read

    @property
    def identity(self) -> str:
        return self.name.partition("-")[0]

    @property
    def size(self) -> int:
        return _size(self.files, self.images)


def snakemake_inputs(paths: Iterable[Path], is_imported: bool) -> list[str]:
    """Return the user's files as a rule's inputs, without those that Snakemake cannot take.

    It would fill in a `{word}` or a `<word>`, and it stops at a file that is dated in the future. A change to a file
    that is left out is still seen by its content. In a workflow that imports ours, such a date does not excuse a file,
    since another rule may have to make it first.
    """
    if not is_imported:
        paths = [path for path in paths if not (path.exists() and path.stat().st_mtime > time.time())]
    return [name for name in map(_as_another_rule_spells_it, paths) if not re.search(r"[{}]|<\w+>", name)]


def check_storage(settings: Any) -> None:
    """Refuse those of Snakemake's storage settings under which jobs could not share the results folder."""
    if settings.default_storage_provider:
        raise MangleError(
            "manglecore cannot run with --default-storage-provider: its jobs find their files in the results folder, "
            "which must lie on a file system that all of them share"
        )


def _as_another_rule_spells_it(path: Path) -> str:
    """Spell a path as a rule of the user's that makes the file would: from the working directory, if it is within."""
    plain = Path(os.path.normpath(path))
    is_same = not path.exists() or (plain.exists() and plain.samefile(path))  # `..` may follow a link
    return str(plain.relative_to(Path.cwd()) if is_same and plain.is_relative_to(Path.cwd()) else path)


class Inputs:
    """The jobs that read a survey's files, and the keys that stand for all that `snap` and `plan` depend on.

    A reading is named `{identity}-{version}`. The identity hashes its settings, and the version stands for its files.
    """

    def __init__(self, survey: Config, work: Path) -> None:
        self.survey, self.sources, self.work = survey, sources_of(survey), work
        self._images = header_paths(survey) | wcs_paths(survey)  # of which only the headers are read
        self._earlier = defaultdict(list)  # the records that earlier jobs have left, by their identities
        for record in sorted(work.glob("*/[0-9a-f]*-*.read.json")):
            self._earlier[record.name.partition("-")[0]].append(record)
        self.ingests = [self._ingest(numbers) for numbers in _shared_out(survey, self.sources, self._images)]
        self.weights = self._weights() if survey.weight else None
        # All that a later job needs to open the ingested files as the survey's layers.
        self.layout = {
            "stack": stack_of(survey, self.sources)._asdict(),
            "ingests": {reading.name: list(reading.sources) for reading in self.ingests},
        }
        self.snap_key = key_of(self.layout, tolerances_of(survey))
        self.plan_key = key_of(
            self.snap_key, self.weights and self.weights.name, resolve_options(survey), survey.shards.max_polygons
        )

    def reading(self, name: str) -> Reading:
        """Find a reading by its name. Only its identity counts, as a job on a cluster may see later files."""
        for reading in [*self.ingests, *filter(None, [self.weights])]:
            if reading.identity == name.partition("-")[0]:
                return reading
        sys.exit("error: the survey changed after this job was planned; run the build again")

    @property
    def for_columns(self) -> list[Reading]:
        """The ingest jobs that the config's `columns` depend on. Snapping can move a shape onto any other layer's."""
        layers = self.survey.column_layers
        return [
            reading
            for reading in self.ingests
            if layers and (self.survey.snap or any(source.layer in layers for source in reading.sources.values()))
        ]

    def product_key(self, *settings: Any) -> str:
        """Name a product's settings, each a plain value or a section of the config."""
        plain = [item.model_dump(mode="json") if hasattr(item, "model_dump") else item for item in settings]
        return key_of(code_key(), self.survey.frame, plain)

    def version(self, files: Sequence[Path], earlier: Mapping[str, Path]) -> str:
        """Name the state of the files that a job reads, given the records of its earlier versions.

        A version is kept while its files have the content that it read, whatever their times say.
        """
        for version, record in earlier.items():
            if self._is_current(record):
                return version
        new = key_of([stamp(file) for file in files if file.exists()])
        while new in earlier:
            new = key_of(new)
        return new

    def _source_settings(self, source: Source) -> Any:
        survey, layer = self.survey, self.survey.layers[source.layer]
        formulas = survey.maps and survey.maps.layer == layer.name and survey.maps.shape_formulas
        holes = [survey.matching(item.files) for item in layer.minus]
        terms = list(survey.column_terms(layer.name))
        bounds = is_bounded(survey, source.layer, source.name) and self._bounds(source.layer)
        files = header_files(survey, layer) or source.name
        return [layer.model_dump(exclude={"files"}), files, len(source.paths), holes, formulas, terms, bounds]

    def _bounds(self, layer: int) -> Any:
        """Return the settings of the other layers that decide which part of a layer's maps is read."""
        survey = self.survey
        return [
            [
                (keys.model_dump(exclude={"name", "minus"}), survey.matching(keys.files))
                for keys in (survey.layers[k] for k in group)
            ]
            for group in bounding_groups(survey, layer)
        ]

    def _ingest(self, numbers: list[int]) -> Reading:
        sources = {number: self.sources[number] for number in numbers}
        settings = [self.survey.verify, [self._source_settings(source) for source in sources.values()]]
        return self._versioned(settings, [path for source in sources.values() for path in source.paths], sources)

    def _weights(self) -> Reading:
        survey, weight = self.survey, self.survey.weight
        assert weight
        settings: list[Any] = [weight.model_dump(), str(survey.folder)]
        if weight.function:
            from manglecore.weights.function_key import function_inputs

            key, code, data = function_inputs(survey, digest=lambda path: "")
            return self._versioned([*settings, key], [survey.locate(weight.file), *code, *data], {})
        # A layer's polygons are needed as the build has them, and snapping moves them onto those of earlier layers.
        counted = weight.table or weight.sectors
        index = [layer.name for layer in survey.layers].index(counted.layer) if counted else -1
        sources = [source for source in self.sources if source.layer == index or (survey.snap and source.layer < index)]
        files = [*weight_paths(survey), *(path for source in sources for path in source.paths)]
        return self._versioned([*settings, *map(self._source_settings, sources)], files, {})

    def _versioned(self, settings: Any, files: list[Path], sources: dict[int, Source]) -> Reading:
        survey, files = self.survey, list(dict.fromkeys(files))
        identity = key_of(mask_code_key(), survey.frame, tolerances_of(survey), settings, len(files))
        earlier = {record.name.partition("-")[2].partition(".")[0]: record for record in self._earlier[identity]}
        return Reading(
            f"{identity}-{self.version(files, earlier)}", files, sources, frozenset(self._images.intersection(files))
        )

    def _is_current(self, record: Path) -> bool:
        try:
            states = parse_record(record)["files"]
            return all(FileState(*state).is_held_by(self.survey.locate(name)) for name, state in states.items())
        except (OSError, ValueError):
            return False


def _size(paths: Iterable[Path], images: Container[Path]) -> int:
    """Return the bytes that are read from some files. Of `images`, that is only the headers."""
    sizes = ((path.stat().st_size, path in images) for path in paths if path.is_file())
    return sum(min(size, _HEADER_BYTES) if is_image else size for size, is_image in sizes)


def _shared_out(survey: Config, sources: Sequence[Source], images: Container[Path]) -> list[list[int]]:
    """Group the sources' numbers into jobs. A file's job follows from its name, so a new one disturbs no other."""
    sizes = [_size(own_paths(survey, source.layer, source.name), images) for source in sources]
    holes = {layer: _size(shared_paths(survey, layer), images) for layer in range(len(survey.layers))}
    # Files share jobs within a pool: their layer's if it has many holes, and else that of their size.
    pools: list[int | str] = [
        source.layer if holes[source.layer] >= _SMALL_FILE else "small" if size < _SMALL_FILE else "medium"
        for source, size in zip(sources, sizes, strict=True)
    ]
    pool_sizes: dict[int | str, int] = {"small": 0, "medium": 0}
    pool_sizes.update(holes.items())
    for pool, size in zip(pools, sizes, strict=True):
        pool_sizes[pool] += size if size < _LARGE_FILE else 0
    jobs = defaultdict(list)
    for number, (source, pool, size) in enumerate(zip(sources, pools, sizes, strict=True)):
        count = 1 << (pool_sizes[pool] // (2 * _LARGE_FILE)).bit_length()
        count = min(count, _MOST_JOBS_WITH_HOLES) if pool in holes else count
        jobs[pool, -1 - number if size >= _LARGE_FILE else int(key_of(source.name), 16) % count].append(number)
    return list(jobs.values())
