"""Read SDSS polygon tables: one table with padded rows of caps, or a list of polygons beside a file of caps."""

from pathlib import Path
from typing import Any

import numpy as np

from manglecore._runtime.arrays import Floats, Ints, offsets_from_counts
from manglecore.errors import MangleError
from manglecore.formats import checked_shapes, limits
from manglecore.formats.header import Header
from manglecore.formats.io.fits_read import card, column, column_names, fits_tables, frame_of
from manglecore.formats.io.sources import opened
from manglecore.formats.options import companions
from manglecore.formats.sdss.write import LAYOUT_VERSION
from manglecore.formats.text.lines import FileWarnings
from manglecore.geometry.polygons import Polygons

_USE_CAPS_BITS = 32


def is_polygon_table(table: Any) -> bool:
    return bool({"XCAPS", "ICAP"} & set(column_names(table)))


def read_polygon_table(name: str, tables: list[Any]) -> tuple[Polygons, Header]:
    table, file_warnings = tables[0], FileWarnings(name)
    names, rows = column_names(table), np.arange(1, len(table.data) + 1)
    if int(table.header.get("MCFORMAT", 0)) > LAYOUT_VERSION:
        raise MangleError(f"has format version {table.header['MCFORMAT']}, which needs a newer manglecore")
    counts = column(table, "NCAPS", np.int64).reshape(len(rows))
    checked_shapes.refuse(
        name, rows, (counts < 0) | (counts > limits.MAX_CAPS), f"NCAPS must be from 0 to {limits.MAX_CAPS:,}"
    )
    caps, counts = _listed_caps(name, table, counts) if "ICAP" in names else _padded_caps(tables, counts, file_warnings)
    polygons = checked_shapes.caps(caps, offsets_from_counts(counts), rows, file_warnings)
    weights = column(table, "WEIGHT", np.float64).reshape(len(rows)) if "WEIGHT" in names else np.ones(len(rows))
    checked_shapes.refuse(name, rows, ~np.isfinite(weights), "the weight is not a finite number")
    id_name = next((key for key in ("IFIELD", "IPRIMARY", "ID") if key in names), None)
    ids = column(table, id_name, np.int64).reshape(len(rows)) if id_name else rows - 1
    if "MCFORMAT" not in table.header and (ids == -1).all():  # the tables' way to give none
        ids = rows - 1
    pixels = np.maximum(column(table, "PIXEL", np.int32).reshape(len(rows)), 0) if "PIXEL" in names else 0
    scheme = card(table, "PIXTYPE").lower()
    pixelization = (int(table.header["PIXRES"]), scheme) if scheme in ("s", "d") else None
    header = Header(pixelization, card(table, "SNAPPED") == "TRUE", card(table, "BALKANIZ") == "TRUE", frame_of(table))
    file_warnings.warn()
    return polygons.replace(weights=weights, ids=ids, pixels=pixels, lines=rows), header


def _padded_caps(tables: list[Any], counts: Ints, file_warnings: FileWarnings) -> tuple[Floats, Ints]:
    table, rows = tables[0], np.arange(1, len(counts) + 1)
    if not len(counts):
        return np.empty((0, 4)), counts
    cm = column(table, "CMCAPS", np.float64).reshape(len(counts), -1)
    width = cm.shape[1]
    is_used = np.arange(width) < counts[:, None]
    if "USE_CAPS" in column_names(table) and "MCFORMAT" not in table.header:
        flags = column(table, "USE_CAPS", np.int64).reshape(-1, 1)
        bits = min(width, 63 if table.columns["USE_CAPS"].format.endswith("K") else _USE_CAPS_BITS)
        is_used[:, :bits] &= flags >> np.arange(bits) & 1 == 1
        file_warnings.add_all(
            rows[(counts > 0) & ~is_used.any(axis=1)], "USE_CAPS is 0, which makes this row the whole sky"
        )
    caps = np.column_stack([column(table, "XCAPS", np.float64).reshape(-1, width, 3)[is_used], cm[is_used]])
    stored, surplus = is_used.sum(axis=1), np.maximum(counts - width, 0)
    if surplus.any():
        more = [_cap_rows(other) for other in tables[1:] if other.name == "MORE_CAPS"]
        if not more or len(more[0]) != surplus.sum():
            checked_shapes.refuse(
                file_warnings.name, rows, surplus > 0, f"NCAPS is more than the {width} caps that a row holds"
            )
        caps = np.insert(caps, np.repeat(np.cumsum(stored), surplus), more[0], axis=0)
    return caps, stored + surplus


def _listed_caps(name: str, table: Any, counts: Ints) -> tuple[Floats, Ints]:
    others = companions(name)
    if not others:
        raise MangleError("lists polygons whose caps should be in a file beside it, named with 'bcaps' for 'blist'")
    with opened(others[0]) as source, fits_tables(source) as tables:
        caps = _cap_rows(tables[0])
    starts, offsets = column(table, "ICAP", np.int64).reshape(len(counts)), offsets_from_counts(counts)
    is_outside = (counts > 0) & ((starts < 0) | (starts > len(caps) - counts))
    cause = f"ICAP and NCAPS point beyond the {len(caps)} caps of {Path(others[0]).name}"
    checked_shapes.refuse(name, np.arange(1, len(counts) + 1), is_outside, cause)
    if offsets[-1] * caps.itemsize * 4 > limits.MAX_LOADED_SIZE:
        raise MangleError(f"its polygons have more than {limits.MAX_LOADED_SIZE >> 30} GiB of caps, the limit")
    return caps[np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])], counts


def _cap_rows(table: Any) -> Floats:
    return np.column_stack([column(table, "X", np.float64).reshape(-1, 3), column(table, "CM", np.float64).ravel()])
