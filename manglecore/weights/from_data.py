"""Weights without code: from a table of polygon ids, a HEALPix map, or completeness per sector.

`prepare` reads the user's file once for the whole survey, into plain arrays. `weight_function` makes of those an
f(ra, dec), which each shard applies as it would the user's own.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.formats.tables.open import in_frame, open_catalogue
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import unit_vectors
from manglecore.measure.lookup.index import PolygonIndex
from manglecore.weights.sectors import Tiles, count_sectors, sector_table

if TYPE_CHECKING:
    from astropy.table import Table

Arrays = Mapping[str, NDArray[Any]]

# A map is smooth over a few pixels, if it resolves what it shows, but not over more than four by four.
MOST_PIXELS = 16


class Prepared(NamedTuple):
    arrays: dict[str, NDArray[Any]]
    sectors: "Table | None" = None


def prepare(kind: str, settings: Mapping[str, Any], layer: Polygons | None, mask_frame: str) -> Prepared:
    """Read one section of the config's `weight`. `layer` holds the snapped polygons of the layer that it names."""
    if layer is None:
        arrays, sectors = _from_map(mask_frame, **settings)
    elif kind == "table":
        arrays, sectors = _from_table(layer, **settings)
    else:
        arrays, sectors = _from_sectors(layer, mask_frame, **settings)
    if layer is not None:
        arrays |= {"caps": layer.caps, "offsets": layer.offsets, "continues_shape": layer.continues_shape}
    return Prepared(arrays | {"kind": np.array(kind)}, sectors)


def weight_function(arrays: Arrays) -> Callable[[Floats, Floats], Floats]:
    """Return the weight as a function of positions in degrees."""
    kind, default = arrays["kind"].item(), float(arrays["default"].item())
    look_up = {"table": _in_table, "healpix": _in_map, "sectors": _in_sectors}[kind](arrays, default)

    def weight(ra: Floats, dec: Floats) -> Floats:
        values = look_up(unit_vectors(np.radians(ra), np.radians(dec)))
        if (absent := np.isnan(values)).any():
            cause = "the map has no value" if kind == "healpix" else "the table's layer has no polygon"
            place = f"({ra[absent][0]:.6f}, {dec[absent][0]:.6f})"
            raise MangleError(f"{cause} at {place}, inside the mask; set weight.{kind}.missing for such places")
        return values

    return weight


def warn_if_undersampled(arrays: Arrays, pieces: Polygons) -> None:
    """Warn where one pixel of a map is about to stand for a piece of many."""
    if "nside" in arrays and areas(pieces).max(initial=0) > MOST_PIXELS * math.pi / (3 * arrays["nside"].item() ** 2):
        warnings.warn(
            f"weight.healpix gives each piece the value of one pixel, and some pieces cover over {MOST_PIXELS}; "
            "to follow every pixel, make the map a layer with `combine: multiply`",
            MangleWarning,
            stacklevel=2,
        )


def _layer(arrays: Arrays) -> Polygons:
    return Polygons.of(arrays["caps"], arrays["offsets"], continues_shape=arrays["continues_shape"])


def _default(value: float | None) -> NDArray[Any]:
    return np.array(np.nan if value is None else float(value))


def _found(keys: NDArray[Any], values: Floats, wanted: NDArray[Any], default: float) -> Floats:
    """Look up among ascending keys."""
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[places] == wanted, values[places], default)


def _from_table(
    polygons: Polygons, file: PathLike, layer: str, id: str = "ID", weight: str = "WEIGHT", missing: float | None = None
) -> Prepared:
    ids, weights = _read_table(file, id, weight)
    values = _found(ids, weights, polygons.ids, float(_default(missing)))
    if len(absent := np.unique(polygons.ids[np.isnan(values)])):
        cause = f"there is no weight for {_listed(absent)} of layer `{layer}`; add rows, or set weight.table.missing"
        raise InputError(file, None, cause)
    if len(unused := np.setdiff1d(ids, polygons.ids)):
        cause = f"{file} has weights for {_listed(unused)}, which layer `{layer}` lacks"
        warnings.warn(cause, MangleWarning, stacklevel=2)
    distinct, uses = np.unique(polygons.ids[~polygons.continues_shape], return_counts=True)
    if len(shared := distinct[uses > 1]):
        cause = f"in layer `{layer}`, several polygons share {_listed(shared)}, and so share a weight from {file}"
        warnings.warn(cause, MangleWarning, stacklevel=2)
    return Prepared({"values": values, "default": _default(missing)})


def _read_table(file: PathLike, id_column: str, weight_column: str) -> tuple[Ints, Floats]:
    """Return distinct ascending ids, and their weights."""
    table = open_catalogue(file, [id_column, weight_column])
    parts = [
        (table.integers(rows, id_column), table.numbers(rows, weight_column), rows.places) for rows in table.batches()
    ]
    if not sum(len(part[0]) for part in parts):
        raise InputError(file, None, "the table has no rows")
    ids, weights, places = map(np.concatenate, zip(*parts, strict=True))
    distinct, first, group = np.unique(ids, return_index=True, return_inverse=True)
    if len(clashes := np.flatnonzero(weights != weights[first][group])):
        row = clashes[0]
        raise table.fault(int(places[row]), f"id {ids[row]} already has the weight {weights[first[group[row]]]}")
    return distinct, weights[first]


def _listed(ids: Ints) -> str:
    more = f" and {len(ids) - 5} more" if len(ids) > 5 else ""
    return f"{'ids' if len(ids) > 1 else 'id'} {', '.join(map(str, ids[:5]))}{more}"


def _in_table(arrays: Arrays, default: float) -> Callable[[Floats], Floats]:
    index, values = PolygonIndex(_layer(arrays)), np.append(arrays["values"], default)  # row -1 is outside
    return lambda points: values[index.last(points)]


def _from_sectors(
    polygons: Polygons,
    mask_frame: str,
    file: PathLike,
    layer: str,
    observed: str = "OBSERVED",
    ra: str = "RA",
    dec: str = "DEC",
    frame: str | None = None,
    empty: float = 0.0,
) -> Prepared:
    tiles = Tiles(polygons)
    sectors, untiled = count_sectors(tiles, file, ra, dec, observed, (frame or mask_frame, mask_frame))
    arrays = {"keys": sectors.keys, "values": sectors.observed / sectors.targeted, "default": _default(empty)}
    meta = {"layer": layer, "completeness_without_targets": float(empty), "targets_under_no_tile": untiled}
    return Prepared(arrays, sector_table(tiles, sectors, meta))


def _in_sectors(arrays: Arrays, default: float) -> Callable[[Floats], Floats]:
    tiles, keys, values = Tiles(_layer(arrays)), arrays["keys"], arrays["values"]

    def look_up(points: Floats) -> Floats:
        wanted = tiles.keys(points)
        return np.where(wanted == b"", 0.0, _found(keys, values, wanted, default))  # no tile, so nothing observed

    return look_up


def _from_map(
    mask_frame: str, file: PathLike, column: str | None = None, frame: str | None = None, missing: float | None = None
) -> Prepared:
    from manglecore.formats.healpix.read import read_map

    nside, pixels, values, stated = read_map(file, column)
    if not len(pixels):
        raise InputError(file, None, "the map has no pixel with a value")
    if frame and stated and frame != stated:
        cause = f"{file} says that its frame is {stated}; it is read as {frame}, as the config says"
        warnings.warn(cause, MangleWarning, stacklevel=2)
    frames = np.array([mask_frame, frame or stated or mask_frame])
    return Prepared(
        {"nside": np.array(nside), "keys": pixels, "values": values, "frames": frames, "default": _default(missing)}
    )


def _in_map(arrays: Arrays, default: float) -> Callable[[Floats], Floats]:
    from ducc0.healpix import Healpix_Base

    grid, frames = Healpix_Base(int(arrays["nside"].item()), "NEST"), arrays["frames"].tolist()
    keys, values = arrays["keys"], arrays["values"]
    return lambda points: _found(keys, values, grid.vec2pix(in_frame(points, *frames)), default)
