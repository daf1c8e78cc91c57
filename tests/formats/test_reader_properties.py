"""Seeded properties of the readers, and a quick share of `python -m tests.stress.fuzz`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.stress import fuzz
from tests.support.reading import assert_same, cover, points_at, read_text

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
circle_rows = st.lists(
    st.tuples(st.floats(-360, 720), st.floats(-90, 90), st.floats(1e-6, 180)), min_size=1, max_size=5
)


@pytest.mark.parametrize("parser", fuzz.PARSERS)
def test_damaged_files_give_polygons_or_a_clear_error(parser, tmp_path):
    samples = fuzz.PARSERS[parser][0]()
    count = 1000 if parser in ("mangle", "numbers") else 200
    accepted = sum(fuzz.check(parser, samples, seed, tmp_path / "file") for seed in range(count))
    assert 0.05 * count < accepted < 0.95 * count


@seeded
@given(
    rows=circle_rows,
    form=st.sampled_from(["{!r}", "{:+.17e}", "{:.30E}", '"{!r}"']),
    marks=st.sampled_from([(" ", "."), ("\t", "."), (",", "."), (" , ", "."), (";", "."), (";", ","), ("\t", ",")]),
    signs=st.sampled_from([{}, {"e": "d", "E": "D"}, {"-": "\N{MINUS SIGN}"}]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n", " # note\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
)
def test_every_dialect_gives_the_same_bits(tmp_path_factory, rows, form, marks, signs, end, encoding):
    folder, (gap, point) = tmp_path_factory.getbasetemp(), marks
    lines = [gap.join(form.format(x).translate(str.maketrans(signs | {".": point})) for x in row) for row in rows]
    clean = read_text(folder, "circle\n" + "".join(f"{a!r} {b!r} {c!r}\n" for a, b, c in rows))
    assert_same(read_text(folder, end.join(["circle", *lines]).encode(encoding)), clean)


@seeded
@given(rows=circle_rows)
def test_circles_mean_the_same_in_every_format(tmp_path_factory, rows):
    folder, body = tmp_path_factory.getbasetemp(), [",".join(map(repr, row)) for row in rows]
    clean = read_text(folder, "\n".join(["circle", *body]))
    table = {"shape": "circle", "ra": "a", "dec": "b", "radius": "c deg"}
    assert_same(read_text(folder, "\n".join(["a,b,c", *body]), table=table), clean, ["caps"])
    assert_same(read_text(folder, "icrs" + "".join(f"\ncircle({line})" for line in body)), clean, ["caps"])
    assert cover(clean, points_at(*np.array(rows).T[:2])).all()
