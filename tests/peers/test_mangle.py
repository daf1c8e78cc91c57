"""mangle's stored answers for a small invented survey. `mangle/make.sh` made them, with mangle 2.2."""

from pathlib import Path

import numpy as np
import pytest

import manglecore as mc
from tests.support.closed_forms import arc_in_cap
from tests.support.pointwise import direction

STORED = Path(__file__).parent / "mangle"
RA, DEC = np.loadtxt(STORED / "positions.txt", unpack=True)


@pytest.fixture(scope="module")
def mask():
    return mc.balkanize(mc.read(STORED / "fields.txt"))


def test_each_weight_covers_the_area_that_mangle_found(mask):
    titles = [line.split() for line in (STORED / "mask.ply").read_text().splitlines() if line.startswith("polygon")]
    weights, areas = np.array([(words[5], words[9]) for words in titles], float).T
    assert set(weights) == set(mask.weights)
    for weight in set(weights):
        assert mask.areas[mask.weights == weight].sum() == pytest.approx(areas[weights == weight].sum(), abs=1e-14)


def test_mangles_pieces_have_our_weights(mask):
    rng = np.random.default_rng(0)
    ra, dec = rng.uniform(-10, 35, 10_000), rng.uniform(-15, 22, 10_000)
    np.testing.assert_array_equal(mc.read(STORED / "mask.ply").weight(ra, dec), mask.weight(ra, dec))


def test_look_ups(mask):
    lines = (STORED / "weights.txt").read_text().splitlines()[1:]
    assert mask.weight(RA, DEC).tolist() == [sum(map(float, line.split()[2:])) for line in lines]


def test_harmonics(mask):
    theirs = np.loadtxt(STORED / "mask.wlm", skiprows=1) @ [1, 1j]  # by l and then m, where healpy goes by m and then l
    degrees, orders = np.tril_indices(7)
    np.testing.assert_allclose(mask.harmonics(6), theirs[np.lexsort((degrees, orders))], rtol=0, atol=1e-14)


def test_angles_inside_the_mask(mask):
    theirs = np.loadtxt(STORED / "angles.txt", skiprows=2, max_rows=len(RA))[:, 2:]
    # mangle misses that the circle of 30 degrees about (5, -3) passes through the field of weight 0.5, and gives 0.
    assert theirs[2, 3] == 0
    theirs[2, 3] = 0.5 * arc_in_cap(np.radians(30), np.arccos(direction(5, -3) @ direction(22, 10)), np.radians(9))
    np.testing.assert_allclose(mask.dr(RA, DEC, np.loadtxt(STORED / "radii.txt")), theirs, rtol=0, atol=1e-12)
