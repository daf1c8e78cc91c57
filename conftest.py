"""What the examples in the package's docstrings run with. The other tests' fixtures are in tests/conftest.py."""

import numpy as np
import pytest

import manglecore as mc


@pytest.fixture(autouse=True)
def _example_surroundings(request):
    """Give each example `np`, `mc` and an empty working directory."""
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("doctest_namespace").update(np=np, mc=mc)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
