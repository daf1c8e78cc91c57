"""Slow, obvious geometry in 80 digits. It shares no code, and no formula, with the kernels."""

from itertools import pairwise

import mpmath

mp = mpmath.mp.clone()
mp.dps = 80
TINY = mp.mpf(10) ** -60  # anything smaller is the oracle's own rounding


def dot(a, b):
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a, b):
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def unit(vector):
    vector = [mp.mpf(float(x)) if not isinstance(x, mp.mpf) else x for x in vector]
    length = mp.sqrt(dot(vector, vector))
    return tuple(x / length for x in vector)


POLE = unit((mp.pi, -mp.e, mp.euler))  # on no circle that a test draws


def half_space(cap):
    """Return (axis, cosine) such that the cap is axis . x > cosine."""
    axis, cm = unit(cap[:3]), mp.mpf(float(cap[3]))
    return (axis, 1 - cm) if cm >= 0 else (tuple(-x for x in axis), -cm - 1)


def _distinct(caps):
    """Return the caps that matter, or None if they have nothing in common."""
    kept = []
    for axis, cosine in map(half_space, caps):
        if cosine >= 1 or any(dot(axis, a) < TINY - 1 and cosine + c > -TINY for a, c in kept):
            return None
        if cosine > -1 and not any(dot(axis, a) > 1 - TINY and abs(cosine - c) < TINY for a, c in kept):
            kept.append((axis, cosine))
    return kept


def _arcs(axis, cosine, others):
    """Yield the ranges of angle, from the point nearest the pole, over which a circle is in all the other caps."""
    sine = mp.sqrt(1 - cosine**2)
    v = unit(cross(axis, POLE))
    u = cross(v, axis)
    terms = [(cosine * dot(axis, a) - c, sine * dot(u, a), sine * dot(v, a)) for a, c in others]
    cuts = [-mp.pi, mp.pi]
    for level, p, q in terms:
        if mp.hypot(p, q) > abs(level):
            middle, half = mp.atan2(q, p), mp.acos(-level / mp.hypot(p, q))
            cuts += [(t + mp.pi) % (2 * mp.pi) - mp.pi for t in (middle - half, middle + half)]
    for start, stop in pairwise(sorted(cuts)):
        c, s = mp.cos_sin(start + (stop - start) / mp.e)
        if all(level + p * c + q * s > 0 for level, p, q in terms):
            yield start, stop


def area_and_perimeter(caps):
    """Integrate (1 - z) d(phi) round the boundary, about `POLE`, in closed form."""
    spaces = _distinct(caps)
    if spaces is None:
        return 0.0, 0.0
    area = 4 * mp.pi if all(-dot(axis, POLE) > cosine for axis, cosine in spaces) else 0
    perimeter = 0
    for i, (axis, cosine) in enumerate(spaces):
        sine, height = mp.sqrt(1 - cosine**2), dot(axis, POLE)
        a, b = 1 + cosine * height, sine * mp.sqrt(1 - height**2)  # 1 + z = a + b cos t
        for start, stop in _arcs(axis, cosine, spaces[:i] + spaces[i + 1 :]):
            low, high = (
                mp.atan2(mp.sqrt(a - b) * mp.sin(t / 2), mp.sqrt(a + b) * mp.cos(t / 2)) for t in (start, stop)
            )
            area += 2 * mp.sign(cosine + height) * (high - low) - cosine * (stop - start)
            perimeter += sine * (stop - start)
    return float(area), float(perimeter)


class Rule:
    """The rule of a list of (combine, [(caps, weight), ...]), evaluated point by point."""

    def __init__(self, layers, margin=1e-14):
        self.layers = [
            (mode, [([self._band(cap, margin) for cap in caps], weight) for caps, weight in polygons])
            for mode, polygons in layers
        ]

    @staticmethod
    def _band(cap, margin):
        axis, cosine = half_space(cap)
        if abs(cosine) >= 1:
            return axis, 2 * cosine, 2 * cosine
        radius = mp.acos(cosine)
        return axis, (mp.cos(radius + margin) if radius + margin < mp.pi else -2), mp.cos(max(radius - margin, 0))

    def weight(self, point):
        """Return the weight, 0 outside, or None for a point within the margin of a circle."""
        point, weight = unit(point), None
        for mode, polygons in self.layers:
            values = []
            for caps, value in polygons:
                heights = [(dot(axis, point), low, high) for axis, low, high in caps]
                if any(low <= height <= high for height, low, high in heights):
                    return None
                if all(height > high for height, _, high in heights):
                    values.append(value)
            if (mode == "veto" and values) or (mode == "intersect" and not values):
                weight = None
            for value in values:
                if mode == "override" or (weight is None and mode in ("add", "min", "max")):
                    weight = value
                elif weight is not None and mode != "intersect":
                    both = {"add": weight + value, "multiply": weight * value}
                    weight = (both | {"min": min(weight, value), "max": max(weight, value)})[mode]
        return weight or 0.0
