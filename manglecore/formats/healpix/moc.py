"""Multi-order coverage maps (the IVOA's MOC 1.1 and 2.0) in FITS, text and JSON, and multi-order maps of values."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from manglecore._runtime.arrays import Ints
from manglecore.errors import InputError, MangleError
from manglecore.formats import limits
from manglecore.formats.healpix.fits_map import cells_at, first_of_values
from manglecore.formats.healpix.pixels import MAX_ORDER, PixelTable, Runs, unused_orders
from manglecore.formats.healpix.ranges import Ranges
from manglecore.formats.io.fits_read import card, frame_of
from manglecore.formats.io.sources import OpenFile, plain_lines, whole
from manglecore.formats.text.lines import shown

# Ranges count in the finest pixels that their integers can hold, by the bytes of those.
_RANGE_ORDERS = {2: 5, 4: 13, 8: MAX_ORDER}
_OTHER_DIMENSIONS = {"t": "time", "f": "frequency"}
_WORD = re.compile(r"s|(?:s?([0-9]{1,2})/)?(?:([0-9]{1,19})(?:-([0-9]{1,19}))?)?")


def is_moc(table: Any) -> bool:
    ordering = card(table, "ORDERING")
    has_cards = any(key in table.header for key in ("MOCORDER", "MOCVERS", "MOCDIM", "MOCORD_S", "HPXMOC"))
    is_marked = has_cards or table.columns.names[0].upper() in ("UNIQ", "NUNIQ")
    return ordering in ("NUNIQ", "RANGE", "RANGE29") or (is_marked and ordering not in ("RING", "NESTED", "NEST"))


def moc_table(table: Any) -> PixelTable:
    _check_dimensions(table)
    ordering, names = card(table, "ORDERING"), list(table.columns.names)
    index = next((name for name in names if name.upper() in ("UNIQ", "NUNIQ")), names[0])
    names.remove(index)
    cells = np.asarray(table.data.field(index))
    if cells.dtype.kind not in "iu" or cells.itemsize not in _RANGE_ORDERS:
        raise MangleError("the cells of a MOC must be integers of 16, 32 or 64 bits")
    if ordering not in ("", "NUNIQ", "RANGE", "RANGE29"):
        raise MangleError(f"is a MOC whose ORDERING is {ordering}; only NUNIQ and RANGE can be read")
    numbers = cells.astype(np.int64).ravel()
    frame = frame_of(table) or "icrs"
    if (ordering or index.upper()).startswith("RANGE"):
        order = MAX_ORDER if ordering == "RANGE29" else _RANGE_ORDERS[cells.itemsize]
        if len(numbers) % 2 or names:
            raise MangleError("the ranges of a MOC must be pairs of numbers in a single column")
        if card(table, "MOCORD_S").isdecimal() and int(card(table, "MOCORD_S")) > order:
            raise MangleError(
                f"MOCORD_S is above {order}, the finest order that ranges of {8 * cells.itemsize} bits hold"
            )
        ranges = numbers.reshape(-1, 2)[numbers[::2] != numbers[1::2]]
        return _coverage(np.full(len(ranges), order), ranges[:, 0], ranges[:, 1], frame)
    rows = np.flatnonzero(numbers)  # some programs pad the table with zeros
    firsts = 4 << 2 * np.arange(MAX_ORDER + 1)  # the number of each order's first cell
    orders = np.searchsorted(firsts, numbers[rows], "right") - 1
    starts = numbers[rows] - firsts[orders]
    if not names:
        return _coverage(orders, starts, starts + 1, frame)
    nside, starts, stops = _at_finest_order(orders, starts, starts + 1)

    def runs(wanted: Sequence[str], within: Ranges | None) -> Iterator[Runs]:
        yield Runs(starts, stops, {name: cells_at(table, name, rows, len(numbers)) for name in wanted})

    is_multi_order = len(np.unique(orders)) > 1
    return PixelTable(nside, frame, names, first_of_values(table, names), runs, len(rows), is_multi_order)


def _check_dimensions(table: Any) -> None:
    stated = card(table, "MOCDIM") or card(table, "MOC")
    if not stated and any(key in table.header for key in ("MOCORD_T", "MOCORD_1", "TORDER")):
        stated = "TIME.SPACE" if "COORDSYS" in table.header else "TIME"
    elif not stated and "TIMESYS" in table.header and "COORDSYS" not in table.header:
        stated = "TIME"
    if stated not in ("", "SPACE"):
        raise MangleError(_not_of_space(stated.lower().replace("times", "time.s").split(".")))


def _not_of_space(dimensions: Sequence[str]) -> str:
    advice = "take its part in space first, as mocpy can" if "space" in dimensions else "it says nothing of the sky"
    return f"is a MOC of {' and '.join(dimensions)}, which cannot be a mask; {advice}"


def text_moc_table(source: OpenFile) -> PixelTable:
    """Read a MOC written as `3/1-5 9 4/20`, or in JSON as {"3": [1, 2], "4": [20]}."""
    text = whole(source.name, plain_lines(source), limits.MAX_TEXT_MOC_SIZE).decode("latin-1").lower()
    text = re.sub(r'"([stf])"\s*:', r" \1 ", re.sub(r'"([0-9]+)"[ \t]*:', r" \1/", re.sub("#.*", "", text)))
    if other := re.search(r"\b([tf])(?:\b|\d)", text):
        has_space = re.search(r"\bs(?:\b|\d)", text)
        raise InputError(source.name, None, _not_of_space([_OTHER_DIMENSIONS[other[1]], *["space"] * bool(has_space)]))
    rows, order = [], -1
    for number, line in enumerate(text.split("\n"), 1):
        for word in re.split(r'[\s,;"{}\[\]]+', line):
            match = _WORD.fullmatch(word)
            if not match or ((order := int(match[1] or order)) < 0 and match[2]):
                raise InputError(source.name, number, f"{shown(word)} is not part of a MOC, such as 3/1-5 9 4/20")
            if order > MAX_ORDER:
                cause = f"order {order} is beyond the sky's {MAX_ORDER}; a MOC of time or frequency cannot be a mask"
                raise InputError(source.name, number, cause)
            if match[2]:
                first, last = int(match[2]), int(match[3] or match[2])
                if not first <= last < 12 * 4**order:
                    cause = f"{shown(word)} is not a cell, or a range of cells, of order {order} on the sky"
                    raise InputError(source.name, number, f"{cause}; is this a MOC of time or frequency?")
                rows.append((order, first, last + 1))
    if order < 0:
        raise InputError(source.name, None, "holds no MOC")
    orders, starts, stops = np.array(rows, np.int64).reshape(-1, 3).T
    return _coverage(orders, starts, stops, "icrs")


def _coverage(orders: Ints, starts: Ints, stops: Ints, frame: str) -> PixelTable:
    """Return the union of ranges of cells, which may overlap."""
    nside, starts, stops = _at_finest_order(orders, starts, stops)
    starts, stops = Ranges.union([(starts, stops)])
    return PixelTable(nside, frame, [], None, lambda wanted, within: iter([Runs(starts, stops, {})]), len(starts))


def _at_finest_order(orders: Ints, starts: Ints, stops: Ints) -> tuple[int, Ints, Ints]:
    """Count ranges in the largest pixels that serve them all. Return that nside, and the ranges."""
    if ((orders < 0) | (starts < 0) | (stops <= starts) | (stops > 12 << 2 * np.maximum(orders, 0))).any():
        raise MangleError("the MOC has a cell that is not on the sky")
    starts, stops = starts << 2 * (MAX_ORDER - orders), stops << 2 * (MAX_ORDER - orders)
    unused = unused_orders(starts, stops, MAX_ORDER)
    return 2 ** (MAX_ORDER - unused), starts >> 2 * unused, stops >> 2 * unused
