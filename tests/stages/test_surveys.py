"""The real surveys, against their references and against the rule applied point by point."""

import json
from itertools import chain

import numpy as np
import pytest
from scipy.spatial import KDTree

import manglecore as mc
from manglecore.config.load import load
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.midpoints import midpoints
from manglecore.geometry.vectors import angles, unit_vectors
from manglecore.measure.lookup.index import PolygonIndex
from manglecore.products.harmonics import read_alm
from manglecore.resolve.layers import COMBINE_MODES
from manglecore.stages.in_memory import snapped_layers
from tests.support.parquet_masks import assert_as_fits

pytestmark = pytest.mark.filterwarnings("ignore::manglecore.MangleWarning")
NAMES = ["2qz", "2df", "pscz", "sdss", "waves", "hsc", "desi"]


def holders(polygons, points):
    """Return, in the polygons' order, each pair of a polygon and a point in it. Plain dot products decide."""
    balls = bounding_balls(polygons)
    near = KDTree(points).query_ball_point(balls[:, :3], 1.2 * np.abs(balls[:, 3]))
    rows, held = np.repeat(np.arange(len(polygons)), [*map(len, near)]), np.fromiter(chain(*near), int)
    for k in range(polygons.most_caps):
        caps = polygons.caps[np.minimum(polygons.offsets[rows] + k, polygons.offsets[rows + 1] - 1)]
        inside = (1 - np.einsum("ij,ij->i", points[held], caps[:, :3]) < np.abs(caps[:, 3])) == (caps[:, 3] >= 0)
        rows, held = rows[inside], held[inside]
    return rows, held


def rule(layers, points):
    weight = np.full(len(points), np.nan)
    for start, stop, mode in zip(layers.starts, layers.starts[1:], layers.modes, strict=False):
        polygons, mode = layers.polygons.take(slice(start, stop)), COMBINE_MODES[mode]
        rows, held = holders(polygons, points) if len(polygons.caps) else (0, np.arange(len(points)))
        if mode == "intersect":
            weight[np.setdiff1d(np.arange(len(points)), held)] = np.nan
        elif mode == "add":
            weight[held] = np.nan_to_num(weight[held])
            np.add.at(weight, held, polygons.weights[rows])
        else:
            weight[held] = {"override": polygons.weights[rows], "veto": np.nan}[mode]  # the last assignment stays
    return np.nan_to_num(weight)


@pytest.mark.parametrize("name", NAMES)
def test_survey(surveys, name, tmp_path):
    config, reference = surveys / name / "survey.yaml", json.loads((surveys / "reference.json").read_text())[name]
    mask = mc.build(config)
    assert mask.area == pytest.approx(reference["area_sr"], rel=reference["rtol"], abs=0)
    assert mask.weighted_area == pytest.approx(reference["weighted_area_sr"], rel=reference["rtol"], abs=0)
    assert len(mask) <= (744 if name == "pscz" else reference["mangle_polygons"])
    if (surveys / name / "reference.wlm").exists():
        wanted = read_alm(surveys / name / "reference.wlm")
        assert np.abs(mask.harmonics(32) - wanted).max() <= 1e-10 * abs(wanted[0])

    # Half the points gather round the pieces, however small, and half spread over the footprint and its holes.
    rng, middles = np.random.default_rng(1), midpoints(mask._polygons)
    pieces = rng.integers(len(mask), size=50_000)
    near = middles[pieces] + np.sqrt(mask.areas[pieces, None]) * rng.normal(size=(50_000, 3))
    spread = unit_vectors(*np.radians(mask.randoms(50_000, seed=1))) + 0.02 * np.sqrt(mask.area) * rng.normal(
        size=(50_000, 3)
    )
    points = np.concatenate([near[mask.areas[pieces] > 1e-13], spread])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    wanted = rule(snapped_layers(load(config))[0], points)
    assert 0.01 < np.mean(wanted == 0) < 0.7
    np.testing.assert_array_equal(mask.weight(*np.degrees(angles(points))), wanted)
    assert np.diff(PolygonIndex(mask._polygons).all(points)[0]).max() == 1
    assert_as_fits(mask, tmp_path)


@pytest.mark.parametrize("snap", ["false", "{}"])
def test_the_thin_polygon_survives_a_build(surveys, tmp_path, snap):
    config = tmp_path / "survey.yaml"
    config.write_text(
        f"name: thin\nlayers: [{{name: thin, files: '{surveys}/published/thin_polygon.ply'}}]\nsnap: {snap}\n"
    )
    assert mc.build(config).area == pytest.approx(3.265281336598e-6, rel=1e-10, abs=0)
