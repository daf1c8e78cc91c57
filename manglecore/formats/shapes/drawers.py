"""What turns a table's rows into polygons, and the shapes that take a few numbers or one string from each row."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore.errors import InputError
from manglecore.formats import checked_shapes
from manglecore.formats.batch import Batch
from manglecore.formats.header import Header
from manglecore.formats.options import ReadOptions
from manglecore.formats.shapes.keys import SIZE_KEYS, formula_keys
from manglecore.formats.shapes.values import RowValues
from manglecore.formats.tables.base import BATCH_ROWS, ArrayCells, Rows
from manglecore.formulas.text_values import TextCells
from manglecore.geometry import shapes
from manglecore.geometry.polygons import Polygons


class Chosen(NamedTuple):
    """The rows of one batch that pass `where`."""

    rows: Rows
    numbers: Ints  # their places among all the table's rows, from 0
    batch: Rows  # all of that batch
    passes: Bools


class Labels(NamedTuple):
    """What a shape takes from its row, apart from its place and size."""

    lines: Ints
    weights: Floats
    ids: Ints
    columns: dict[str, NDArray[Any]]


class Drawer(ABC):
    """Makes the shapes of one `table`. Its formulas are bound when it is made, before any row is read."""

    has_outlines = False  # whether `edges` applies

    def __init__(self, options: ReadOptions, values: RowValues) -> None:
        assert options.table is not None
        table, columns = options.table, options.columns
        self.options, self.table, self.inside = options, table, options.inside
        self.values, self.file_warnings = values, values.file_warnings
        self.header = Header()
        if options.edges and not self.has_outlines:
            self.file_warnings.add(0, f"`edges` was ignored: it is for outlines, and not for shape `{table['shape']}`")
        self.ra, self.dec = (
            [values.bind(text, ("table", key, *[k] * (len(texts) > 1))) for k, text in enumerate(texts)]
            for key, texts in (("ra", table.get("ra", [])), ("dec", table.get("dec", [])))
        )
        if self.ra and self.ra[0].lone_column and self.ra[0].lone_column == self.dec[0].lone_column:
            raise InputError(
                self.file_warnings.name, None, f"column {self.ra[0].lone_column} cannot be both coordinates"
            )
        self.formulas = {key: values.bind(table[key], ("table", key)) for key in formula_keys(table)}
        for key in sorted(set(self.formulas) - {*SIZE_KEYS, "pa"}):
            self.formulas[key].without_unit()
        self.columns = {text: values.bind(text, ("columns", k)).without_unit() for k, text in enumerate(columns)}

    @abstractmethod
    def batches(self, chosen: Iterator[Chosen]) -> Iterator[Batch]: ...

    def refuse(self, places: Ints, is_bad: Bools, cause: str) -> None:
        if is_bad.any():
            raise self.values.catalogue.error(int(places[is_bad.argmax()]), cause)

    def labels(self, rows: Rows, default_ids: Ints, *, reads_id: bool = True) -> Labels:
        values, formulas = self.values, self.formulas
        return Labels(
            rows.places,
            values.numbers(formulas["weight"], rows) if "weight" in formulas else np.ones(len(rows.places)),
            values.integers(formulas["id"], rows) if "id" in formulas and reads_id else default_ids,
            {text: values.evaluate(formula, rows, may_be_text=True) for text, formula in self.columns.items()},
        )

    def labelled(self, polygons: Polygons, labels: Labels) -> Batch:
        """Give polygons the labels of their rows, which their ids number."""
        rows = polygons.ids
        polygons = polygons.replace(weights=labels.weights[rows], ids=labels.ids[rows], lines=labels.lines[rows])
        return Batch(polygons, self.header, {text: column[rows] for text, column in labels.columns.items()})

    def positions(self, rows: Rows, *, allow_missing: bool = False) -> tuple[Floats, Floats]:
        """Return ra and dec in degrees, with a column for each formula."""
        ra, dec = (
            np.column_stack(
                [self.values.positions(f, rows, latitude=is_dec, allow_missing=allow_missing) for f in formulas]
            )
            for is_dec, formulas in ((False, self.ra), (True, self.dec))
        )
        return ra, dec


class RowDrawer(Drawer):
    """Makes a shape of each row."""

    most_rows = BATCH_ROWS  # at a time, so that a batch has at most some 200,000 polygons

    @abstractmethod
    def polygons(self, rows: Rows) -> Polygons:
        """Return the rows' shapes, each with its place among these rows as its id."""

    def batches(self, chosen: Iterator[Chosen]) -> Iterator[Batch]:
        for part in chosen:
            yield from self.batches_of(part)

    def batches_of(self, part: Chosen) -> Iterator[Batch]:
        count = len(part.numbers)
        for start in range(0, count, self.most_rows):
            places = np.arange(start, min(start + self.most_rows, count))
            rows = part.rows if count <= self.most_rows else part.rows.take(places)
            yield self.labelled(self.polygons(rows), self.labels(rows, part.numbers[places]))


class Circles(RowDrawer):
    def polygons(self, rows: Rows) -> Polygons:
        ra, dec = self.positions(rows)
        radius = self.values.sizes(self.formulas["radius"], rows)
        cause = "a negative radius means all the sky outside the circle; if it marks a gap, use `where`"
        self.file_warnings.add_all(rows.places[radius < 0.0], cause)
        if self.formulas["radius"].columns and self.inside is None:
            self.file_warnings.add_all(rows.places[radius > 90.0], checked_shapes.OVER_HALF_THE_SKY)
        return checked_shapes.circles(ra[:, 0], dec[:, 0], radius, 360.0, rows.places, self.file_warnings)


class Rectangles(RowDrawer):
    def polygons(self, rows: Rows) -> Polygons:
        return checked_shapes.rectangles(np.hstack(self.positions(rows)), 360.0, rows.places, self.file_warnings)


class _InTangentPlane(RowDrawer):
    def measures(self, rows: Rows, keys: tuple[str, str], limit: float) -> tuple[Floats, ...]:
        """Return ra, dec, the two sizes and the position angle, in degrees."""
        ra, dec = self.positions(rows)
        sizes = [self.values.sizes(self.formulas[key], rows) for key in keys]
        for key, size in zip(keys, sizes, strict=True):
            what = f"an angle from 0 to less than {limit:g} degrees"
            self.values.require(self.formulas[key], rows, size, (size >= 0.0) & (size < limit), what)
        self.file_warnings.add_all(
            rows.places[np.minimum(*sizes) == 0.0], f"{keys[0]} or {keys[1]} is 0, so this shape is empty"
        )
        pa = self.values.position_angles(self.formulas["pa"], rows) if "pa" in self.formulas else np.zeros(len(ra))
        return ra[:, 0], dec[:, 0], *sizes, pa


class Ellipses(_InTangentPlane):
    most_rows = 1 << 14

    def polygons(self, rows: Rows) -> Polygons:
        ra, dec, a, b, pa = self.measures(rows, ("a", "b"), 90.0)
        return shapes.ellipses(ra, dec, a, b, pa, turn=360.0)


class Boxes(_InTangentPlane):
    def polygons(self, rows: Rows) -> Polygons:
        ra, dec, width, height, pa = self.measures(rows, ("width", "height"), 180.0)
        return shapes.boxes(ra, dec, width, height, pa, turn=360.0)


class StcsRegions(RowDrawer):
    has_outlines = True
    most_rows = 1 << 14

    def polygons(self, rows: Rows) -> Polygons:
        from manglecore.formats.regions.stcs import stcs_shapes

        polygons, frame = stcs_shapes(
            self._texts(rows), rows.places, self.file_warnings, self.header.frame, self.options
        )
        self.header = Header(frame=frame)
        return polygons

    def _texts(self, rows: Rows) -> Sequence[str]:
        formula = self.formulas["column"]
        cells = rows.cells[formula.lone_column] if formula.lone_column else None
        if isinstance(cells, TextCells):
            return cells.strings()
        if isinstance(cells, ArrayCells):  # the IVOA's DALI gives a circle or a polygon as bare numbers
            words = [str(cells.values[k]) for k in range(len(cells.values))]
            return [" ".join(words[start:stop]) for start, stop in zip(cells.offsets, cells.offsets[1:], strict=False)]
        return self.values.evaluate(formula, rows, may_be_text=True).astype(np.str_).tolist()
