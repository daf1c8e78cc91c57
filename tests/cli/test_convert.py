"""`manglecore convert`."""

import numpy as np
import pytest

import manglecore as mc
from manglecore.cli.main import main


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mask = mc.rectangles([-2, 0], [0, 2], 29, 31, weights=[0.5, 2]) - mc.circles([0.1, 1.5], 30, 0.2)
    mask.write("mask.ply")
    return mask


@pytest.mark.parametrize(
    "words", ["x.fits", "x.reg", "x.stcs", "x.txt --format ds9", "x.hsp --nside 512", "x.fits --nside 512 --format moc"]
)
def test_the_command_writes_what_the_method_does(words, source, tmp_path, capsys):
    assert main(["convert", "mask.ply", *words.split()]) == 0
    assert capsys.readouterr().err.count("holds no weights") == (words != "x.fits")
    back = mc.read(words.split()[0])
    assert back.area == pytest.approx(source.area, rel=0.05 if "nside" in words else 1e-4)
    assert back.contains([359, 0.1, 1, 1.5, 3], 30).tolist() == [True, False, True, False, False]


def test_a_part_is_the_mask_within_a_box(source):
    assert main(["convert", "mask.ply", "part.ply", "--center", "0", "30", "--size", "1", "40arcmin"]) == 0
    ra, dec = mc.circles(0, 30, 1).randoms(5000, seed=1)
    expected = source.weight(ra, dec) * mc.boxes(0, 30, 1, 40 / 60).contains(ra, dec)
    np.testing.assert_array_equal(mc.read("part.ply").weight(ra, dec), expected)


def test_a_part_that_misses_the_mask_is_warned_of(source, capsys):
    assert main(["convert", "mask.ply", "part.reg", "--center", "100", "-30", "--size", "1"]) == 0
    assert "no sky in that box" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("absent.ply x.hsp", "needs an nside"),
        ("absent.ply x.png", "cannot tell a format"),
        ("absent.ply nowhere/x.reg", "no folder"),
        ("mask.ply x.reg --center 0 30 --size 200", "less than 180"),
    ],
)
def test_bad_arguments_are_refused(words, cause, source, capsys):
    assert main(["convert", *words.split()]) == 1
    assert cause in capsys.readouterr().err


def test_a_centre_needs_a_size(capsys):
    with pytest.raises(SystemExit):
        main(["convert", "mask.ply", "x.reg", "--center", "0", "30"])
    assert "go together" in capsys.readouterr().err
