"""mangle's text formats: its own samples, files as people save them, errors and limits."""

import bz2
import gzip
import io
import json
import lzma
import math
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pytest

from manglecore.coordinates.units import parse_angle
from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.formats import limits
from manglecore.formats.header import Header
from manglecore.formats.io import sources
from manglecore.formats.reader import MangleOptions, read
from manglecore.formats.text.columns import decoded, read_numbers, read_ragged
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.polygons import Polygons
from tests.support.reading import assert_same, cover, holds, points_at, read_text, sky_points

pytestmark = pytest.mark.filterwarnings("error::manglecore.errors.MangleWarning")
SQUARE_DEGREES = math.degrees(1) ** 2
FLAGS = {"-iR": MangleOptions("R"), "-ic1m": MangleOptions("c", (1,), "m"), "-ip": MangleOptions("p")}


def test_conformance_samples(conformance):
    samples = json.loads((conformance / "expected.json").read_text())
    assert len(samples) == 35
    rng = np.random.default_rng(0)
    points = np.vstack([sky_points(4000), points_at(rng.uniform(-15, 60, 8000), rng.uniform(-15, 30, 8000))])
    for name, sample in samples.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MangleWarning)
            polygons, _ = read(conformance / "inputs" / name, options=FLAGS.get("".join(sample["flags"])))
        wanted = sample.get("wanted", sample["polygons"])
        is_split = polygons.continues_shape.any()
        groups = [wanted] if is_split else [[polygon] for polygon in wanted]
        assert len(groups) == np.count_nonzero(~polygons.continues_shape), name
        for i, group in enumerate(groups):
            own = polygons if is_split else polygons.take(slice(i, i + 1))
            labels = set(zip(own.ids.tolist(), own.weights, own.pixels, strict=True))
            assert labels == {(p["id"], p["weight"], p["pixel"]) for p in group}, name
            assert areas(own).sum() == pytest.approx(sum(p["area"] for p in group), abs=1e-14, rel=0), name
            assert (cover(own, points) == sum(holds(p["caps"], points) for p in group)).all(), name


@pytest.mark.parametrize("name", ["spolygon", "circle", "circle_hms", "edges", "region"])
def test_what_mangle_writes(conformance, name):
    original, _ = read(conformance / "outputs/polygon.ply")
    polygons, _ = read(conformance / f"outputs/{name}.txt")
    assert polygons.ids.tolist() == original.ids.tolist() and not polygons.pixels.any()
    assert areas(polygons) == pytest.approx(areas(original), rel=1e-10)


def test_the_vertices_that_mangle_writes(conformance):
    with pytest.warns(MangleWarning, match="no vertices"):
        polygons, _ = read(conformance / "outputs/vertices.txt", edges="great")
    assert (polygons.ids.tolist(), polygons.weights.tolist(), polygons.pixels.any()) == ([1, 3], [1, 0.25], False)


@pytest.mark.parametrize("name", ["area", "id", "midpoint", "weight", "graphics", "list"])
def test_output_only_formats_are_refused(conformance, name):
    with pytest.raises(InputError):
        read(conformance / f"outputs/{name}.txt")


def test_a_real_mask_survives_mangles_edges_format(surveys, mangle_bin, tmp_path):
    original = surveys / "waves/waves_s_ghost_ngc_mask.ply"
    subprocess.run(
        [mangle_bin / "poly2poly", "-q", "-oe", original, tmp_path / "edges"], check=True, capture_output=True
    )
    before, after = read(original)[0], read(tmp_path / "edges")[0]
    assert np.bincount(after.ids, areas(after)) == pytest.approx(
        np.bincount(before.ids, areas(before)), rel=1e-6, abs=1e-12
    )


@pytest.mark.parametrize(
    "name, area",
    [
        ("eboss_dr14_lrg_north.ply", pytest.approx(1255.510942, abs=1e-6)),
        ("des_round17_outline.txt", pytest.approx(5070.048089, abs=1e-6)),
        ("thin_polygon.ply", pytest.approx(3.265281336598e-6 * SQUARE_DEGREES, rel=1e-10)),
    ],
)
def test_published_files(surveys, name, area):
    polygons, _ = read(surveys / "published" / name)
    assert areas(polygons) @ polygons.weights * SQUARE_DEGREES == area


def test_lines_crossed_out_with_a_letter_draw_a_warning(surveys):
    with pytest.warns(MangleWarning, match=r"ngpholes.dat:131: skipped a line that looks like data.*1 more"):
        assert len(read(surveys / "2df/ngpholes.dat")[0]) == 208


CLEAN = "circle 7 1 0.5\n10.5 -20.25 0.5\n350 0.125 2\n"


@pytest.mark.parametrize(
    "text",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("# 5\N{DEGREE SIGN} caf\xe9\n" + CLEAN).encode("latin-1"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", " \t\n", ",,\n", "\n;;;\n", " # 4 5\n")),
        *(CLEAN.replace(" ", gap) for gap in ("\t", ",", ", ", ";", " | ", "\N{NO-BREAK SPACE}")),
        *(CLEAN.replace(" ", gap).replace(".", ",") for gap in (";", "\t", "; ")),
        *(CLEAN.replace("-", minus) for minus in "\N{MINUS SIGN}\N{EN DASH}"),
        CLEAN.replace("-", "\N{EN DASH}").encode("cp1252"),
        *(pack(CLEAN.encode()) for pack in (partial(gzip.compress, mtime=0), bz2.compress, lzma.compress)),
        CLEAN.rstrip(),
        CLEAN + "\x1a",
        CLEAN.upper(),
        CLEAN.replace("circle", "circles"),
        CLEAN.replace("0.5\n1", "0.5 bright stars\nra dec radius\n--- --- ---\n2dF holes\n3 were seen in 1999\n1"),
        "Stars of 2020, version 2\n" + CLEAN + "end of the list\nreally\nweights are 1\npolygon files differ\n",
        'circle 7.0 1 .5\n"1.05D1","-2025d-2","+5E-1"\n350. 0.125 2\n',
        "circle 7 (0.5 weight, 1 caps)\nunits arcmin\n630 -1215 30\n21000 7.5 120\n",
        "circle 7 1 0.5\nunit h\n00:42:00 -20:15:00 0.5\n23h20m00s +00d07m30s 2\n",
        "circle 7 1 0.5\nunit h\n00 42 00.0,-20 15 00.0,0.5\n23;20;0,0;0;7;30;2\n",
        "skip 6\ncircle 7 1 0.5\nunit d\n\xe9toile10.5 -20.25 0.5\nend 17\n2MASS 350 0.125 29\n",
    ],
)
def test_files_as_people_save_them(tmp_path, text):
    assert_same(read_text(tmp_path, text), read_text(tmp_path, CLEAN))


@pytest.mark.parametrize(
    "text, line, cause",
    [
        ("circle\n1 2 3\n1 2\n", 3, "found 2 numbers"),
        ("circle\n1 2 3 4\n", 2, "found 4 numbers"),
        ("circle\n1 2 3\n1 abc 3\n", 3, "'abc' is not a number"),
        ("circle\n1 2 3\nabc 2 3\n", 3, "'abc' is not a number"),
        ("circle\n1 2 3\n1O.5 2 3\n", 3, "'1O.5' is not a number"),
        ("circle\n1 2 3x\n", 2, "'3x' is not a number"),
        ("circle\n1 2 3\nnan 2 3\n", 3, "not a finite"),
        ("circle\n1 2 3 NaN 2 3\n", 2, "not a finite"),
        ("circle\n1 2 3\n#DIV/0!,2,3\n", 3, "'#DIV/0!' is not a finite"),
        ("circle\n1 -Inf 3\n", 2, "not a finite"),
        ("circle\n1 2 1e999\n", 2, "not a finite"),
        ("circle\n1 90.001 3\n", 2, "beyond 90"),
        ("unit r\ncircle\n10 20 1\n", 3, "beyond 90"),
        ("circle\n1 2 181\n", 2, "over 180"),
        ("circle 0 1\n1,,3,4\n", 2, "column 2 is empty"),
        ("circle 0 1\n,1,3,4\n", 2, "column 1 is empty"),
        ("circle 0 1\n10,5 20,5 1\n", 2, "decimal mark"),
        ("circle 0 1\n10 20 1,5\n", 2, "decimal mark"),
        ('circle 0 1\n"10,5","20,5",1\n', 2, "decimal mark"),
        ("circle 0 1\n1.234,5;20;1\n", 2, "not a number"),
        ("circle 0 1 0,5\n", 1, "decimal mark"),
        ("circle\n01:30:00 -00:30:00 1\n", 2, "unit to h"),
        ("unit h\ncircle\n1 75 0 0 0 0 1\n", 3, "sexagesimal"),
        ("unit h\ncircle\n10.5 20.5 1\n", 3, "sexagesimal"),
        ("unit h\ncircle\n150 0 0 10 0 0 1\n", 3, "sexagesimal"),
        ("unit furlong\n", 1, "unknown unit"),
        ("circle 7 weight 0\n1 2 3\n", 1, "header"),
        ("circle 7 1 nan\n1 2 3\n", 1, "header"),
        ("circle 7 1 0.5x\n1 2 3\n", 1, "header"),
        ("polygon 1 ( 1 caps, nan weight):\n0 0 1 1\n", 1, "header"),
        ("polygon 1 ( 1 caps, O.5 weight):\n0 0 1 1\n", 1, "header"),
        ("polygon 9223372036854775808 1\n0 0 1 1\n", 1, "header"),
        ("polygon 1 -1\n", 1, "header"),
        ("polygon 1\n", 1, "header"),
        ("polygon 1 2\n0 0 1 1\n", 1, "2 caps were announced, but only 1"),
        ("polygon 1 2\n0 0 1 1\npolygon 2 0\n", 3, "too soon"),
        ("polygon 1 1\n0 0 1 1\n0 1 0 1\n", 3, "more than the header"),
        ("polygon 1 1\n0 0 1\n", 2, "found 3"),
        ("polygon 1 1\n0 0 0 1\n", 1, "axis 0 0 0"),
        ("polygon 1 99999999999\n", 1, "limit"),
        ("99999999999 polygons\n", 1, "limit"),
        ("healpix_weight 805306368\n", 1, "limit"),
        ("healpix_weight 13\n", 1, "12 nside"),
        ("healpix_weight 1\n1\n1\n", 3, "more than the header"),
        ("rectangle\n0 720 0 1\n", 2, "more than 360"),
        ("vertices\n0 0 1 1\n", 2, "three vertices"),
        ("vertices\n0 0 1 0 0 1\n0 0 2 2 2 0 0 2\n", 3, r"crosses itself at \(1, 1.000"),
        ("vertices\n0 0\n1 0\n1 1\n\n0 1\n", 6, "blank line"),
        ("edges\n0 0 5 -1 9 0 9 2 9 4 6 4 4 4 4 6 4 9 2 9 0 9 0 5\n", 2, "cuts through"),
        ("10 20 5\n30 20 2\n", 1, "give a format"),
        ("circle\nA 10 20 5\nB 30 20 2\n", 2, "skip"),
        ("", None, "no polygons"),
        (b"\x00\x01\x02\x00\x00\x00\x07", None, "not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], None, "cut short"),
    ],
)
def test_an_error_gives_its_line_and_cause(tmp_path, text, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read_text(tmp_path, text)
    assert (caught.value.line, caught.value.path) == (line, str(tmp_path / "input.txt"))


@pytest.mark.parametrize(
    "text, cause",
    [
        ("circle\n1 2 3\nx 1 2 3\n", ":3: skipped a line that looks like data"),
        ("circle\ndec,ra,radius\n1,2,3\n", ":2: these titles"),
        ("circle 0 1\nid RA_deg DEC_deg r\n1 2 3 4\n", ":2: these titles"),
        ("rectangle\nramin decmin ramax decmax\n1 2 3 4\n", ":2: these titles"),
        ("x5 0\n0 0\n1 0\n1 1\n", ":1: skipped a line"),
        ("1 2 3\ncircle\n1 2 3\n", ":1: skipped numbers"),
        ("circle\n10 20 1 11.5 3 1\n", ":2: the circles on this line have nothing in common"),
        ("rectangle\n10 20 20 10\n", ":2: an empty rectangle"),
        ("vertices\n0 0 1 0 2 0\n", ":2: an outline that encloses nothing"),
        ("2 polygons\npolygon 0 0\n", "cut short"),
        ("polygon 0 1\n0 0 2 1\n", "unit length"),
        ("units are radians\ncircle\n1 1 1\n", "names a unit"),
        ("circle radii from the 2001 paper\n1 1 1\n", "for a header"),
    ],
)
def test_suspect_input_draws_a_warning(tmp_path, text, cause):
    with pytest.warns(MangleWarning, match=cause):
        assert len(read_text(tmp_path, text)) == 1


def test_floats_are_rounded_correctly(tmp_path):
    from decimal import Decimal, localcontext

    rng = np.random.default_rng(1)
    floats = np.r_[rng.integers(0, 0x7FE << 52, 5000).view(float), rng.normal(size=5000)].tolist()
    words = [form % x for x in floats for form in ("%r", "%.19g", "%.25e", "%.8g")]
    words += [f"{rng.integers(10**18)}{rng.integers(10**9)}e{rng.integers(-340, 280)}" for _ in range(5000)]
    with localcontext(prec=900):
        for x in floats[::20]:  # exactly between two floats, and a hair to each side
            tie = (Decimal(x) + Decimal(math.nextafter(x, math.inf))) / 2
            words += [f"{tie * (1 + Decimal(hair)):.800e}" for hair in ("0", "1e-20", "-1e-31", "1e-35", "-1e-200")]
    words += ["9007199254740993", "4.9e-324", "2.4e-324", "1e23", "-0", "0e999", "1.7976931348623157e308"]
    (tmp_path / "numbers").write_text("\n".join(words))
    assert (
        read_numbers(tmp_path / "numbers", ["number"]).tobytes() == np.array([float(word) for word in words]).tobytes()
    )


def test_ids_use_all_64_bits(tmp_path):
    ids = [2**63 - 1, -(2**63), 2**53 + 1]
    assert read_text(tmp_path, "".join(f"polygon {i} 0\n" for i in ids)).ids.tolist() == ids


MIXED = """ 2
 1 1
 0 0

 Region 4 ( 1 caps, 0 holes):
 0 0 1 0.5
polygon 2 3 0.25
 0 0 1 0.1
 0 1 0 1
 1 0 0 1
rectangle 3
0 270 10 20
vertices 5
0 0
20 0
20 10
10 10
10 20
0 20
0 0

30 0
31 0
31 1
edges 6 ( 2 points/edge, 4 edges, 1 weight, 0 70 mid):
 0 60 90 60 180 60 270 60
 270 80 180 80 90 80 0 80
unit r
circle 7
1 1 0.1
healpix_weight 1
0.5
"""


def test_shapes_keep_their_order_and_lines(tmp_path):
    polygons = read_text(tmp_path, MIXED, edges="great")
    assert polygons.lines[~polygons.continues_shape].tolist() == [5, 7, 12, 14, 22, 26, 30, 32]
    assert polygons.ids[~polygons.continues_shape].tolist() == [4, 2, 3, 5, 5, 6, 7, 0]


@pytest.mark.parametrize("size", [23, 31, 64, 100])
def test_the_result_does_not_depend_on_where_blocks_end(tmp_path, monkeypatch, size):
    whole = read_text(tmp_path, MIXED, edges="great")
    monkeypatch.setattr(sources, "BLOCK_SIZE", size)
    for text in (
        MIXED[MIXED.index(" Region") :],
        MIXED[MIXED.index(" Region") :].replace("\n", "\r\n").encode("utf-16"),
    ):
        assert_same(read_text(tmp_path, text, edges="great"), whole)


def test_curved_outlines(tmp_path):
    one_way = read_text(tmp_path, "edges\n10 10 15 10 20 10 20 15 20 20 15 20 10 20 10 15\n")
    other_way = read_text(tmp_path, "edges\n10 10 10 15 10 20 15 20 20 20 20 15 20 10 15 10\n")
    assert areas(other_way) == pytest.approx(areas(one_way), rel=1e-14)
    hollow = read_text(tmp_path, "edges\n0 0 5 0.5 10 0 7.2 4 5 8 2.8 4\n")
    points = sky_points(3000)
    assert cover(hollow, points_at([5, 5], [3, 0.2])).tolist() == [1, 0]
    assert not cover(hollow, points[points @ points_at(5, 3) < 0.99]).any()


def test_headers(tmp_path):
    path = tmp_path / "mask.ply"
    text = "1 polygons\npixelization 6s\nsnapped\nbalkanized\npolygon 1 0\n# frame galactic\n"
    path.write_text(text)
    assert read(path)[1] == Header((6, "s"), True, True, "galactic")
    path.write_text(2 * text)
    assert read(path)[1] == Header((6, "s"), False, False, "galactic")
    assert_same(read_text(tmp_path, "0 polygons\n"), Polygons.of([], [0]))


def test_standard_input(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(CLEAN.encode(), mtime=0))))
    assert_same(read("-")[0], read_text(tmp_path, CLEAN))


def test_bombs_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_DECOMPRESSED_SIZE", 2**21)
    monkeypatch.setattr(limits, "MAX_LINE_LENGTH", 2**21)
    with pytest.raises(InputError, match="times its size"):
        read_text(tmp_path, gzip.compress(b"#\n" * 2**22))
    with pytest.raises(InputError, match="line longer"):
        read_text(tmp_path, b"1 " * 2**21)


def test_a_region_preamble_may_be_longer_than_a_block(tmp_path):
    counts = (" 1" * 40 + "\n") * 15_000
    assert len(read_text(tmp_path, f" 1\n{counts}\n Region 4 ( 1 caps, 0 holes):\n 0 0 1 0.5\n")) == 1
    with pytest.raises(InputError, match="give a format"):
        read_text(tmp_path, f" 1\n{counts[:900_000]}0.5\n")


def test_reading_text_does_not_import_astropy(tmp_path):
    (tmp_path / "a").write_text(CLEAN)
    code = (
        "import sys; from manglecore.formats import reader; assert 'numba' not in sys.modules; "
        "reader.read(sys.argv[1]); assert 'astropy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "a"], check=True)


def test_columns_of_numbers(tmp_path):
    path = tmp_path / "rows"
    path.write_text("az(hms) el(dms)\n01 30 00 -00 30 00 star\n\n# more\n2:00:00 10:15:00 7 8")
    assert read_numbers(path, ["azimuth", "elevation"], "h").tolist() == [[22.5, -0.5], [30, 10.25]]
    assert [part.tolist() for part in read_ragged(path, "h")] == [[[22.5, -0.5], [30, 10.25]], [7, 8], [0, 0, 2]]
    path.write_text("2 weights\n0.5 a\n\n2\n")
    assert read_numbers(path, ["number"]).tolist() == [[0.5], [2]]
    for text, cause in [
        ("3 weights\n1\n2\n", "announces 3"),
        ("1\nnan\n", ":2: 'nan'"),
        ("1\n0,5\n", ":2: a comma"),
        ("1\n#N/A\n2\n", ":2: '#N/A'"),
    ]:
        path.write_text(text)
        with pytest.raises(InputError, match=cause):
            read_numbers(path, ["number"])


def test_small_files_are_decoded(tmp_path):
    (tmp_path / "a").write_bytes("caf\xe9: \N{MINUS SIGN}1\r\n".encode("utf-16"))
    assert decoded(tmp_path / "a") == "caf\xe9: -1\n"


def test_angles_need_a_known_unit():
    assert parse_angle("2 arcsec") == pytest.approx(math.radians(2 / 3600), rel=1e-15)
    for text, cause in [("2", "no unit"), ("2 arcsce", "`arcsec`"), ("nan deg", "not an angle"), ("1,5 deg", "comma")]:
        with pytest.raises(MangleError, match=cause):
            parse_angle(text)


def test_an_edge_whose_middle_is_its_end_but_for_rounding_is_a_great_circle(tmp_path):
    exact, rounded = (read_text(tmp_path, f"edges 1\n0 0 {az} 0 10 0 10 5 10 10 5 5\n") for az in ("0", "1e-17"))
    np.testing.assert_array_equal(rounded.caps, exact.caps)
