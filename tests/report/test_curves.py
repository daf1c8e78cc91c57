from xml.etree import ElementTree

import numpy as np
import pytest

from manglecore.report.curves import rr_chart, spectrum_chart


def read_off(chart):
    """Return a chart's points, and the place of each label along its own axis."""
    svg = ElementTree.fromstring(chart)
    points = np.array([pair.split(",") for pair in svg.find("polyline").get("points").split()], float)
    texts = svg.findall("text")[:-2]
    across = {text.text: float(text.get("x")) for text in texts if not text.get("text-anchor")}
    return points, across, {text.text: float(text.get("y")) - 3 for text in texts if text.get("text-anchor")}


def test_a_spectrum_lies_on_the_ticks_of_its_values():
    points, across, up = read_off(spectrum_chart({"l": [0, 1, 3, 10, 100], "C_l": [5, 1e-2, 1e-30, 1e-4, 1e-6]}))
    expected = [across["1"], up["0.01"]], [across["10"], up["10⁻⁴"]], [across["100"], up["10⁻⁶"]]
    np.testing.assert_allclose(points, expected, atol=0.1)
    assert up["0.01"] < up["10⁻⁶"]


@pytest.mark.parametrize("rr", [[0.4, 0.2, 0.0], [0.0, 0.0, 0.0]])
def test_rr_is_on_linear_axes(rr):
    points, across, up = read_off(rr_chart({"theta": [1, 2, 3], "rr": rr}))
    np.testing.assert_allclose(points, [[across[f"{k + 1}"], up[f"{y:g}"]] for k, y in enumerate(rr)], atol=0.1)


def test_a_short_logarithmic_axis_has_ticks_between_the_powers_of_ten():
    points, across, _ = read_off(rr_chart({"theta": [0.2, 0.5, 2], "rr": [0.4, 0.2, 0.1]}))
    assert list(across) == ["0.2", "0.5", "1", "2"]
    np.testing.assert_allclose(points[:, 0], [across[label] for label in ("0.2", "0.5", "2")], atol=0.1)
