"""Maps of the properties of a layer's shapes: each shard's part, and maps.fits from the parts (docs/maps.md).

A part is a file of bare rows, one for each pixel that the shard's mask reaches, in nested order. A row has the pixel,
the fraction of it in the shard's mask, and the *terms* from which the values follow. A term is a sum over the shapes,
each counted by its share of that mask's area in the pixel, or else a minimum over them.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from manglecore._runtime.arrays import Floats, Records
from manglecore._runtime.files import PathLike, replacing
from manglecore.config.columns import ValueOverShapes
from manglecore.config.maps import Maps
from manglecore.errors import MangleError
from manglecore.formats.healpix.write import UNSEEN, healsparse_writer, map_writer
from manglecore.formulas.formula import Formula
from manglecore.geometry.polygons import Polygons
from manglecore.healpix.block_sums import Terms
from manglecore.healpix.coverage import level_rounding
from manglecore.healpix.shape_sums import sums_over_shapes
from manglecore.products.sorted_rows import SortedRows, merged, shared_pixels
from manglecore.resolve.grow import disjoint_parts

Term = tuple[float, tuple[str, ...]]  # a sign, and the formulas whose product it multiplies


def write_part(
    path: PathLike, maps: Maps, mask: Polygons, shapes: Polygons, columns: Mapping[str, ArrayLike], threads: int = 1
) -> None:
    """Write one shard's part, from its finished pieces and the polygons of the maps' layer that reach it.

    `columns` has a value for each of those polygons, for each of `maps.shape_formulas`.
    """
    firsts = ~shapes.continues_shape
    parts = disjoint_parts(shapes.replace(ids=np.cumsum(firsts) - 1))
    summed, least = _terms(maps)

    def evaluated(terms: list[Term]) -> Floats:
        table = np.empty((np.count_nonzero(firsts), len(terms)))
        for k, (sign, factors) in enumerate(terms):
            table[:, k] = sign * np.prod([np.asarray(columns[text], float)[firsts] for text in factors], axis=0)
        return table

    terms = Terms(evaluated(summed), evaluated(least))
    with replacing(path) as scratch, open(scratch, "wb") as stream:
        for sums in sums_over_shapes(mask, parts, parts.ids, terms, maps.nside, threads):
            table = np.empty(len(sums.pixels), _row_type(maps))
            table["pixel"], table["fraction"] = sums.pixels, sums.fraction
            table["summed"], table["least"] = sums.summed.T, sums.least.T
            stream.write(table.data)


def write_maps(
    path: PathLike,
    maps: Maps,
    parts: Sequence[PathLike],
    *,
    frame: str,
    healsparse: Mapping[str, PathLike] | None = None,
) -> None:
    """Write maps.fits from the shards' parts, and a healsparse map of each value that `healsparse` gives a path."""
    names = ["FRACTION", *maps.values]
    with ExitStack() as stack:
        write = stack.enter_context(map_writer(path, maps.nside, names, nest=True, frame=frame, partial=True))
        exports = {
            name: stack.enter_context(healsparse_writer(to, maps.nside, frame))
            for name, to in (healsparse or {}).items()
        }
        for rows in _combined([_read_part(Path(part), _row_type(maps)) for part in parts], maps.nside):
            values = _values(maps, rows)
            write(rows["pixel"], [np.where(np.isnan(values[name]), UNSEEN, values[name]) for name in names])
            for name, export in exports.items():
                is_known = ~np.isnan(values[name])
                export(rows["pixel"][is_known], values[name][is_known])


def _terms_of(value: ValueOverShapes) -> list[Term]:
    """Return what a value needs. A mean needs a numerator and a denominator; a maximum is the minimum of negatives."""
    if value.kind == "mean":
        weight = (value.weight,) if value.weight else ()
        return [(1.0, (value.text, *weight)), (1.0, weight)]
    return [(-1.0 if value.kind == "max" else 1.0, (value.text,))]


def _terms(maps: Maps) -> tuple[list[Term], list[Term]]:
    """Return the terms that are summed, and those whose minimum is kept, each once."""

    def of_kinds(*kinds: str) -> list[Term]:
        values = [value for value in maps.values.values() if value.kind in kinds]
        return list(dict.fromkeys(term for value in values for term in _terms_of(value)))

    return of_kinds("sum", "mean"), of_kinds("min", "max")


def _row_type(maps: Maps) -> np.dtype:
    summed, least = _terms(maps)
    return np.dtype(
        [("pixel", "<i8"), ("fraction", "<f8"), ("summed", "<f8", (len(summed),)), ("least", "<f8", (len(least),))]
    )


def _read_part(path: Path, row_type: np.dtype) -> SortedRows:
    length, odd_bytes = divmod(os.path.getsize(path), row_type.itemsize)
    if odd_bytes:
        raise MangleError(f"{path} is damaged; remove it, and build again")
    return SortedRows(
        length, lambda start, stop: np.fromfile(path, row_type, stop - start, offset=start * row_type.itemsize)
    )


def _combined(parts: Sequence[SortedRows], nside: int) -> Iterator[Records]:
    """Yield one row for each pixel. Where shards share a pixel, their sums are averaged by the fractions they hold."""
    for chunk in merged(parts):
        rows, shared, portions, starts = shared_pixels(chunk)
        if len(shared):
            fraction = np.add.reduceat(portions["fraction"], starts)
            # Averaging the differences from the first shard's sums leaves those exact where all the shards agree.
            firsts = np.repeat(rows["summed"][shared], np.diff(starts, append=len(portions)), axis=0)
            differences = (portions["summed"] - firsts) * portions["fraction"][:, None]
            rows["summed"][shared] += np.add.reduceat(differences, starts) / fraction[:, None]
            rows["least"][shared] = np.minimum.reduceat(portions["least"], starts)
            rows["fraction"][shared] = np.where(fraction >= 1.0 - level_rounding(nside), 1.0, fraction)
        yield rows


def _values(maps: Maps, rows: Records) -> dict[str, Floats]:
    """Return each column of the maps, with NaN where it has no value."""
    summed, least = _terms(maps)
    found = {"FRACTION": rows["fraction"]}
    for name, value in maps.values.items():
        if value.formula:
            result = Formula(value.formula, ("maps", "values", name)).bind(list(found)).floats(found, len(rows))
        elif value.kind in ("min", "max"):
            [term] = _terms_of(value)
            result = term[0] * rows["least"][:, least.index(term)]
        else:
            result, *weight = (rows["summed"][:, summed.index(term)] for term in _terms_of(value))
            with np.errstate(all="ignore"):
                result = result / weight[0] if weight else result
        found[name] = np.where(np.isfinite(result), result, np.nan)
    return found
