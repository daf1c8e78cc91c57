"""Check a finished mask against the rule that defines it, by code that shares little with the build.

Patch by patch, probes are put beside every edge and at random. Each must lie in at most one piece, and have the
weight that the rule gives. The areas of the patches must add up to that of the mask.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Records
from manglecore._runtime.threads import ordered_map
from manglecore.errors import MangleError
from manglecore.geometry.cells import ROOT, cell_polygon
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.layers import NO_THRESHOLD, Layers
from manglecore.resolve.modes import ADD, INTERSECT
from manglecore.verify.messages import depths, failure_message, position
from manglecore.verify.packed import PackedPolygons
from manglecore.verify.patches import Extract, Patch, patches
from manglecore.verify.probes import edge_probes
from manglecore.verify.rule import mismatches
from manglecore.verify.tracing import trace

if TYPE_CHECKING:
    from manglecore.resolve.cutting.descent import Shard

# The geometry's guarantee: weights are right beyond this angle from every input circle, and a piece's area is right to
# this times the sum of its perimeter and its area.
GUARANTEE = 1e-14
# The build's areas are those of the same sky cut into other pieces, whose extra edges bring errors that cannot be
# counted here. So the allowance is that of four more perimeters, and of 100 rad for the borders of shards.
PERIMETER_FACTOR, SHARD_BORDERS = 5.0, 100.0
# Random probes in a patch: some anywhere, and one near every few stretches of edge, for the sake of small footprints.
SCATTERED, STRETCHES_PER_RANDOM = 256, 8
# The latter stand from an arcsecond to a few degrees from their edges: 10 to these powers, in radians.
_NEAREST_POWER, _FARTHEST_POWER = -5.5, -1.5


class Weighed(NamedTuple):
    """What a weight stage did: it was given `pieces`, with the rule's weights, and gave them `weights`."""

    pieces: Polygons
    weights: Floats
    replace: bool  # pieces of weight 0 then matter too


class Verification(NamedTuple):
    """What was checked, in a mask that passed."""

    edge_probes: int
    random_probes: int
    regions: int  # the number of patches
    sampled_regions: int  # so crowded with edges that only a sample of their crossings was used
    area_sr: float
    weighted_area_sr: float
    area_imbalance_sr: float | None  # against the areas of the build, if they were given

    @classmethod
    def total(cls, shards: Sequence["Verification"]) -> "Verification":
        """Add up what was checked in each shard."""
        imbalances = [shard.area_imbalance_sr for shard in shards if shard.area_imbalance_sr is not None]
        return cls(
            sum(shard.edge_probes for shard in shards),
            sum(shard.random_probes for shard in shards),
            sum(shard.regions for shard in shards),
            sum(shard.sampled_regions for shard in shards),
            math.fsum(shard.area_sr for shard in shards),
            math.fsum(shard.weighted_area_sr for shard in shards),
            math.fsum(imbalances) if len(imbalances) == len(shards) else None,
        )


class _Totals(NamedTuple):
    """What was found in one patch, or in all."""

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
    threads: int = 1,
    cell: int = ROOT,
) -> Verification:
    """Check `mask` against the snapped `layers`, or raise an error that names a position and the inputs there.

    `areas` are the area and the weighted area that the build found. `describe` names the source of a row of the
    layers. With a `cell`, the mask must follow the rule within that cell of the sky, and have no sky outside it.

    >>> from manglecore.geometry.shapes import circles
    >>> disc = circles(10, 20, 1, turn=360)
    >>> verify(Layers.of([(disc, "override")]), disc).edge_probes
    2
    >>> verify(Layers.of([(disc, "override")]), disc.replace(weights=2))  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    manglecore.errors.MangleError: verification failed at ...: the weight should be 1.0, but the mask has polygon 0 ...
    """
    check = _Check(layers, mask, cell_polygon(cell), layers.polygons, describe or "input polygon {}".format)
    before = _Totals()
    if weighed is not None:
        # The function is asked once per piece, so its pieces are checked against the rule, and the mask against them.
        before = check._replace(mask=weighed.pieces, zero_matters=weighed.replace).check_all(threads)
        weighted = weighed.pieces.replace(weights=weighed.weights, continues_shape=False)
        check = check._replace(layers=Layers.of([(weighted, "override")]))
    total = check.check_all(threads)
    if areas is not None:
        borders = GUARANTEE * SHARD_BORDERS
        heaviest = np.abs(mask.weights).max(initial=0.0)
        _require_equal("area", total.area, areas[0], total.area_error + borders)
        _require_equal("weighted area", total.weighted_area, areas[1], total.weighted_area_error + borders * heaviest)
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
    shard: "Shard",
    mask: Polygons,
    *,
    areas: tuple[float, float] | None = None,
    weighed: Weighed | None = None,
    describe: Callable[[int], str] | None = None,
    threads: int = 1,
) -> Verification:
    """Check one shard's finished pieces, as `verify` does a whole mask's. `Verification.total` adds the results."""
    return verify(shard.layers, mask, areas=areas, weighed=weighed, describe=describe, threads=threads, cell=shard.cell)


def reach_cell(polygons: Polygons, cell: int) -> Bools:
    """Say which polygons have some area within a cell."""
    return trace(polygons, cell_polygon(cell).caps, measure=True).areas > 0.0


def _require_equal(what: str, found: float, expected: float, allowed: float) -> None:
    if not abs(found - expected) <= allowed:
        raise MangleError(
            f"verification failed: the mask's {what} is {found!r} sr, but should be {expected!r} sr "
            f"(to within {allowed:.1e})"
        )


class _Check(NamedTuple):
    """The claim that `mask` is what the rule makes of `layers` within `cell`, and has nothing outside it."""

    layers: Layers
    mask: Polygons
    cell: Polygons
    sources: Polygons  # the user's inputs, for messages
    describe: Callable[[int], str]
    zero_matters: bool = False

    def check_all(self, threads: int) -> _Totals:
        found = ordered_map(self._check_patch, patches([self.layers.polygons, self.mask]), threads)
        return _Totals(*map(math.fsum, zip(*found, strict=True)))

    def _check_patch(self, patch: Patch) -> _Totals:
        """Check one patch, and raise an error at the first failure."""
        layers, made = self._layers_of(patch.extracts[0]), patch.extracts[1]
        pieces, border = Polygons.of(made.caps, made.offsets, self.mask.weights[made.rows]), patch.border
        # If the layers only add, the weighted area must be the sum of the inputs', whatever the build did.
        only_adds = (self.layers.modes == ADD).all() and (self.layers.at_least == NO_THRESHOLD).all()
        only_adds &= not layers.polygons.continues_shape.any()
        inputs = trace(layers.polygons, np.concatenate([self.cell.caps, border]), measure=bool(only_adds))
        outputs = trace(pieces, border, measure=True)
        packed = PackedPolygons.of(layers, pieces, np.concatenate([inputs.balls, outputs.balls]))

        beside_edges, complete = edge_probes(packed, inputs.edges, outputs.edges)
        extent = inputs.balls[-1]  # of the cell within the border
        at_random = _random_probes(extent, beside_edges[0])
        at_random = at_random[_is_within(border, at_random)]
        pairs = np.concatenate([*beside_edges, np.tile(at_random, 2)])
        failures, slack = mismatches(packed, pairs, zero_matters=self.zero_matters)
        self._raise_first(failures[_is_within(border, failures["point"])], layers.polygons)

        areas, weights = outputs.areas, pieces.weights
        errors = GUARANTEE * PERIMETER_FACTOR * (outputs.perimeters + areas)
        weighted_area, weighted_error = _sum(areas * weights), _sum(errors * np.abs(weights))
        if only_adds:
            given = layers.polygons.weights
            allowed = weighted_error + GUARANTEE * _sum((inputs.perimeters + inputs.areas) * np.abs(given))
            where = f" around {position(extent[:3])}" if len(border) + len(self.cell.caps) else ""
            _require_equal(
                f"weighted area{where}", weighted_area, _sum(inputs.areas * given), allowed + slack * areas.sum()
            )
        return _Totals(
            edge_probes=2 * (len(pairs) - len(at_random)),
            random_probes=len(at_random),
            regions=1,
            sampled_regions=int(not complete),
            area=_sum(areas[weights != 0]),
            weighted_area=weighted_area,
            area_error=errors.sum(),
            weighted_area_error=weighted_error,
        )

    def _layers_of(self, given: Extract) -> Layers:
        """Return the layers with only the polygons that reach a patch, and a last `intersect` layer of the cell."""
        whole, count = self.layers, len(given.rows)
        has_parts = whole.polygons.continues_shape[given.rows].any()
        continues = np.diff(whole.polygons.shapes[given.rows], prepend=-1) == 0 if has_parts else np.zeros(count, bool)
        polygons = Polygons.of(
            np.concatenate([given.caps, self.cell.caps]),
            np.append(given.offsets, len(given.caps) + len(self.cell.caps)),
            np.append(whole.polygons.weights[given.rows], 0.0),
            continues_shape=np.append(continues, False),
        )
        starts = np.append(np.searchsorted(given.rows, whole.starts), count + 1)
        return Layers(polygons, starts, np.append(whole.modes, INTERSECT), np.append(whole.at_least, NO_THRESHOLD))

    def _raise_first(self, failures: Records, inputs: Polygons) -> None:
        """Report the first mismatch that is farther from every input circle than the geometry's guarantee."""
        # Sky gained or lost is named first: it also moves the points at which a weight function is asked.
        only_weight_differs = failures["inside"] == (failures["holders"] > 0)
        for failure in failures[np.argsort(only_weight_differs, kind="stable")]:
            if np.abs(depths(inputs.caps, failure["point"])).min(initial=math.pi) > GUARANTEE:
                expected = float(failure["weight"]) if failure["inside"] else None
                raise MangleError(failure_message(failure["point"], expected, self.mask, self.sources, self.describe))


def _sum(terms: Floats) -> float:
    """Add up areas. numpy's pairwise sum errs by a few roundings of their total, which every allowance covers."""
    return float(terms.sum())


def _is_within(border: Floats, points: Floats) -> Bools:
    """Say which points lie within a patch's border, which is of great circles."""
    return ((points @ border[:, :3].T) * border[:, 3] > 0.0).all(axis=1)  # type: ignore[return-value]


def _random_probes(extent: Floats, beside_edges: Floats) -> Floats:
    """Return points anywhere in and around a ball, and points at many distances from some edges."""
    random = np.random.default_rng(0)
    anywhere = extent[:3] + extent[3] * random.uniform(-1.0, 1.0, (SCATTERED, 3))
    near = beside_edges[::STRETCHES_PER_RANDOM, :3]
    distances = 10.0 ** random.uniform(_NEAREST_POWER, _FARTHEST_POWER, (len(near), 1))
    points = np.concatenate([anywhere, near + distances * random.uniform(-1.0, 1.0, near.shape)])
    return points / np.linalg.norm(points, axis=1, keepdims=True)
