"""The sources of a survey's shapes, each of which can be read by itself. Nothing here is slow to import."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from manglecore.config.layer import Shapes
from manglecore.config.load import Config
from manglecore.formats.io.fits_headers import is_file_of_images
from manglecore.formats.options import companions
from manglecore.resolve.options import LayerStack


class Source(NamedTuple):
    """One file of a layer; or all its files, if they give the headers of images; or what stands in place of a file."""

    layer: int  # its place in `layers`
    name: str  # as the config spells it, and as messages give it
    paths: tuple[Path, ...]  # every file that reading it opens, those of the layer's `minus` among them


def sources_of(config: Config) -> list[Source]:
    """List a survey's sources in the order of the rule."""
    sources = []
    for index, layer in enumerate(config.layers):
        holes = [file for item in layer.minus for file in config.matching(item.files)]
        further = [file for shapes in (layer, *layer.minus) for file in shapes.further_files.values()]
        shared, images = _opened(config, [*holes, *further]), header_files(config, layer)
        for name in source_names(config, layer):
            sources.append(Source(index, name, _opened(config, images or [name] * bool(layer.files)) + shared))
    return sources


def source_names(config: Config, keys: Shapes) -> list[str]:
    """Name the things that a layer, or an item of its `minus`, reads one at a time."""
    if len(header_files(config, keys)) > 1:
        return [", ".join(keys.files)]
    return config.matching(keys.files) or [keys.inline_name]


def header_files(config: Config, keys: Shapes) -> list[str]:
    """Return the files that `shape: wcs` reads together as one table, if they hold images; the first one decides."""
    if not (keys.table and keys.table["shape"] == "wcs") or any(config.in_memory(f) is not None for f in keys.files):
        return []
    files = config.matching(keys.files)
    return files if is_file_of_images(config.locate(files[0])) else []


def weight_paths(config: Config) -> tuple[Path, ...]:
    """List the files that the config's `weight` section names: its function, table, map or catalogue, and `data`."""
    return _opened(config, [config.weight.file, *config.matching(config.weight.data)] if config.weight else [])


def column_paths(config: Config) -> tuple[Path, ...]:
    """List the files that only columns read: the maps of `columns`, and the catalogue of `randoms.draw`."""
    drawn = [config.randoms.draw.file] if config.randoms and config.randoms.draw else []
    return _opened(config, [*(column.map for column in config.columns.values() if column.map), *drawn])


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
