"""Whole builds against the rule, evaluated here straight from the circles, and against the real surveys' references."""

import json
import math
import sys

import numpy as np
import pytest

import manglecore as mc
from manglecore.config.load import load
from manglecore.products.harmonics import read_alm
from manglecore.resolve.buckets import Buckets
from manglecore.resolve.plan import plan_cells
from manglecore.stages.in_memory import snapped_layers
from tests.support.workflows import CHECKOUT, LONG, Survey, circle_file, execute

POINTS = 100_000
# Centre and radius in degrees.
REGIONS = {"pole": (0.0, 90.0, 6.0), "RA 0": (0.0, -10.0, 4.0), "whole sky": (0.0, 0.0, 180.0)}
# Constant on either side of the `hemisphere` layer's edge, so a piece's weight is that of its every point.
FUNCTION = """
import numpy as np

def side(ra, dec):
    return np.where(np.sin(np.radians(ra)) > 0, 0.25, 3.0)
"""


def directions(ra, dec):
    ra, dec = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def scatter(rng, region, count):
    """Draw positions evenly from a cap."""
    ra, dec, radius = region
    height, turn = rng.uniform(math.cos(math.radians(radius)), 1, count), rng.uniform(0, math.tau, count)
    across = np.sqrt(1 - height**2)
    axes = np.array([directions(ra, dec), directions(ra + 90, 0), directions(ra, dec - 90)])
    x, y, z = (np.stack([height, across * np.cos(turn), across * np.sin(turn)], axis=1) @ axes).T
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arcsin(z))


def generate(folder, region, **settings):
    """Write a survey with a layer of every kind, and return it with those layers."""
    rng, size = np.random.default_rng(11), min(region[2], 100)

    def circles(count, least, most):
        return np.column_stack([*scatter(rng, region, count), size * rng.uniform(least, most, count)])

    layers = {
        "base": ("override", 0.5, np.array([region])),
        "fields": ("add", 1.0, circles(12, 0.2, 0.4)),
        "hemisphere": ("multiply", 2.0, np.array([[90.0, 0.0, 90.0]])),
        "floor": ("max", 1.25, circles(3, 0.1, 0.3)),
        "ceiling": ("min", 0.75, circles(3, 0.1, 0.3)),
        "drill": ("override", 0.0, circles(3, 0.05, 0.1)),
        "plates": ("intersect", 1.0, circles(10, 0.5, 0.8)),
        "stars": ("veto", 1.0, circles(150, 0.01, 0.03)),
    }
    survey = Survey(folder)
    for name, (_, _, shapes) in layers.items():
        survey.write(f"{name}.txt", circle_file(shapes))
    survey.write("weights.py", FUNCTION)
    listed = [{"files": f"{name}.txt", "combine": mode, "weight": weight} for name, (mode, weight, _) in layers.items()]
    survey.configure(name="toy", layers=listed, snap=False, **settings)
    return survey, list(layers.values())


def rule(layers, ra, dec):
    """Return the weight of each point, and NaN outside."""
    points, w = directions(ra, dec), np.full(len(ra), np.nan)
    for mode, v, circles in layers:
        inside = [points @ directions(a, d) >= np.cos(np.radians(radius)) for a, d, radius in circles]
        if mode == "intersect":
            w[~np.any(inside, axis=0)] = np.nan
            continue
        for hit in inside:
            old = w[hit]
            w[hit] = {
                "override": v,
                "add": np.nan_to_num(old) + v,
                "min": np.fmin(old, v),
                "max": np.fmax(old, v),
                "multiply": old * v,
                "veto": np.nan,
            }[mode]
    return w


def expected(layers, ra, dec, mode):
    w, factor = rule(layers, ra, dec), np.where(np.sin(np.radians(ra)) > 0, 0.25, 3.0)
    return np.nan_to_num(w * factor if mode == "multiply" else 0 * w + factor)


def polygons_containing(mask, ra, dec):
    """Count, by brute force, the polygons that hold each point."""
    polygons, points = mask._polygons, directions(ra, dec)
    counts = np.zeros(len(points), int)
    for start, stop in zip(polygons.offsets, polygons.offsets[1:], strict=False):
        rows = np.arange(len(points))
        for *axis, cm in polygons.caps[start:stop]:
            depth = 1 - points[rows] @ axis
            rows = rows[depth < cm if cm >= 0 else depth > -cm]
        counts[rows] += 1
    return counts


@pytest.mark.parametrize(("name", "mode"), [("pole", "multiply"), ("RA 0", "replace"), ("whole sky", "multiply")])
def test_one_shard_and_many_follow_the_rule(tmp_path, name, mode):
    ra, dec, radius = REGIONS[name]
    survey, layers = generate(tmp_path, REGIONS[name], weight={"function": "weights.py:side", "mode": mode})
    one = mc.build(survey.config)
    survey.configure(shards={"max_polygons": 20})
    many = mc.build(survey.config, threads=2)
    assert len(list(plan_cells(Buckets.of(snapped_layers(load(survey.config))[0]), 20, whole_leaves=True))) > 2
    ra, dec = scatter(np.random.default_rng(2), (ra, dec, min(1.1 * radius, 180)), POINTS)
    weights = expected(layers, ra, dec, mode)
    assert 0.3 < np.mean(weights != 0) < 1
    np.testing.assert_array_equal(one.weight(ra, dec), weights)
    np.testing.assert_array_equal(many.weight(ra, dec), weights)
    np.testing.assert_array_equal(polygons_containing(many, ra, dec), weights != 0)
    assert (many.area, many.weighted_area) == pytest.approx((one.area, one.weighted_area), rel=1e-12)


def test_the_workflow_follows_the_rule_and_measures_each_layer(tmp_path):
    region = REGIONS["pole"]
    survey, layers = generate(tmp_path, region, weight={"function": "weights.py:side"}, shards={"max_polygons": 150})
    survey.run()
    summary, mask = survey.summary(), mc.read(survey.results / "mask.ply")
    assert summary["shards"] > 1
    ra, dec = scatter(np.random.default_rng(3), (0.0, 90.0, 6.6), POINTS)
    weights = expected(layers, ra, dec, "multiply")
    np.testing.assert_array_equal(mask.weight(ra, dec), weights)
    np.testing.assert_array_equal(polygons_containing(mask, ra, dec), weights != 0)

    listed = summary["settings"]["layers"]
    for count, layer in enumerate(summary["layers"], 1):
        survey.configure(layers=listed[:count], weight=None, shards=None)
        partial = mc.build(survey.config, verify=False)
        areas = layer["area_sr"], layer["weighted_area_sr"]
        assert areas == pytest.approx((partial.area, partial.weighted_area), rel=1e-12), layer


@pytest.mark.parametrize("name", ["2qz", "2df", "pscz", "sdss", "waves", "hsc", "desi"])
def test_snakemake_builds_a_real_survey_to_its_reference(surveys, tmp_path, name):
    if name != "2qz" and not LONG:
        pytest.skip("set MANGLECORE_LONG_TESTS=1")
    flags = ["--cores", 2, "--configfile", surveys / name / "survey.yaml", "--directory", tmp_path]
    assert "polygons, verified" in execute([sys.executable, "-m", "snakemake", *flags], CHECKOUT).output
    reference, folder = json.loads((surveys / "reference.json").read_text())[name], tmp_path / "results" / name
    summary, mask = json.loads((folder / "summary.json").read_text()), mc.read(folder / "mask.ply")
    assert summary["verified"]
    for key, written in (("area_sr", mask.area), ("weighted_area_sr", mask.weighted_area)):
        assert (summary[key], written) == pytest.approx((reference[key],) * 2, rel=reference["rtol"], abs=0)
    if (surveys / name / "reference.wlm").exists():
        ours, theirs = read_alm(folder / "harmonics.fits"), read_alm(surveys / name / "reference.wlm")
        assert np.abs(ours - theirs).max() < 1e-10 * theirs[0].real


def test_holes_in_a_footprint_are_not_ignored_silently(tmp_path):
    (tmp_path / "field.txt").write_text("circle\n10 0 5\n")
    (tmp_path / "footprint.txt").write_text("circle\n10 0 3\ncircle 0 1 0\n10 0 1\n")
    (tmp_path / "a.yaml").write_text(
        "name: a\nlayers: [{files: field.txt}, {files: footprint.txt, combine: intersect}]"
    )
    with pytest.warns(mc.MangleWarning, match="footprint.txt has polygons of weight 0"):
        assert mc.build(tmp_path / "a.yaml").contains(10, 0)


def test_more_caps_than_can_be_numbered_are_refused(monkeypatch):
    monkeypatch.setattr("manglecore.resolve.cutting.claims.MAX_CLAIMED_CAPS", 3)
    with pytest.raises(mc.MangleError, match="more than 3 caps"):
        mc.build(CHECKOUT / "config" / "config.yaml")
