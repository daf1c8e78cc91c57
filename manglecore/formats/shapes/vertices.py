"""Outlines from a table: a column for each vertex, an array in each row, or a vertex in each row."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore.formats import checked_shapes, limits
from manglecore.formats.batch import Batch
from manglecore.formats.outline_edges import Vertices, corners_of
from manglecore.formats.shapes.drawers import Chosen, Labels, RowDrawer
from manglecore.formats.tables.base import ArrayCells, Cells, Rows, is_numeric
from manglecore.formulas.text_values import TextCells, matching_keys
from manglecore.geometry.polygons import Polygons

_ITEM = re.compile(r"""[^\s,;()\[\]{}"']+""")
_WHOLE = re.compile(r"-?\d{1,19}")


class _VertexRows(NamedTuple):
    """A vertex in each row, with what its row says of its outline."""

    positions: Floats  # rows of RA and Dec
    outlines: Ints  # the number of its outline, counted among all the table's rows
    keys: NDArray[np.str_]  # its id, as text
    labels: Labels

    def take(self, rows: slice | Ints) -> "_VertexRows":
        lines, weights, ids, columns = self.labels
        labels = Labels(lines[rows], weights[rows], ids[rows], {text: values[rows] for text, values in columns.items()})
        return _VertexRows(self.positions[rows], self.outlines[rows], self.keys[rows], labels)

    def followed_by(self, other: "_VertexRows") -> "_VertexRows":
        first, second = ([*part[:3], *part.labels[:3], *part.labels.columns.values()] for part in (self, other))
        positions, outlines, keys, lines, weights, ids, *columns = map(np.concatenate, zip(first, second, strict=True))
        return _VertexRows(
            positions, outlines, keys, Labels(lines, weights, ids, dict(zip(self.labels.columns, columns, strict=True)))
        )


class VertexLists(RowDrawer):
    has_outlines = True
    most_rows = 1 << 15

    def batches(self, chosen: Iterator[Chosen]) -> Iterator[Batch]:
        # The last outline so far may go on in the next batch, so it waits.
        waiting: _VertexRows | None = None
        last_key, last_run, has_vertex_rows = None, -1, None
        for part in chosen:
            if has_vertex_rows is None and len(part.numbers):
                has_vertex_rows = len(self.ra) == 1 and not self._arrays(part.rows)
            if not has_vertex_rows:
                yield from self.batches_of(part)
                continue
            if not len(part.passes):
                continue
            # Outlines are counted among all the rows, so that two stay apart if `where` drops a third between.
            keys = self._ids_as_text(part.batch)
            runs = last_run + np.cumsum(np.append(keys[0] != last_key, keys[1:] != keys[:-1]))
            last_key, last_run = keys[-1], runs[-1]
            if not len(part.numbers):
                continue
            vertices = self._vertices(part.rows, runs[part.passes], keys[part.passes])
            vertices = waiting.followed_by(vertices) if waiting else vertices
            complete = int(np.searchsorted(vertices.outlines, vertices.outlines[-1]))
            if complete:
                yield self._outlines_of_vertex_rows(vertices.take(slice(complete)))
            waiting = vertices.take(slice(complete, None))
            self._check_counts(np.array([max(len(waiting.outlines), 3)]), waiting.labels.lines)
        if waiting:
            yield self._outlines_of_vertex_rows(waiting)

    def polygons(self, rows: Rows) -> Polygons:
        if len(self.ra) > 1:
            counts = np.full(len(rows.places), len(self.ra))
            ra, dec = self.positions(rows, allow_missing=True)
        else:
            counts, vertex_rows = self._unpacked(rows)
            ra, dec = self.positions(vertex_rows, allow_missing=True)
        ra, dec, owners = ra.ravel(), dec.ravel(), np.repeat(np.arange(len(counts)), counts)
        is_given = ~np.isnan(ra)
        given = np.bincount(owners[is_given], minlength=len(counts))
        should_be_given = np.arange(len(ra)) - offsets_from_counts(counts)[owners] < given[owners]
        has_gap = np.bincount(owners, (is_given != should_be_given) | (is_given == np.isnan(dec)), len(counts)) > 0
        cause = "a vertex is empty or NaN; only whole vertices after the third, at the end of a row, may be"
        self.refuse(rows.places, has_gap | ((given < 3) & (counts > given)), cause)
        # If most rows cross themselves, it is the columns that are out of order.
        most_crossed = len(counts) / 2 if len(self.ra) > 1 else math.inf
        return self._outlines(ra[is_given], dec[is_given], given, rows.places, most_crossed)

    def _outlines(self, ra: Floats, dec: Floats, counts: Ints, lines: Ints, most_crossed: float) -> Polygons:
        self._check_counts(counts, lines)
        vertices = Vertices(ra, dec, offsets_from_counts(counts), lines)
        points, offsets = corners_of(vertices, self.options.edges, self.file_warnings)
        return checked_shapes.outlines(
            points, offsets, lines, self.file_warnings, inside=self.inside, most_crossed=most_crossed
        )

    def _check_counts(self, counts: Ints, lines: Ints) -> None:
        cause = "this outline has fewer than three vertices; if each row is a vertex, those of one id must be together"
        self.refuse(lines, counts < 3, cause)
        cause = f"this outline has more than {limits.MAX_VERTICES:,} vertices, the limit"
        self.refuse(lines, counts > limits.MAX_VERTICES, cause)

    def _position_columns(self) -> list[str]:
        return list(dict.fromkeys(self.ra[0].columns + self.dec[0].columns))

    def _arrays(self, rows: Rows) -> list[str]:
        return [name for name in self._position_columns() if _holds_arrays(rows.cells[name])]

    def _unpacked(self, rows: Rows) -> tuple[Ints, Rows]:
        """Return the length of each row's arrays, and a row for each of their items."""
        names = self._arrays(rows) or self._position_columns()
        arrays = {name: _as_arrays(rows.cells[name]) for name in names}
        counts = np.diff(arrays[names[0]].offsets)
        for name in names[1:]:
            cause = f"the arrays in {names[0]} and {name} differ in length"
            self.refuse(rows.places, np.diff(arrays[name].offsets) != counts, cause)
        others = Rows({name: rows.cells[name] for name in self._position_columns() if name not in arrays}, rows.places)
        repeated = others.take(np.repeat(np.arange(len(counts)), counts))
        return counts, Rows(repeated.cells | {name: cells.values for name, cells in arrays.items()}, repeated.places)

    def _ids_as_text(self, rows: Rows) -> NDArray[np.str_]:
        """Return each row's id as text, to see where it changes. A bad id is an error only if `where` keeps its row."""
        if "id" not in self.formulas:
            cause = "with a vertex in each row, `id` must name the column that tells the outlines apart"
            raise self.ra[0].error(f"{cause}; `id: 0` makes one outline of them all")
        formula = self.formulas["id"]
        cells = self.values.cells(formula.columns, rows)
        if formula.lone_column:
            column = cells[formula.lone_column]
            return matching_keys(column.stripped if isinstance(column, TextCells) else np.ma.getdata(column))
        try:
            return matching_keys(self.values.evaluate(formula, rows, may_be_text=True))
        except ValueError:  # the formula gives NaN in some row
            return matching_keys(formula.floats(cells, len(rows.places), self.values.error(rows)))

    def _vertices(self, rows: Rows, runs: Ints, keys: NDArray[np.str_]) -> _VertexRows:
        formula = self.formulas["id"]
        self.values.evaluate(formula, rows, may_be_text=True)  # refuses NaN
        self.values.require(formula, rows, runs, keys != "", "the id of an outline")
        return _VertexRows(np.hstack(self.positions(rows)), runs, keys, self.labels(rows, runs, reads_id=False))

    def _outlines_of_vertex_rows(self, vertices: _VertexRows) -> Batch:
        is_first = np.append(True, np.diff(vertices.outlines) != 0)
        starts = np.flatnonzero(is_first)
        for name, values in {"the weight": vertices.labels.weights, **vertices.labels.columns}.items():
            cause = f"{name} changes within an outline; it must be the same at each vertex"
            self.refuse(vertices.labels.lines, _changes(values) & ~is_first, cause)
        firsts = vertices.take(starts)
        (ra, dec), counts = vertices.positions.T, np.diff(starts, append=len(is_first))
        polygons = self._outlines(ra, dec, counts, firsts.labels.lines, math.inf)
        ids = [_id(key, run) for key, run in zip(firsts.keys.tolist(), firsts.outlines.tolist(), strict=True)]
        return self.labelled(polygons, firsts.labels._replace(ids=np.array(ids, np.int64)))


def _id(key: str, run: int) -> int:
    """An outline whose id is a name is numbered by its place in the table."""
    return int(key) if _WHOLE.fullmatch(key) and abs(int(key)) < 2**63 else run


def _changes(values: NDArray[Any]) -> Bools:
    values = matching_keys(values) if values.dtype.kind == "U" else values
    return np.append(False, values[1:] != values[:-1])


def _holds_arrays(cells: Cells) -> bool:
    """Say whether a column has arrays, which text spells as "[1, 2, 3]" or "1.5 2.5 3.5"."""
    if isinstance(cells, TextCells):
        first = cells[0].strip()
        return first.startswith(("[", "(", "{")) or (len(_ITEM.findall(first)) > 2 and not is_numeric(first))
    return isinstance(cells, ArrayCells)


def _as_arrays(cells: Cells) -> ArrayCells:
    if isinstance(cells, ArrayCells):
        return cells
    texts: Sequence[str] = cells.strings() if isinstance(cells, TextCells) else list(map(str, cells))
    items = [_ITEM.findall(text) for text in texts]
    return ArrayCells(
        TextCells([item for row in items for item in row]), offsets_from_counts(np.array(list(map(len, items))))
    )
