"""The manual's Python, shell and YAML blocks run, page by page, beside the demo; and its links lead somewhere."""

import os
import re
import shutil
import sys
from pathlib import Path

import matplotlib
import pytest

from tests.support.manual import blocks_of, run_page
from tests.support.workflows import execute

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("[a-z]*/README.md"))]


def name(page):
    return str(page.relative_to(ROOT))


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    execute([sys.executable, "-m", "manglecore", "init", "."], folder)
    return folder


@pytest.fixture(scope="module")
def built_demo(demo, tmp_path_factory):
    folder = shutil.copytree(demo, tmp_path_factory.mktemp("built") / "demo")
    execute([sys.executable, "-m", "manglecore", "run", "survey.yaml", "--cores", "2"], folder)
    return folder


@pytest.mark.parametrize("page", [p for p in PAGES if any(b.is_run for b in blocks_of(p.read_text()))], ids=name)
def test_examples_run(page, request, tmp_path, monkeypatch):
    matplotlib.use("agg")
    code = "".join(block.text for block in blocks_of(page.read_text()) if block.is_run)
    needs_results = re.search(r"results/demo|manglecore (verify|prune) survey", code)
    start = request.getfixturevalue("built_demo" if needs_results else "demo")
    monkeypatch.chdir(shutil.copytree(start, tmp_path / "survey", symlinks=True))
    run_page(page, home=tmp_path)


def test_namaster_recovers_the_planted_spectra(tmp_path, monkeypatch):
    if not (python := os.environ.get("MANGLECORE_NAMASTER_PYTHON")):
        pytest.skip("set MANGLECORE_NAMASTER_PYTHON to a Python that has NaMaster")
    monkeypatch.chdir(tmp_path)
    run_page(ROOT / "docs/pseudo-cl.md", home=tmp_path)
    execute([python, "namaster_spectra.py"], tmp_path)


@pytest.mark.parametrize(
    "block",
    [
        "```sh\nfalse | cat\ntrue\n```",
        "<!-- fails -->\n```sh\ntrue\n```",
        "<!-- not run -->\n```sh\ntrue\n```",
        "```console\n$ true\n```",
        "```python\nassert False\n```",
        "<!-- setup\nassert False\n-->",
        "```yaml\nrandoms: {cuont: 1}\n```",
        "1. Indented:\n\n   ```yaml\n   - {files: a.txt, combine: vito}\n   ```",
    ],
)
def test_a_wrong_block_fails(block, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.md").write_text(f"Some words.\n\n{block}\n")
    with pytest.raises(AssertionError):
        run_page(tmp_path / "page.md", home=tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_modules_that_a_page_names_exist(page):
    """A path with a folder of the checkout or of the package at its head, such as `geometry/caps.py`."""
    for path in re.findall(r"`((?:\w+/)+(?:\w+\.(?:py|smk))?)`", page.read_text()):
        homes = [home for home in (ROOT, ROOT / "manglecore") if (home / path.split("/")[0]).is_dir()]
        assert path.startswith("results/") or not homes or any((home / path).exists() for home in homes), path


def test_the_readme_lists_every_page():
    assert {name(page) for page in ROOT.glob("docs/*.md")} <= set(re.findall(r"docs/[\w-]+\.md", PAGES[0].read_text()))
