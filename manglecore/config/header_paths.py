"""The files of images that a survey needs only for their headers. They may hold terabytes, which no job should read."""

from pathlib import Path

from manglecore.config.layer import Shapes
from manglecore.config.load import Config
from manglecore.config.sources import column_paths, header_files, weight_paths


def header_paths(config: Config) -> set[Path]:
    """Return the files that `shape: wcs` takes headers from, and that nothing else in the config reads."""
    headers, others = list[str](), list[str]()
    for keys in _all_shapes(config):
        if images := header_files(config, keys):
            headers += images
        else:
            others += [*config.matching(keys.files), *keys.further_files.values()]
    if not headers:
        return set()
    read_whole = {*map(config.locate, others), *weight_paths(config), *column_paths(config)}
    return set(map(config.locate, headers)) - read_whole


def wcs_paths(config: Config) -> set[Path]:
    """Return the images on which regions were drawn. Their pixels are not read, but tables of distortions may be."""
    return {config.locate(keys.wcs) for keys in _all_shapes(config) if keys.wcs}


def _all_shapes(config: Config) -> list[Shapes]:
    return [keys for layer in config.layers for keys in (layer, *layer.minus)]
