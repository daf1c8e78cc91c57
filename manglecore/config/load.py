"""Load a survey's config, and check it and the files that it names before any work starts."""

import glob
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import PrivateAttr, ValidationError
from pydantic_core import ErrorDetails

from manglecore._runtime.files import PathLike
from manglecore.config.survey import Survey
from manglecore.config.values import nearest
from manglecore.config.yaml_reader import Document, Place, read_document
from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.weights.user_function import check_function, split_function

_FAULTS_SHOWN = 10


class Config(Survey):
    """A survey's settings, and where its files are."""

    _folder: Path = PrivateAttr()
    _matches: dict[str, list[str]] = PrivateAttr(default_factory=dict)

    @property
    def folder(self) -> Path:
        """The folder that the config's paths are relative to."""
        return self._folder

    def locate(self, file: str) -> Path:
        """Return the full path of a file that the config names."""
        return self._folder / os.path.expanduser(file)

    def matching(self, patterns: list[str]) -> list[str]:
        """Return the files that some of the config's patterns matched when it was loaded, in order."""
        return [file for pattern in patterns for file in self._matches[pattern]]


def load(*paths: PathLike, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read and check a config. Later files, then `overrides`, update earlier ones, as in Snakemake.

    The config's own paths are relative to the last file that lists `layers`.
    """
    documents = [(Path(path), _read(Path(path))) for path in paths]
    content: dict[str, Any] = {}
    for _, document in documents:
        content = _updated(content, document.content)
    content = _updated(content, overrides or {})
    main = next((path for path, document in reversed(documents) if "layers" in document.content), documents[-1][0])

    def located(place: Place, cause: str) -> InputError:
        if _is_set(overrides, place):
            return InputError("--config", None, cause)
        path, document = max(reversed(documents), key=lambda pair: (place in pair[1].lines, pair[0] == main))
        return InputError(path, document.line_of(place), cause)

    return _checked(content, main.resolve().parent, located)


def from_mapping(content: Mapping[str, Any], folder: PathLike = ".") -> Config:
    """Check a config that is in memory already. Its paths are relative to `folder`."""
    return _checked(dict(content), Path(folder).resolve(), lambda _, cause: InputError("config", None, cause))


def _checked(content: dict[str, Any], folder: Path, located: Callable[[Place, str], InputError]) -> Config:
    try:
        config = Config.model_validate(content)
        config._folder = (folder / os.path.expanduser(config.root)).resolve()
        faults = list(_find_files(config))
    except ValidationError as error:
        faults = [_explain(details) for details in error.errors()]
    if not faults:
        for doubt in _doubts_on_layers(config):
            warnings.warn(doubt, MangleWarning, stacklevel=3)
        return config

    def named(place: Place, cause: str) -> str:
        keys = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in place).lstrip(".")
        return f"{keys}: {cause}" if keys else cause

    first, *others = [located(place, named(place, cause)) for place, cause in faults[:_FAULTS_SHOWN]]
    raise InputError(first.path, first.line, "\n".join([first.cause, *map(str, others)]))


def _read(path: Path) -> Document:
    if path.is_dir():
        example = next(iter(sorted(path.glob("*.yaml"))), path / "survey.yaml")
        raise InputError(path, None, f"this is a folder; name the config in it, such as {example}")
    if not path.exists():
        raise InputError(path, None, f"no such file{_similar_file(Path(), str(path))}")
    document = read_document(path)
    if not isinstance(document.content, dict):
        raise InputError(path, None, "this is not a survey's config, which is YAML with a `name:` and `layers:`")
    return document


def _updated(old: dict[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    return old | {
        key: _updated(old[key], value) if isinstance(value, Mapping) and isinstance(old.get(key), dict) else value
        for key, value in new.items()
    }


def _is_set(section: Any, place: Place) -> bool:
    if not isinstance(section, Mapping):
        return section is not None
    return bool(place) and place[0] in section and (len(place) == 1 or _is_set(section[place[0]], place[1:]))


def _explain(details: ErrorDetails) -> tuple[Place, str]:
    """Put one of pydantic's findings in a user's words."""
    place, context = details["loc"], details.get("ctx", {})
    causes = {
        "missing": "this key is required",
        "value_error": str(context.get("error")),
        "too_short": "at least one is needed",
        "dict_type": "expected a section of `key: value` pairs",
        "greater_than_equal": f"`{details['input']}` is too small; the least is {context.get('ge')}",
        "less_than_equal": f"`{details['input']}` is too large; the limit is {context.get('le')}",
    }
    return (*place, *context.get("place", ())), causes.get(details["type"], details["msg"])


def _find_files(config: Config) -> Iterator[tuple[Place, str]]:
    """Expand the config's patterns, and yield a fault for each file that is missing."""
    lists: list[tuple[Place, list[str]]] = [
        (("layers", index, "files"), layer.files) for index, layer in enumerate(config.layers)
    ]
    single: list[tuple[Place, str]] = []
    if weight := config.weight:
        lists.append((("weight", "data"), weight.data))
        file = split_function(weight.function)[0] if weight.function else getattr(weight, weight.kind).file
        single.append((("weight", weight.kind), file))
    if config.correlation and config.correlation.data:
        single.append((("correlation", "data"), config.correlation.data.file))

    for place, patterns in lists:
        for pattern in patterns:
            config._matches[pattern] = _matches(config, pattern)
            if not config._matches[pattern]:
                yield place, _missing(config, pattern)
    for place, file in single:
        if not config.locate(file).is_file():
            yield place, _missing(config, file)
        elif place == ("weight", "function") and weight and weight.function:
            try:
                check_function(config.locate(file), split_function(weight.function)[1])
            except MangleError as error:
                yield place, str(error)
    for layer in config.layers:
        files = [os.path.normpath(file) for file in config.matching(layer.files)]
        if len(set(files)) < len(files):
            repeated = next(file for file in files if files.count(file) > 1)
            warnings.warn(f"layer `{layer.name}` reads {repeated} more than once", MangleWarning, stacklevel=3)


def _doubts_on_layers(config: Config) -> Iterator[str]:
    """Yield a warning for each layer that the rule allows, but that is unlikely to do what its author meant."""
    has_sky = False
    for layer in config.layers:
        is_bare_table = layer.table and layer.table.weight is None and layer.weight is None
        if layer.combine not in ("multiply", "veto", "intersect"):
            if has_sky and is_bare_table and "combine" not in layer.model_fields_set:
                yield (
                    f"layer `{layer.name}` has no `combine`, so its shapes join the mask with weight 1; "
                    "write `combine: veto` to cut them out, or `combine: override` if this is meant"
                )
            has_sky = True
        elif not has_sky:
            yield (
                f"layer `{layer.name}` does nothing: `{layer.combine}` acts on the layers before it, "
                "and none of those adds to the mask"
            )


def _matches(config: Config, pattern: str) -> list[str]:
    # A real name wins over a pattern, as it may hold brackets. Windows writes folders with backslashes.
    for spelling in dict.fromkeys([pattern, pattern.replace("\\", "/")]):
        if config.locate(spelling).is_file():
            return [spelling]
        found = glob.glob(os.path.expanduser(spelling), root_dir=config.folder, recursive=True)
        if files := sorted(file for file in found if config.locate(file).is_file()):
            return files
    return []


def _missing(config: Config, pattern: str) -> str:
    if config.locate(pattern).is_dir():
        return f'`{pattern}` is a folder; to read the files in it, write "{pattern.rstrip("/")}/*"'
    problem = "no file matches" if glob.has_magic(pattern) else "there is no file"
    return f"{problem} `{pattern}` (paths start from {config.folder}){_similar_file(config.folder, pattern)}"


def _similar_file(folder: Path, file: str) -> str:
    parent, name = os.path.split(os.path.expanduser(file))
    try:
        names = [entry.name for entry in (folder / parent).iterdir() if entry.is_file()]
    except OSError:
        return ""
    return f"; the nearest is `{os.path.join(parent, nearest(name, names))}`" if names else ""
