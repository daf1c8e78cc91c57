import os
from pathlib import Path

import pytest

SURVEYS = Path(os.environ.get("MANGLECORE_SURVEYS", Path(__file__).parents[2] / "shared" / "surveys")).resolve()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI must not pass without the real surveys, the conformance samples and the releases' programs."""
    report = yield
    if report.skipped and os.environ.get("MANGLECORE_NEEDS_SURVEYS"):
        reason = str(report.longrepr[-1]) if isinstance(report.longrepr, tuple) else ""
        if "MANGLECORE_SURVEYS" in reason or str(SURVEYS.parent) in reason:
            report.outcome, report.longrepr = "failed", f"MANGLECORE_NEEDS_SURVEYS is set. {reason}"
    return report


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
