"""The sources of a survey's shapes, each of which can be read by itself. Nothing here is slow to import."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from manglecore.config.layer import Shapes
from manglecore.config.load import Config
from manglecore.formats.io.fits_headers import is_file_of_images
from manglecore.formats.options import companions
from manglecore.resolve.options import LayerStack

_MAP_ENDING = re.compile(r"(?:\.(?:fits?|fts|hs|hsp\w*|healsparse|hpx?|healpix|map|moc|h5|hdf5?|parquet))?")


class Source(NamedTuple):
    """One file of a layer; or all its files, if they give the headers of images; or what stands in place of a file."""

    layer: int  # its place in `layers`
    name: str  # as the config spells it, and as messages give it
    paths: tuple[Path, ...]  # every file that reading it may open: its own, then those that its layer shares


def sources_of(config: Config) -> list[Source]:
    """List a survey's sources in the order of the rule."""
    sources = []
    for index, layer in enumerate(config.layers):
        shared, names = shared_paths(config, index), source_names(config, layer)
        are_bounded = [is_bounded(config, index, name) for name in names]
        bounds = _paths_of_layers(config, bounding_layers(config, index)) if any(are_bounded) else ()
        for name, has_bounds in zip(names, are_bounded, strict=True):
            sources.append(Source(index, name, own_paths(config, index, name) + shared + bounds * has_bounds))
    return sources


def own_paths(config: Config, layer: int, name: str) -> tuple[Path, ...]:
    """List the files that hold one source's shapes."""
    keys = config.layers[layer]
    return _opened(config, header_files(config, keys) or [name] * bool(keys.files))


def shared_paths(config: Config, layer: int) -> tuple[Path, ...]:
    """List the files that every source of a layer opens: its holes, and any that its keys name."""
    keys = config.layers[layer]
    holes = [file for item in keys.minus for file in config.matching(item.files)]
    return _opened(config, [*holes, *(file for item in (keys, *keys.minus) for file in item.further_files.values())])


def bounding_groups(config: Config, layer: int) -> list[list[int]]:
    """Return groups of other layers, such that the mask lies within the shapes of each group, whatever `layer` holds.

    One group is all the layers that add sky. Each `intersect` is another, with the layers that add sky after it.
    Groups that are surely not maps come first, since they are the quicker to read.
    """
    layers = config.layers
    adding = [k for k, other in enumerate(layers) if other.adds_sky]
    cuts = [[k, *(j for j in adding if j > k)] for k, other in enumerate(layers) if other.combine == "intersect"]
    groups = [group for group in [adding, *cuts] if layer not in group]
    return sorted(groups, key=lambda group: any(layers[k].files and not layers[k].table for k in group))


def bounding_layers(config: Config, layer: int) -> list[int]:
    return sorted({k for group in bounding_groups(config, layer) for k in group})


def is_bounded(config: Config, layer: int, name: str) -> bool:
    """Say whether a source may be a map of which only the part near its `bounding_groups` is read.

    This goes by the config and the file's name, since the workflow must know it before the file need exist.
    """
    keys = config.layers[layer]
    if keys.table or not keys.files or config.in_memory(name) is not None:
        return False
    is_named_as_map = _MAP_ENDING.fullmatch(Path(re.sub(r"\.(?:gz|bz2|xz|fz)$", "", name.lower())).suffix)
    may_be_map = keys.format in ("healpix", "moc") or keys.column or is_named_as_map
    return bool(may_be_map and bounding_groups(config, layer))


def _paths_of_layers(config: Config, layers: Iterable[int]) -> tuple[Path, ...]:
    keys = [config.layers[k] for k in layers]
    return _opened(
        config, [file for item in keys for file in (*config.matching(item.files), *item.further_files.values())]
    )


def source_names(config: Config, keys: Shapes) -> list[str]:
    """Name the things that a layer, or an item of its `minus`, reads one at a time."""
    if len(header_files(config, keys)) > 1:
        return [keys.files[0] + f" and {len(keys.files) - 1} more" * (len(keys.files) > 1)]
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


def catalogue_paths(config: Config) -> tuple[Path, ...]:
    """List the files of the catalogue for DR, which may be a folder."""
    return _opened(config, [config.correlation.data.file] if config.correlation and config.correlation.data else [])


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
