"""Read the shapes that a layer, or an item of its `minus`, describes: from a file, from memory or from the config."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from manglecore._runtime.arrays import Ints
from manglecore.config.layer import Shapes
from manglecore.config.load import Config
from manglecore.config.patterns import is_one_file, why_missing
from manglecore.config.sources import header_files
from manglecore.config.yaml_reader import Place
from manglecore.coordinates.frames import to_frame
from manglecore.errors import MangleWarning
from manglecore.formats.batch import Batch
from manglecore.formats.header import Header
from manglecore.formats.options import NeededPixels, ReadOptions
from manglecore.formats.reader import batches_of
from manglecore.formats.tables.folders import data_files
from manglecore.formulas.formula import FormulaError
from manglecore.geometry.polygons import Polygons


class Request(NamedTuple):
    """What to read: one of the files of a layer or of an item of `minus`."""

    keys: Shapes
    place: Place  # of those keys in the config
    file: str
    formulas: Mapping[str, Place]  # to evaluate into `Batch.columns`, each with the place that asks for it
    keep_zero: bool = False  # this and the rest are as in `ReadOptions`
    values_matter: bool = True
    needed_pixels: NeededPixels | None = None
    is_rough: bool = False


def read_shapes(config: Config, request: Request) -> Iterator[Batch]:
    """Yield the shapes that pass `where`, in the mask's frame. An error in a formula gets the config's line."""
    try:
        for count, batch in enumerate(_as_given(config, request)):
            stated, asked = batch.header.frame, request.keys.frame
            if count == 0 and stated and asked and stated != asked:
                cause = f"{request.file} says that its frame is {stated}; it is read as {asked}, as the config says"
                warnings.warn(cause, MangleWarning, stacklevel=2)
            frame = asked or stated or config.frame
            polygons = batch.polygons if frame == config.frame else to_frame(batch.polygons, frame, config.frame)
            yield batch._replace(polygons=polygons.replace(pixels=0))
    except FormulaError as error:
        is_asked_for = error.key[:1] == ("columns",)
        place = list(request.formulas.values())[int(error.key[1])] if is_asked_for else (*request.place, *error.key)
        raise config.error(place, f"for {request.file}, {error.cause}") from None


def grown(batches: Iterator[Batch], angle: float | None, *, weights_matter: bool) -> Iterator[Batch]:
    """Apply `grow` to one file's batches, shape by shape. A finished mask or a map is one shape, and is held whole.

    If its weights do not matter, its polygons of weight 0 are part of that shape.
    """
    if not angle:
        yield from batches
        return
    from manglecore.resolve.grow import grow_finished, grown_rows

    for batch in batches:
        if batch.header.balkanized or batch.pixel_counts is not None:
            whole = joined([batch, *batches])
            polygons = whole.polygons if weights_matter else whole.polygons.replace(weights=1.0)
            yield with_pieces(whole, *grow_finished(polygons, angle))
        else:
            yield with_pieces(batch, *grown_rows(batch.polygons, angle))


def with_pieces(batch: Batch, pieces: Polygons, rows: Ints) -> Batch:
    """Return a batch of new polygons, each with the columns of the row of `batch` that it was made from."""
    return batch._replace(polygons=pieces, columns={text: values[rows] for text, values in batch.columns.items()})


def joined(batches: list[Batch]) -> Batch:
    """Join batches of one file end to end."""
    columns = {text: np.concatenate([batch.columns[text] for batch in batches]) for text in batches[0].columns}
    return batches[0]._replace(polygons=Polygons.concatenate([batch.polygons for batch in batches]), columns=columns)


def _as_given(config: Config, request: Request) -> Iterator[Batch]:
    keys, in_memory = request.keys, config.in_memory(request.file)
    options = ReadOptions(
        format=keys.format,
        unit=keys.unit,
        table=_with_template_located(config, keys.table),
        where=keys.where,
        column=keys.column,
        hdu=keys.hdu,
        wcs=keys.wcs and config.locate(keys.wcs),
        inside=keys.inside,
        edges=keys.edges,
        columns=tuple(request.formulas),
        keep_zero=request.keep_zero,
        values_matter=request.values_matter or bool(keys.table and keys.grow),  # only disjoint parts can shrink
        needed_pixels=request.needed_pixels,
        is_rough=request.is_rough,
    )
    if images := header_files(config, keys):
        yield from batches_of([config.locate(file) for file in images], options)
    elif keys.files and in_memory is None:
        for path in _paths(config, request):
            yield from batches_of(path, options)
    elif keys.table and not _is_mask(in_memory):
        yield from batches_of(in_memory, options)
    else:
        from manglecore.formats.selection import selected

        batch = _of_mask(config, request, in_memory) if keys.files else _inline(config, request)
        yield from selected([batch], request.file, options)


def _with_template_located(config: Config, table: dict[str, Any] | None) -> dict[str, Any] | None:
    return {**table, "template": str(config.locate(table["template"]))} if table and "template" in table else table


def _paths(config: Config, request: Request) -> list[Path]:
    """List what a name stands for now. A rule of the user's may have made a folder of it since the config was read."""
    path = config.locate(request.file)
    paths = [path] if is_one_file(path) else data_files(path)
    if not paths:
        raise config.error((*request.place, "files"), why_missing(request.file, config.folder))
    return paths


def _is_mask(thing: Any) -> bool:
    from manglecore.mask import Mask

    return isinstance(thing, Mask)


def _of_mask(config: Config, request: Request, mask: Any) -> Batch:
    if not _is_mask(mask):
        cause = f"a {type(mask).__name__} is neither a path nor a Mask; if it is a table, name its columns in `table`"
        raise config.error((*request.place, "files"), cause)
    for key in ("table", "hdu", "wcs", "inside", "edges"):
        if getattr(request.keys, key) is not None:
            raise config.error((*request.place, key), f"a Mask holds polygons already, so `{key}` does not apply")
    return Batch(mask._polygons, mask._header)


def _inline(config: Config, request: Request) -> Batch:
    from manglecore.formats import checked_shapes
    from manglecore.formats.text.lines import FileWarnings
    from manglecore.geometry.shapes import circles

    if request.keys.circle:
        ra, dec, radius = request.keys.circle
        return Batch(circles([ra], [dec], [radius], 360.0), Header())
    key = config.error((*request.place, "rectangle"), "")
    file_warnings = FileWarnings(str(key.path))
    polygons = checked_shapes.rectangles(
        np.array([request.keys.rectangle]), 360.0, np.array([key.line or 0]), file_warnings
    )
    file_warnings.warn()
    return Batch(polygons, Header())
