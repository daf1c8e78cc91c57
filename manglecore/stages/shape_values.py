"""The numbers that a layer's shapes carry through a build, in `Placed.values`, for the config's `maps` and `columns`.

Each formula of `maps` has one column there. Each term of `columns` then has two: its value as a float, and the bits of
its value as a whole number. Which of the two serves is known only once all of the layer has been read.
"""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Floats, Ints
from manglecore.config.columns import ShapeTerm
from manglecore.config.load import Config
from manglecore.config.yaml_reader import Place
from manglecore.formulas.text_values import value_of
from manglecore.measure.randoms.mixing import hashed
from manglecore.stages.counts import Counts


class TermValues(NamedTuple):
    """One term, for each of some polygons."""

    numbers: NDArray[Any]  # int64 if all the layer's values fit that, and else float64
    exact: NDArray[Any]  # the same, but that unsigned numbers from 2^63 on keep their bits as int64


class ShapeValues:
    """What the config asks of each shape of one layer."""

    def __init__(self, config: Config, layer: int) -> None:
        self._config, name = config, config.layers[layer].name
        values = config.maps.values if config.maps and config.maps.layer == name else {}
        self._for_maps: dict[str, Place] = {
            text: ("maps", "values", title, key)
            for title, value in values.items()
            for key, text in value.shape_formulas.items()
        }
        self._terms = config.column_terms(name)

    @property
    def formulas(self) -> dict[str, Place]:
        """The formulas to evaluate, each with a place in the config that has it."""
        return self._for_maps | {term.text: place for term, place in self._terms.items()}

    @property
    def may_use_weights(self) -> bool:
        """Whether the pixels of a map must keep their values, even if the rule has no use for them."""
        return bool(self._for_maps) or any("weight" in term.text.lower() for term in self._terms)

    def checked(self, columns: Mapping[str, NDArray[Any]], file: str) -> dict[str, NDArray[Any]]:
        """Return the values of `formulas`, from among a batch's columns."""
        numeric = self._for_maps | {term.text: place for term, place in self._terms.items() if not term.is_hashed}
        for text, place in numeric.items():
            if columns[text].dtype.kind not in "biuf":
                user = "a map" if place[0] == "maps" else f"`{place[-1]}`"
                raise self._config.error(place, f"for {file}, `{text}` gives text, and {user} needs numbers")
        return {text: columns[text] for text in self.formulas}

    def packed(self, columns: Mapping[str, NDArray[Any]]) -> tuple[Floats | None, Counts]:
        """Return a batch's `Placed.values`, and the counts from which `unpacked` tells the types."""
        packed, counts = [columns[text].astype(np.float64) for text in self._for_maps], Counts()
        for k, term in enumerate(self._terms):
            values = value_hashes(columns[term.text]) if term.is_hashed else columns[term.text]
            if values.dtype.kind == "f":
                counts[f"term {k}: fractions"] = 1
            elif values.dtype.kind == "u" and values.max(initial=0) >= 2**63:
                counts[f"term {k}: unsigned"] = 1
            whole = np.zeros(len(values), np.int64) if values.dtype.kind == "f" else values.astype(np.int64)
            packed += [values.astype(np.float64), whole.view(np.float64)]
        return np.column_stack(packed) if packed else None, counts

    def unpacked(self, values: Floats, counts: Counts) -> dict[ShapeTerm, TermValues]:
        """Undo `packed` for the terms of `columns`. The counts are summed over all the layer's sources."""
        found = {}
        for k, term in enumerate(self._terms):
            start = len(self._for_maps) + 2 * k
            floats, bits = values[:, start : start + 2].T.copy() if len(values) else np.empty((2, 0))
            exact = floats if counts.get(f"term {k}: fractions") else bits.view(np.int64)
            found[term] = TermValues(floats if counts.get(f"term {k}: unsigned") else exact, exact)
        return found


def value_hashes(values: NDArray[Any]) -> Ints:
    """Hash numbers or text. A set's number is the sum of its values' hashes, and stored ones must stay right.

    >>> len({value_hashes(np.array([seven]))[0] for seven in (7, 7.0, "007")})
    1
    """
    if values.dtype.kind in "biu":
        return hashed(values).view(np.int64)
    if values.dtype.kind == "f":
        is_whole = (values % 1 == 0) & (np.abs(values) < 2.0**63)
        as_whole, as_fraction = np.where(is_whole, values, 0).astype(np.int64), hashed(values.view(np.uint64))
        return np.where(is_whole, hashed(as_whole), hashed(as_fraction)).view(np.int64)
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([_text_hash(cell) for cell in distinct.tolist()], np.int64)[places]


def _text_hash(cell: str) -> int:
    number = value_of(cell)
    if type(number) is int and -(2**63) <= number < 2**64:
        return int(value_hashes(np.array([number]))[0])
    if type(number) is float and np.isfinite(number):
        return int(value_hashes(np.array([number]))[0])
    digest = hashlib.blake2b(cell.encode(errors="surrogateescape"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)
