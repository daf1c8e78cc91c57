"""Files of spherical harmonics: healpy's FITS table, mangle's `.wlm`, and the power spectrum.

In memory they are in healpy's order, by m and then by l. Both files list them by l and then by m.
"""

from collections.abc import Iterator

import numpy as np

from manglecore._runtime.arrays import Complexes, Floats, Ints, Records
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError
from manglecore.formats.io.fits_write import Cards, binary_table, empty_primary
from manglecore.formats.io.output import OutputBlock, suffix_of, write_blocks
from manglecore.formats.limits import MAX_LMAX
from manglecore.formats.text.columns import read_numbers
from manglecore.formats.text.printing import printed
from manglecore.measure.harmonics import lmax_of

_ALM_ROW = np.dtype([("index", ">i4"), ("real", ">f8"), ("imag", ">f8")])
_DEGREES_PER_CHUNK = 32
_FITS_SUFFIXES = (".fits", ".fit")


def write_alm(path: PathLike, alm: Complexes) -> None:
    """Write what `healpy.read_alm` reads if the name ends in .fits, and otherwise mangle's text."""
    write_blocks(path, _fits(alm) if suffix_of(path) in _FITS_SUFFIXES else _wlm(alm))


def read_alm(path: PathLike) -> Complexes:
    """Read either kind of file that `write_alm` writes."""
    return _read_fits(path) if suffix_of(path) in _FITS_SUFFIXES else _read_wlm(path)


def spectrum(alm: Complexes) -> Floats:
    """Return C_l, the mean of |w_lm|^2 over m from -l to l."""
    lmax = lmax_of(alm)
    power = np.zeros(lmax + 1)
    for m in range(lmax + 1):
        column = alm[_place(m, m, lmax) : _place(lmax, m, lmax) + 1]
        power[m:] += (2.0 if m else 1.0) * (column.real**2 + column.imag**2)
    return power / (2.0 * np.arange(lmax + 1) + 1.0)


def write_spectrum(path: PathLike, alm: Complexes) -> None:
    """Write an ECSV table with the columns `l` and `C_l`."""
    power = spectrum(alm)
    head = (
        "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: l, datatype: int64}\n"
        "# - {name: C_l, datatype: float64, description: mean over m of the squared modulus of w_lm}\nl C_l\n"
    )
    write_blocks(path, [head, printed("{} {}\n", np.arange(len(power)), power).characters])


def _count(lmax: int) -> int:
    return (lmax + 1) * (lmax + 2) // 2


def _place(degree: Ints | int, order: Ints | int, lmax: int) -> Ints:
    return np.asarray(order * (2 * lmax + 1 - order) // 2 + degree)


def _by_degree(lmax: int) -> Iterator[tuple[Ints, Ints]]:
    """Yield l and m in the order of the files, a few degrees at a time."""
    for first in range(0, lmax + 1, _DEGREES_PER_CHUNK):
        degrees = np.arange(first, min(first + _DEGREES_PER_CHUNK, lmax + 1))
        degree = np.repeat(degrees, degrees + 1)
        yield degree, np.arange(len(degree)) + _count(first - 1) - degree * (degree + 1) // 2


def _wlm(alm: Complexes) -> Iterator[OutputBlock]:
    lmax = lmax_of(alm)
    yield f"{lmax:12} {2:12} {len(alm):12}\n"
    for degree, order in _by_degree(lmax):
        values = alm[_place(degree, order, lmax)]
        yield printed(" {:24} {:24}\n", values.real + 0.0, values.imag + 0.0).characters


def _fits(alm: Complexes) -> Iterator[OutputBlock]:
    lmax = lmax_of(alm)

    def rows(degree: Ints, order: Ints) -> Records:
        values, table = alm[_place(degree, order, lmax)], np.empty(len(degree), _ALM_ROW)
        table["index"], table["real"], table["imag"] = degree * (degree + 1) + order + 1, values.real, values.imag
        return table

    cards: Cards = {"EXTNAME": "HARMONICS", "MAX-LPOL": lmax, "MAX-MPOL": lmax}
    yield empty_primary()
    yield from binary_table(_ALM_ROW, len(alm), (rows(*chunk) for chunk in _by_degree(lmax)), cards)


def _read_wlm(path: PathLike) -> Complexes:
    rows = read_numbers(path, ["number", "number"])
    if not len(rows) or rows[0, 1] != 2.0 or not rows[0, 0].is_integer() or not 0 <= rows[0, 0] <= MAX_LMAX:
        raise InputError(path, 1, f"expected lmax (at most {MAX_LMAX}), 2 and the number of harmonics")
    lmax = int(rows[0, 0])
    if len(rows) - 1 != _count(lmax):
        raise InputError(path, None, f"lmax {lmax} needs {_count(lmax)} harmonics, but there are {len(rows) - 1}")
    alm = np.empty(_count(lmax), np.complex128)
    alm[np.concatenate([_place(*chunk, lmax) for chunk in _by_degree(lmax)])] = rows[1:, 0] + 1j * rows[1:, 1]
    return alm


def _read_fits(path: PathLike) -> Complexes:
    from manglecore.formats.tables.whole import read_table

    table = read_table(path)
    if len(table.colnames) < 3 or table.colnames[0].lower() != "index" or not len(table):
        raise InputError(path, None, "expected healpy's table of harmonics, with the columns index, real and imag")
    index, real, imag = (np.asarray(np.ma.filled(table.columns[k].astype(float), np.nan)) for k in range(3))
    if not (np.isfinite(real + imag) & (index >= 1) & (index <= (MAX_LMAX + 1) ** 2)).all():
        raise InputError(path, None, f"a harmonic is not finite, or its l is not from 0 to {MAX_LMAX}")
    degree = np.sqrt(index - 1).astype(np.int64)
    order, lmax = index.astype(np.int64) - 1 - degree * (degree + 1), int(degree.max())
    if (order < 0).any():
        raise InputError(path, None, "a harmonic has a negative m, which a real map does not need")
    alm = np.zeros(_count(lmax), np.complex128)
    alm[_place(degree, order, lmax)] = real + 1j * imag
    return alm
