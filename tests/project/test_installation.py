"""Install into new environments outside the checkout, and build a mask there.

These fetch every dependency and compile every kernel, so they run only with MANGLECORE_INSTALL_TESTS=1.
"""

import json
import os
import shutil
import subprocess
import sys

import pytest

from manglecore._runtime.kernel_cache import cache_root
from tests.support.workflows import CHECKOUT, execute

pytestmark = pytest.mark.skipif(
    not os.environ.get("MANGLECORE_INSTALL_TESTS"), reason="set MANGLECORE_INSTALL_TESTS=1; it takes some minutes"
)


def wheel_from_sdist(folder):
    execute([sys.executable, "-m", "build", "--outdir", folder / "dist", CHECKOUT], folder)
    return next((folder / "dist").glob("*.whl"))


def git_url(folder):
    return f"git+{CHECKOUT.as_uri()}"


def read_only(folders, command):
    """Wrap a command so that it cannot write in some folders. File modes do not stop root, but a mount does."""
    if os.geteuid() == 0 and subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode == 0:
        mounts = "".join(f'mount --bind -o ro "{folder}" "{folder}" && ' for folder in folders)
        return [shutil.which("unshare"), "--mount", "/bin/sh", "-c", f'{mounts}exec "$@"', "sh", *command]
    subprocess.run(["chmod", "-R", "a-w", *folders], check=True)
    return command


@pytest.mark.parametrize("source", [wheel_from_sdist, git_url])
def test_init_and_run_work_from_a_read_only_install_that_is_not_activated(tmp_path, source):
    venv, home, work = tmp_path / "my env", tmp_path / "home", tmp_path / "my work"
    home.mkdir()
    work.mkdir()
    outside = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    execute([sys.executable, "-m", "venv", venv], tmp_path, env=outside)
    execute([venv / "bin" / "python", "-m", "pip", "install", "--quiet", source(tmp_path)], tmp_path, env=outside)

    bare = {"PATH": "/usr/bin:/bin", "HOME": str(home)}
    if source is git_url:  # one compilation from nothing is enough
        bare["NUMBA_CACHE_DIR"] = str(cache_root().parent)
    execute([venv / "bin" / "manglecore", "init", "my survey"], work, env=bare)
    build = [venv / "bin" / "manglecore", "run", "my survey/survey.yaml", "--cores", 2]
    run = execute(read_only([venv, home], build), work, env=bare)
    assert source is git_url or "Compiling kernels" in run.output
    summary = json.loads((work / "results" / "demo" / "summary.json").read_text())
    assert summary["verified"]
    assert summary["polygons"] > 22
    assert all((work / "results" / "demo" / name).stat().st_size for name in summary["products"])
