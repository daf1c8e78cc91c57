"""`randoms.draw`: columns that each random point copies from a random row of a catalogue."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Ints
from manglecore.config.load import Config
from manglecore.errors import InputError
from manglecore.formats.tables.base import Catalogue
from manglecore.formats.tables.open import open_table
from manglecore.formulas.formula import bare_name
from manglecore.formulas.text_values import LARGEST_EXACT_FLOAT, TextCells
from manglecore.measure.randoms.mixing import keyed_uniforms


class DrawnColumns(NamedTuple):
    """The chosen columns of a catalogue, held whole."""

    values: dict[str, NDArray[Any]]
    units: dict[str, str]
    seed: int

    def at(self, numbers: Ints) -> dict[str, NDArray[Any]]:
        """Return the rows of some points. Which row depends only on the seed and the point's number."""
        count = len(next(iter(self.values.values())))
        rows = (keyed_uniforms(self.seed, numbers) * count).astype(np.int64)
        return {name: values[rows] for name, values in self.values.items()}


def open_drawn(config: Config) -> Catalogue:
    """Open the catalogue of `randoms.draw`. A column that it lacks is an error at its line of the config."""
    assert config.randoms and config.randoms.draw
    draw = config.randoms.draw
    catalogue = open_table(config.locate(draw.file), [[frozenset([bare_name(name)])] for name in draw.columns])
    for k in range(len(draw.columns)):
        try:
            catalogue.select(draw.columns[: k + 1])
        except InputError as error:
            raise config.error(("randoms", "draw", "columns", k), f"for {draw.file}, {error.cause}") from None
    return catalogue


def read_drawn(config: Config) -> DrawnColumns:
    assert config.randoms and config.randoms.draw
    catalogue, names = open_drawn(config), config.randoms.draw.columns
    parts: dict[str, list[Any]] = {name: [] for name in names}
    for name, cells in _cells(catalogue, names):
        parts[name].append(_as_numbers(cells) if isinstance(cells, TextCells) else cells)
    if not parts[names[0]]:
        raise config.error(("randoms", "draw", "file"), f"{config.randoms.draw.file} has no rows")
    texts: dict[str, list[Any]] = {name: [] for name in names if any(part is None for part in parts[name])}
    for name, cells in _cells(catalogue, list(texts)) if texts else ():
        texts[name].append(np.char.encode(cells.stripped, "ascii", "backslashreplace"))
    values = {name: np.concatenate(texts[name]) if name in texts else _joined(parts[name]) for name in names}
    return DrawnColumns(values, {name: catalogue.unit_of(name) for name in names}, config.randoms.seed)


def _cells(catalogue: Catalogue, names: list[str]) -> Iterator[tuple[str, Any]]:
    for rows in catalogue.batches():
        yield from ((name, catalogue.single_values(rows, name)) for name in names if len(rows.places))


def _as_numbers(cells: TextCells) -> NDArray[Any] | None:
    """Return a column of text as numbers, or None if it has words, or numbers that no 64 bits hold."""
    numbers, words = cells.numbers()
    return None if words or numbers.dtype == object else numbers


def _joined(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """Join batches as bool, int64, uint64 or float64. An empty cell is NaN, or -1 among numbers too large for that."""
    values = np.ma.concatenate(parts)
    if not np.ma.is_masked(values):
        keeps_type = values.dtype in (np.bool_, np.uint64)
        return values.data if keeps_type else values.data.astype(np.float64 if values.dtype.kind == "f" else np.int64)
    floats = values.astype(np.float64)
    is_exact = values.dtype.kind == "f" or not (np.abs(floats) >= LARGEST_EXACT_FLOAT).any()
    return floats.filled(np.nan) if is_exact else values.astype(np.int64).filled(-1)
