import os
from pathlib import Path

import pytest

SURVEYS = Path(os.environ.get("MANGLECORE_SURVEYS", Path(__file__).parents[2] / "shared" / "surveys")).resolve()


def _folder(path, what):
    if not path.is_dir():
        pytest.skip(f"{what} not found in {path}; set MANGLECORE_SURVEYS")
    return path


@pytest.fixture(scope="session")
def surveys():
    return _folder(SURVEYS, "the real surveys are")


@pytest.fixture(scope="session")
def conformance():
    return _folder(SURVEYS.parent / "conformance", "the conformance samples are")


@pytest.fixture(scope="session")
def mangle_bin():
    if not os.environ.get("MANGLE_BIN"):
        pytest.skip("set MANGLE_BIN to the folder of mangle's programs")
    return Path(os.environ["MANGLE_BIN"])
