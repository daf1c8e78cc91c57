"""Filing by sky cell loses no polygon, and neither snapping nor a weight's points depend on it."""

import numpy as np
import pytest

import manglecore as mc
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.boundary.prune import pruned
from manglecore.geometry.caps import canonical_caps
from manglecore.geometry.cells import cell_polygon
from manglecore.geometry.polygons import Polygons
from manglecore.resolve import buckets as filing
from manglecore.resolve import plan
from manglecore.resolve.algebra import intersect_rows
from manglecore.resolve.buckets import Buckets, Placed, Run, gathered, work_of
from manglecore.resolve.cutting.descent import Shard, claimed_rows, shard_claims
from manglecore.resolve.layers import Layers
from manglecore.resolve.options import Tolerances
from manglecore.resolve.snapping.snap import snap
from manglecore.resolve.snapping.tiled import snap_buckets
from tests.support.hard_cases import as_layers, hard_case
from tests.support.sketches import WHOLE_SKY, boxes, discs

FIRST_MERIDIAN = np.degrees(0.1 * np.sqrt(2))
OPEN = {"every_overlap": True, "keep_zero": True}


def mixed_shapes(rng, count):
    """Discs from arcseconds to most of the sky, many of them at the poles and on the meridian where cells start."""
    ra = np.where(rng.random(count) < 0.3, FIRST_MERIDIAN + rng.normal(0, 0.01, count), rng.uniform(0, 360, count))
    dec = np.where(rng.random(count) < 0.3, 90 - 10 ** rng.uniform(-4, 0, count), rng.uniform(0, 90, count))
    round_ones = discs(ra, dec * rng.choice([-1, 1], count), 10 ** rng.uniform(-3.5, 2.2, count))
    knot = discs(*rng.normal(30, 0.01, (2, 100)), 1e-4)
    return Polygons.concatenate([round_ones, knot, boxes([350, 0], [20, 360], [-5, 60], [5, 61]), WHOLE_SKY])


def test_a_cell_gets_every_polygon_that_has_area_in_it_or_that_the_cutter_would_count(monkeypatch):
    monkeypatch.setattr(filing, "RUN_CAPS", 100)
    polygons = mixed_shapes(np.random.default_rng(1), 600)
    polygons = polygons.replace(weights=np.arange(len(polygons)))
    whole = Layers.of([(polygons.take(slice(300)), "add"), (polygons.take(slice(300, None)), "veto")])
    buckets = Buckets.of(whole)
    cells, rows, needless = list(plan.plan_cells(buckets, 12)), np.arange(len(polygons)), []
    assert len(cells) > 50 and max(cells).bit_length() > filing.HOME_DEPTH
    assert buckets.are_all_within(cells) and not buckets.are_all_within(cells[::2])
    for cell in cells:
        layers = buckets.select(cell).layers
        selected = layers.polygons.weights.astype(int)
        present = np.flatnonzero(areas(intersect_rows(polygons, rows, cell_polygon(cell), 0 * rows)) > 0)
        assert set(present) <= set(selected) and (np.diff(selected) > 0).all()
        assert set(claimed_rows(shard_claims(Shard(cell, whole), **OPEN)[1], len(rows))) <= set(selected)
        assert layers.starts.tolist() == [0, np.sum(selected < 300), len(selected)]
        assert buckets.crowding(cell, by_work=False).everything == len(selected)
        needless.append(1 - len(present) / len(selected))
    assert np.median(needless) < 0.5


def test_by_default_a_shard_takes_twenty_times_as_many_round_holes_as_other_polygons(monkeypatch):
    monkeypatch.setattr(plan, "DEFAULT_WORK", 2000)
    rng = np.random.default_rng(2)
    stars = discs(rng.uniform(0, 360, 1900), rng.uniform(-60, 60, 1900), 0.01)
    as_holes, as_fields = (Buckets.of(Layers.of([(WHOLE_SKY, "add"), (stars, mode)])) for mode in ("veto", "add"))
    assert list(plan.plan_cells(as_holes)) == [1]
    assert 19 <= len(list(plan.plan_cells(as_fields))) <= 40


def stripe():
    west = np.arange(170.0)
    return boxes(west, west + 1, 0 * west, 1 + np.random.default_rng(3).uniform(0, 1e-4, 170))


@pytest.mark.filterwarnings("ignore:snapping")
@pytest.mark.parametrize("case", ["stripe", *range(30)])
def test_snapping_cell_by_cell_equals_snapping_all_at_once(monkeypatch, case):
    monkeypatch.setattr(plan, "DEFAULT_WORK", 100)
    polygons = stripe() if case == "stripe" else as_layers(hard_case(case)[0]).polygons
    rng, tolerances = np.random.default_rng(4), Tolerances()
    polygons = Polygons.concatenate([polygons, discs(rng.uniform(0, 360, 50), rng.uniform(-80, 80, 50), 0.001)])
    polygons = polygons.replace(caps=canonical_caps(polygons.caps))
    runs = [
        Run.filed(*run, tolerances.widest_gap) for run in gathered([(Placed.of(polygons, 0), work_of(polygons, 0))])
    ]
    buckets = Buckets.of(Layers.of([(polygons, "add")]))._replace(runs=runs)
    moved, summary = snap_buckets(buckets, tolerances, [], lambda placed, row: "")
    tiled, whole = buckets._replace(snapped=moved).select(1).layers.polygons, snap(polygons, tolerances)
    tiled = pruned(tiled, giants=False)  # a lone cap of the whole sky takes no part, and so has not been dropped
    np.testing.assert_array_equal(tiled.offsets, whole.polygons.offsets)
    np.testing.assert_array_equal(tiled.caps, whole.polygons.caps)
    assert summary["moved"] == np.count_nonzero(whole.moves)


def test_the_points_of_a_weight_function_do_not_depend_on_the_size_of_shards(tmp_path):
    """Rotated boxes share their sides only to rounding, so they have to be welded alike in every shard."""
    west, south = (grid.ravel() for grid in np.meshgrid(np.arange(30.0), np.arange(12.0)))
    layer = {"files": mc.rectangles(west, west + 1, south, south + 1.5, frame="galactic"), "combine": "add"}
    (tmp_path / "w.py").write_text("def f(ra, dec):\n    return 1 + ra / 1e4 + dec / 1e3\n")
    config = {"name": "a", "root": str(tmp_path), "layers": [layer], "weight": "w.py:f"}
    one, many = mc.build(config), mc.build(config | {"shards": {"max_polygons": 70}})
    ra, dec = one.randoms(5000, seed=1)
    np.testing.assert_array_equal(many.weight(ra, dec), one.weight(ra, dec))
