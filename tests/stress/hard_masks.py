"""Check generated hard masks against the oracle: `python -m tests.stress.hard_masks --count 10000`."""

import argparse
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from manglecore.geometry.boundary.area import areas_and_perimeters
from manglecore.geometry.boundary.edges import edges_of
from manglecore.geometry.boundary.midpoints import midpoints
from manglecore.measure.lookup.index import PolygonIndex
from manglecore.resolve.layers import NO_THRESHOLD, Layers
from manglecore.resolve.shard import resolve_layers
from manglecore.verify.check import verify
from tests.support import oracle
from tests.support.hard_cases import as_layers, hard_case

AREA_BOUND = 1e-14  # times perimeter plus area
AREA_FLOOR = 1e-24  # steradians: the whole area of a piece 1e-12 rad across


class _RuleWithThresholds:
    """The oracle's rule, with a layer emptied wherever its weights fall short. The cases' weights add up exactly."""

    def __init__(self, layers, at_least):
        self.rule, self.at_least = oracle.Rule(layers), at_least
        self.layers = self.rule.layers

    def _weight(self, layers, point):
        self.rule.layers = layers
        return self.rule.weight(point)

    def weight(self, point):
        acting = []
        for (mode, polygons), least in zip(self.layers, self.at_least, strict=True):
            total = 0.0 if least == NO_THRESHOLD else self._weight([("add", polygons)], point)
            if total is None:
                return None
            acting.append((mode, polygons if total >= least else []))
        return self._weight(acting, point)


def _probes(rng, inputs, pieces, size, count):
    """Return points inside pieces, and beside the corners and edges of pieces and inputs."""
    spots = [np.eye(3)]
    for polygons in (inputs, pieces):
        edges = edges_of(polygons)
        axes, turn = (
            edges.caps[:, :3],
            (np.sign(edges.caps[:, 3]) * edges.angles * rng.random(len(edges.angles)))[:, None],
        )
        centres = axes * (1 - np.abs(edges.caps[:, 3:]))
        spokes = edges.starts - centres
        spots += [edges.starts, centres + np.cos(turn) * spokes + np.sin(turn) * np.cross(axes, spokes)]
    spots = rng.choice(np.concatenate(spots), count)
    steps = rng.choice([3e-14, 3e-14, 1e-12, 1e-6 * size, 0.1 * size], (count, 1))
    points = np.concatenate([spots + steps * rng.normal(size=spots.shape), rng.permutation(midpoints(pieces))[:count]])
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def check(seed, points=40, single_pieces=6):
    """Resolve one hard mask, at times with thresholds or in small shards, and raise an error if it is wrong.

    Return counts and the worst area error.
    """
    layers, size = hard_case(seed)
    rng, inputs = np.random.default_rng(seed), as_layers(layers)
    if rng.random() < 0.3:
        inputs = inputs._replace(at_least=rng.choice([NO_THRESHOLD, 0.0, 1.0, 2.0, 2.5], len(layers)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # a piece that cannot be split is a failure here
        pieces = resolve_layers(inputs, max_polygons=8 if rng.random() < 0.3 else None).polygons
    verify(inputs, pieces)

    probes, rule = _probes(rng, inputs.polygons, pieces, size, points), _RuleWithThresholds(layers, inputs.at_least)
    offsets, rows = PolygonIndex(pieces).all(probes)
    tested = 0
    for k, probe in enumerate(probes):
        wanted, found = rule.weight(probe), pieces.weights[rows[offsets[k] : offsets[k + 1]]].tolist()
        assert wanted is None or found == ([wanted] if wanted else []), f"at {probe.tolist()}: {found}, not {wanted}"
        tested += wanted is not None

    areas, perimeters = areas_and_perimeters(pieces)
    chosen = {*np.argsort(areas)[: single_pieces // 2], *rng.permutation(len(pieces))[: single_pieces // 2]}
    worst = 0.0
    for row in chosen:
        area, perimeter = oracle.area_and_perimeter(pieces.take(slice(row, row + 1)).caps)
        worst = max(worst, abs(areas[row] - area) / (perimeter + area + AREA_FLOOR / AREA_BOUND))
        assert worst <= AREA_BOUND, f"piece {row} has area {areas[row]}, not {area}"

    again = resolve_layers(Layers.of([(pieces, "add")])).polygons
    change = abs(again.weights @ areas_and_perimeters(again)[0] - pieces.weights @ areas)
    assert change <= AREA_BOUND * (np.abs(pieces.weights) @ (areas + perimeters)), f"resolving again moves {change} sr"

    if [mode for mode, _ in layers] == ["add"] and inputs.at_least[0] == NO_THRESHOLD:
        exact = [(*oracle.area_and_perimeter(caps), weight) for caps, weight in layers[0][1]]
        total = sum(area * weight for area, _, weight in exact)
        allowed = AREA_BOUND * (
            np.abs(pieces.weights) @ (areas + perimeters) + sum((a + p) * abs(w) for a, p, w in exact)
        )
        assert abs(pieces.weights @ areas - total) <= allowed, f"weighted area {pieces.weights @ areas}, not {total}"
    return Counter(masks=1, pieces=len(pieces), points=tested, single_pieces=len(chosen)), worst


def _outcome(task):
    try:
        return (*check(*task), None)
    except Exception as error:
        return Counter(failures=1), 0.0, f"seed {task[0]}: {type(error).__name__}: {error}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--points", type=int, default=40, help="beside edges, and as many inside pieces, per mask")
    parser.add_argument("--pieces", type=int, default=20, help="single pieces given to the oracle, per mask")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    tasks = [(seed, options.points, options.pieces) for seed in range(options.first, options.first + options.count)]
    totals, worst, start = Counter(failures=0), 0.0, time.perf_counter()
    _outcome(tasks[0])  # compile once, before the workers start
    with ProcessPoolExecutor(options.jobs) as pool:
        for counts, error, failure in pool.map(_outcome, tasks, chunksize=10):
            totals.update(counts)
            worst = max(worst, error)
            if failure:
                print(failure, flush=True)
    print(", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in totals.items()))
    print(f"worst area error {worst:.1e} x (perimeter + area); {time.perf_counter() - start:.0f} s")
    return 1 if totals["failures"] else 0


if __name__ == "__main__":
    sys.exit(main())
