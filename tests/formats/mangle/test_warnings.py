"""Units that a file states, outlines that might run together, and errors that one file is enough to show."""

import numpy as np
import pytest

from manglecore.errors import InputError, MangleWarning
from tests.support.reading import assert_same, cover, points_at, read_text

pytestmark = pytest.mark.filterwarnings("error::manglecore.errors.MangleWarning")
FIRST, SECOND, THIRD = (f"{ra} {dec}\n{ra + 2} {dec}\n{ra + 2} {dec + 2}\n" for ra, dec in ((10, 0), (20, 0), (15, 9)))


@pytest.mark.parametrize(
    "head, row",
    [
        ("ra,dec,radius_arcsec", "150,-30,180"),
        ('"RA","Dec","R (arcmin)"', "150,-30,3"),
        ("# RAJ2000 DEJ2000 size[arcsec] mag", "150 -30 180"),
        ("x y r/arcmin", "150 -30 3"),
        ("ra_hours dec_deg radius_deg", "10 -30 0.05"),
        ("RA(h) Dec(d) r(')", "10 -30 3"),
        ("ra(hms) dec(dms) r(arcmin)", "10 00 00 -30 00 00 3"),
        ("ra dec radius\ndeg deg arcsec", "150 -30 180"),
        ("# ra dec radius mag\n# [deg] [deg] [arcmin] [mag]", "150 -30 3"),
        ("units deg deg arcsec", "150 -30 180"),
        ("# units: hours, degrees, mas", "10 -30 180000"),
        ("# RA and Dec in degrees, radius in arcseconds", "150 -30 180"),
        ("# ra, dec and radius in arcsec", "150 -30 180"),
        ("# The radii are given in arcmin.", "150 -30 3"),
        ("#   3 RADIUS  Mask radius  [arcsec]", "150 -30 180"),
        ("# positions in radians\n# radius: arcmin", f"{np.radians(150)} {np.radians(-30)} 3"),
        ("# All angles in radians", " ".join(map(str, np.radians([150, -30, 0.05])))),
        ("# ra dec r\n# (deg) (deg) (')", "150 -30 3"),
        ("# ra dec r\n# - - arcmin", "150 -30 3"),
        ("# ra dec r (deg, deg, arcmin)", "150 -30 3"),
        ("# All radii are in seconds of arc", "150 -30 180"),
        ("# radius in '", "150 -30 3"),
        ("ra dec rad", "150 -30 0.05"),
        ("ra dec star_rad", "150 -30 0.05"),
        ("ra dec radius seeing_arcsec", "150 -30 0.05"),
        ("# radius 180 arcsec", "150 -30 0.05"),
        ("# radius in arcsec, converted to degrees", "150 -30 0.05"),
        ("ra dec r_arcsec\n0 0 0\nunit d", "150 -30 0.05"),
    ],
)
def test_stated_units_are_obeyed(tmp_path, head, row):
    expected = [*points_at(150, -30), 2 * np.sin(np.radians(0.025)) ** 2]
    for text, format in ((f"{head}\n{row}", "circle"), (f"circle\n{head}\n{row}", None)):
        assert read_text(tmp_path, text, format=format).caps[-1] == pytest.approx(expected, rel=1e-12, abs=0)


def test_units_of_rectangles_and_outlines(tmp_path):
    clean = read_text(tmp_path, "rectangle\n15 30 -5 5\n")
    assert_same(read_text(tmp_path, "# hours hours deg deg\nrectangle\n1 2 -5 5\n"), clean)
    assert_same(read_text(tmp_path, "rectangle\nra_min ra_max dec_min dec_max\n15 30 -5 5\n"), clean)
    assert_same(read_text(tmp_path, "RA[hr] Dec\n1 0\n2 0\n2 9\n"), read_text(tmp_path, "15 0\n30 0\n30 9\n"))


@pytest.mark.parametrize(
    "text, cause",
    [
        ("circle\n# radius in arcsec from the formula of our paper\n1 2 3\n", ":2: this names a unit"),
        ("circle\n1 2 3\n# radius in arcmin\n", ":3: units apply to the rows below"),
        ("circle\nra dec diameter_arcmin\n1 2 3\n", ":2: .* diameter"),
        ("circle\n# units: arcsec\n1 2 3\n", ":2: this names a unit"),
        ("ra dec r_arcsec\ncircle\nunit d\n1 2 3\n", ":1: these units disagree"),
        ("circle\n152 1 25\n155 -2 40\n153 0 12\n", "radii"),
        ("circle\n" + "".join(f"{i / 2} {3 * i - 70} 0.1\n" for i in range(48)), "hours"),
        ("rectangle\n160 150 -5 5\n", ":2: .* 350 degrees"),
        ("vertices\n10 -60 150 -60 150 -40 10 -40\n", "great circle, which strays 18.8"),
        ("vertices\n10 -60 150 -58 150 -41 10 -40\n", "great circle"),
        ("vertices 0 1\n10 2 1\n10 0 1\n12 0 1\n20 3 2\n22 5 2\n20 5 2\n", ":5: the column"),
        ("vertices\n10 2 region_1\n10 0 region_1\n12 0 region_1\n20 3 region_2\n22 5 region_2\n20 5 region_2", ":5:"),
        ("10 2\n10 0\n12 0\n# second field\n20 3\n22 5\n20 5\n", ":5: this vertex goes on"),
    ],
)
def test_warnings(tmp_path, text, cause):
    with pytest.warns(MangleWarning, match=cause):
        read_text(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "rectangle\n350 10 -5 5\n160 510 -5 5\n",
        "circle\nunit d\n152 1 25\n155 -2 40\n153 0 12\n",
        "circle\n10 20 30\n10 20 20\n10 20 10\n",
        "vertices\n0 80 120 80 240 80\n0 0 90 0 0 90\n10 40 12 40 12 50 10 50\n",
        "vertices 0 1\n10 2 1\n10 0 2\n# 11 0 3\n12 0 4\n# 11 0 3\n12 2 5\n",
    ],
)
def test_sound_files_draw_no_warning(tmp_path, text):
    assert len(read_text(tmp_path, text))


def closed(outline):
    return outline + outline.splitlines(keepends=True)[0]


@pytest.mark.parametrize("between", ["", "\n", "> next\n", "# next field\n"])
@pytest.mark.parametrize("spacing", ["\n", "\n\n"])
def test_closed_outlines_stay_apart(tmp_path, between, spacing):
    text = between.join(closed(outline).replace("\n", spacing) for outline in (FIRST, SECOND, THIRD))
    points = points_at([11.9, 21.9, 16.9, 15], [1, 1, 10, 4])
    assert cover(read_text(tmp_path, text), points).tolist() == [1, 1, 1, 0]


def test_a_double_spaced_outline(tmp_path):
    square = FIRST + "10 2\n"
    assert_same(read_text(tmp_path, square.replace("\n", "\n\n")), read_text(tmp_path, square))


@pytest.mark.parametrize("text", [f"{FIRST}> next\n{SECOND}", f"{FIRST}\n{SECOND}".replace("\n", "\n\n")])
def test_a_break_in_an_open_outline_is_refused(tmp_path, text):
    with pytest.raises(InputError, match="may or may not end"):
        read_text(tmp_path, text)


def test_an_angle_that_overflows_in_its_unit_is_refused(tmp_path):
    with pytest.raises(InputError, match=":3: an angle is too large"):
        read_text(tmp_path, "circle\nra_hours dec r\n1e308 20 5\n")
