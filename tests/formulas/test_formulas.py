"""Formulas, against Python's own arithmetic row by row."""

import math
import pickle
import random
import subprocess
import sys

import numpy as np
import pytest

from manglecore.errors import MangleWarning
from manglecore.formulas.formula import Formula, FormulaError
from manglecore.formulas.syntax import checked
from manglecore.formulas.text_values import TextCells, matching_keys
from manglecore.formulas.where import passing

pytestmark = pytest.mark.filterwarnings("error")
COLUMNS = {
    "G": np.array([15.5, 17.0, 3.25]),
    "N": np.array([4, -3, 7], np.int16),
    "ID": np.array([2**63 - 1, -(2**63), 2**53 + 1]),
    "U": np.array([2**64 - 1, 2**63, 5], np.uint64),
    "BAND": np.array(["g", "r", "Y"]),
}
PYTHON = {name: getattr(math, name) for name in ("isnan", "sqrt", "exp", "log", "log10", "sin", "cos", "radians")}
PYTHON |= {"where": lambda c, a, b: a if c else b, "clip": lambda x, low, high: min(max(x, low), high)}


def evaluate(text, columns=COLUMNS, **options):
    count = len(next(iter(columns.values())))
    return Formula(text, ("table", "radius")).bind(list(columns)).evaluate(columns, count, **options).tolist()


def by_python(text):
    return [eval(text, PYTHON | {name: column[row].item() for name, column in COLUMNS.items()}) for row in range(3)]


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        *("1630 * 1.396 ** -G", "-2 ** 2 + 2 ** -N", "2 ** 3 ** 2", "N // 2 + N % 3 - N / 2", "N * 30000"),
        *("G < 16 and (N & 4) == 0", "N & 4 == 4", "not G < 16 or N > 5", "3 < G <= 15.5", "N < G", "N or 2"),
        *("ID + 1 - 1", "ID * 4 // 4", "-ID > 0", "abs(ID) % 10", "ID == 9007199254740992.0", "ID >> 35", "~N"),
        *("U & 0x8000000000000000", "U > ID", "U - 1", "(1 << 63) & U != 0", "min(U, ID)", "ID in [9007199254740992]"),
        *("BAND == 'g'", 'BAND not in ("g", "Y")', "BAND in 'gri'", "N in {4, 7}", "N in ()", "BAND > 'f'"),
        *("clip(G, 4, 16)", "max(G, N, 5)", "where(N > 0, ID, 0)", "sqrt(G) + exp(N) * log(G) - log10(G)"),
        *("sin(radians(G)) + cos(N)", "isnan(G)", "(G < 16) + (N > 0)", "(G < 16) & (N > 4)", "True", "1_000"),
    ],
)
def test_results_are_pythons(text, as_text):
    columns = {name: TextCells(list(map(str, column.tolist()))) for name, column in COLUMNS.items()}
    found, expected = evaluate(text, columns if as_text else COLUMNS), by_python(text)
    assert found == (pytest.approx(expected, rel=1e-14) if isinstance(found[0], float) else expected)


def test_random_whole_number_formulas_are_exact():
    rng = random.Random(0)

    def formula(depth):
        if not depth:
            return rng.choice(["N", "ID", "U", "3", "-ID", "4611686018427387904"])
        text = (
            f"{formula(depth - 1)} {rng.choice(['+', '-', '*', '&', '|', '^', '% 7 +', '// 3 -'])} {formula(depth - 1)}"
        )
        return f"({text})" if rng.random() < 0.5 else text

    for _ in range(200):
        text = f"({formula(3)}) % 1000000007"
        assert evaluate(text) == by_python(text), text


def test_names_and_units():
    names = ["g-r", "g", "r", "R [arcmin]", "size deg", "a b"]
    for text, columns, unit in [
        ("g-r", ("g-r",), None),
        ("g - r", ("g", "r"), None),
        ("g-r arcsec", ("g-r",), "arcsec"),
        ("size deg", ("size deg",), None),
        ("2 * `a b` arcmin", ("a b",), "arcmin"),
        ("G [arcsec]", ("g",), "arcsec"),
        ("5arcsec", (), "arcsec"),
    ]:
        bound = Formula(text).bind(names)
        assert (bound.columns, bound.unit) == (columns, unit)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("2 * BANDS", r"(?s)table.radius: there is no column BANDS; did you mean BAND\?.*\n {8}\^ character 5"),
        ("G ** ", "ends where a number"),
        ("G = 3", "write =="),
        ("G < 16 & N == 0", "write and"),
        ("G ^ 2", r"row 1: \^ takes whole numbers, not 15.5; a power"),
        ("2 * G arcsek", "the unit arcsec"),
        ("G arcsec + 1", "at the very end"),
        ("sqr(G)", "did you mean sqrt"),
        ("min(G)", "2 arguments or more"),
        ("__import__('os').getcwd()", "no function __import__"),
        ("G.real", "backticks"),
        ("(" * 200 + "1" + ")" * 200, "100 operations deep"),
        ("1" + "+1" * 200, "100 operations deep"),
        ("1" * 20_000, "at most 10,000 characters"),
        ("9 ** 9 ** 9 ** 9", "gives infinity"),
        ("1 << 10 ** 9", "too large"),
        ("sqrt(N)", "row 2: `sqrt.N.` gives NaN, where N is '-3'"),
        ("1 // (N - 7)", "row 3: .* gives NaN"),
        ("BAND + 1", "row 1: BAND is 'g', but must be a number"),
        ("not ~N", "write not"),
    ],
    ids=lambda text: text[:20],
)
def test_errors(text, cause):
    with pytest.raises(FormulaError, match=cause) as caught:
        evaluate(text)
    assert pickle.loads(pickle.dumps(caught.value)).key == ("table", "radius")


def test_a_check_without_the_table_spares_odd_names():
    for text in ("R (arcmin)", "2MASS radius", "Rad [']", "B/A"):
        assert checked(text) == text
    with pytest.raises(ValueError, match="character 7"):
        checked("2 * G $")


@pytest.mark.parametrize("column", [TextCells(["9007199254740993", ""]), np.ma.masked_equal([2**53 + 1, -1], -1)])
def test_empty_cells_do_not_round_their_neighbours(column):
    assert evaluate("where(isnan(ID), 0, ID)", {"ID": column}) == [2**53 + 1, 0]
    with pytest.raises(FormulaError, match="row 2: ID is empty or NaN"):
        evaluate("ID", {"ID": column})


def test_where_warns_only_if_nan_decided():
    columns = {"G": np.array([1.0, np.nan, 20.0]), "N": np.array([1, 0, 1])}
    with pytest.warns(MangleWarning, match="empty cell or NaN"):
        assert passing("G < 16", columns).tolist() == [True, False, False]
    assert passing("G < 16 and N == 1", columns).tolist() == [True, False, False]
    assert passing("G < 16 and not isnan(G)", columns).tolist() == [True, False, False]
    assert passing("G < 16 or isnan(G)", columns).tolist() == [True, True, False]
    with pytest.raises(FormulaError, match="row 2: G is empty"):
        passing("G", columns)


@pytest.mark.parametrize("where", [{"V": {"max": "12"}}, {"V": {"max": 12}}, "V <= '12'", {"V": [9, 12.0]}])
def test_numbers_in_quotes_are_not_ordered_as_text(where):
    assert passing(where, {"V": TextCells(["9", "100", "12"])}).tolist() == [True, False, True]


def test_dates_and_single_precision():
    columns = {"D": np.array(["2019-12-31", "2020-06-01"]), "M": np.float32([0.1, 0.3])}
    for where in ({"D": {"min": "2020-01-01"}}, "D >= '2020-01-01'", "M == 0.3", {"M": 0.3}, "abs(M) > 0.1"):
        assert passing(where, columns).tolist() == [False, True]


def test_text_results_and_keys():
    assert evaluate("BAND", may_be_text=True) == ["g", "r", "Y"]
    assert matching_keys(np.array(["12", "12.0", " 012"])).tolist() == matching_keys(np.full(3, 12)).tolist()


def test_parsing_needs_no_slow_import():
    code = "import sys, manglecore.formulas.where; sys.exit('numba' in sys.modules or 'astropy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    "where, expected", [("K == 'star'", [1, 0, 0]), ("'star' != K", [0, 1, 1]), ("K in ('star', 'qso')", [1, 0, 1])]
)
def test_where_warns_of_text_that_nearly_matches(where, expected):
    with pytest.warns(MangleWarning, match="K differs .* only in case or punctuation"):
        assert passing(where, {"K": np.array(["star", "Star.", "qso"])}).tolist() == expected
    assert passing("K == 'z' or K == 'Z'", {"K": np.array(["z", "Z", "g"])}).tolist() == [1, 1, 0]
