"""Maps, harmonics and randoms of generated degenerate masks agree with each other and with the polygons."""

import math

import numpy as np
import pytest
from scipy.stats import poisson

from manglecore.geometry.boundary.area import areas_and_perimeters
from manglecore.geometry.boundary.edges import edges_of
from manglecore.healpix.coverage import ERROR_PER_SIDE, coverage
from manglecore.measure import harmonics
from manglecore.measure.lookup.index import PolygonIndex
from manglecore.measure.net_edges import NetEdges
from manglecore.measure.randoms.sampler import randoms
from manglecore.resolve.algebra import resolve
from tests.support.hard_cases import as_layers, hard_case


def check_maps(pieces, areas, perimeters):
    order = int(np.clip(np.log2(30 / max(perimeters.sum(), math.sqrt(areas.sum()))), 2, 12))
    fine, coarse = coverage(pieces, 2**order, nest=True), coverage(pieces, 2 ** (order - 2), nest=True)
    for found, nside in (fine, 2**order), (coarse, 2 ** (order - 2)):
        totals = np.array([found.mean_weight.sum(), found.fraction.sum()]) * math.pi / (3 * nside**2)
        assert totals[0] == pytest.approx(areas @ pieces.weights, abs=1e-9 * areas @ np.abs(pieces.weights))
        assert totals[1] == pytest.approx(areas.sum(), rel=1e-9, abs=0)
    parents = np.unique(np.concatenate([fine.pixels // 16, coarse.pixels]), return_inverse=True)[1]
    differences = np.bincount(parents, np.concatenate([fine.mean_weight / 16, -coarse.mean_weight]))
    assert np.abs(differences).max() < ERROR_PER_SIDE * np.abs(pieces.weights).max()


def check_harmonics(pieces, perimeters, monkeypatch):
    """Cancelling edges changes nothing."""
    netted = harmonics.harmonics(pieces, 12)
    offsets, caps, starts, ends, angles = edges_of(pieces)
    inward = caps[:, 3:] > 0
    jumps = np.repeat(pieces.weights, np.diff(offsets)) * np.sign(caps[:, 3])
    caps = np.column_stack([caps[:, :3], np.abs(caps[:, 3])])
    plain = NetEdges(caps, np.where(inward, starts, ends), np.where(inward, ends, starts), angles, jumps)
    with monkeypatch.context() as patch:
        patch.setattr(harmonics, "net_edges_in_portions", lambda *_: [plain])
        difference = np.abs(netted - harmonics.harmonics(pieces, 12)).max()
    assert difference <= 1e-13 * perimeters @ np.abs(pieces.weights) + 2e-15 * np.abs(jumps).sum()


def check_randoms(pieces, areas, perimeters):
    ra, dec, rows = randoms(pieces.replace(weights=1.0), 2000, seed=1)
    strays = np.sum(PolygonIndex(pieces).first_at(ra, dec) != rows)
    assert strays <= poisson.isf(1e-6, 2000 * 1e-15 * perimeters.sum() / areas.sum())  # degrees round by 1e-15 rad


@pytest.mark.parametrize("seed", [*range(60), 66, 335, 716, 2476])
def test_measures_of_a_hard_mask(seed, monkeypatch):
    pieces = resolve(as_layers(hard_case(seed)[0]))
    areas, perimeters = areas_and_perimeters(pieces)
    check_harmonics(pieces, perimeters, monkeypatch)
    if areas.sum() > 1e-13 * perimeters.sum():  # else there is nothing wider than rounding
        check_maps(pieces, areas, perimeters)
        check_randoms(pieces, areas, perimeters)
