"""The real surveys, against their references and against the rule applied point by point."""

import json

import numpy as np
import pytest
from scipy.spatial import KDTree

import manglecore as mc
from manglecore.formats.harmonics import read_alm
from manglecore.geometry.midpoints import midpoints
from manglecore.geometry.vectors import angles, unit_vectors
from manglecore.measure.index import Index
from manglecore.pipeline.build import snapped_layers
from manglecore.pipeline.config import load
from manglecore.resolve.layers import COMBINE_MODES

pytestmark = pytest.mark.filterwarnings("ignore::manglecore.MangleWarning")
NAMES = ["2qz", "2df", "pscz", "sdss", "waves", "hsc", "desi"]


def holders(caps, points, tree):
    """Return the points inside all of some caps, by plain dot products."""
    small = caps[(caps[:, 3] > 0) & (caps[:, 3] < 0.01)]
    rows = np.arange(len(points))
    if len(small):
        rows = np.array(tree.query_ball_point(small[0, :3], 1.01 * np.sqrt(2 * small[0, 3])), dtype=int)
    for cap in caps:
        rows = rows[
            (1 - (points if len(rows) == len(points) and not len(small) else points[rows]) @ cap[:3] < abs(cap[3]))
            == (cap[3] >= 0)
        ]
    return rows


def rule(layers, points):
    polygons, weight, tree = layers.polygons, np.full(len(points), np.nan), KDTree(points)
    for start, stop, mode in zip(layers.starts, layers.starts[1:], layers.modes, strict=False):
        mode, held = COMBINE_MODES[mode], np.zeros(len(points), bool)
        for row in range(start, stop):
            rows = holders(polygons.caps[polygons.offsets[row] : polygons.offsets[row + 1]], points, tree)
            held[rows] = True
            if mode != "intersect":
                value = polygons.weights[row]
                weight[rows] = {"override": value, "add": np.nan_to_num(weight[rows]) + value, "veto": np.nan}[mode]
        if mode == "intersect":
            weight[~held] = np.nan
    return np.nan_to_num(weight)


@pytest.mark.parametrize("name", NAMES)
def test_survey(surveys, name):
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
    assert np.diff(Index(mask._polygons).all(points)[0]).max() == 1


@pytest.mark.parametrize("snap", ["false", "{}"])
def test_the_thin_polygon_survives_a_build(surveys, tmp_path, snap):
    config = tmp_path / "survey.yaml"
    config.write_text(
        f"name: thin\nlayers: [{{name: thin, files: '{surveys}/published/thin_polygon.ply'}}]\nsnap: {snap}\n"
    )
    assert mc.build(config).area == pytest.approx(3.265281336598e-6, rel=1e-10, abs=0)
