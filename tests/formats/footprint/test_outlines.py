"""Outlines, read back by us, by `regions` and by mocpy, against the mask point by point."""

import re
import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

import manglecore as mc
from manglecore.formats.footprint import outline
from manglecore.geometry.vectors import unit_vectors
from manglecore.mask import finished
from manglecore.measure.net_edges import net_edges
from manglecore.resolve.algebra import resolve
from tests.formats.footprint.masks import LOCAL, SKY, WIDE, mask_named, probes
from tests.support.hard_cases import as_layers, hard_case

pytestmark = pytest.mark.filterwarnings("error::manglecore.MangleWarning")
ACCURACY = 0.101  # arcsec, as the manual states


def figures(mask, folder):
    mask.write(folder / "mask.reg")
    return re.findall(r"^(-?[a-z]+)\(", (folder / "mask.reg").read_text(), re.MULTILINE)


@pytest.mark.parametrize("ending", ["reg", "stcs"])
@pytest.mark.parametrize("name", [*LOCAL, *WIDE])
def test_we_read_back_the_same_sky(name, ending, tmp_path):
    mask, path = mask_named(name), tmp_path / f"mask.{ending}"
    mask.write(path)
    back, (ra, dec) = mc.read(path), probes(mask, ACCURACY)
    np.testing.assert_array_equal(back.contains(ra, dec), mask.contains(ra, dec))
    edges = net_edges(mask._covered(None))
    border = np.sum(np.sqrt(2 * edges.caps[:, 3]) * edges.angles)
    assert back.area == pytest.approx(mask.area, abs=border * np.radians(ACCURACY / 3600), rel=1e-14)


@pytest.mark.parametrize("seed", range(20, 40))
def test_a_degenerate_mask_is_read_back(seed, tmp_path):
    mask = finished(resolve(as_layers(hard_case(seed)[0])).replace(weights=1.0), None)
    mask.write(tmp_path / "mask.reg")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*holds no regions")  # some are empty, or thinner than a crack
        back = mc.read(tmp_path / "mask.reg")
    ra, dec = probes(mask if mask.area else SKY, ACCURACY)
    np.testing.assert_array_equal(back.contains(ra, dec), mask.contains(ra, dec))


@pytest.mark.parametrize("name", LOCAL)
def test_regions_reads_back_the_same_sky(name, tmp_path):
    """It draws a circle as a circle of pixels, which in these fields is up to 2 arcsec from the true one."""
    regions = pytest.importorskip("regions")
    mask = mask_named(name)
    mask.write(tmp_path / "mask.reg")
    ra, dec = probes(mask, 3.0)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-1e-4, 1e-4]
    x, y, z = unit_vectors(*np.radians(mask.randoms(100, seed=1))).mean(axis=0)
    wcs.wcs.crval = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    pixels = regions.PixCoord.from_sky(SkyCoord(ra, dec, unit="deg"), wcs)
    included, excluded = np.zeros((2, len(ra)), bool)
    for region in regions.Regions.read(tmp_path / "mask.reg"):
        side = included if region.meta.pop("include", True) else excluded
        side |= region.to_pixel(wcs).contains(pixels)
    np.testing.assert_array_equal(included & ~excluded, mask.contains(ra, dec))


@pytest.mark.parametrize("name", [*LOCAL, *WIDE])
def test_mocpy_reads_back_the_same_sky(name, tmp_path):
    mocpy = pytest.importorskip("mocpy")
    mask, depth = mask_named(name), 14 if name in LOCAL else 9
    mask.write(tmp_path / "mask.stcs")
    moc = mocpy.MOC.from_stcs((tmp_path / "mask.stcs").read_text(), depth)
    ra, dec = probes(mask, 2.5 * 3600 * np.degrees(2.0**-depth))
    np.testing.assert_array_equal(moc.contains_lonlat(ra * u.deg, dec * u.deg), mask.contains(ra, dec))


def test_cuts_are_gone_and_whole_circles_stay_circles(tmp_path):
    ra, dec = (grid.ravel() for grid in np.meshgrid(np.linspace(10.2, 12.8, 20), np.linspace(0.2, 1.8, 15)))
    mask = mc.rectangles([10, 11], [12, 13], 0, 2) - mc.circles(ra, dec, 0.04)
    assert len(mask) > 4
    assert figures(mask, tmp_path) == ["polygon"] + ["-circle"] * 300
    found = np.array(re.findall(r'-circle\((.*),(.*),(.*)"', (tmp_path / "mask.reg").read_text()), float)
    expected = np.column_stack([ra, dec, np.full(300, 144.0)])
    np.testing.assert_allclose(np.unique(found, axis=0), np.unique(expected, axis=0), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ring", ["circle", "-annulus"]),
        ("nested", ["polygon", "-polygon", "-polygon"]),
        ("band", ["circle", "-circle"]),
        ("south", ["circle"]),
        ("sky", ["circle"]),
        ("wedge at a pole", ["polygon"]),
    ],
)
def test_the_figures_are_few(name, expected, tmp_path):
    assert figures(mask_named(name), tmp_path) == expected


def test_the_parts_of_a_large_mask_leave_no_cuts(tmp_path, monkeypatch):
    mask = mask_named("stars")
    whole = figures(mask, tmp_path)
    monkeypatch.setattr(mc.Mask, "_parts", lambda self: (self[k::3] for k in range(3)))
    assert sorted(figures(mask, tmp_path)) == sorted(whole)


@pytest.mark.parametrize("gap", [1e-11, -1e-11, 2e-8])
def test_a_crack_from_rounding_is_no_border(gap, tmp_path):
    """The two sides of the crack have their vertices in different places."""
    strips = mc.rectangles([10, 10.3], [12, 12.7], [40, 41 + gap], [41, 42])
    disc = (mc.boxes(20, 0, 2, 2) - mc.circles(20, 0, 0.5)) | mc.circles(20, 0, 0.5 - gap)
    assert figures(strips | disc, tmp_path) == ["polygon", "polygon"]


def test_a_polygon_runs_anticlockwise_on_the_sky(tmp_path):
    """With north up, east is on the left."""
    (mc.boxes(50, 10, 0.5, 0.5) - mc.boxes(50, 10, 0.2, 0.2)).write(tmp_path / "mask.stcs")
    outlines = re.findall(r"Polygon ([-\d. ]+)", (tmp_path / "mask.stcs").read_text())
    assert len(outlines) == 2
    for numbers in outlines:
        ra, dec = np.array(numbers.split(), float).reshape(4, 2).T
        assert np.sum(-ra * np.roll(dec, -1) + np.roll(ra, -1) * dec) > 0


@pytest.mark.parametrize("ending", ["reg", "stcs"])
def test_an_empty_mask(ending, tmp_path):
    (~SKY).write(path := tmp_path / f"mask.{ending}")
    with pytest.warns(mc.MangleWarning, match="no regions|encloses nothing"):
        assert mc.read(path).area == 0
    if ending == "reg":
        assert len(pytest.importorskip("regions").Regions.read(path)) == 0
    else:
        assert pytest.importorskip("mocpy").MOC.from_stcs(path.read_text(), 5).sky_fraction == 0


@pytest.mark.parametrize("frame", ["fk5", "fk4", "galactic", "ecliptic", "sdss"])
@pytest.mark.parametrize("ending", ["reg", "stcs"])
def test_a_file_states_its_frame(frame, ending, tmp_path):
    mask = mc.boxes(30, 40, 2, 1, frame=frame) - mc.circles(30, 40, 0.3, frame=frame)
    mask.write(path := tmp_path / f"mask.{ending}")
    back = mc.read(path)
    assert back.frame == (frame if ending == "reg" and frame != "sdss" else "icrs")
    assert (mask - back).area + (back - mask).area < 1e-6 * mask.area


def test_weights_that_differ_are_said_once_and_weight_0_is_outside(tmp_path):
    mask = mc.circles([10, 11, 10], 0, [1, 1, 0.2], weights=[0.5, 2, 0])
    with pytest.warns(mc.MangleWarning, match="weights run from 0.5 to 2") as caught:
        assert figures(mask, tmp_path) == ["polygon", "-circle"]
    assert len(caught) == 1
    assert figures(mc.circles([10, 20], 0, 1, weights=0.5), tmp_path) == ["circle", "circle"]


@pytest.mark.parametrize(("limit", "word"), [("_MAX_CIRCLES", "circles"), ("_MAX_SIDES", "vertices")])
def test_too_large_an_outline_is_refused_and_the_old_file_stays(limit, word, tmp_path, monkeypatch):
    monkeypatch.setattr(outline, limit, 2)
    (path := tmp_path / "mask.reg").write_text("old")
    with pytest.raises(mc.MangleError, match=f"over 2 {word}.*write a part"):
        mask_named("stars").write(path)
    assert path.read_text() == "old"
