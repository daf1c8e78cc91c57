"""Verification of one shard, of thresholds and of deep stacks."""

import numpy as np
import pytest

from manglecore.errors import MangleError
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.cells import ROOT
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.buckets import Buckets
from manglecore.resolve.cutting.balkanize import balkanize
from manglecore.resolve.cutting.descent import Shard
from manglecore.resolve.layers import Layers
from manglecore.resolve.options import ResolveOptions
from manglecore.resolve.unify import unify
from manglecore.stages.ingested import Ingested
from manglecore.stages.verify import verify_cell
from manglecore.verify import patches
from manglecore.verify.check import Verification, verify, verify_shard
from tests.resolve.stacks import ccds, random_layers
from tests.support.pointwise import circle, polygons_of
from tests.support.sketches import ARCSEC, boxes, discs

CELLS = (8, 9, 10, 11, 6, 7)  # they tile the sky, and four of them meet at RA 8.1, Dec -0.8


def finished(layers, cell=ROOT):
    return unify(balkanize(Shard(cell, layers)).polygons).polygons


def on_the_corner(*, holes):
    random = np.random.default_rng(1)
    fields = discs(random.uniform(6, 10, 12), random.uniform(-3, 1, 12), 1.5)
    stars = discs(random.uniform(6, 10, 200), random.uniform(-3, 1, 200), 0.05)
    return Layers.of([(fields, "add"), (stars, "veto")][: 1 + holes])


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("patch_caps", [100, 10**6])
def test_shards_pass_and_add_up_to_the_whole(holes, patch_caps, monkeypatch):
    monkeypatch.setattr(patches, "PATCH_CAPS", patch_caps)
    layers, results = on_the_corner(holes=holes), []
    for cell in CELLS:
        mask = finished(layers, cell)
        results.append(verify_shard(Shard(cell, layers), mask, areas=(areas(mask).sum(), areas(mask) @ mask.weights)))
    total, whole = Verification.total(results), verify(layers, finished(layers))
    assert sum(result.area_sr > 0 for result in results) == 4
    assert (total.area_sr, total.weighted_area_sr) == pytest.approx((whole.area_sr, whole.weighted_area_sr), rel=1e-12)
    assert total.edge_probes > whole.edge_probes / 2 and abs(total.area_imbalance_sr) < 1e-15


def test_a_shard_fails_without_any_piece_or_with_any_of_its_neighbours():
    layers = on_the_corner(holes=True)
    mine, theirs = [mask for mask in (finished(layers, cell) for cell in CELLS) if len(mask)][:2]
    shard = Shard(next(cell for cell in CELLS if len(finished(layers, cell))), layers)
    for row in range(len(mine)):
        with pytest.raises(MangleError, match=r"no polygon there\n  the point is inside row \d"):
            verify_shard(shard, mine.take(np.arange(len(mine)) != row), describe="row {}".format)
    for row in range(len(theirs)):
        with pytest.raises(MangleError, match="should be outside"):
            verify_shard(shard, Polygons.concatenate([mine, theirs.take(slice(row, row + 1))]))


def checked(buckets, cell, mask):
    return verify_cell(Ingested(buckets, ["fields", "stars"]), cell, (mask, areas(mask)), None, ResolveOptions())


def test_what_is_checked_in_a_shard_does_not_depend_on_shapes_that_miss_it(monkeypatch):
    """An update keeps an untouched shard's record, which must be the one that a clean build writes."""
    monkeypatch.setattr(patches, "PATCH_CAPS", 100)
    layers = on_the_corner(holes=True)
    fields, stars = (layers.polygons.take(slice(*layers.starts[k : k + 2])) for k in range(2))
    on_a_far_border = discs(np.linspace(60, 100, 300), np.full(300, -0.8), 0.5)
    more = Layers.of([(fields, "add"), (Polygons.concatenate([stars, on_a_far_border]), "veto")])
    before, after = Buckets.of(layers), Buckets.of(more)
    cells = [cell for cell in range(64, 128) if len(finished(layers, cell))]
    assert len(cells) == 4
    for cell in cells:
        assert len(before.select(cell).layers.polygons) == len(after.select(cell).layers.polygons)
        mask = finished(layers, cell)
        assert checked(before, cell, mask) == checked(after, cell, mask)


def test_a_hole_that_the_build_passed_over_is_caught():
    buckets = Buckets.of(Layers.of([(discs(8.1, -0.8, 2.0), "add"), (discs(8.1, -0.8, 0.5), "veto")]))
    [run] = buckets.runs
    run.extents[run.placed.polygons.caps[:, 3].argmin(), 2:] = 0.0  # as if the hole lay at the north pole
    cell = next(cell for cell in range(64, 128) if len(finished(buckets.select(cell).layers, cell)))
    with pytest.raises(MangleError, match="should be outside"):
        checked(buckets, cell, finished(buckets.select(cell).layers, cell))


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_thresholds_pass_and_are_checked(first):
    caught = 0
    for seed in range(first, first + 50):
        layers = random_layers(seed)[0]
        mask, ignoring = finished(layers), finished(layers._replace(at_least=np.full(len(layers.modes), -np.inf)))
        verify(layers, mask)
        if abs(areas(mask) @ mask.weights - areas(ignoring) @ ignoring.weights) > 1e-12:
            with pytest.raises(MangleError, match="verification failed at"):
                verify(layers, ignoring)
            caught += 1
    assert caught >= 10


@pytest.mark.parametrize("at_least", [None, 2])
@pytest.mark.parametrize("mode", ["override", "max", "veto", "intersect"])
def test_a_deep_stack_is_checked_in_full_and_no_exposure_at_its_rim_can_be_lost(mode, at_least):
    stack, field = ccds(np.random.default_rng(1), 500, 0.1), boxes(359, 1, -1, 1, weights=0.5)
    layers = Layers.of([(field, "override"), (stack, mode)], [None, at_least])
    mask = finished(layers)
    assert verify(layers, mask).sampled_regions == 0
    caught = 0
    for row in range(1, 501, 20):
        lacking = finished(layers.take(np.delete(np.arange(501), row)))
        if abs(areas(lacking) @ lacking.weights - areas(mask) @ mask.weights) > 1e-15:
            with pytest.raises(MangleError, match="verification failed at"):
                verify(layers, lacking)
            caught += 1
    assert caught


def test_a_hole_that_barely_peeps_from_a_crowd_is_caught():
    random, field = np.random.default_rng(2), boxes(355, 5, -5, 5)
    crowd = Polygons.concatenate([discs(*random.uniform(-0.3, 0.3, (2, 400)), 1.0), discs(0, 0, 1.5)])
    mask = finished(Layers.of([(field, "override"), (crowd, "veto")]))
    peeping = Polygons.concatenate([crowd, discs(0, 0.5 + 0.001 * ARCSEC, 1.0)])
    with pytest.raises(MangleError, match="should be outside"):
        verify(Layers.of([(field, "override"), (peeping, "veto")]), mask)


@pytest.mark.parametrize("patch_caps", [500, 10**6])
def test_a_polygon_with_thousands_of_holes_is_checked_hole_by_hole(patch_caps, monkeypatch):
    monkeypatch.setattr(patches, "PATCH_CAPS", patch_caps)
    caps = [circle(0, 0, 3), *(circle(*place, -0.005) for place in np.random.default_rng(3).uniform(-1, 1, (1500, 2)))]
    layers = Layers.of([(polygons_of(caps), "override")])
    area = verify(layers, finished(layers)).area_sr
    assert verify(layers, layers.polygons).area_sr == pytest.approx(area, rel=1e-12)
    with pytest.raises(MangleError, match="should be outside"):
        verify(layers, polygons_of(caps[:-1]))
