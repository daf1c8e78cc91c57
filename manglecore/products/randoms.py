"""Stream a random catalogue to a FITS table. docs/products.md lists its columns and cards."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats, Ints, Records
from manglecore._runtime.files import PathLike
from manglecore._runtime.threads import chunks
from manglecore.errors import MangleError
from manglecore.formats.io.fits_write import binary_table, empty_primary, header, padding
from manglecore.formats.io.output import OutputBlock, write_blocks
from manglecore.geometry.polygons import MaskParts, Polygons
from manglecore.geometry.vectors import unit_vectors

if TYPE_CHECKING:
    from manglecore.products.drawn_columns import DrawnColumns

_ROWS_AT_ONCE = 1 << 20
_BYTES_AT_ONCE = 1 << 24
_UNSIGNED_ZERO = 2**63  # FITS stores an unsigned number as a signed one less this


class _Unweighted(Sequence[tuple[Polygons, Floats]]):
    """A mask's parts, with the weight 1 wherever it is not 0."""

    def __init__(self, parts: MaskParts) -> None:
        self._parts = parts

    def __len__(self) -> int:
        return len(self._parts)

    def __getitem__(self, number: Any) -> Any:
        polygons, areas = self._parts[number]
        return polygons.replace(weights=polygons.weights != 0.0), areas


def write_randoms(
    path: PathLike,
    parts: MaskParts,
    count: int,
    seed: int,
    *,
    start: int = 0,
    stop: int | None = None,
    frame: str = "icrs",
    uniform: bool = False,
    region_at: Callable[[Floats, Floats], Ints] | None = None,
    columns_at: Callable[[Floats], dict[str, NDArray[Any]]] | None = None,
    drawn: "DrawnColumns | None" = None,
    threads: int = 1,
) -> None:
    """Write points `start:stop` of a catalogue of `count`. The mask's parts come with their areas; its ids are rows.

    `columns_at` gives the config's columns at unit vectors.
    """
    from manglecore.measure.randoms.sampler import Sampler, point_range

    start, stop = point_range(count, start, stop)
    sampler = Sampler(_Unweighted(parts) if uniform else parts, seed, threads=threads)
    weights, areas = map(np.concatenate, zip(*((polygons.weights, areas) for polygons, areas in parts), strict=True))

    def tables(first: int, ra: Floats, dec: Floats, rows: Ints) -> Iterator[dict[str, NDArray[Any]]]:
        # The columns are evaluated once for the whole batch, since each call may have to go through all the layers.
        of_config = columns_at(unit_vectors(np.radians(ra), np.radians(dec))) if columns_at else {}
        for cut in chunks(len(rows), _ROWS_AT_ONCE) or [slice(0, 0)]:
            table: dict[str, NDArray[Any]] = {"RA": ra[cut], "DEC": dec[cut], "POLYGON_ID": rows[cut]}
            if region_at:
                table["REGION"] = region_at(ra[cut], dec[cut]).astype(np.int32)
            if uniform:
                table["MASK_WEIGHT"] = weights[rows[cut]]
            table |= {name: values[cut] for name, values in of_config.items()}
            yield table | (drawn.at(first + np.arange(cut.start, cut.stop)) if drawn else {})

    def records() -> Iterator[Records]:
        first = start
        for points in sampler.batches(start, stop):
            yield from map(_as_stored, tables(first, *points))
            first += len(points[0])

    sample = next(tables(start, np.empty(0), np.empty(0), np.empty(0, np.int64)))
    # The seed is text, since it may not fit the 64 bits that readers allow a number.
    cards = _column_cards(sample, drawn)
    cards |= {"EXTNAME": "RANDOMS", "FRAME": frame, "SEED": str(seed), "FIRST": start}
    cards |= _density_cards(count, weights, areas) | {"UNIFORM": uniform}
    write_blocks(path, chain([empty_primary()], binary_table(_as_stored(sample).dtype, stop - start, records(), cards)))


def _as_stored(table: dict[str, NDArray[Any]]) -> Records:
    """Return columns as FITS stores them: big-endian rows, with booleans as T or F, and uint64 offset by TZERO."""
    columns = {}
    for name, values in table.items():
        if values.dtype == np.bool_:
            values = np.where(values, ord("T"), ord("F")).astype(np.int8)
        columns[name] = (values ^ np.uint64(_UNSIGNED_ZERO)).view(np.int64) if values.dtype == np.uint64 else values
    records = np.empty(len(table["RA"]), [(name, values.dtype.newbyteorder(">")) for name, values in columns.items()])
    for name, values in columns.items():
        records[name] = values
    return records


def _column_cards(table: dict[str, NDArray[Any]], drawn: "DrawnColumns | None") -> dict[str, Any]:
    units, cards = {"RA": "deg", "DEC": "deg"} | (drawn.units if drawn else {}), dict[str, Any]()
    for number, (name, values) in enumerate(table.items(), 1):
        if (unit := units.get(name, "")) and unit.isascii() and unit.isprintable() and "'" not in unit:
            cards[f"TUNIT{number}"] = unit[:68]
        if values.dtype == np.uint64:
            cards[f"TZERO{number}"] = _UNSIGNED_ZERO
    return cards


def _density_cards(count: int, weights: Floats, areas: Floats) -> dict[str, Any]:
    """Return the cards for the whole catalogue's density and the mask's plain and weighted areas, in square degrees."""
    square_degrees = areas * math.degrees(1.0) ** 2
    area = math.fsum(square_degrees[weights != 0.0])
    with np.errstate(over="ignore"):
        weighted_area = float(np.sum(square_degrees * weights))
    return {"DENSITY": count / area, "AREA": area} | ({"WAREA": weighted_area} if math.isfinite(weighted_area) else {})


def join_randoms(path: PathLike, parts: Sequence[PathLike]) -> None:
    """Join uncompressed files of consecutive ranges into the bytes that one `write_randoms` would give."""
    from manglecore.formats.io.fits_read import next_header

    headers, places = [], []
    for part in parts:
        with open(part, "rb") as stream:
            next_header(stream)
            headers.append(dict(next_header(stream)))
            places.append(stream.tell())
    cards, stop = headers[0], headers[0]["FIRST"]
    for part, own, place in zip(parts, headers, places, strict=True):
        if own != cards | {"FIRST": stop, "NAXIS2": own["NAXIS2"]}:
            raise MangleError(f"{part} does not continue the random points of seed {cards['SEED']} from number {stop}")
        if os.path.getsize(part) < place + own["NAXIS1"] * own["NAXIS2"]:
            raise MangleError(f"{part} is cut short; delete it and run again")
        stop += own["NAXIS2"]

    def blocks() -> Iterator[OutputBlock]:
        count = stop - cards["FIRST"]
        yield empty_primary() + header(cards | {"NAXIS2": count})
        for part, own, place in zip(parts, headers, places, strict=True):
            for cut in chunks(own["NAXIS1"] * own["NAXIS2"], _BYTES_AT_ONCE):
                yield np.fromfile(part, np.uint8, cut.stop - cut.start, offset=place + cut.start)
        yield padding(count * cards["NAXIS1"])

    write_blocks(path, blocks())
