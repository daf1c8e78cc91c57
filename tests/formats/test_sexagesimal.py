"""Sexagesimal angles mean the same in mangle's files, in tables, in DS9's regions and to `explain`."""

import numpy as np
import pytest
from astropy.coordinates import Angle

from manglecore.coordinates.units import sexagesimal_degrees
from manglecore.errors import MangleError
from manglecore.formats.reader import read

CIRCLES = {"shape": "circle", "ra": "ra", "dec": "dec", "radius": "1 deg"}


def circles_in_each_format(folder, positions):
    texts = {
        "a.txt": "unit h\ncircle\n" + "".join(f"{ra} {dec} 1\n" for ra, dec in positions),
        "a.csv": "ra,dec\n" + "".join(f"{ra},{dec}\n" for ra, dec in positions),
        "a.reg": "icrs\n" + "".join(f"circle({ra},{dec},1)\n" for ra, dec in positions),
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
        yield lambda name=name: read(folder / name, table=CIRCLES if name == "a.csv" else None)[0].caps


@pytest.mark.parametrize("marks", [("::", "::"), ("hms", "dms")])
def test_the_compiled_parser_and_the_python_one_give_the_same_bits(tmp_path, marks):
    rng = np.random.default_rng(20)

    def spelled(sign, limit, marks):
        fields = f"{rng.integers(limit):02}", f"{rng.integers(60):02}", f"{rng.uniform(0, 60):.{rng.integers(6)}f}"
        return sign + "".join(field + mark for field, mark in zip(fields, [*marks, ""], strict=False))

    positions = [(spelled("", 24, marks[0]), spelled(rng.choice(["+", "-"]), 3, marks[1])) for _ in range(300)]
    positions += [("24:00:00", "-00:00:01"), ("10:16:60", "+00:60:00")]
    compiled, table, ds9 = (caps() for caps in circles_in_each_format(tmp_path, positions))
    np.testing.assert_array_equal(table, compiled)
    np.testing.assert_allclose(ds9, compiled, rtol=0, atol=1e-15)


@pytest.mark.parametrize("ra", ["10:61:00", "10:16:60.5", "10:16:", "10::16"])
def test_every_format_refuses_a_bad_angle(tmp_path, ra):
    for caps in circles_in_each_format(tmp_path, [("01:00:00", "+01:00:00"), (ra, "+01:00:00")]):
        with pytest.raises(MangleError):
            caps()


@pytest.mark.parametrize("text", ["10:16:48.25", "10 16 48", "10:16.5", "-00:30:00", "10h16m", "10d16m48s", "-0d30m"])
@pytest.mark.parametrize("unit", ["hourangle", "deg"])
def test_angles_are_astropy_s(text, unit):
    expected = Angle(text, unit=unit).deg
    assert sexagesimal_degrees(text, in_hours=unit != "deg") == pytest.approx(expected, rel=1e-15)


def test_over_24_hours_is_taken_for_degrees_that_lack_their_mark():
    with pytest.raises(MangleError, match="24 hours"):
        sexagesimal_degrees("24:30:00", in_hours=True)
