import shutil
import subprocess

import pytest

from tests.support.workflows import WEIGHTS, Survey


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("built") / "a survey"
    survey = Survey.patches(folder, weight={"function": "weights.py:completeness", "data": "scale.txt"})
    survey.write("scale.txt", "1")
    survey.write("weights.py", WEIGHTS.replace("return", "return np.loadtxt('scale.txt') *"))
    survey.first_run = survey.run()
    return survey


@pytest.fixture
def survey(built):
    """The built survey, to change. It is put back afterwards, with its files' times and links."""
    kept = built.folder.with_name("kept")
    subprocess.run(["cp", "-a", built.folder, kept], check=True)
    yield built
    shutil.rmtree(built.folder)
    kept.rename(built.folder)
