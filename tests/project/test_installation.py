"""Install into new environments outside the checkout, and build a mask there.

These fetch every dependency, so they run only with MANGLECORE_INSTALL_TESTS=1.
"""

import json
import os
import shutil
import subprocess
import sys
import textwrap

import pytest

from manglecore._runtime.kernel_cache import cache_root
from tests.support.workflows import CHECKOUT, execute

pytestmark = pytest.mark.skipif(
    not os.environ.get("MANGLECORE_INSTALL_TESTS"), reason="set MANGLECORE_INSTALL_TESTS=1; it takes some minutes"
)

EVERY_PRODUCT = [
    "healpix={nside: 64, healsparse: true}",
    "maps={layer: fields, nside: 64, values: {count: {sum: 1}}}",
    "correlation={theta: {min: 0.1 deg, max: 1 deg, count: 3}, data: galaxies.csv, jackknife: 2, rtol: 0.001}",
]
# Each makes `mask`, a disc of one degree about RA 10, Dec 20, by way of its extra.
EXTRAS = {
    "healsparse": """
        import healsparse
        sky = healsparse.Circle(ra=10, dec=20, radius=1, value=1.0).get_map(
            nside_coverage=8, nside_sparse=256, dtype=np.float64
        )
        sky.write("map.hsparquet", format="parquet")
        mask = mc.read("map.hsparquet")
    """,
    "moc": """
        import subprocess, sys
        with open("survey.yaml", "w") as file:
            file.write("{name: disc, layers: [{circle: [10, 20, 1]}], healpix: {nside: 256, moc: true}}")
        subprocess.run([sys.executable, "-m", "manglecore", "run", "survey.yaml"], check=True)
        mask = mc.read("results/disc/moc.fits")
    """,
    "regions": """
        with open("disc.crtf", "w") as file:
            print("#CRTFv0", "circle[[10deg, 20deg], 1deg] coord=ICRS", sep=chr(10), file=file)
        mask = mc.read("disc.crtf")
    """,
}


def wheel_from_sdist(folder):
    execute([sys.executable, "-m", "build", "--outdir", folder / "dist", CHECKOUT], folder)
    return next((folder / "dist").glob("*.whl"))


def read_only(folders, command):
    """Wrap a command so that it cannot write in some folders. File modes do not stop root, but a mount does."""
    if os.geteuid() == 0 and subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode == 0:
        mounts = "".join(f'mount --bind -o ro "{folder}" "{folder}" && ' for folder in folders)
        return [shutil.which("unshare"), "--mount", "/bin/sh", "-c", f'{mounts}exec "$@"', "sh", *command]
    subprocess.run(["chmod", "-R", "a-w", *folders], check=True)
    return command


def outside():
    return {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}


def installed(venv, source):
    execute([sys.executable, "-m", "venv", venv], venv.parent, env=outside())
    execute([venv / "bin" / "python", "-m", "pip", "install", "--quiet", source], venv.parent, env=outside())
    return venv


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return wheel_from_sdist(tmp_path_factory.mktemp("wheel"))


@pytest.fixture(scope="module")
def plain_install(wheel):
    return installed(wheel.parents[1] / "my env", wheel)


def build_the_demo(venv, work, variables, sealed=()):
    """Build every kind of product, in an environment that is not activated."""
    bare = {"PATH": "/usr/bin:/bin"} | variables
    work.mkdir()
    execute([venv / "bin" / "manglecore", "init", "my survey"], work, env=bare)
    build = [venv / "bin" / "manglecore", "run", "my survey/survey.yaml", "--cores", 2, "--config", *EVERY_PRODUCT]
    execute(read_only(sealed, build) if sealed else build, work, env=bare)
    summary = json.loads((work / "results" / "demo" / "summary.json").read_text())
    assert summary["verified"]
    assert summary["polygons"] > 22
    assert all((work / "results" / "demo" / name).stat().st_size for name in summary["products"])


def test_after_compile_a_sealed_install_compiles_nothing(plain_install, tmp_path):
    home, scratch = tmp_path / "home", tmp_path / "scratch"
    home.mkdir()
    scratch.mkdir()
    variables = {"HOME": str(home), "TMPDIR": str(scratch)}
    assert "[1/" in execute([plain_install / "bin" / "manglecore", "compile"], tmp_path, env=variables).output
    build_the_demo(plain_install, tmp_path / "my work", variables, sealed=[plain_install, home])
    (writable_cache,) = tmp_path.rglob("manglecore-kernels*")
    assert not list(writable_cache.glob("*/*"))


def test_an_install_from_git_builds_the_demo(tmp_path):
    variables = {"HOME": str(tmp_path), "NUMBA_CACHE_DIR": str(cache_root().parent)}
    build_the_demo(installed(tmp_path / "env", f"git+{CHECKOUT.as_uri()}"), tmp_path / "work", variables)


@pytest.mark.parametrize("extra", EXTRAS)
def test_an_extra_works_when_it_is_the_only_one(plain_install, wheel, tmp_path, extra):
    venv = tmp_path / "env"
    shutil.copytree(plain_install, venv, symlinks=True, copy_function=os.link)
    python, variables = venv / "bin" / "python", outside() | {"NUMBA_CACHE_DIR": str(cache_root().parent)}
    execute([python, "-m", "pip", "install", "--quiet", f"{wheel}[{extra}]"], tmp_path, env=variables)
    program = f"import numpy as np, manglecore as mc\n{textwrap.dedent(EXTRAS[extra])}"
    program += "assert mask.contains([10, 12], [20, 20]).tolist() == [True, False]"
    execute([python, "-c", program], tmp_path, env=variables)
