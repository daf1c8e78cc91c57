"""Read a survey's files into layers, in the mask's frame."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np

from manglecore._runtime.arrays import offsets_from_counts
from manglecore._runtime.threads import ordered_map
from manglecore.config.layer import Layer
from manglecore.config.load import Config
from manglecore.config.sources import Source
from manglecore.coordinates.frames import to_frame
from manglecore.errors import MangleWarning
from manglecore.formats.batch import Batch
from manglecore.formats.header import Header
from manglecore.formats.reader import read
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.layers import COMBINE_MODES, Layers
from manglecore.survey.stages import Sources


def read_source(config: Config, source: Source) -> Iterator[Batch]:
    """Read one source a batch at a time, with its layer's weight, frame and growth applied."""
    layer = config.layers[source.layer]
    polygons, header = _read_file(config, layer, source.name)
    _warn_of_ignored_holes(layer, source.name, polygons)
    yield Batch(polygons, header)


def read_file(config: Config, layer: Layer, file: str) -> Polygons:
    return _read_file(config, layer, file)[0]


def _read_file(config: Config, layer: Layer, file: str) -> tuple[Polygons, Header]:
    table = layer.table.for_reader() if layer.table else None
    polygons, header = read(
        config.locate(file),
        format=layer.format,
        unit=layer.unit,
        table=table,
        where=layer.where,
        keep_zero=layer.zeros_matter,
    )
    if layer.frame and header.frame and layer.frame != header.frame:
        cause = f"{file} says that its frame is {header.frame}; it is read as {layer.frame}, as the config says"
        warnings.warn(cause, MangleWarning, stacklevel=2)
    frame = layer.frame or header.frame or config.frame
    if frame != config.frame:
        polygons = to_frame(polygons, frame, config.frame)
    if layer.grow:
        from manglecore.resolve.grow import grow

        polygons = grow(polygons, layer.grow)
    return polygons.replace(pixels=0, weights=polygons.weights if layer.weight is None else layer.weight), header


def read_layers(
    config: Config, threads: int = 1, reader: Callable[[Config, Layer, str], Polygons] = read_file
) -> tuple[Layers, Sources]:
    """Read every layer. The workflow passes a `reader` that remembers large files."""
    files = [(layer, file) for layer in config.layers for file in config.matching(layer.files)]
    parts = list(ordered_map(lambda pair: reader(config, *pair), files, threads))
    for (layer, file), part in zip(files, parts, strict=True):
        _warn_of_ignored_holes(layer, file, part)
    file_starts = offsets_from_counts(np.array([len(part) for part in parts]))
    first_files = offsets_from_counts(np.array([len(config.matching(layer.files)) for layer in config.layers]))
    modes = np.array([COMBINE_MODES.index(layer.combine) for layer in config.layers], dtype=np.int64)
    layers = Layers(Polygons.concatenate(parts), file_starts[first_files], modes)
    for layer, count in zip(config.layers, np.diff(layers.starts), strict=True):
        if count == 0:
            warnings.warn(f"layer `{layer.name}` has no polygons", MangleWarning, stacklevel=2)
    return layers, Sources([file for _, file in files], file_starts.tolist())


def _warn_of_ignored_holes(layer: Layer, file: str, polygons: Polygons) -> None:
    if layer.combine == "intersect" and 0 < np.count_nonzero(polygons.weights) < len(polygons):
        cause = (
            f"{file} has polygons of weight 0 among others, and `intersect` keeps the sky in them all; "
            "if they are holes, `balkanize` and `unify` the file first; if not, give the layer `weight: 1`"
        )
        warnings.warn(cause, MangleWarning, stacklevel=3)
