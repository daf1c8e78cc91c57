"""report.html, as text and in a browser."""

import math
import re
import shutil

import numpy as np
import pytest
from astropy.table import Table

from manglecore.geometry.boundary.area import areas
from manglecore.geometry.polygons import Polygons
from manglecore.report.charts import rr_chart, spectrum_chart
from manglecore.report.mask_to_draw import MaskToDraw
from manglecore.report.page import write_page
from manglecore.report.pictures import draw_pictures
from tests.support.sketches import WHOLE_SKY, discs

NAMES = ["<b>a & b</b>", "$x_1$", "</svg><script>x</script>", "星 " + "long" * 30]
SQUARE_DEGREE = math.radians(1) ** 2


def bare_summary(mask):
    return {
        "name": NAMES[0],
        "frame": "icrs",
        "polygons": len(mask),
        "area_sr": float(areas(mask).sum()),
        "weighted_area_sr": float(areas(mask) @ mask.weights),
        "shards": 1,
        "verified": False,
    }


def write(folder, mask, summary, **charts):
    picture, figures = draw_pictures(
        MaskToDraw.of(mask, areas(mask)), summary["name"], "icrs", summary.get("layers", ())
    )
    write_page(folder / "report.html", summary, picture, figures | charts)
    return folder / "report.html"


def write_full(folder):
    mask = discs([10, 13, 16], 0, 1.4, [1.0, 0.25, 0.5])
    summary = bare_summary(mask) | {
        "verified": True,
        "verification": {"edge_probes": 1234, "random_probes": 56, "sampled_regions": 0, "area_imbalance_sr": -1e-17},
        "layers": [
            {"name": name, "combine": "add", "polygons": 3, "area_sr": area, "weighted_area_sr": 2 * area}
            for name, area in zip(NAMES, np.array([20, 18.5, 18.5, 18.499]) * SQUARE_DEGREE, strict=True)
        ],
        "snap": {"moved": 2, "largest_move_rad": 1e-5, "largest": [{"source": f"{NAMES[0]}:3", "move_rad": 1e-5}]},
        "stages": {"ingest": 12, "merge": 3},
        "inputs": [{"path": name, "sha256": "ab" * 32} for name in NAMES],
        "settings": {"layers": [{"name": name} for name in NAMES]},
        "versions": {"manglecore": "1.0.0"},
        "warnings": NAMES,
    }
    Table({"l": np.arange(200), "C_l": 1 / np.arange(1, 201) ** 3}).write(folder / "spectrum.ecsv")
    Table({"theta": np.geomspace(0.01, 9, 20), "rr": np.linspace(1, 0, 20)}).write(folder / "rr.ecsv")
    charts = {"spectrum_chart": spectrum_chart(folder / "spectrum.ecsv"), "rr_chart": rr_chart(folder / "rr.ecsv")}
    return write(folder, mask, summary, **charts)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    return write_full(tmp_path_factory.mktemp("report"))


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="the browser test needs playwright")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("the browser test needs chromium on the PATH (Debian: apt-get install chromium)")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium)


@pytest.mark.parametrize("width", [1280, 360])
def test_a_browser_shows_the_report_from_the_one_file(browser, report, width):
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.goto(report.as_uri())

    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
    assert complaints == []
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 100)") == [True] * 2
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("b, script").count() == 0
    assert page.locator("h1").inner_text() == NAMES[0]
    assert page.locator("#layers td.name span").all_inner_texts() == NAMES
    assert set(NAMES[:3]) < set(page.locator("#layer-chart text").all_text_contents())
    changes = page.locator("#layers td:nth-child(2)").all_inner_texts()
    assert changes == ["+20.000", "\N{MINUS SIGN}1.500", "0", "\N{MINUS SIGN}0.001"]


def test_the_weight_stage_has_a_row_so_that_the_areas_add_up(tmp_path):
    mask = discs([10], 0, 1.0, [0.5])  # 3.1415 square degrees
    layer = {"name": "tiles", "combine": "add", "polygons": 2, "area_sr": 5 * SQUARE_DEGREE}
    layers = [layer | {"weighted_area_sr": 5 * SQUARE_DEGREE}]
    summary = bare_summary(mask) | {"layers": layers, "settings": {"weight": {"function": "w.py:f"}}}
    table, _, chart = write(tmp_path, mask, summary).read_text().partition('id="layer-chart"')
    assert re.findall(r'"number">(.[\d.]+)<', table)[-4:] == ["+5.000", "+5.000", "\u22121.858", "\u22123.429"]
    assert "weight stage" in table and "weight stage" in chart


def test_the_report_has_every_section_and_no_address(report):
    text = report.read_text()
    assert re.findall(r"<h2[^>]*>(.*?)</h2>", text) == [
        *["Warnings", "Close-ups", "Layers", "Weights", "Spectrum", "RR"],
        *["Snapping", "Verification", "Provenance"],
    ]
    assert "://" not in text
    assert "by at most 2.06 arcsec" in text


def test_the_same_build_gives_the_same_page(report, tmp_path):
    assert write_full(tmp_path).read_bytes() == report.read_bytes()


@pytest.mark.parametrize(
    ("mask", "expected"),
    [
        (Polygons.concatenate([]), "The mask is empty"),
        (WHOLE_SKY, "41,252.961"),
        (discs(0, 90, 1e-7, -2.5), "The whole mask has weight -2.5."),
        (discs([0, 5], 0, 1, [1e-200, 1e200]), "1e+200"),
        (discs([0, 5], 0, 1, [0.3, 0.1 + 0.2]), "The whole mask has weight 0.3."),
    ],
)
def test_odd_masks_get_a_page(tmp_path, mask, expected):
    text = write(tmp_path, mask, bare_summary(mask)).read_text()
    assert expected in text
    assert "not verified" in text
