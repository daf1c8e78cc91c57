"""Load a survey's config, and check it and the files that it names before any work starts."""

import glob
import os
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import PrivateAttr, ValidationError
from pydantic_core import ErrorDetails

from manglecore._runtime.files import PathLike
from manglecore.config.in_memory import plain_config
from manglecore.config.patterns import is_one_file, matching_files, similar_file, why_missing
from manglecore.config.survey import Survey
from manglecore.config.weight import check_function, split_function
from manglecore.config.yaml_reader import Document, Place, read_document
from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.formats.shapes.keys import frame_in_name

_ERRORS_SHOWN = 10


class _Origin(NamedTuple):
    """Where a config's keys were written."""

    documents: list[tuple[Path, Document]]  # none if it came from memory
    main: Path | None  # the one that lists the layers
    overrides: Mapping[str, Any]

    def error(self, place: Place, cause: str) -> InputError:
        keys = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in place).lstrip(".")
        cause = f"{keys}: {cause}" if keys else cause
        if _is_set(self.overrides, place):
            return InputError("--config", None, cause)
        if not self.documents:
            return InputError("config", None, cause)
        path, document = max(reversed(self.documents), key=lambda pair: (place in pair[1].lines, pair[0] == self.main))
        return InputError(path, document.line_of(place), cause)


class Config(Survey):
    """A survey's settings, and where its files are. It can be pickled, with both."""

    _folder: Path = PrivateAttr()
    _origin: _Origin = PrivateAttr()
    _matches: dict[str, list[str]] = PrivateAttr(default_factory=dict)
    _in_memory: dict[str, Any] = PrivateAttr(default_factory=dict)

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

    def in_memory(self, file: str) -> Any:
        """Return the mask or table that a name in `files` stands for, or None if it names a real file."""
        return self._in_memory.get(file)

    def error(self, place: Place, cause: str) -> InputError:
        """Return an error that gives the file and line of a key, such as `("layers", 0, "where")`."""
        return self._origin.error(place, cause)


def load(*paths: PathLike, overrides: Mapping[str, Any] | None = None, allow_missing: bool = False) -> Config:
    """Read and check a config. Later files, then `overrides`, update earlier ones, as in Snakemake.

    The config's own paths are relative to the last file that lists `layers`. With `allow_missing`, a file that is
    named without wildcards need not exist yet, since a rule of the user's own workflow may make it.
    """
    documents = [(Path(path), _read(Path(path))) for path in paths]
    content: dict[str, Any] = {}
    for _, document in documents:
        content = _updated(content, document.content)
    content = _updated(content, overrides or {})
    main = next((path for path, document in reversed(documents) if "layers" in document.content), documents[-1][0])
    origin = _Origin(documents, main, dict(overrides or {}))
    return _checked(content, main.resolve().parent, origin, {}, allow_missing)


def from_mapping(content: Mapping[str, Any], folder: PathLike = ".", *, allow_missing: bool = False) -> Config:
    """Check a config that is in memory already. Its paths are relative to `folder`, and a file may be a mask or table.

    >>> from_mapping({"name": "cap", "layers": [{"circle": (0, 90, 10)}]}).layers[0].circle
    [0.0, 90.0, 10.0]
    """
    plain, in_memory = plain_config(content)
    return _checked(plain, Path(folder).resolve(), _Origin([], None, {}), in_memory, allow_missing)


def _checked(
    content: dict[str, Any], folder: Path, origin: _Origin, in_memory: dict[str, Any], allow_missing: bool
) -> Config:
    try:
        config = Config.model_validate(content)
        config._folder = (folder / os.path.expanduser(config.root)).resolve()
        config._origin, config._in_memory = origin, in_memory
        errors = list(_find_files(config, allow_missing))
    except ValidationError as error:
        errors = [_explain(details) for details in error.errors()]
    if errors:
        first, *others = [origin.error(place, cause) for place, cause in errors[:_ERRORS_SHOWN]]
        raise InputError(first.path, first.line, "\n".join([first.cause, *map(str, others)]))
    for cause in _warnings_on_layers(config):
        warnings.warn(cause, MangleWarning, stacklevel=3)
    return config


def _read(path: Path) -> Document:
    if path.is_dir():
        example = next(iter(sorted(path.glob("*.yaml"))), path / "survey.yaml")
        raise InputError(path, None, f"this is a folder; name the config in it, such as {example}")
    if not path.exists():
        raise InputError(path, None, f"no such file{similar_file(str(path), Path())}")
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
    """Put one of pydantic's errors in a user's words."""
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


def _find_files(config: Config, allow_missing: bool) -> Iterator[tuple[Place, str]]:
    """Expand the config's patterns, and yield an error for each file that is missing."""

    def is_awaited(file: str) -> bool:
        return allow_missing and not glob.has_magic(file) and not os.path.exists(config.locate(file))

    if not os.path.isdir(config.folder):
        yield ("root",), f"there is no folder {config.folder}"
        return
    for place, pattern in _patterns(config):
        found = [pattern] if pattern in config._in_memory else matching_files(pattern, config.folder, config.name)
        config._matches[pattern] = found or [pattern]
        if not found and not is_awaited(pattern):
            yield place, why_missing(pattern, config.folder)
    for place, file in _single_files(config):
        if not is_one_file(config.locate(file)) and not is_awaited(file):
            yield place, why_missing(file, config.folder)
    if config.weight and config.weight.function:
        file, name = split_function(config.weight.function)
        try:
            if os.path.isfile(config.locate(file)):
                check_function(config.locate(file), name)
        except MangleError as error:
            yield ("weight", "function"), str(error)


def _patterns(config: Config) -> Iterator[tuple[Place, str]]:
    for index, layer in enumerate(config.layers):
        yield from ((("layers", index, "files"), pattern) for pattern in layer.files)
        for item, holes in enumerate(layer.minus):
            yield from ((("layers", index, "minus", item, "files"), pattern) for pattern in holes.files)
    if config.weight:
        yield from ((("weight", "data"), pattern) for pattern in config.weight.data)


def _single_files(config: Config) -> Iterator[tuple[Place, str]]:
    for index, layer in enumerate(config.layers):
        for within, shapes in [((), layer), *((("minus", k), holes) for k, holes in enumerate(layer.minus))]:
            yield from ((("layers", index, *within, *keys), file) for keys, file in shapes.further_files.items())
    if config.weight:
        yield ("weight", config.weight.kind), config.weight.file
    if config.correlation and config.correlation.data:
        yield ("correlation", "data"), config.correlation.data.file
    if config.randoms and config.randoms.draw:
        yield ("randoms", "draw", "file"), config.randoms.draw.file
    yield from ((("columns", name, "map"), column.map) for name, column in config.columns.items() if column.map)


def _warnings_on_layers(config: Config) -> Iterator[str]:
    """Yield a warning for each layer that the rule allows, but that is unlikely to do what its author meant."""
    has_sky = False
    for layer in config.layers:
        uses = Counter(os.path.normpath(file) for file in config.matching(layer.files))
        if repeated := next((file for file, count in uses.items() if count > 1), None):
            yield f"layer `{layer.name}` reads {repeated} more than once"
        for shapes in (layer, *layer.minus):
            longitude = shapes.table["ra"][0] if shapes.table and "ra" in shapes.table and not shapes.frame else ""
            if named := frame_in_name(longitude, other_than=config.frame):
                yield (
                    f"layer `{layer.name}` reads column {longitude} as {config.frame}; "
                    f"write `frame: {named}` beside its `table`, or `frame: {config.frame}` if this is meant"
                )
        if layer.adds_sky:
            if has_sky and layer.is_bare_table:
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
