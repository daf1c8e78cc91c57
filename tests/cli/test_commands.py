"""The commands init, info, diff and prune, and the front that all commands share."""

import math
import os
import re
import subprocess
import sys

import pytest

import manglecore as mc
from manglecore.cli.main import COMMANDS, main
from manglecore.config.load import load


def cap_area(radius_deg):
    return 4 * math.pi * math.sin(math.radians(radius_deg) / 2) ** 2


def steradians(text, label):
    return float(re.search(rf"^ *{label}:.*\((\S+) sr\)", text, re.MULTILINE)[1])


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert re.search(rf"example.*manglecore {name}", capsys.readouterr().out, re.DOTALL | re.IGNORECASE)


def test_a_misspelt_command_gets_the_nearest(capsys):
    assert main(["balkanise"]) == 2
    assert "did you mean `balkanize`" in capsys.readouterr().err


def test_a_missing_file_is_one_line(capsys):
    assert main(["info", "absent.ply"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: absent.ply: ")


def test_init_writes_a_valid_survey_and_overwrites_nothing(tmp_path, capsys):
    assert main(["init", "a b/c"]) == 0
    assert load("a b/c/survey.yaml").name == "demo"
    (tmp_path / "a b/c/stars.txt").write_text("mine")
    assert main(["init", "a b/c"]) == 1
    assert "stars.txt" in capsys.readouterr().err
    assert (tmp_path / "a b/c/stars.txt").read_text() == "mine"


def test_info_gives_the_areas(tmp_path, capsys):
    (tmp_path / "a.txt").write_text("circle 0 1 0.5\n10 10 2\ncircle 1 1 0\n50 10 1\n")
    assert main(["info", "a.txt"]) == 0
    text = capsys.readouterr().out
    assert re.search(r"polygons: +2\n", text)
    assert steradians(text, "area") == pytest.approx(cap_area(2), rel=1e-13)
    assert steradians(text, "weighted area") == pytest.approx(cap_area(2) / 2, rel=1e-13)


def test_diff_measures_and_writes_what_changed(tmp_path, capsys):
    both = "circle\n10 10 5\n100 0 1\n"
    (tmp_path / "old.txt").write_text(both + "200 0 4\n")
    (tmp_path / "new.txt").write_text(both + "300 0 3\ncircle 0 1 0\n10 12 1\ncircle 0 1 0.25\n10 8 2\n")
    assert main(["diff", "old.txt", "new.txt", "-o", "change.ply"]) == 0
    text = capsys.readouterr().out
    found = [steradians(text, label) for label in ("gained", "lost", "reweighted")]
    assert found == pytest.approx([cap_area(3), cap_area(4) + cap_area(1), cap_area(2)], rel=1e-10)
    change = mc.read("change.ply")
    assert change.weight([300, 200, 10, 10, 100, 14], [0, 0, 12, 8, 0, 10]).tolist() == [1, -1, -1, -0.75, 0, 0]


def test_diff_ignores_how_a_mask_is_cut(tmp_path, capsys):
    (tmp_path / "whole.txt").write_text("rectangle\n10 30 0 10\n")
    (tmp_path / "halves.txt").write_text("rectangle\n10 20 0 10\n20 30 0 10\n")
    mc.balkanize(mc.read("halves.txt")).write("halves.ply")
    for old in ("whole.txt", "halves.ply"):
        assert main(["diff", old, "halves.ply", "-o", "none.ply"]) == 0
        assert "The masks are the same." in capsys.readouterr().out
        assert len(mc.read("none.ply")) == 0


def test_prune_leaves_a_folder_that_is_not_ours(tmp_path):
    (tmp_path / "thesis" / "work").mkdir(parents=True)
    (tmp_path / "thesis" / "work" / "chapter.tex").touch()
    assert main(["prune", "--all", "thesis"]) == 1
    assert (tmp_path / "thesis" / "work" / "chapter.tex").exists()


@pytest.mark.parametrize("arguments", ["--help", "--version", "info --help", "snap --help", "init new", "nonsense"])
@pytest.mark.parametrize("flags", [[], ["-u"]], ids=["buffered", "unbuffered"])
def test_a_closed_pipe_ends_a_command_quietly(arguments, flags):
    reading, writing = os.pipe()
    os.close(reading)
    errors = writing if arguments == "nonsense" else subprocess.PIPE
    command = [sys.executable, *flags, "-m", "manglecore", *arguments.split()]
    done = subprocess.run(command, stdout=writing, stderr=errors, text=True)
    os.close(writing)
    assert not done.stderr
    assert done.returncode in (0, 141)  # argparse passes over a failure to print its help
