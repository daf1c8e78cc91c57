"""Spherical harmonics of a mask, from its edges, and the mask's value from its harmonics.

Since Y_lm is an eigenfunction of the Laplacian, the divergence theorem gives, for l > 0,

    w_lm = -1 / (l (l + 1)) * sum over edges of jump * integral of (outward normal . grad conj(Y_lm)) ds.

With Gauss-Legendre nodes on every edge, that sum is the adjoint of evaluating a gradient at scattered points, which
ducc0 does in one fast transform. Harmonics are in healpy's order and convention.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from manglecore._runtime.arrays import Complexes, Floats, Ints, offsets_from_counts
from manglecore._runtime.jit import inner, kernel
from manglecore._runtime.threads import ordered_map
from manglecore.errors import MangleError
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.caps import axis_of, cap_at, sine_radius
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import angles, combine, vector_at
from manglecore.measure.net_edges import NetEdges, arc_frame, net_edges_in_portions

_TRANSFORM_ERROR = 2.1e-13  # the least that ducc0 offers
# The bound on each edge's quadrature error, as a share of its length times the largest gradient of Y_lm.
_QUADRATURE_ERROR = 1e-14
# Nodes per transform. Each takes about 50 bytes. Beyond lmax 1000 there are lmax^2, to repay the transform's own cost.
_NODES_PER_BATCH = 1 << 20


def harmonics(polygons: Polygons, lmax: int, threads: int = 1) -> Complexes:
    """Return w_lm of the weighted sum of the polygons. It is linear, so results for parts of a mask may be added."""
    return harmonics_of_parts([(polygons, areas(polygons, threads))], lmax, threads)


def harmonics_of_parts(parts: Iterable[tuple[Polygons, Floats]], lmax: int, threads: int = 1) -> Complexes:
    """Return w_lm of a mask whose polygons, with their areas, come a part at a time."""
    if isinstance(lmax, bool) or not isinstance(lmax, int | np.integer) or lmax < 0:
        raise MangleError(f"lmax must be a whole number, 0 or more, not {lmax!r}")
    lmax = int(lmax)
    alm = np.zeros((lmax + 1) * (lmax + 2) // 2, np.complex128)
    weighted_areas = []

    def edges() -> Iterator[NetEdges]:
        for polygons, sizes in parts:
            weighted_areas.append(np.sum(polygons.weights * sizes))
            yield from net_edges_in_portions(polygons, threads) if lmax else []

    # ducc0's own threads add in no fixed order, so threads take whole batches.
    for flux in ordered_map(lambda batch: _flux(*batch, lmax), _batches(edges(), lmax), threads):
        alm += flux
    degrees = _degrees(lmax)[1:]
    alm[1:] /= -degrees * (degrees + 1.0)
    alm[0] = math.fsum(weighted_areas) / math.sqrt(4.0 * math.pi)
    return alm


def evaluate(
    alm: Complexes, points: Floats, *, lmax: int | None = None, smoothing: float = 0.0, exponent: float = 2.0
) -> Floats:
    """Return the sum of b_l w_lm Y_lm at unit vectors, up to `lmax` or as far as the harmonics go.

    Without `smoothing`, b_l = 1. With smoothing L, b_l = exp(-[l (l + 1) / (L (L + 1))]^(exponent / 2)).
    """
    from ducc0.sht import synthesis_general

    if not (0.0 <= smoothing < math.inf and 0.0 < exponent < math.inf):
        raise MangleError(f"smoothing must be 0 or more and its exponent above 0, not {smoothing} and {exponent}")
    if lmax is not None and lmax < 0:
        raise MangleError(f"lmax must be 0 or more, not {lmax}")
    degrees = _degrees(lmax_of(alm))
    lmax = int(degrees[-1] if lmax is None else min(lmax, degrees[-1]))
    alm, degrees = np.asarray(alm, np.complex128)[degrees <= lmax], degrees[degrees <= lmax]
    if smoothing:
        with np.errstate(over="ignore"):
            alm *= np.exp(-((degrees * (degrees + 1.0) / (smoothing * (smoothing + 1.0))) ** (0.5 * exponent)))
    values = np.full(points.shape[:-1], np.nan)
    known = np.isfinite(points).all(axis=-1)
    if known.any():
        az, el = angles(points[known])
        places = np.column_stack([0.5 * math.pi - el, az])
        values[known] = synthesis_general(alm=alm[None], spin=0, lmax=lmax, loc=places, epsilon=_TRANSFORM_ERROR)[0]
    return values


def lmax_of(alm: Complexes) -> int:
    lmax = (math.isqrt(8 * len(alm) + 1) - 3) // 2
    if lmax < 0 or 2 * len(alm) != (lmax + 1) * (lmax + 2):
        raise MangleError(f"{len(alm)} harmonics are not a full set up to any lmax")
    return lmax


def _degrees(lmax: int) -> Ints:
    return np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])


def _batches(portions: Iterable[NetEdges], lmax: int) -> Iterator[tuple[NetEdges, Ints]]:
    """Yield edges and their numbers of nodes, a transform's worth at a time."""
    size = max(_NODES_PER_BATCH, lmax * lmax)
    edges = NetEdges.concatenate([])
    counts = np.empty(0, np.int64)
    for portion in portions:
        more = np.empty(len(portion.angles), np.int64)
        _count_nodes(portion.caps, portion.angles, lmax, more)
        edges, counts = NetEdges.concatenate([edges, portion]), np.concatenate([counts, more])
        while counts.sum() > size:
            stop = max(1, int(np.searchsorted(np.cumsum(counts), size)))
            yield edges.take(slice(stop)), counts[:stop]
            edges, counts = edges.take(slice(stop, None)), counts[stop:]
    if len(counts):
        yield edges, counts


def _flux(edges: NetEdges, counts: Ints, lmax: int) -> Complexes:
    """Return the sum over some edges of jump * the integral of (outward normal . grad conj(Y_lm))."""
    return _transform(*_nodes(edges, counts), lmax)


def _transform(places: Floats, normals: Floats, lmax: int) -> Complexes:
    from ducc0.sht import adjoint_synthesis_general

    return adjoint_synthesis_general(
        map=normals, spin=1, lmax=lmax, loc=places, epsilon=_TRANSFORM_ERROR, mode="DERIV1"
    )[0]


def _nodes(edges: NetEdges, counts: Ints) -> tuple[Floats, Floats]:
    """Return each node's colatitude and azimuth, and the parts along those of jump * ds * outward normal."""
    from ducc0.misc import GL_thetas, GL_weights

    orders, which = np.unique(counts, return_inverse=True)
    fractions = np.concatenate([np.sin(0.5 * GL_thetas(order)) ** 2 for order in orders])
    shares = np.concatenate([GL_weights(order, 1) for order in orders]) / (4.0 * math.pi)
    rules = offsets_from_counts(orders)[which]
    places, normals = np.empty((counts.sum(), 2)), np.empty((2, counts.sum()))
    _place_nodes(edges.caps, edges.starts, edges.angles, edges.jumps, counts, rules, fractions, shares, places, normals)
    return places, normals


@inner
def _nodes_needed(sine: float, angle: float, lmax: int, log_rho: float) -> float:
    """Return how many Gauss-Legendre nodes suffice on an arc, judging by the Bernstein ellipse of parameter rho.

    If |f| <= M in that ellipse, n nodes miss the mean of f by at most (32/15) M rho^(2 - 2n) / (rho^2 - 1) (Trefethen).
    There the turn about the axis has an imaginary part of at most y = (angle / 2) sinh(log rho). The point then has
    one of length sine * sinh(y), so harmonics grow by at most exp(lmax asinh(sine sinh(y))), and the normal by exp(y).
    """
    y = 0.5 * angle * math.sinh(log_rho)
    log_m = y + lmax * (math.asinh(sine * math.sinh(y)) if y < 100.0 else y)
    log_factor = math.log(32.0 / 15.0 / _QUADRATURE_ERROR / -math.expm1(-2.0 * log_rho))
    return (log_m + log_factor) / (2.0 * log_rho)


@kernel
def _count_nodes(caps: Floats, arcs: Floats, lmax: int, counts: Ints) -> None:
    for i in range(len(counts)):
        sine = sine_radius(cap_at(caps, i))
        # Every rho gives a bound. Start above the best, which has y of a few tens at most, and go down while it pays.
        log_rho = math.asinh(100.0 / (max(arcs[i], 1e-20) * math.sqrt(1.0 + lmax * sine)))
        best = _nodes_needed(sine, arcs[i], lmax, log_rho)
        while True:
            log_rho *= 0.75
            needed = _nodes_needed(sine, arcs[i], lmax, log_rho)
            if not needed < best:
                break
            best = needed
        counts[i] = math.ceil(best)


@kernel
def _place_nodes(
    caps: Floats,
    starts: Floats,
    arcs: Floats,
    jumps: Floats,
    counts: Ints,
    rules: Ints,
    fractions: Floats,
    shares: Floats,
    places: Floats,
    normals: Floats,
) -> None:
    """Fill in what `_nodes` returns. Edge i uses the quadrature at `rules[i]` in `fractions` and `shares`."""
    node = 0
    for i in range(len(counts)):
        cap = cap_at(caps, i)
        axis, sine, cosine = axis_of(cap), sine_radius(cap), 1.0 - cap[3]
        outward, forward = arc_frame(axis, vector_at(starts, i))
        for k in range(rules[i], rules[i] + counts[i]):
            turn = arcs[i] * fractions[k]
            radial = combine(math.cos(turn), outward, math.sin(turn), forward)
            x, y, z = combine(cosine, axis, sine, radial)
            step = jumps[i] * sine * arcs[i] * shares[k]
            nx, ny, nz = combine(step * cosine, radial, -step * sine, axis)
            across = math.sqrt(x * x + y * y)
            cos_az, sin_az = (x / across, y / across) if across > 0.0 else (1.0, 0.0)
            az = math.atan2(sin_az, cos_az)
            places[node, 0], places[node, 1] = math.atan2(across, z), az + math.tau if az < 0.0 else az
            normals[0, node] = z * (nx * cos_az + ny * sin_az) - across * nz
            normals[1, node] = ny * cos_az - nx * sin_az
            node += 1
