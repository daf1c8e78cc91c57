"""The manual's Python examples run, page by page, beside a built demo; and its links lead somewhere."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[2]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    ROOT / "config" / "README.md",
    ROOT / "results" / "README.md",
]
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name(page):
    return str(page.relative_to(ROOT))


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    for command in (["init", "."], ["run", "survey.yaml", "--cores", "2"]):
        subprocess.run([sys.executable, "-m", "manglecore", *command], cwd=folder, check=True)
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=name)
def test_examples_run(page, demo, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(shutil.copytree(demo, tmp_path / "copy", symlinks=True))
    text, names = page.read_text(), {}
    for example in EXAMPLE.finditer(text):
        exec(compile("\n" * text.count("\n", 0, example.start(1)) + example[1], page, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor


def test_the_readme_lists_every_page():
    assert {name(page) for page in ROOT.glob("docs/*.md")} <= set(re.findall(r"docs/[\w-]+\.md", PAGES[0].read_text()))
