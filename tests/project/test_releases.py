"""A program written against any release still runs, on the files that the release stored."""

import shutil
import sys

import pytest

from tests.conftest import SURVEYS
from tests.support.workflows import execute

RELEASES = SURVEYS.parent / "released"
PROGRAMS = sorted(RELEASES.glob("*/program.py"))


@pytest.mark.skipif(not PROGRAMS, reason=f"the releases' programs are not found in {RELEASES}; set MANGLECORE_SURVEYS")
@pytest.mark.parametrize("program", PROGRAMS, ids=lambda program: program.parent.name)
def test_a_releases_program_runs(program, tmp_path):
    folder = shutil.copytree(program.parent, tmp_path / "release", copy_function=shutil.copyfile)
    for path in [folder, *folder.rglob("*/")]:
        path.chmod(0o755)  # the original may be read-only
    assert execute([sys.executable, "program.py"], folder).output.rstrip().endswith("all well")
