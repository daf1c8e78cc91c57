"""The curves of the report: which points are shown, and on what axes."""

import re

import numpy as np
import pytest
from astropy.table import Table

from manglecore.report import charts


@pytest.fixture
def axes_of(tmp_path, monkeypatch):
    """Return a function that draws a chart of some columns, and gives its axes and the labels in its SVG."""

    def draw(chart, **columns):
        drawn, as_svg = [], charts._svg
        monkeypatch.setattr(charts, "_svg", lambda ax: drawn.append(ax) or as_svg(ax))
        Table(columns).write(tmp_path / "table.ecsv")
        labels = re.findall(r">([^<>]+)</text>", chart(tmp_path / "table.ecsv"))
        return drawn[0], labels

    return draw


def test_a_spectrum_is_logarithmic_without_its_monopole_and_rounding(axes_of):
    ax, labels = axes_of(charts.spectrum_chart, l=[0, 1, 3, 10, 100], C_l=[5, 1e-2, 1e-30, 1e-4, 1e-6])
    assert ax.lines[0].get_xydata().tolist() == [[1, 1e-2], [10, 1e-4], [100, 1e-6]]
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert {"1", "10", "100", "0.01", "1e\N{MINUS SIGN}06"} < set(labels)


@pytest.mark.parametrize("rr", [[0.4, 0.2, 0.001], [0.0, 0.0, 0.0]])
def test_rr_is_on_linear_axes(axes_of, rr):
    ax, _ = axes_of(charts.rr_chart, rr_error=[9, 9, 9], rr=rr, theta=[1, 2, 3])
    np.testing.assert_array_equal(ax.lines[0].get_data(), [[1, 2, 3], rr])
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "linear")


def test_a_short_logarithmic_axis_has_ticks_between_the_powers_of_ten(axes_of):
    _, labels = axes_of(charts.rr_chart, theta=[0.2, 0.5, 2], rr=[0.4, 0.2, 0.1])
    assert labels[:5] == ["0.2", "0.5", "1", "2", "separation (degrees)"]


def test_an_empty_mask_has_no_spectrum_to_show(tmp_path):
    Table({"l": [0, 1], "C_l": [0.0, 0.0]}).write(tmp_path / "spectrum.ecsv")
    assert charts.spectrum_chart(tmp_path / "spectrum.ecsv") == ""
