"""The inner integral of `rr_edges`: its two logarithms along one arc, from one point, in closed form."""

import math

from manglecore._runtime.jit import inner
from manglecore.geometry.vectors import Vector, dot
from manglecore.measure.correlation.edge_tree import (
    TINY,
    CircleView,
    Half,
    OrientedArc,
    distance_at,
    half,
    minus,
    plus,
    sine,
    turn_at,
    view_from,
    whole,
)

# Below this, five terms of each power series leave a relative error under 1e-15; above, cancellation leaves 1e-12.
SERIES_BELOW = 0.03


@inner
def along_arc(arc: OrientedArc, offset: Vector, tangent: Vector, r: Half) -> complex:
    """Integrate Ls and Lc times tangent . dn along the part of an arc within r of the point `arc.axis + offset`."""
    view = view_from(arc, offset)
    limit = turn_at(view, r)
    if limit[0] == 0.0:
        return 0j
    reach = whole(limit)
    even, odd = 0j, 0j
    if arc.angle >= math.tau:
        even = 2.0 * _primitives(view, r, reach, limit)[0]
    else:
        for lap in (0.0, math.tau):
            low, high = max(view.start - lap, -reach), min(view.start + arc.angle - lap, reach)
            if low < high:
                for psi, sign in ((low, -1.0), (high, 1.0)):
                    of_cosine, of_sine = _primitives(view, r, abs(psi), limit if abs(psi) == reach else half(abs(psi)))
                    even += (sign if psi > 0.0 else -sign) * of_cosine
                    odd += sign * of_sine
    # Resolve the tangent along the directions psi = 0 and psi = pi/2.
    x, y = dot(offset, arc.u), dot(offset, arc.v)
    size = math.sqrt(x * x + y * y)
    x, y = (x / size, y / size) if size > 0.0 else (math.cos(view.start), -math.sin(view.start))
    along_u, along_v = dot(tangent, arc.u), dot(tangent, arc.v)
    return -0.5 * sine(arc.radius) * ((x * along_v - y * along_u) * even - (x * along_u + y * along_v) * odd)


@inner
def _primitives(view: CircleView, theta: Half, turn: float, psi: Half) -> tuple[complex, complex]:
    """Integrate -2 Ls and -2 Lc from 0 to `turn`, whose half is `psi`: times cos(psi), and times sin(psi)."""
    r = distance_at(view, psi)
    rise = minus(view.far, view.near)[0] * plus(view.far, view.near)[0]  # sin(d) sin(rho)
    # cos^2(r/2) / cos^2(theta/2) - 1, whose digits the ratio itself would lose at small angles.
    excess = minus(theta, r)[0] * plus(theta, r)[0] / theta[1] ** 2
    log_cosines = math.log1p(excess) if abs(excess) < 0.5 else 2.0 * math.log(max(r[1], TINY) / theta[1])
    log_sines = 2.0 * math.log(max(r[0], TINY) / theta[0])
    lag = angle_less_sine(turn, sine(psi))
    even_s, odd_s = _log_integrals(abs(view.near[0]), abs(view.far[0]), r[0], rise, log_sines, psi, lag)
    even_c, odd_c = _log_integrals(abs(view.near[1]), abs(view.far[1]), r[1], -rise, log_cosines, psi, lag)
    return complex(even_s, even_c), complex(odd_s, odd_c)


@inner
def _log_integrals(
    first: float, last: float, here: float, rise: float, log_here: float, psi: Half, lag: float
) -> tuple[float, float]:
    """Integrate ln f + constant, times cos(psi) and times sin(psi), from 0 to psi, for f = first^2 + rise y.

    Here y = sin^2(psi/2); f is `last`^2 at pi and `here`^2 at psi, where the integrand is `log_here`. With
    q = (last - first) / (last + first), f is a multiple of |1 - q exp(i psi)|^2. The terms that integration by parts
    leaves are arranged to have one sign, so none cancels another.
    """
    first, y = max(first, TINY), psi[0] ** 2
    total = first + last
    q, below_one, above_minus_one = rise / total**2, 2.0 * first / total, 2.0 * last / total
    w = q * sine(psi) / (below_one * psi[1] ** 2 + above_minus_one * y)
    parts = 2.0 * above_minus_one * y * w + q * lag
    if q != 0.0:
        parts += below_one * above_minus_one * _tangent_less_angle(w) / q
    z = rise * y / first**2
    if abs(z) < SERIES_BELOW:
        t = z / (2.0 + z)  # ln(1 + z) = 2 artanh(t)
        mean = -t + (1.0 - t) * t * t * (1 / 3 + t * t * (1 / 5 + t * t * (1 / 7 + t * t / 9)))
    else:
        mean = 2.0 * math.log(max(here, TINY) / first) / z - 1.0
    return sine(psi) * log_here - parts, 2.0 * y * (log_here + mean)


@inner
def angle_less_sine(angle: float, sine_: float) -> float:
    """Return an angle less its sine, which is read only if the angle is too large for a power series."""
    if abs(angle) >= SERIES_BELOW:
        return angle - sine_
    x = angle * angle
    return angle * x / 6 * (1 - x / 20 * (1 - x / 42 * (1 - x / 72)))


@inner
def _tangent_less_angle(tangent: float) -> float:
    if abs(tangent) >= SERIES_BELOW:
        return tangent - math.atan(tangent)
    x = tangent * tangent
    return tangent * x * (1 / 3 - x * (1 / 5 - x * (1 / 7 - x * (1 / 9 - x / 11))))
