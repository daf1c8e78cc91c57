"""What `manglecore run` shows on a terminal."""

import contextlib
import os
import pty
import re
import subprocess

from tests.support.workflows import Survey, environment


def on_a_terminal(survey, *flags):
    """Return the exit status, and the lines that are left on the screen."""
    ours, theirs = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    variables = environment() | {"TERM": "xterm", "COLUMNS": "120"}
    process = subprocess.Popen(survey.command(*flags), cwd=survey.folder, env=variables, **streams)
    os.close(theirs)
    written = b""
    with contextlib.suppress(OSError):  # Linux ends a terminal's output with an error
        while block := os.read(ours, 1 << 16):
            written += block
    lines = [""]
    for token in re.split(r"(\x1b\[[0-9;?]*\w|\r\n)", written.decode()):
        if token == "\r\n":
            lines.append("")
        elif token == "\x1b[1A":  # up a line
            lines.pop()
        elif token == "\x1b[2K":  # clear it
            lines[-1] = ""
        elif not token.startswith("\x1b"):
            lines[-1] += token.replace("\r", "")
    return process.wait(), lines


def test_progress_warnings_and_the_summary_fit_one_screen(tmp_path):
    survey = Survey.patches(tmp_path, harmonics=None, randoms=None)
    survey.configure(layers=[{"files": "fields.txt"}, {"files": "stars_1.txt", "combine": "veto"}] * 2)
    survey.configure(shards={"max_polygons": 100})
    status, lines = on_a_terminal(survey)
    screen, shards = "\n".join(lines), survey.summary()["shards"]
    assert status == 0 and len(lines) <= 24
    assert shards > 1 and re.search(rf"balkanize .* {shards} of {shards} shards", screen)
    assert screen.count(survey.summary()["warnings"][0]) == 1
    assert "polygons, verified" in screen and "jobid" not in screen
    assert "rule balkanize" in next(tmp_path.glob(".snakemake/log/*.log")).read_text()

    survey.write("fields.txt", "circle\n40 95 1\n")
    status, lines = on_a_terminal(survey)
    assert status == 1 and len(lines) <= 12 and "\n".join(lines).count("fields.txt:2: ") == 1
    assert "jobid" in "\n".join(on_a_terminal(survey, "--verbose")[1])
