"""The sources of a survey's shapes, each of which can be read by itself. Nothing here is slow to import."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from manglecore.config.load import Config
from manglecore.formats.options import companions
from manglecore.resolve.options import LayerStack


class Source(NamedTuple):
    """One file of a layer, or the shape, mask or table that stands in place of a file."""

    layer: int  # its place in `layers`
    name: str  # as the config spells it, and as messages give it
    paths: tuple[Path, ...]  # every file that reading it opens, those of the layer's `minus` among them


def sources_of(config: Config) -> list[Source]:
    """List a survey's sources in the order of the rule."""
    sources = []
    for index, layer in enumerate(config.layers):
        holes = _opened(config, (file for item in layer.minus for file in config.matching(item.files)))
        sources += [Source(index, file, _opened(config, [file]) + holes) for file in config.matching(layer.files)]
        if not layer.files:
            sources.append(Source(index, layer.inline_name, holes))
    return sources


def weight_paths(config: Config) -> tuple[Path, ...]:
    """List the files that the config's `weight` section names: its function, table, map or catalogue, and `data`."""
    return _opened(config, [config.weight.file, *config.matching(config.weight.data)] if config.weight else [])


def _opened(config: Config, files: Iterable[str]) -> tuple[Path, ...]:
    paths = [config.locate(file) for file in files if config.in_memory(file) is None]
    return tuple(opened for path in paths for opened in _files_behind(path))


def _files_behind(path: Path) -> list[Path]:
    return sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path, *companions(path)]


def stack_of(config: Config, sources: Sequence[Source]) -> LayerStack:
    """Return all that the later stages need to know of a survey's layers and sources."""
    return LayerStack(
        combine=[layer.combine for layer in config.layers],
        at_least=[layer.at_least for layer in config.layers],
        source_layers=[source.layer for source in sources],
        source_names=[source.name for source in sources],
    )
