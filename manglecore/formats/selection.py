"""`where` and `columns` on a file of polygons, whose only columns are `weight` and `id`."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from manglecore.errors import InputError, MangleWarning
from manglecore.formats.batch import Batch
from manglecore.formats.options import ReadOptions
from manglecore.formats.recognise import TABLE_ADVICE
from manglecore.formulas.formula import Formula, FormulaError
from manglecore.formulas.where import RowFilter, passing

_NAMES = ("weight", "id")


def selected(batches: Iterable[Batch], name: str, options: ReadOptions) -> Iterator[Batch]:
    """Keep the polygons that pass `where`, and evaluate `columns`. A map has chosen its pixels already."""
    seen = kept = 0
    for batch in batches:
        polygons = batch.polygons
        if batch.pixel_counts is None and options.column:
            raise InputError(name, None, "is not a HEALPix map or an image, so `column` cannot name its weights")
        if batch.pixel_counts is None and options.where:
            try:
                RowFilter(options.where, _NAMES, name)
            except FormulaError as error:
                advice = f"In a file of polygons, `where` goes by weight and id. If it is a table, {TABLE_ADVICE}"
                raise FormulaError(name, error.key, f"{error.cause}\n{advice}", error.formula) from None
            seen += len(polygons)
            polygons = polygons.take(passing(options.where, {"weight": polygons.weights, "id": polygons.ids}, name))
            kept += len(polygons)

        def make_error(row: int, cause: str, lines: Any = polygons.lines) -> InputError:
            return InputError(name, int(lines[row]), cause)

        cells = {"weight": polygons.weights, "id": polygons.ids, **batch.columns}  # an image brings its `value`
        columns = {
            text: Formula(text, ("columns", k))
            .bind(list(cells), name)
            .without_unit()
            .evaluate(cells, len(polygons), make_error)
            for k, text in enumerate(options.columns)
        }
        yield batch._replace(polygons=polygons, columns=columns)
    if seen and not kept:
        warnings.warn(f"{name}: none of its {seen} polygons passes where: {options.where}", MangleWarning, stacklevel=2)
