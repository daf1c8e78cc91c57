from itertools import pairwise

import healpy
import mpmath
import numpy as np
import pytest

from manglecore.errors import MangleError
from manglecore.formats.reader import read
from manglecore.measure import harmonics as module
from manglecore.measure.harmonics import evaluate, harmonics
from manglecore.products.harmonics import read_alm
from tests.support.skies import ARCSEC, box, bricks, cap, direction, polygons_of


def cap_profile(cm, lmax):
    """2 pi times the integral of P_l from 1 - cm to 1, at 40 digits."""
    with mpmath.workdps(40):
        x = 1 - mpmath.mpf(cm)
        legendre = [mpmath.mpf(1), x]
        for n in range(1, lmax + 1):
            legendre.append(((2 * n + 1) * x * legendre[n] - n * legendre[n - 1]) / (n + 1))
        tail = [(legendre[n - 1] - legendre[n + 1]) / (2 * n + 1) for n in range(1, lmax + 1)]
        return 2 * np.pi * np.array([cm, *tail], float)


def cap_harmonics(ra, dec, radius, lmax):
    """The closed form: the profile times conj(Y_lm) at the centre, which a Legendre transform of one ring gives."""
    from ducc0.sht import leg2alm

    ring = np.exp(-1j * np.arange(lmax + 1) * np.radians(ra)).reshape(1, 1, -1)
    centre = leg2alm(leg=ring, lmax=lmax, theta=np.radians([90.0 - dec]))[0]
    return healpy.almxfl(centre, cap_profile(cap(ra, dec, radius)[3], lmax))


def promised_error(radius, w_00):
    """The transform errs in proportion to the length of the edges."""
    return 1e-13 * 2 * np.pi * np.sin(np.radians(radius)) + 1e-14 * abs(w_00)


def test_the_closed_form_has_mangles_convention():
    w_11 = 0.5 * cap_harmonics(40, 25, 15, 1)[2]
    assert w_11 == pytest.approx(-0.02523961428769170 + 0.02117855103985891j, abs=1e-15)


@pytest.mark.parametrize("lmax", [0, 1, 2, 7, 200])
@pytest.mark.parametrize("radius", [ARCSEC, 0.02, 3, 50, 90, 130, 179.99])
@pytest.mark.parametrize("centre", [(40, 25), (0, 90), (359.9, -40)])
def test_a_cap_matches_the_closed_form(centre, radius, lmax):
    alm, expected = harmonics(polygons_of([cap(*centre, radius)]), lmax), cap_harmonics(*centre, radius, lmax)
    assert np.abs(alm - expected).max() < promised_error(radius, expected[0])


@pytest.mark.parametrize("radius", [ARCSEC, 110])
def test_a_cap_matches_the_closed_form_to_degree_4000(radius):
    alm, expected = harmonics(polygons_of([cap(40, 25, radius)]), 4000), cap_harmonics(40, 25, radius, 4000)
    assert np.abs(alm - expected).max() < 1e-10 * expected[0].real


@pytest.mark.parametrize("lmax", [1, 3, 10, 150])
def test_arcs_of_every_length_add_up_to_a_cap(lmax):
    cuts = [0, 1e-6, 1e-3, 0.1, 5, 100, 270, 360]
    wedges = [box(low, high, 10, 90) for low, high in pairwise(cuts)]
    alm = sum(harmonics(polygons_of(wedge), lmax) for wedge in wedges)
    assert np.abs(alm - cap_harmonics(0, 90, 80, lmax)).max() < 1e-12


def test_a_box_matches_direct_integration():
    from scipy.special import sph_harm_y

    nodes, weights = np.polynomial.legendre.leggauss(60)
    az, polar = np.radians(10 + 30 * nodes), np.radians(80 + 20 * nodes)
    shares = np.outer(weights * np.sin(polar), weights) * np.radians(20) * np.radians(30)
    pairs = zip(*healpy.Alm.getlm(20), strict=True)
    expected = [-0.3 * np.sum(shares * sph_harm_y(*pair, polar[:, None], az).conj()) for pair in pairs]
    assert np.abs(harmonics(bricks(-0.3), 20) - expected).max() < 1e-13


def test_batches_add_up_and_threads_change_no_byte(monkeypatch):
    polygons = bricks(np.arange(6.0))
    whole = harmonics(polygons, 8)
    monkeypatch.setattr(module, "_NODES_PER_BATCH", 1)
    assert len(list(module._batches(module.net_edges_in_portions(polygons), 8))) > 2
    assert harmonics(polygons, 8, threads=1).tobytes() == harmonics(polygons, 8, threads=3).tobytes()
    assert np.abs(harmonics(polygons, 8) - whole).max() < 1e-13


def test_the_whole_sky_and_nothing():
    assert harmonics(polygons_of([], weights=2.0), 1) == pytest.approx([4 * np.sqrt(np.pi), 0, 0])
    assert not harmonics(polygons_of(), 3).any()


@pytest.mark.parametrize("lmax", [-1, 2.5, "3", None])
def test_a_bad_lmax_is_named(lmax):
    with pytest.raises(MangleError, match="lmax"):
        harmonics(bricks(), lmax)


def test_harmonics_match_mangles(conformance):
    polygons, _ = read(conformance / "outputs" / "in_mask.txt")
    expected = read_alm(conformance / "outputs" / "harmonics.wlm")
    assert np.abs(harmonics(polygons, 8) - expected).max() < 1e-11 * expected[0].real


@pytest.mark.parametrize(("lmax", "smoothing", "exponent"), [(None, 0, 2), (0, 0, 2), (9, 4, 2), (99, 6.5, 3)])
def test_values_from_harmonics_match_healpy(lmax, smoothing, exponent):
    alm = harmonics(bricks(np.arange(6.0)), 20)
    degrees = np.arange(21)
    beam = np.exp(-((degrees * (degrees + 1) / (smoothing * (smoothing + 1))) ** (exponent / 2))) if smoothing else 1
    expected = healpy.alm2map(healpy.almxfl(alm, 1.0 * beam * (degrees <= (20 if lmax is None else lmax))), 4)
    points = np.column_stack(healpy.pix2vec(4, np.arange(192)))
    values = evaluate(alm, points, lmax=lmax, smoothing=smoothing, exponent=exponent)
    assert values == pytest.approx(expected, abs=1e-11)


def test_an_unknown_position_has_an_unknown_value():
    values = evaluate(harmonics(polygons_of([]), 2), direction([0, np.nan], [90, 0]))
    assert values[0] == pytest.approx(1) and np.isnan(values[1])
