"""Copy a catalogue, adding what a mask says of each row or keeping only the rows inside it."""

import os
import re
import stat
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Floats
from manglecore._runtime.files import PathLike, check_writable
from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.formats.io.output import suffix_of
from manglecore.formats.shapes.keys import frame_in_name
from manglecore.formats.tables.base import Catalogue, Rows
from manglecore.formats.tables.open import directions, open_catalogue
from manglecore.geometry.polygons import Polygons
from manglecore.measure.lookup.index import PolygonIndex

_SUFFIXES = {
    "FITS": (".fits", ".fit", ".fts"),
    "Parquet": (".parquet", ".parq", ".pq"),
    "text": (".csv", ".tsv", ".ecsv", ".txt", ".dat"),
    "VOTable": (".vot", ".votable"),
}
_STANDARD_OUTPUT = ("-", "/dev/stdout")
_OTHERS_PERMISSIONS = stat.S_IRWXG | stat.S_IRWXO


class LayerFlags(NamedTuple):
    names: Sequence[str] = ()
    at: Callable[[Floats], list[Bools]] = lambda points: []  # for each layer, at which unit vectors it acts


NO_LAYERS = LayerFlags()


class Applied(NamedTuple):
    rows: int
    inside: int
    missing: int  # rows without a position
    columns: list[str]  # those added


def apply_mask(
    mask: Polygons,
    source: PathLike,
    target: PathLike,
    *,
    layers: LayerFlags = NO_LAYERS,
    ra: str = "RA",
    dec: str = "DEC",
    frames: tuple[str, str] = ("icrs", "icrs"),
    balkanized: bool = False,
    inside_only: bool = False,
    prefix: str = "",
    allow_missing: bool = False,
) -> Applied:
    """Add the weight, the polygon id and a flag for each layer. `frames` are those of the catalogue and the mask.

    Look-ups are those of `Mask`: where polygons overlap the last counts, or the first if they claim to be `balkanized`.
    """
    catalogue = open_catalogue(source, [ra, dec])
    check_target(catalogue, target, drops_rows=inside_only)
    if named := frame_in_name(ra, other_than=frames[0]):
        cause = f"column {ra} is read as {frames[0]}; if it is {named}, say --frame {named}"
        warnings.warn(f"{source}: {cause}", MangleWarning, stacklevel=2)
    added = _new_columns(layers.names, prefix)
    if clashes := [name for name in catalogue.names if name.upper() in map(str.upper, added)]:
        raise InputError(source, None, f"it already has a column {clashes[0]}; give the new columns a --prefix")
    index = PolygonIndex(mask, closes_cracks=True)
    weights, ids = np.append(mask.weights, 0.0), np.append(mask.ids, -1)  # row -1 is outside
    batch_counts: dict[int, tuple[int, int, int]] = {}  # by a batch's first row, since a format may read twice

    def annotate(batch: Rows) -> tuple[Bools, list[NDArray[Any]]]:
        points = directions(catalogue, batch, ra, dec, frames, allow_missing=allow_missing)
        rows = index.first(points) if balkanized else index.last(points)
        inside = weights[rows] != 0
        if len(rows):
            batch_counts[batch.places[0]] = len(rows), int(inside.sum()), int(np.isnan(points[:, 0]).sum())
        flags = layers.at(points)
        return inside if inside_only else np.ones_like(inside), [weights[rows], ids[rows], *flags]

    is_new = str(target) not in _STANDARD_OUTPUT and not os.path.exists(target)
    catalogue.copy(target, added, annotate, drops_rows=inside_only)
    if is_new:  # the copy of a private catalogue is private too
        os.chmod(target, os.stat(target).st_mode & (os.stat(source).st_mode | ~_OTHERS_PERMISSIONS))
    rows, inside, missing = map(sum, zip((0, 0, 0), *batch_counts.values(), strict=True))
    return Applied(rows, inside, missing, list(added))


def check_target(catalogue: Catalogue, target: PathLike, *, drops_rows: bool) -> None:
    """Refuse a copy that cannot be written, or that would take the catalogue's place without all of its content."""
    source, kind = catalogue.path, catalogue.kind
    if kind in _SUFFIXES and any(suffix_of(target) in ends for other, ends in _SUFFIXES.items() if other != kind):
        raise MangleError(f"{source} is {kind}, and its copy will be too: end {target} in {_SUFFIXES[kind][0]}")
    if is_same_file(target, source):
        if drops_rows:
            raise MangleError(f"{target} is the catalogue itself, and would lose the rows outside; name another output")
        if kind not in _SUFFIXES or str(target) in _STANDARD_OUTPUT:
            raise MangleError(
                f"{target} is the catalogue itself, which cannot be changed in place; name another output"
            )
    if Path(source).is_dir():
        if Path(target).resolve().is_relative_to(Path(source).resolve()):
            raise MangleError(f"{target} is within the catalogue {source}; name an output outside it")
    elif str(target) not in _STANDARD_OUTPUT:
        if Path(target).suffix.lower() in (".bz2", ".xz"):
            raise MangleError(f"cannot write {target}: a copy can be compressed only with gzip, as .gz")
        check_writable(target)


def refuse_to_overwrite(target: PathLike, inputs: Iterable[PathLike], role: str) -> None:
    """Refuse an output that is one of some inputs, under any name. `role` says what they are."""
    if any(is_same_file(target, path) for path in inputs):
        raise MangleError(f"{target} is {role}, and would be overwritten; name another output")


def is_same_file(target: PathLike, path: PathLike) -> bool:
    try:
        written = os.fstat(sys.stdout.fileno()) if str(target) in _STANDARD_OUTPUT else os.stat(target)
        return os.path.samestat(written, os.stat(path))
    except (OSError, ValueError):
        return False


def _new_columns(layer_names: Sequence[str], prefix: str) -> dict[str, type]:
    if not re.fullmatch(r"\w{0,20}", prefix, re.ASCII):
        raise MangleError(f"a prefix is at most 20 letters, digits and underscores, not {prefix!r}")
    added: dict[str, type] = {f"{prefix}MASK_WEIGHT": np.float64, f"{prefix}POLYGON_ID": np.int64}
    for number, layer_name in enumerate(layer_names, 1):
        # FITS allows a name 68 characters, and advises these alone.
        name = f"{prefix}IN_{'_'.join(re.findall('[A-Z0-9]+', layer_name.upper()))[:32] or number}"
        while name in added:
            name += f"_{number}"
        added[name] = np.bool_
    return added
