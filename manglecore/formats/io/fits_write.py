"""Stream binary FITS tables. astropy needs a whole table in memory, and takes longer to import than this to run."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from manglecore._runtime.arrays import Records
from manglecore.formats.io.output import OutputBlock

Cards = Mapping[str, str | float | bool]

_BLOCK_SIZE = 2880
_CARD_SIZE = 80
_TYPE_LETTERS = {">i4": "J", ">i8": "K", ">f8": "D", "|i1": "L"}  # a logical is the byte T or F


def empty_primary() -> str:
    """Return the header that every FITS file starts with."""
    return header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True})


def binary_table(dtype: np.dtype, count: int, chunks: Iterable[Records], cards: Cards) -> Iterator[OutputBlock]:
    """Yield an extension of `count` rows, which arrive in chunks of the big-endian `dtype`."""
    names = dtype.names or ()
    layout: dict[str, str | int | bool] = {
        "XTENSION": "BINTABLE",
        "BITPIX": 8,
        "NAXIS": 2,
        "NAXIS1": dtype.itemsize,
        "NAXIS2": count,
        "PCOUNT": 0,
        "GCOUNT": 1,
        "TFIELDS": len(names),
    }
    for number, name in enumerate(names, 1):
        base, shape = dtype[name].base, dtype[name].shape
        layout[f"TTYPE{number}"] = name
        letter = f"{base.itemsize}A" if base.kind == "S" else _TYPE_LETTERS[base.str]
        layout[f"TFORM{number}"] = f"{dtype[name].itemsize // base.itemsize if shape else ''}{letter}"
        if len(shape) > 1 or shape == (1,):
            layout[f"TDIM{number}"] = f"({','.join(map(str, shape[::-1]))})"
    yield header({**layout, **cards})
    for chunk in chunks:
        yield chunk.view(np.uint8)
    yield padding(count * dtype.itemsize)


def padding(size: int) -> bytes:
    """Return the zeros that fill the last block of so many bytes of data."""
    return bytes(-size % _BLOCK_SIZE)


def header(cards: Cards) -> str:
    lines = [f"{key:8}= {_value(value)}" for key, value in cards.items()] + ["END"]
    text = "".join(line.ljust(_CARD_SIZE) for line in lines)
    return text + " " * (-len(text) % _BLOCK_SIZE)


def _value(value: str | float | bool) -> str:
    if isinstance(value, str):
        return f"'{value:8}'"
    return f"{'FT'[value] if isinstance(value, bool) else str(value).upper():>20}"
