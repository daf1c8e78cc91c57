import numpy as np
import pytest

from manglecore.geometry.boundary.edges import edges_of
from manglecore.measure import net_edges as module
from manglecore.measure.net_edges import NetEdges, net_edges, net_edges_in_portions
from tests.support.skies import box, bricks, cap, direction, polygons_of, turned


def circulation(caps, starts, ends, angles, jumps):
    """The sum of jump * integral of p x dp, which is twice the first moment of the weight."""
    axes, cosines = caps[:, :3], 1 - np.abs(caps[:, 3:])
    turns = np.sign(caps[:, 3:]) * angles[:, None]
    return jumps @ ((1 - cosines**2) * turns * axes + cosines * np.cross(axes, ends - starts))


@pytest.mark.parametrize("seed", range(20))
def test_equal_bricks_leave_the_four_sides_of_the_wall(seed):
    edges = net_edges(turned(bricks(0.1), seed))
    assert np.degrees(np.sort(edges.angles)) == pytest.approx([40, 40, 60, 60], abs=1e-11)
    assert (np.abs(edges.jumps) == 0.1).all() and (edges.caps[:, 3] > 0).all()


@pytest.mark.parametrize("seed", range(40))
def test_netting_keeps_line_integrals(seed):
    rng = np.random.default_rng(seed)
    circles = [cap(*rng.uniform([0, -90, 10], [360, 90, 170])) for _ in range(5)]
    lists = [np.array(circles)[rng.random(5) < 0.5] for _ in range(30)]
    lists = [caps * [[1, 1, 1, sign] for sign in rng.choice([-1, 1], len(caps))] if len(caps) else [] for caps in lists]
    polygons = polygons_of(*lists, weights=rng.choice([0, 0.1, 0.2, -0.7], 30))
    offsets, *plain = edges_of(polygons)
    edges = net_edges(polygons)
    assert circulation(*edges) == pytest.approx(
        circulation(*plain, np.repeat(polygons.weights, np.diff(offsets))), abs=1e-12
    )
    assert edges.jumps.all() and len(edges.jumps) < offsets[-1]


def test_a_filled_hole_has_no_edge_and_a_reweighted_one_has_the_difference():
    pair = [cap(10, 20, 5), cap(10, 21, -1)], [cap(10, 21, 1)]
    assert net_edges(polygons_of(*pair)).jumps.tolist() == [1.0]
    assert sorted(net_edges(polygons_of(*pair, weights=[1, 0.25])).jumps) == [-0.75, 1.0]


def test_arcs_that_close_a_circle_become_one_whole_circle():
    edges = net_edges(polygons_of(*(box(ra, ra + 90, 20, 90) for ra in (0, 90, 180, -90))).replace(weights=2.0))
    whole = edges.take(np.flatnonzero(edges.caps[:, 2] == 1))
    assert whole.angles.tolist() == [2 * np.pi] and np.array_equal(whole.starts, whole.ends)
    assert whole.starts[0, 2] == pytest.approx(direction(0, 20)[2])


def test_the_whole_sky_and_nothing_have_no_edges():
    for polygons in polygons_of(), polygons_of([]), polygons_of([cap(5, 5, 40)], [cap(5, 5, -40)]):
        assert len(net_edges(polygons).jumps) == 0


def test_portions_add_up_to_the_whole(monkeypatch):
    monkeypatch.setattr(module, "_CAPS_PER_PORTION", 7)
    polygons = bricks(np.arange(6.0))
    portions = list(net_edges_in_portions(polygons))
    assert len(portions) > 2
    assert circulation(*NetEdges.concatenate(portions)) == pytest.approx(circulation(*net_edges(polygons)), abs=1e-14)
