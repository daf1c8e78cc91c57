"""Laws that hold for every mask, tried on the hard ones."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import manglecore as mc
from manglecore.geometry.boundary.area import areas_and_perimeters
from manglecore.geometry.boundary.midpoints import midpoints
from manglecore.geometry.connectivity.parts import DEFAULT_COINCIDENCE, connected_parts
from manglecore.geometry.transform import rotated
from manglecore.geometry.vectors import angles
from manglecore.resolve.algebra import resolve
from manglecore.resolve.options import ResolveOptions
from manglecore.resolve.shard import resolve_layers
from manglecore.resolve.snapping.snap import Tolerances, snap
from tests.support.hard_cases import as_layers, as_polygons, hard_case

quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 10**6)
pytestmark = pytest.mark.filterwarnings("error")


def inputs(seed):
    return as_layers(hard_case(seed)[0]).polygons


def finished(seed):
    return mc.unify(mc.balkanize(mc.Mask(inputs(seed)), "add"))


def slack(*masks):
    """The guarantee's bound on a total: 1e-14 times perimeter plus area, summed."""
    return 1e-14 * sum((sum(areas_and_perimeters(m._polygons)) * (1 + np.abs(m.weights))).sum() for m in masks)


def inner_points(*masks):
    """Return a position in each piece that is far wider than the guarantee's margin."""
    points = []
    for mask in masks:
        area, perimeter = areas_and_perimeters(mask._polygons)
        points.append(midpoints(mask._polygons)[area > 1e-12 * perimeter])
    # Off centre: a piece's middle often lies exactly on a circle of a symmetric design.
    return np.degrees(angles(np.concatenate([np.eye(3) + 0.1234, *points]) + np.array([7e-14, 1.1e-13, 1.7e-13])))


def assert_same(a, b):
    assert abs(a.area - b.area) <= slack(a, b)
    assert abs(a.weighted_area - b.weighted_area) <= slack(a, b)
    ra, dec = inner_points(a, b)
    np.testing.assert_array_equal(a.weight(ra, dec), b.weight(ra, dec))


@quick
@given(seeds)
def test_rotation_keeps_areas(seed):
    layers = as_layers(hard_case(seed)[0])
    turned = layers._replace(polygons=rotated(layers.polygons, Rotation.random(rng=seed).as_matrix()))
    a, b = mc.Mask(resolve(layers)), mc.Mask(resolve(turned))
    assert abs(a.area - b.area) <= slack(a, b, mc.Mask(layers.polygons))
    assert abs(a.weighted_area - b.weighted_area) <= slack(a, b, mc.Mask(layers.polygons))


@quick
@given(seeds, st.sampled_from(["add", "min", "max"]))
def test_order_does_not_matter_for_add_min_and_max(seed, combine):
    mask = mc.Mask(inputs(seed))
    shuffled = mask[np.random.default_rng(seed).permutation(len(mask))]
    assert_same(mc.balkanize(mask, combine), mc.balkanize(shuffled, combine))


@quick
@given(seeds)
def test_balkanizing_a_finished_mask_changes_nothing(seed):
    assert_same(finished(seed), mc.balkanize(finished(seed), "add"))


@quick
@given(seeds, st.sampled_from([1e-13, 1e-9, 1e-6]))
def test_shards_threads_and_coincidence_change_nothing(seed, coincidence):
    layers = as_layers(hard_case(seed)[0])
    sharded = resolve_layers(layers, ResolveOptions(coincidence=coincidence), max_polygons=4, threads=2)
    assert_same(mc.Mask(resolve(layers)), mc.Mask(sharded.polygons))


@quick
@given(seeds)
def test_unify_keeps_weights_and_connection(seed):
    pieces = mc.balkanize(mc.Mask(inputs(seed)), "max")
    joined = mc.unify(pieces)
    assert_same(pieces, joined)
    assert joined.weights.all() and len(joined) <= np.count_nonzero(pieces.weights)
    parts, parents, _ = connected_parts(joined._polygons, coincidence=0.0)
    area, perimeter = areas_and_perimeters(parts)
    wide = parents[area > DEFAULT_COINCIDENCE * perimeter]  # narrower parts were never split off
    assert len(np.unique(wide)) == len(wide)


@quick
@given(seeds, st.sampled_from([1e-9, 1e-4, 1e-2]))
def test_snap_keeps_rows_and_moves_edges_no_more_than_it_may(seed, part):
    before, angle = inputs(seed), part * hard_case(seed)[1]
    after, moves = snap(before, Tolerances(angle, angle, angle))
    np.testing.assert_array_equal([after.ids, after.weights], [before.ids, before.weights])
    assert moves.max() <= 3 * angle + 1e-15
    (old, old_perimeter), (new, new_perimeter) = areas_and_perimeters(before), areas_and_perimeters(after)
    assert (np.abs(new - old) <= (moves + 1e-14) * (old_perimeter + new_perimeter) + 1e-14 * old).all()


@quick
@given(seeds)
def test_inclusion_exclusion_and_de_morgan(seed):
    polygons = [(caps, 1.0) for _, layer in hard_case(seed)[0] for caps, _ in layer]
    a, b = mc.Mask(as_polygons(polygons[::2])), mc.Mask(as_polygons(polygons[1::2]))
    a, b = mc.unify(mc.balkanize(a)), mc.unify(mc.balkanize(b))
    both, either = a & b, a | b
    assert abs(both.area + either.area - a.area - b.area) <= slack(a, b, both, either)
    assert abs(a.area + (~a).area - 4 * math.pi) <= slack(a, ~a)
    assert_same(~either, ~a & ~b)
    assert_same(~both, ~a | ~b)
    assert_same(a - b, a & ~b)
    ra, dec = inner_points(a, b, both, either)
    np.testing.assert_array_equal(both.contains(ra, dec), a.contains(ra, dec) & b.contains(ra, dec))
    np.testing.assert_array_equal(either.contains(ra, dec), a.contains(ra, dec) | b.contains(ra, dec))
