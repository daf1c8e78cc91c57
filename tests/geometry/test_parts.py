"""Stage 2 on the paper's hard polygons, rebuilt from their captions. A flood fill says what is connected."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy import ndimage

import manglecore as mc
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.boundary.boundaries import boundaries_of
from manglecore.geometry.connectivity import parts
from manglecore.geometry.connectivity.parts import connected_parts
from manglecore.resolve.cutting.balkanize import warn_of_unsplit
from tests.support.hard_cases import as_polygons, at, disc, outside

SIZE = 0.01  # radians to a unit of the drawings


def hole(x, y, radius):
    return outside(disc(at(SIZE * x, SIZE * y), SIZE * radius))


def field(radius=1.0):
    return disc(at(0, 0), SIZE * radius)


def wall(path, radius):
    """Return a chain of overlapping holes along a path of corners."""
    holes = []
    for a, b in pairwise(path):
        steps = np.linspace(a, b, math.ceil(math.dist(a, b) / (1.3 * radius)) + 1)
        holes += [hole(x, y, radius) for x, y in steps]
    return holes


def two_parts():
    return [field(), hole(0, 0.6, 0.7), hole(0, -0.6, 0.7)]


def nested():
    def ring(radius):
        return [hole(radius * math.cos(t), radius * math.sin(t), 0.3 * radius) for t in np.arange(14) * math.tau / 14]

    return [field(), *ring(0.65), *ring(0.3), *ring(0.12), hole(0, 0, 0.03)]


def egg_box():
    """One pocket among four holes. Each of the others is filled by a hole of its own."""
    grid = [hole(0.4 * i - 0.2, 0.4 * j - 0.2, 0.22) for i in range(-2, 4) for j in range(-2, 4)]
    lids = [hole(0.4 * i, 0.4 * j, 0.15) for i in range(-2, 3) for j in range(-2, 3) if i or j]
    return [field(), *grid, *lids]


def chain():
    """Four bands. No circle holds either of the middle ones and keeps clear of both its neighbours."""
    return [field(), *(cap for y in (-0.5, 0.0, 0.5) for cap in wall([(-1, y), (1, y)], 0.12))]


def vee():
    return [field(), *wall([(-1, 0.6), (-0.4, -0.5), (0, 0.5), (0.4, -0.5), (1, 0.6)], 0.08)]


def spiral():
    turns = np.linspace(0, 3.2 * math.pi, 40)
    arm = np.c_[np.cos(turns), np.sin(turns)] * turns[:, None] / (3 * math.pi)
    return [field(), *wall([*map(tuple, -arm[::-1]), *map(tuple, arm[1:])], 0.07)]


def labelled(caps, pixels=500):
    """Return the connected parts of a polygon on a grid of points, numbered from 1."""
    x, y = np.meshgrid(*[np.linspace(-1.01 * SIZE, 1.01 * SIZE, pixels)] * 2)
    inside = np.ones(x.shape, bool)
    z = np.sqrt(1 - x * x - y * y)
    for a, b, c, cm in caps:
        inside &= ((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 < 2 * abs(cm)) == (cm > 0)
    labels = ndimage.label(inside, np.ones((3, 3)))[0]
    labels[np.bincount(labels.ravel())[labels] < 6] = 0  # stray pixels at the tips of cusps
    return labels


def count(labels):
    return len(np.unique(labels[labels > 0]))


def split(caps):
    polygon = as_polygons([(caps, 1.0)])
    found = connected_parts(polygon)
    assert not found.unsplit.any()
    assert areas(found.polygons).sum() == pytest.approx(areas(polygon)[0], rel=1e-12)
    return found.polygons


LASSOED = {
    "two parts": (two_parts(), 2),
    "ring": ([field(), disc(at(0, 0.3 * SIZE), SIZE), hole(-0.15, 0, 0.2), hole(0.15, 0, 0.2)], 1),
    "two parts with holes": ([*two_parts(), hole(-0.75, 0, 0.1), hole(0.75, 0, 0.1)], 2),
    "nested": (nested(), 4),
    "egg box": (egg_box(), 1),
    "chain": (chain(), 4),
}


@pytest.mark.parametrize(("caps", "wanted"), LASSOED.values(), ids=LASSOED)
def test_lassos_find_each_part_whole(caps, wanted):
    assert count(labelled(caps)) == wanted
    found = split(caps)
    assert [count(labelled(found.take([k]).caps)) for k in range(len(found))] == [1] * wanted


def test_a_lasso_replaces_the_egg_boxs_distant_caps():
    assert split(egg_box()).counts.tolist() == [5]


@pytest.mark.parametrize("caps", [vee(), spiral()], ids=["vee", "spiral"])
def test_filaments_that_defeat_every_lasso_are_cut(caps):
    found = split(caps)
    assert len(found) > count(labelled(caps)) >= 2
    # A cut may leave a neck too thin for the flood fill, but what has one boundary is connected.
    assert (np.diff(boundaries_of(found).offsets) == 1).all()


@pytest.mark.parametrize("gap", [0.0, 1e-16, -1e-16, 1e-13, -1e-13, 1e-11])
def test_parts_that_touch_at_a_point_are_separate(gap):
    caps = [field(), hole(0.5, 0, 0.5 - gap / SIZE), hole(-0.5, 0, 0.5 - gap / SIZE)]
    halves = areas(connected_parts(as_polygons([(caps, 1.0)])).polygons)
    np.testing.assert_allclose(halves, [math.pi * SIZE**2 / 4] * 2, rtol=1e-4)


def test_a_neck_wider_than_the_coincidence_connects():
    polygon = as_polygons([([field(), hole(0.5, 0, 0.5 - 1e-7), hole(-0.5, 0, 0.5 - 1e-7)], 1.0)])
    assert len(connected_parts(polygon).polygons) == 1
    assert len(connected_parts(polygon, coincidence=1e-8).polygons) == 2


def test_a_weight_function_sees_every_part():
    pieces = mc.balkanize(mc.Mask(as_polygons([(two_parts(), 1.0)])))
    weighed = mc.weigh(pieces, lambda ra, dec: np.where(np.cos(np.radians(ra)) > 0, 2.0, 3.0))
    assert weighed.weight([0, 180], 90 - math.degrees(0.9 * SIZE)).tolist() == [2.0, 3.0]


def test_a_polygon_that_cannot_be_split_is_kept_whole_and_named(monkeypatch):
    monkeypatch.setattr(parts, "MOST_FORCED_CUTS", 0)
    polygon = as_polygons([(spiral(), 1.0)])
    found = connected_parts(polygon)
    assert found.unsplit.sum() == 1
    assert areas(found.polygons).sum() == pytest.approx(areas(polygon)[0], rel=1e-12)
    with pytest.warns(mc.MangleWarning, match=r"RA 90\.0+, Dec 0\.0+ could not be split"):
        warn_of_unsplit(np.array([[0.0, 1.0, 0.0]]))
