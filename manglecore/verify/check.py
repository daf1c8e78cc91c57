"""Check a finished mask against the rule that defines it, by code that shares little with the build.

Region by region, probes are put beside every edge and at random. Each must lie in at most one piece, and have the
weight that the rule gives. The areas of the regions must add up to that of the mask.
"""

import hashlib
import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.files import PathLike, replacing
from manglecore._runtime.jit import source_digest
from manglecore._runtime.threads import ordered_map
from manglecore.errors import MangleError
from manglecore.geometry.boundary.area import areas_and_perimeters
from manglecore.geometry.cells import cell_polygon
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import angles
from manglecore.resolve.cutting.descent import Shard
from manglecore.resolve.layers import ADD, INTERSECT, NO_THRESHOLD, Layers
from manglecore.verify.probes import OFFSET, edge_probes
from manglecore.verify.regions import ALL_FACES, Extract, Patch, regions
from manglecore.verify.rule import evaluate

# The geometry's guarantee: weights are right beyond this angle from every input circle, and a piece's area is right to
# this times the sum of its perimeter and its area.
GUARANTEE = 1e-14
# Areas are balanced against those of the same sky cut otherwise, whose extra edges cannot be counted here. These allow
# for four times the perimeter, and for the borders of shards.
PERIMETER_FACTOR, SHARD_BORDERS = 5.0, 100.0
# Random probes in a region: some anywhere, and one near every few stretches of edge, for the sake of small footprints.
SCATTERED, STRETCHES_PER_RANDOM = 256, 8
# A message names at most this many polygons of each kind.
NAMED = 6


class Weighed(NamedTuple):
    """What a weight stage did: it was given `pieces`, with the rule's weights, and gave them `weights`."""

    pieces: Polygons
    weights: Floats
    replace: bool  # pieces of weight 0 then matter too


class Verification(NamedTuple):
    """What was checked, in a mask that passed."""

    edge_probes: int
    random_probes: int
    regions: int
    sampled_regions: int  # so crowded with buried edges that only a sample of their crossings was used
    area_sr: float
    weighted_area_sr: float
    area_imbalance_sr: float | None  # against the areas of the build, if they were given

    @classmethod
    def total(cls, shards: Sequence["Verification"]) -> "Verification":
        """Add up what was checked in each shard."""
        counts = [sum(shard[column] for shard in shards) for column in range(4)]  # type: ignore[misc]
        imbalances = [shard.area_imbalance_sr for shard in shards if shard.area_imbalance_sr is not None]
        return cls(
            *counts,
            math.fsum(shard.area_sr for shard in shards),
            math.fsum(shard.weighted_area_sr for shard in shards),
            math.fsum(imbalances) if len(imbalances) == len(shards) else None,
        )


class _Tally(NamedTuple):
    """What was found in one region, or in all."""

    edge_probes: float = 0
    random_probes: float = 0
    regions: float = 0
    sampled_regions: float = 0
    area: float = 0.0
    weighted_area: float = 0.0
    area_error: float = 0.0
    weighted_area_error: float = 0.0


def verify(
    layers: Layers,
    mask: Polygons,
    *,
    areas: tuple[float, float] | None = None,
    weighed: Weighed | None = None,
    describe: Callable[[int], str] | None = None,
    memory: PathLike | None = None,
    threads: int = 1,
) -> Verification:
    """Check `mask` against the snapped `layers`, or raise an error that names a position and the inputs there.

    `areas` are the area and the weighted area that the build found. `describe` names the source of a row of the
    layers. Regions that passed are noted in the file `memory`, and are not checked again until their content changes.
    """
    recalled, passed = _recall(memory), dict[str, _Tally]()
    name_row = describe or (lambda row: f"input polygon {row}")

    def run(check: _Check) -> _Tally:
        def tally(region: Patch) -> tuple[str, _Tally]:
            key = check.digest(region) if memory else repr(region.square)
            return key, recalled.get(key) or check.run(region)

        found = dict(ordered_map(tally, regions([check.layers.polygons, check.mask], threads), threads))
        passed.update(found)
        return _Tally(*map(math.fsum, zip(*found.values(), strict=True)))

    if weighed is None:
        before, total = _Tally(), run(_Check(layers, mask, layers, name_row))
    else:
        # The function is asked once per piece, so its pieces are checked against the rule, and the mask against them.
        before = run(_Check(layers, weighed.pieces, layers, name_row, zero_matters=weighed.replace))
        weighted = Layers.of([(weighed.pieces.replace(weights=weighed.weights, continues_shape=False), "override")])
        total = run(_Check(weighted, mask, layers, name_row))
    if memory:
        with replacing(memory) as scratch:
            scratch.parent.mkdir(parents=True, exist_ok=True)
            scratch.write_text(json.dumps(passed))
    if areas is not None:
        borders = GUARANTEE * SHARD_BORDERS
        heaviest = np.abs(mask.weights).max(initial=0.0)
        _balance("area", total.area, areas[0], total.area_error + borders)
        _balance("weighted area", total.weighted_area, areas[1], total.weighted_area_error + borders * heaviest)
    return Verification(
        int(total.edge_probes + before.edge_probes),
        int(total.random_probes + before.random_probes),
        int(total.regions),
        int(max(total.sampled_regions, before.sampled_regions)),
        total.area,
        total.weighted_area,
        None if areas is None else total.area - areas[0],
    )


def verify_shard(
    shard: Shard,
    mask: Polygons,
    *,
    areas: tuple[float, float] | None = None,
    weighed: Weighed | None = None,
    describe: Callable[[int], str] | None = None,
    threads: int = 1,
) -> Verification:
    """Check that `mask` follows the rule within a shard's cell, and has no sky outside it. See `verify`."""
    polygons, starts, modes, at_least = shard.layers
    count, name_row = len(polygons), describe or (lambda row: f"input polygon {row}")
    layers = Layers(
        Polygons.concatenate([polygons, cell_polygon(shard.cell)]),
        np.append(starts, count + 1),
        np.append(modes, INTERSECT),
        np.append(at_least, NO_THRESHOLD),
    )
    return verify(
        layers,
        mask,
        areas=areas,
        weighed=weighed,
        describe=lambda row: name_row(row) if row < count else "the shard",
        threads=threads,
    )


def _recall(memory: PathLike | None) -> dict[str, _Tally]:
    """Read the regions that passed before. A file that is missing or damaged only costs time."""
    try:
        entries = json.loads(Path(memory).read_text()) if memory else {}
        return {key: _Tally._make(map(float, entry)) for key, entry in entries.items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def _balance(what: str, found: float, expected: float, allowed: float) -> None:
    if not abs(found - expected) <= allowed:
        raise MangleError(
            f"verification failed: the mask's {what} is {found!r} sr, but should be {expected!r} sr "
            f"(to within {allowed:.1e})"
        )


class _Check(NamedTuple):
    """The claim that `mask` follows the rule for `layers`."""

    layers: Layers
    mask: Polygons
    sources: Layers  # the user's inputs, for messages
    describe: Callable[[int], str]
    zero_matters: bool = False

    def digest(self, region: Patch) -> str:
        """Name all that the outcome in a region depends on."""
        given, made = region.extracts
        digest = hashlib.sha256(source_digest(__name__) + repr((region.square, self.zero_matters)).encode())
        arrays = given.caps, given.offsets, *self._columns(given.rows), self.layers.modes
        for array in (*arrays, made.caps, made.offsets, self.mask.weights[made.rows]):
            digest.update(repr(array.shape).encode())
            digest.update(array.data)
        return digest.hexdigest()

    def _columns(self, rows: Ints) -> tuple[Floats, Bools, Ints]:
        """Return the weights and `continues_shape` of some rows, and where each layer starts among them."""
        polygons = self.layers.polygons
        continues_shape = polygons.continues_shape[rows]
        if continues_shape.any():
            shapes = np.cumsum(~polygons.continues_shape[rows[0] : rows[-1] + 1])[rows - rows[0]]
            continues_shape = np.diff(shapes, prepend=-1) == 0
        return polygons.weights[rows], continues_shape, np.searchsorted(rows, self.layers.starts)

    def run(self, region: Patch) -> _Tally:
        given, made = region.extracts
        _, continues_shape, starts = self._columns(given.rows)
        inputs = given.fenced(region.square, self.layers.polygons.weights).replace(continues_shape=continues_shape)
        layers = Layers(inputs, starts, self.layers.modes)
        pieces = made.fenced(region.square, self.mask.weights)

        beside_edges, complete = edge_probes(layers, pieces)
        at_random = _random_probes(region, beside_edges)
        verdicts = evaluate(layers, pieces, np.concatenate([beside_edges, np.tile(at_random, 2)]))
        wrong = (verdicts.holders > 1) | ~(np.abs(verdicts.found - verdicts.weights) <= verdicts.slack)
        if self.zero_matters:
            wrong |= verdicts.inside != (verdicts.holders > 0)
        # Sky gained or lost is named first: it also moves the points at which a weight function is asked.
        faults, only_weights = np.flatnonzero(wrong), verdicts.inside[wrong] == (verdicts.holders[wrong] > 0)
        for k in faults[np.argsort(only_weights, kind="stable")]:
            point = verdicts.probes[k]
            if np.abs(_depths(inputs.caps, point)).min(initial=math.pi) > GUARANTEE:
                expected = float(verdicts.weights[k]) if verdicts.inside[k] else None
                raise MangleError(self._message(region, point, expected, made.rows[_holding(pieces, point)]))

        areas, perimeters = areas_and_perimeters(pieces)
        errors = GUARANTEE * PERIMETER_FACTOR * (perimeters + areas)
        weighted_area, weighted_error = math.fsum(areas * pieces.weights), math.fsum(errors * np.abs(pieces.weights))
        if len(layers.modes) and (layers.modes == ADD).all() and not continues_shape.any():
            # Weights that only add have an integral that needs no cutting at all.
            input_areas, input_perimeters = areas_and_perimeters(inputs)
            allowed = weighted_error + GUARANTEE * math.fsum((input_perimeters + input_areas) * np.abs(inputs.weights))
            middle = _position(region.square.points(np.zeros((1, 2)))[0])
            where = "" if region.square.face == ALL_FACES else f" around {middle}"
            allowed += verdicts.slack.max() * areas.sum()
            _balance(f"weighted area{where}", weighted_area, math.fsum(input_areas * inputs.weights), allowed)
        area = math.fsum(areas[pieces.weights != 0])
        return _Tally(
            2 * len(beside_edges),
            len(at_random),
            1,
            int(not complete),
            area,
            weighted_area,
            errors.sum(),
            weighted_error,
        )

    def _message(self, region: Patch, point: Floats, expected: float | None, pieces: Ints) -> str:
        if len(pieces) > 1:
            found = f"the mask's polygons {_listed([str(name) for name in self.mask.ids[pieces]])} overlap"
        else:
            wanted = "the point should be outside" if expected is None else f"the weight should be {expected!r}"
            held = [f"polygon {self.mask.ids[row]} of weight {float(self.mask.weights[row])!r}" for row in pieces]
            found = f"{wanted}, but the mask has {held[0] if held else 'no polygon'} there"
        nearby = Extract.of(self.sources.polygons).within(region.square)
        inputs = nearby.fenced(region.square, self.sources.polygons.weights)
        holding = _holding(inputs, point)
        beside = np.setdiff1d(_holding(inputs, point, 2 * OFFSET), holding)
        lines = [f"verification failed at {_position(point)}: {found}"]
        for relation, rows in (("inside", holding), ("just outside", beside)):
            if len(rows):
                names = list(dict.fromkeys(self.describe(int(row)) for row in nearby.rows[rows]))
                lines.append(f"  the point is {relation} {_listed(names)}")
        return "\n".join(lines if len(lines) > 1 else [*lines, "  the point is in no input polygon"])


def _random_probes(region: Patch, beside_edges: Floats) -> Floats:
    """Return points anywhere in a region, and points from an arcsecond to a few degrees from its edges."""
    random = np.random.default_rng(0)
    anywhere = region.square.points(random.uniform(-1.0, 1.0, (SCATTERED, 2)))
    near = beside_edges[::STRETCHES_PER_RANDOM, :3]
    near = near + random.uniform(-1.0, 1.0, near.shape) * 10.0 ** random.uniform(-5.5, -1.5, (len(near), 1))
    return np.concatenate([anywhere, near / np.linalg.norm(near, axis=1, keepdims=True)])


def _depths(caps: Floats, point: Floats) -> Floats:
    """Return the angle from a point to the circle of each canonical cap: positive inside the cap."""
    half_chords = np.minimum(0.5 * np.linalg.norm(caps[:, :3] - point, axis=1), 1.0)
    return 2.0 * np.sign(caps[:, 3]) * (np.arcsin(np.sqrt(0.5 * np.abs(caps[:, 3]))) - np.arcsin(half_chords))


def _holding(polygons: Polygons, point: Floats, grown: float = 0.0) -> Ints:
    """Return the polygons that hold a point, once their caps are grown by an angle."""
    rows = np.arange(len(polygons))
    return np.setdiff1d(rows, np.repeat(rows, polygons.counts)[_depths(polygons.caps, point) < -grown])


def _position(point: Floats) -> str:
    longitude, latitude = np.degrees(angles(point))
    return f"({longitude:.13f}, {latitude:+.13f}) degrees"


def _listed(names: list[str]) -> str:
    return ", ".join(names[:NAMED]) + (f" and {len(names) - NAMED} more" if len(names) > NAMED else "")
