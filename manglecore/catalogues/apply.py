"""Copy a catalogue, adding what a mask says of each row or keeping only the rows inside it."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError, MangleError
from manglecore.formats.io.output import suffix_of
from manglecore.formats.tables.base import Batch
from manglecore.formats.tables.open import SUFFIXES, directions, format_of, open_catalogue
from manglecore.geometry.polygons import Polygons
from manglecore.measure.lookup.index import PolygonIndex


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
    layers: Sequence[tuple[str, Polygons]] = (),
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
    _check_same_format(source, target)
    added = _new_columns([name for name, _ in layers], prefix)
    if clashes := [name for name in catalogue.names if name.upper() in map(str.upper, added)]:
        raise InputError(source, None, f"it already has a column {clashes[0]}; give the new columns a --prefix")
    index, layer_indexes = PolygonIndex(mask), [PolygonIndex(polygons) for _, polygons in layers]
    weights, ids = np.append(mask.weights, 0.0), np.append(mask.ids, -1)  # row -1 is outside
    tallies: dict[int, tuple[int, int, int]] = {}  # by a batch's first row, since a format may read twice

    def annotate(batch: Batch) -> tuple[Bools, list[NDArray[Any]]]:
        points = directions(catalogue, batch, ra, dec, frames, allow_missing=allow_missing)
        rows = index.first(points) if balkanized else index.last(points)
        inside = weights[rows] != 0
        if len(rows):
            tallies[batch.places[0]] = len(rows), int(inside.sum()), int(np.isnan(points[:, 0]).sum())
        flags = [layer.first(points) >= 0 for layer in layer_indexes]
        return inside if inside_only else np.ones_like(inside), [weights[rows], ids[rows], *flags]

    catalogue.copy(target, added, annotate, drops_rows=inside_only)
    rows, inside, missing = map(sum, zip((0, 0, 0), *tallies.values(), strict=True))
    return Applied(rows, inside, missing, list(added))


def _check_same_format(source: PathLike, target: PathLike) -> None:
    kind = format_of(source)
    if any(suffix_of(target) in suffixes for other, suffixes in SUFFIXES.items() if other != kind):
        raise MangleError(f"{source} is {kind}, and its copy will be too: end {target} in {SUFFIXES[kind][0]}")


def _new_columns(layer_names: list[str], prefix: str) -> dict[str, type]:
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
