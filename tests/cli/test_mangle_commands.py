import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from manglecore.cli import mangle
from manglecore.cli.main import main
from manglecore.cli.mangle.flags import parse
from manglecore.errors import MangleError, MangleWarning
from manglecore.formats.reader import read
from manglecore.geometry.boundary.area import areas
from tests.support.pointwise import direction, inside, sky_points, summed_weights

MASK = """rectangle 1 1 1
10 30 -5 15
circle 2 1 0.5
60 40 10
vertices 3 3 0.25
350 -40 10 -40 0 -20
circle 4 2 0.75
200 -30 12 204 -30 -4
"""
OVERLAPPING = "circle 7 1 2\n10 0 10\ncircle 8 1 3\n20 0 10\n"
POINTS = sky_points(20_000, 1)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mask").write_text(MASK)
    Path("two").write_text(OVERLAPPING)
    Path("points").write_text("az el\n20 5\n60 45\n\n100 0\n-165 -30\n")


def run(line):
    """Run a command, and return the name of its output."""
    name, *arguments = shlex.split(line)
    assert mangle.run(name, ["-q", *arguments]) == 0
    return arguments[-1]


def polygons(line):
    return read(run(line))[0]


def table(line, skip=1):
    return np.loadtxt(run(line), skiprows=skip, ndmin=2)


def assert_same_text(ours, theirs, tolerance):
    """The words and line breaks are mangle's, and the numbers agree."""
    ours, theirs = Path(ours).read_text(), Path(theirs).read_text()
    assert [NUMBER.sub("#", line).split() for line in ours.splitlines()] == [
        NUMBER.sub("#", line).split() for line in theirs.splitlines()
    ]
    np.testing.assert_allclose(*(np.array(NUMBER.findall(text), float) for text in (ours, theirs)), 0, tolerance)


def assert_same_polygons(ours, theirs, tolerance=1e-13):
    """The same pieces, in any order within a pixel, with any caps."""
    (a, header), (b, their_header) = read(ours), read(theirs)
    assert header == their_header
    assert a.pixels.tolist() == b.pixels.tolist()
    a, b = (side.take(np.lexsort((areas(side), side.weights, side.ids, side.pixels))) for side in (a, b))
    assert a.ids.tolist() == b.ids.tolist()
    np.testing.assert_allclose([a.weights, areas(a)], [b.weights, areas(b)], 0, tolerance)
    np.testing.assert_allclose(summed_weights(a, POINTS), summed_weights(b, POINTS), 0, tolerance)


def assert_same_outlines(ours, theirs):
    """Midpoints, and the start of each boundary, are free. So only the counts and the enclosed vertices must agree."""
    texts = [re.sub(r"weight,.*mid\):", "weight", Path(name).read_text()).splitlines() for name in (ours, theirs)]
    assert [line for line in texts[0] if line[0] != " "] == [line for line in texts[1] if line[0] != " "]
    assert sorted(map(len, texts[0])) == sorted(map(len, texts[1]))
    mask = read("in_mask.txt")[0]
    for text in texts:
        points = direction(*np.array(" ".join(x for x in text if x[0] == " ").split(), float).reshape(-1, 2).T)
        distances = 0.5 * ((points[:, None] - mask.caps[:, :3]) ** 2).sum(axis=2)
        assert np.abs(distances - np.abs(mask.caps[:, 3])).min(axis=1).max() < 1e-13


def assert_points_in_their_polygons(ours, theirs):
    skip = 2 if ours == "midpoint.txt" else 1
    our_lines, their_lines = (Path(name).read_text().splitlines() for name in (ours, theirs))
    assert (our_lines[:skip], list(map(len, our_lines))) == (their_lines[:skip], list(map(len, their_lines)))
    az, el, ids = np.loadtxt(ours, skiprows=skip).T
    assert inside(read("in_mask.txt")[0], direction(az, el))[ids.astype(int) - 1, np.arange(len(ids))].all()


@pytest.mark.filterwarnings("ignore::manglecore.errors.MangleWarning")
@pytest.mark.parametrize("number", range(33))
def test_conformance(conformance, number):
    theirs = conformance / "outputs"
    commands = (theirs / "COMMANDS.txt").read_text().splitlines()
    assert len(commands) == 33
    for word in commands[number].replace("-z", "").replace("-w", "").split()[1:-1]:
        if (theirs / word).is_file():
            shutil.copyfile(theirs / word, word)
    out = run(commands[number])
    if out == "dpolygon":
        assert sorted(os.listdir(out)) == sorted(os.listdir(theirs / out))
        for name in os.listdir(out):
            assert_same_text(Path(out, name), theirs / out / name, 1e-15)
    elif out in ("vertices.txt", "edges.txt", "graphics.txt", "list.txt"):
        assert_same_outlines(out, theirs / out)
        if out == "list.txt":
            np.testing.assert_equal(*(np.loadtxt(place / "list.txt.weight")[:, :2] for place in (Path(), theirs)))
    elif out in ("midpoint.txt", "ransack.txt"):
        assert_points_in_their_polygons(out, theirs / out)
    elif out in ("circle_hms.txt", "grown.ply", "rasterized_T.ply") or out.startswith("pixel"):
        assert_same_polygons(out, theirs / out, 1e-12)
    else:
        assert_same_text(out, theirs / out, 1.1e-12 if out == "rotated_points.txt" else 2e-14)


@pytest.mark.parametrize("name", mangle.PURPOSES)
def test_help_has_an_example_that_parses(name, capsys):
    assert main([name, "--help"]) == 0
    example = shlex.split(capsys.readouterr().out.split("example:")[1])
    assert example[:2] == ["manglecore", name]
    assert parse(name, example[2:])[1][-1] == example[-1]


@pytest.mark.parametrize("name", [name for name in mangle.PURPOSES if name not in ("trim", "complement")])
def test_the_defaults_are_mangles(name, mangle_bin):
    theirs = subprocess.run([mangle_bin / name, "-d"], capture_output=True, text=True, timeout=60).stdout.split()[1:]
    ours, found = parse(name, ["-d"])[0], parse(name, ["-d", *theirs])[0]
    found.output_format = found.input_unit = None  # ours follow the name and the content
    assert found == ours


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from manglecore.cli.main import main; main(['snap', '--help']); sys.exit('numba' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, cwd=Path(__file__).parents[2])


@pytest.mark.parametrize(
    ("flags", "ids"),
    [
        ("-j0.5", [1, 2, 4]),
        ("-j 0.75,0.25", [1, 3, 4]),
        ("-j,0.5 -k0.05", [2]),
        ("-vn10 -J11,12", [11, 12]),
        ("-vp -K0,0", [0, 0, 0, 0]),
    ],
)
def test_selections(flags, ids):
    assert polygons(f"poly2poly mask {flags} out").ids.tolist() == ids


def test_ids_are_selected_to_the_last_digit():
    Path("big").write_text(f"circle {2**53} 1\n1 1 1\ncircle {2**53 + 1} 1\n2 2 2\n")
    assert polygons(f"poly2poly -J{2**53 + 1} big out").ids.tolist() == [2**53 + 1]


def test_input_flags():
    Path("bare").write_text("ab 0.5 0.25 0.125 99\n")
    assert table("poly2poly -ic1r -s2 -omr bare out", 2)[0] == pytest.approx([0.5, 0.25, 0], abs=1e-9)


def test_intersection_by_id():
    Path("cuts").write_text("rectangle 1\n0 20 -90 90\n0 360 0 90\ncircle 2\n0 0 1\n")
    found = polygons("poly2poly -n mask cuts out")
    assert found.ids.tolist() == [1, 3, 4]
    assert areas(found)[0] == pytest.approx(np.radians(10) * np.sin(np.radians(15)), rel=1e-13)


@pytest.mark.parametrize(("flag", "overlap"), [("l", 3), ("a", 5), ("n", 2), ("x", 3)])
def test_balkanize(flag, overlap):
    run("pixelize -Ps0,3 two pixelized")
    pieces, header = read(run(f"balkanize -B{flag} -vo pixelized out"))
    first, second = inside(read("two")[0], POINTS)
    assert np.array_equal(summed_weights(pieces, POINTS), np.where(first & second, overlap, 2 * first + 3 * second))
    assert np.array_equal(pieces.ids @ inside(pieces, POINTS), np.where(second, 8, 7 * first))
    assert (header.pixelization, header.balkanized) == ((3, "s"), True)
    assert_same_polygons("out", run("pixelize -Ps0,3 out again"))


def test_unify_stays_within_pixels_unless_told():
    run("pixelize -Ps0,3 mask pixelized")
    assert len(polygons("unify pixelized out")) == len(read("pixelized")[0])
    merged, header = read(run("unify -U pixelized out"))
    assert len(merged) <= 6
    assert (merged.ids.tolist(), merged.pixels.any(), header.pixelization) == (list(range(len(merged))), False, None)
    assert np.array_equal(summed_weights(merged, POINTS), summed_weights(read("mask")[0], POINTS))


def test_snap_closes_a_gap_only_when_asked_and_leaves_pixel_borders():
    Path("gap").write_text("rectangle\n10 20 10 20\n20.0003 30 10 20\n")
    in_gap = direction([20.0001], [15.0])
    for flags, covered in [("", 0), ("-a2 -b2 -t2 -m1e-5", 1), ("-S -a2 -b2 -t2", 0)]:
        assert inside(polygons(f"snap {flags} gap out"), in_gap).sum() == covered
    Path("near").write_text("rectangle\n80 90.0003 10 20\n85 100 10 20\n")
    run("pixelize -Ps0,2 near pixelized")
    pieces = polygons("snap -a2 -b2 -t2 pixelized out")
    assert set(pieces.pixels[inside(pieces, direction([90.0001], [15.0]))[:, 0]]) == {10}


def test_weights_go_to_shapes_as_they_were_written():
    Path("shapes").write_text("vertices\n0 0 9 0 9 3 3 3 3 9 0 9\n20 0 25 0 25 5\n")
    Path("weights").write_text("2 weights\n0.5\n\n0.25 anything\n")
    found = polygons("weight -zweights -vn shapes out")
    assert set(zip(found.ids, found.weights, strict=True)) == {(0, 0.5), (1, 0.25)}
    Path("weights").write_text("7")
    assert polygons("weight -zweights mask out").weights.tolist() == [7] * 4


def test_weights_from_a_function():
    Path("w.py").write_text("def north(ra, dec):\n    return 1.0 + (dec > 0)\n")
    assert polygons("weight -zw.py:north mask out").weights.tolist() == [2, 2, 1, 1]


def test_the_claim_of_being_balkanized_is_dropped_when_it_may_be_false():
    run("balkanize two a")
    run("balkanize mask b")
    assert not read(run("poly2poly a b out"))[1].balkanized
    with pytest.warns(MangleWarning, match="no longer balkanized"):
        assert not read(run("grow -G1m a out"))[1].balkanized
    with pytest.warns(MangleWarning, match="counts both"):
        run("harmonize a b out")


@pytest.mark.parametrize("angle", ["2d", "10m", "-0.2d"])
def test_grow_gives_mangles_polygons(mangle_bin, angle):
    shapes = (
        "vertices\n0 0 1 0 1 1 0 1\n10 10 14 10 15 13 11 12\n0 0 100 0 50 70\nrectangle\n40 50 30 40\n0 170 10 12\n"
    )
    Path("shapes").write_text(shapes + "circle\n100 0 5 106 0 5\n100 0 5 104 0 -3\n9 9 5 9 10 -1\n")
    subprocess.run([mangle_bin / "grow", "-q", f"-G{angle}", "shapes", "theirs"], check=True, timeout=60)
    assert_same_polygons(run(f"grow -G{angle} shapes out"), "theirs")


def test_complement_and_trim():
    Path("holed").write_text(MASK + "circle 9 1 0\n100 60 20\n")
    outside, header = read(run("complement holed out"))
    assert np.array_equal(summed_weights(outside, POINTS), ~inside(read("holed")[0], POINTS).any(axis=0))
    assert header[:3] == ((3, "s"), True, True)
    trimmed, kept = polygons("trim mask two out"), inside(read("two")[0], POINTS).any(axis=0)
    assert np.array_equal(summed_weights(trimmed, POINTS), summed_weights(read("mask")[0], POINTS) * kept)
    assert set(trimmed.ids) == {1}
    assert read(run("trim -Ps0,4 mask two out"))[1].pixelization == (4, "s")


def test_rasterize_warns_that_circles_without_ids_are_one_cell():
    Path("cells").write_text("circle\n15 5 1\n100 5 1\n")
    with pytest.warns(MangleWarning, match="the 2 shapes of cells have no ids"):
        assert polygons("rasterize cells mask out").weights == pytest.approx([0.5, 0.5], rel=1e-12)
    assert polygons(f"rasterize {run('poly2poly -vn cells numbered')} mask out").weights == pytest.approx([1, 0])


def test_rasterize_pools_cells_by_id_and_fills_missing_ids():
    Path("cells").write_text("rectangle 5\n10 20 -5 15\n100 130 -5 15\nrectangle 3\n20 40 -5 15\n")
    assert polygons("rasterize cells mask out").weights == pytest.approx([0.25, 0.25, 0.5], rel=1e-13)
    with pytest.warns(MangleWarning, match="1 of the ids from 3 to 5"):
        assert table("rasterize -H cells mask out")[:, 0].tolist() == [0.5, 0, 0.25]
    pieces = polygons("rasterize -T -vp -Ba cells mask out")
    assert (pieces.ids.tolist(), pieces.weights.tolist()) == ([5, 3], [2, 2])
    assert sorted(os.listdir(run("rasterize -T -odr cells mask d.x"))) == ["d.3.pol", "d.5.pol", "d_index.pol"]


@pytest.mark.parametrize(
    ("frames", "pole", "arcsec"),
    [
        ("eqB1950,galactic", "192.25,27.4,123", 1e-6),
        ("eqB1950,ecliptic", "270,66.554212597125,90", 1e-6),
        ("eqJ2000,sdss", "275,0,-57.5", 1e-6),
        ("eqJ2000,galactic", "192.85948,27.12825,122.93192", 0.02),
        ("eqJ2000,ecliptic2k", "270,66.5607089,90", 0.08),
        ("ecliptic,galactic", "90,66.554212597125,270:192.25,27.4,123", 1e-6),
    ],
)
def test_named_frames(frames, pole, arcsec):
    named, plain = (direction(*table(f"rotate -f{value} points out").T) for value in (frames, pole))
    np.testing.assert_allclose(named, plain, rtol=0, atol=np.radians(arcsec / 3600))


def test_b1950_to_j2000_is_astropys_for_points_and_polygons():
    from astropy.coordinates import SkyCoord

    expected = SkyCoord([20, 60, 100, -165], [5, 45, 0, -30], unit="deg", frame="fk4").fk5.cartesian.xyz.value.T
    np.testing.assert_allclose(direction(*table("rotate -feqB1950,eqJ2000 points out").T), expected, 0, 2e-10)
    Path("dot").write_text("circle\n60 45 2e-8\n")
    moved, header = read(run("rotatepolys -feqB1950,eqJ2000 dot out"))
    assert (inside(moved, expected).tolist(), header.frame) == ([[False, True, False, False]], "fk5")


def test_drangle_takes_radii_on_the_position_lines_in_the_stated_unit():
    Path("own").write_text("20 5 1 5\n60 40 11\n")
    lines = Path(run("drangle -ud mask own out")).read_text().splitlines()
    assert [[float(word) for word in line.split()[2:]] for line in lines[1:]] == [[360, 360], [0]]


def test_ransack_is_seeded_and_counts_exactly():
    first = table("ransack -r1e3 -c5 mask out")
    assert len(first) == 1000
    assert np.array_equal(first, table("ransack -r1000 -c5 mask out"))
    assert not np.array_equal(first, table("ransack -r1000 -c6 mask out"))


def test_harmonics_pass_through_fits():
    run("harmonize -l6 mask a.fits")
    run("harmonize -l4 mask a.wlm")
    assert_same_text(run("map -wa.fits -l4 -g3,1 points a"), run("map -wa.wlm -g3,1 points b"), 1e-8)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("snap -Z mask out", "no flag -Z"),
        ("snap mask out -a", "-a needs a value"),
        ("snap -a-1 mask out", "cannot be negative"),
        ("snap -a2x mask out", "unknown unit"),
        ("snap mask", "given 1 file name"),
        ("poly2poly -oz mask out", "expected -o<f>"),
        ("poly2poly -jnan mask out", "expected -j"),
        ("poly2poly -odr mask out", "only `rasterize`"),
        ("polyid - - out", "only once"),
        ("pixelize -Ps0,16 mask out", "from 0 to 15"),
        ("weight mask out", "needs -z"),
        ("weight -z2QZ10k mask out", "file.py:function"),
        ("weight -zw.py mask out", "name the function"),
        ("weight -ztwo mask out", "2 weights for 4 polygons"),
        ("unify two out", r"id 7 \(line 2\) and with id 8 \(line 4\) overlap"),
        ("rasterize -H -T mask mask out", "not both"),
        ("harmonize -l100000 mask out", "from 0 to 20,000"),
        ("map points out", "needs -w"),
        ("drangle -h mask points out", "file of radii"),
        ("drangle mask points out", "followed by a radius"),
        ("rotate -fj2000,galactic points out", "eqJ2000"),
        ("rotate -f1,2 points out", "three angles"),
    ],
)
@pytest.mark.filterwarnings("ignore::manglecore.errors.MangleWarning")
def test_errors_are_named_and_leave_no_output(line, message):
    with pytest.raises(MangleError, match=message):
        run(line)
    assert not Path("out").exists()


@pytest.mark.filterwarnings("ignore::manglecore.errors.MangleWarning")
@pytest.mark.parametrize(
    ("text", "area"), [("0 polygons\n", 0), ("circle\n0 0 0\n", 0), ("circle\n0 0 180\n", 4 * np.pi)]
)
def test_nothing_and_everything_pass_through_every_command(text, area):
    Path("edge").write_text(text)
    Path("one").write_text("1\n")
    Path("w.py").write_text("def f(ra, dec):\n    return 1.0 + 0.0 * ra\n")
    filters = "pixelize, snap, balkanize, weight -zone, weight -zw.py:f, unify, pixelmap -P,2, grow -G-1d, rotatepolys"
    for command in [*filters.split(", "), "poly2poly -n edge", "trim edge", "rasterize edge", "rasterize -T edge"]:
        assert areas(polygons(f"{command} edge out")).sum() == pytest.approx(area, abs=1e-13), command
    assert areas(polygons("complement edge out")).sum() == pytest.approx(4 * np.pi - area, abs=1e-13)
    for letter in "cverRglaimw":
        assert Path(run(f"poly2poly -o{letter} edge out")).exists()
    assert table("harmonize edge out")[0, 0] == pytest.approx(area / np.sqrt(4 * np.pi))
    assert table("drangle -h edge points one out")[0, 1] == pytest.approx(area / 2)
    assert table("polyid -W edge points out").shape == (4, 3 if area else 2)
    assert Path(run("rasterize -H edge edge out")).read_text().startswith("healpix_weight")


def shell(script):
    """Run a script as from cron: no environment of ours, and a PATH of the system's folders."""
    environment = {key: value for key, value in os.environ.items() if key in ("HOME", "NUMBA_CACHE_DIR")}
    assert main(["shims", "old bin"]) == 0
    environment |= {"PATH": os.defpath, "MANGLEBINDIR": str(Path("old bin").resolve())}
    return subprocess.run(["sh", "-ec", script], env=environment, capture_output=True, text=True, timeout=900)


def test_the_usual_chain_through_the_shims_and_pipes_gives_the_sdss_reference(surveys):
    window, stars = (shlex.quote(str(surveys / "sdss" / f"{name}.dr6safe0.slice.ply")) for name in ("window", "mask"))
    Path("zero").write_text("0\n")
    steps = [f"weight -zzero {stars} -", f"pixelize {window} - -", "snap - -", "balkanize -q - -", "unify - out"]
    result = shell(" | ".join(f'"$MANGLEBINDIR"/{step}' for step in steps))
    assert result.returncode == 0, result.stderr
    mask, reference = read("out")[0], json.loads((surveys / "reference.json").read_text())["sdss"]
    expected = [reference["area_sr"], reference["weighted_area_sr"]]
    assert [areas(mask).sum(), areas(mask) @ mask.weights] == pytest.approx(expected, rel=reference["rtol"])


def test_shims_report_errors_and_never_replace_other_programs(capsys):
    result = shell('"$MANGLEBINDIR"/snap -Z mask out')
    assert (result.returncode, result.stdout, "no flag -Z" in result.stderr) == (1, "", True)
    assert main(["shims", "old bin"]) == 0
    Path("old bin/snap").write_bytes(b"\x7fELF")
    assert main(["shims", "old bin"]) == 1
    assert "is not a shim" in capsys.readouterr().err
    assert Path("old bin/snap").read_bytes() == b"\x7fELF"


def test_snap_warns_of_a_polygon_whose_area_it_changes():
    Path("stars").write_text("unit s\ncircle 7 1 1\n0 0 1\ncircle 8 1 1\n1 0 2.9\n")
    with pytest.warns(MangleWarning, match="the polygon with id 8 by -88"):  # 1 - (1 / 2.9)^2
        run("snap -a2 -b2 -t2 stars out")
