import math
from itertools import pairwise

import mpmath as mp
import numpy as np
import pytest
from astropy.table import Table
from scipy.spatial import cKDTree

from manglecore.errors import MangleError, MangleWarning
from manglecore.formats.header import Header
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.vectors import angles
from manglecore.mask import Mask
from manglecore.measure.correlation import rr as rr_module
from manglecore.measure.correlation.dr import dr
from manglecore.measure.correlation.dr_sample import dr_bins
from manglecore.measure.correlation.pairing import Pairing
from manglecore.measure.correlation.rr import rr, rr_bins
from manglecore.measure.correlation.rr_series import series_sums
from manglecore.measure.randoms.sampler import randoms
from manglecore.products.correlation import write_dr, write_rr
from manglecore.stages.in_memory import build
from tests.support.closed_forms import lens, rr_of_caps
from tests.support.skies import ARCSEC, box, cap, direction, polygons_of, scattered

SIZES = [ARCSEC, 0.1, 30, 90, 140]
MULTIPLES = np.array([0, 1e-4, 0.01, 0.5, 1, 1.5, 1.99, 2, 3, 1e9])


def check(polygons, caps, degrees):
    """Compare with the closed form for weighted caps, given as (weight, radius, RA) on the equator."""
    theta = np.radians(np.clip(degrees, 0, 180))
    values, errors = rr(polygons, theta)
    expected = np.array([rr_of_caps([(w, *np.radians(rest)) for w, *rest in caps], t) for t in theta])
    np.testing.assert_allclose(values, expected, rtol=1e-6, atol=1e-14 * values.max())
    return values, errors, expected


def chequers(count):
    """Boxes of three weights with a hole at some corners: T-junctions, crossings and kissing circles."""
    cells = [(i, j) for i in range(count) for j in range(count)]
    caps = [[*box(i, i + 1, j, j + 1), cap(i + i % 2, j + j % 2, -0.25), cap(i + 0.5, j + 0.5, -0.1)] for i, j in cells]
    return polygons_of(*caps, weights=[(1, 0.5, 2)[(i + j * j) % 3] for i, j in cells])


@pytest.mark.parametrize("radius", SIZES)
def test_cap(radius):
    values, errors, expected = check(polygons_of([cap(70, 0, radius)]), [(1, radius, 70)], radius * MULTIPLES)
    assert (np.abs(values - expected) <= errors).all()


@pytest.mark.parametrize("radius", SIZES)
def test_weighted_ring(radius):
    polygons = polygons_of([cap(70, 0, radius), cap(70, 0, -radius / 2)], [cap(70, 0, radius / 2)], weights=[0.7, -0.2])
    check(polygons, [(0.7, radius, 70), (-0.9, radius / 2, 70)], radius * MULTIPLES)


@pytest.mark.parametrize(("radius", "gap"), [(ARCSEC, 3 * ARCSEC), (ARCSEC, 30), (20, 30), (20, 170), (20, 180)])
def test_two_caps(radius, gap):
    polygons = polygons_of([cap(0, 0, radius)], [cap(gap, 0, radius / 2)], weights=[1, 2])
    degrees = [0, radius / 2, *(gap + radius * np.array([-1.4, -0.5, 0, 1, 1.4])), 180]
    check(polygons, [(1, radius, 0), (2, radius / 2, gap)], degrees)


@pytest.mark.parametrize("size", [ARCSEC, 0.5 * ARCSEC])
def test_tiny_square_matches_the_plane(size):
    side, t = math.radians(size), np.array([1e-3, 0.3, 0.9])
    polygons = polygons_of(box(40, 40 + size, 0, size))
    values, _ = rr(polygons, side * t)
    np.testing.assert_allclose(values, side**2 * (math.tau - 8 * t + 2 * t**2), rtol=1e-8)
    pairs = np.pi * t**2 - 8 / 3 * t**3 + t**4 / 2
    np.testing.assert_allclose(rr_bins(polygons, side * t)[0], np.diff(pairs), rtol=1e-8)


@pytest.mark.parametrize("radius", SIZES)
def test_bins_of_a_cap(radius):
    edges = np.unique(np.radians(np.minimum(radius * MULTIPLES, 180)))
    fractions, _ = rr_bins(polygons_of([cap(70, 0, radius)], weights=3), edges)
    with mp.workdps(40):
        rho = mp.mpf(np.radians(radius))
        kink = min(2 * rho, 2 * mp.pi - 2 * rho)
        expected = [
            mp.quad(lambda t: lens(rho, rho, t) * mp.sin(t), [low, min(max(kink, low), high), high], maxdegree=4)
            / (2 * mp.pi * (1 - mp.cos(rho)) ** 2)
            for low, high in pairwise(edges)
        ]
    np.testing.assert_allclose(fractions, np.array(expected, dtype=float), rtol=1e-6, atol=1e-13)


def test_rr_is_the_integral_of_dr_over_the_mask():
    polygons, theta = chequers(3), np.radians([0.03, 0.4, 1, 2.5])
    ra, dec, _ = randoms(polygons, 20_000, 1)
    samples = dr(polygons, direction(ra, dec), theta) * (polygons.weights @ areas(polygons))
    assert (np.abs(rr(polygons, theta)[0] - samples.mean(axis=0)) < 4 * samples.std(axis=0) / math.sqrt(len(ra))).all()


@pytest.mark.parametrize("function", [rr, rr_bins])
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_estimated_errors_are_honest(function, rtol, monkeypatch):
    polygons, theta = chequers(4), np.radians([1e-3, 0.05, 0.2, 0.5, 1, 2, 2.05, 3.3])
    exact, _ = function(polygons, theta, rtol=1e-10)
    monkeypatch.setattr(rr_module, "SMALL_COST", 0)  # as for a large mask
    values, errors = function(polygons, theta, rtol=rtol)
    assert (np.abs(values - exact) <= errors).all()
    assert (errors <= rtol * exact).all()
    np.testing.assert_array_equal(values, function(polygons, theta, rtol=rtol, threads=2)[0])


@pytest.mark.parametrize("cumulative", [False, True])
def test_the_series_knows_its_error_even_at_a_kink(cumulative):
    band = polygons_of([cap(0, 90, 50), cap(0, 90, -20)], [cap(30, -40, 25)], weights=[1, 2])
    theta = np.radians([10, 30, 39, 40, 50, 70, 100, 150, 180])
    exact = (
        np.cumsum(rr_bins(band, [0, *theta])[0]) * (band.weights @ areas(band)) ** 2
        if cumulative
        else rr(band, theta)[0]
    )
    values, errors = series_sums(Pairing([band]), 256, theta, cumulative)
    assert (np.abs(values - exact) <= errors + 1e-13).all()
    assert errors.max() < (1e-5 if cumulative else 1e-2) * exact.max()


@pytest.fixture(scope="module")
def survey(request, surveys):
    return build(surveys / request.param / "survey.yaml", verify=False)._polygons


@pytest.mark.parametrize(("survey", "degrees"), [("2qz", 10), ("sdss", 3)], indirect=["survey"])
def test_real_surveys_agree_with_the_series(survey, degrees, monkeypatch):
    theta = np.radians([degrees])
    series, error = series_sums(Pairing([survey]), 2048, theta, False)
    monkeypatch.setattr(rr_module, "SERIES_LENGTHS", ())
    values, errors = rr(survey, theta, rtol=1e-4)
    assert np.abs(values - series) < min(error + errors, 1e-3 * series)


@pytest.mark.parametrize("survey", ["2qz", "sdss"], indirect=True)
def test_real_surveys_agree_with_counted_pairs(survey):
    edges, counts = np.radians([0.03, 0.1, 0.3, 1]), []
    for seed in range(12):
        first, second = (cKDTree(direction(*randoms(survey, 10_000, 2 * seed + k)[:2])) for k in (0, 1))
        counts.append(np.diff(first.count_neighbors(second, 2 * np.sin(edges / 2))) / 1e8)
    fractions, _ = rr_bins(survey, edges, rtol=1e-4)
    noise = np.std(counts, axis=0, ddof=1) / math.sqrt(len(counts))
    assert (np.abs(fractions - np.mean(counts, axis=0)) < 4 * noise).all()
    assert (noise < 0.01 * fractions).all()


def test_masks_without_edges_and_any_order_of_angles():
    np.testing.assert_allclose(rr(polygons_of([], weights=2), [[1, 0], [math.pi, 1]])[0], 32 * math.pi**2)
    np.testing.assert_allclose(rr_bins(polygons_of([]), np.radians([0, 60, 180]))[0], [0.25, 0.75])
    assert not rr(polygons_of(), [0, 1])[0].any()
    assert rr(chequers(1), [])[0].shape == (0,)


@pytest.mark.filterwarnings("ignore:the polygons overlap")
def test_overlaps_add_in_a_file_that_claims_to_have_none():
    mask = Mask(polygons_of([cap(0, 0, 2)], [cap(1, 0, 2)]), Header(balkanized=True))
    caps, theta = [(1, math.radians(2), 0), (1, math.radians(2), math.radians(1))], [0, 1, 4.5, 10]
    np.testing.assert_allclose(mask.rr(theta), [rr_of_caps(caps, t) for t in np.radians(theta)], rtol=1e-6)
    np.testing.assert_allclose(mask.dr(0.5, 0, [0, 1]), 2 * math.tau)


def test_an_accuracy_that_was_not_reached_is_reported(monkeypatch):
    monkeypatch.setattr(
        rr_module, "edge_integrals", lambda pairing, arcs, theta, *_: (0 * theta[None], 0 * theta[None] + 1e-8)
    )
    with pytest.warns(MangleWarning, match="did not reach rtol"):
        rr(chequers(1), [0.001])
    with pytest.raises(MangleError, match="rtol must be from"):
        rr(chequers(1), [0.001], rtol=0)


def test_tables(tmp_path):
    polygons = polygons_of([cap(10, 20, 2)])
    theta = {"min": math.radians(0.1), "max": math.radians(1.6), "count": 4, "spacing": "log"}
    points, weights = scattered(np.random.default_rng(4), 50, 10, 20, 2.2), np.linspace(1, 2, 50)
    Table([*np.degrees(angles(points)), weights], names=["ra", "dec", "w"]).write(tmp_path / "data.csv")
    write_rr(tmp_path, polygons, theta, 1e-6)
    with pytest.warns(MangleWarning, match="rows of .* are outside the mask"):
        write_dr(tmp_path, [polygons], theta, {"file": tmp_path / "data.csv", "weight": "w"})
    auto, cross = Table.read(tmp_path / "rr.ecsv"), Table.read(tmp_path / "dr.ecsv")
    edges = np.radians([0.1, 0.2, 0.4, 0.8, 1.6])
    centres = edges[:-1] * math.sqrt(2)
    np.testing.assert_allclose(auto["theta"].to("rad").value, centres)
    np.testing.assert_allclose(auto["rr"], [rr_of_caps([(1, math.radians(2), 0)], t) for t in centres])
    np.testing.assert_allclose(auto["pair_fraction"], rr_bins(polygons, edges)[0])
    np.testing.assert_allclose(cross["dr"], np.average(dr(polygons, points, centres), axis=0, weights=weights))
    np.testing.assert_allclose(cross["pair_fraction"], dr_bins(polygons, points, edges, weights)[0])
