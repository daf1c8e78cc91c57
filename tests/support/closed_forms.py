"""DR and RR of sums of weighted caps, in mpmath, from spherical trigonometry alone."""

import mpmath as mp


def arc_in_cap(theta, distance, radius):
    """The angle that a circle of radius theta spends in a cap whose centre is `distance` from its own."""
    below = mp.sin(theta) * mp.sin(distance)
    above = mp.cos(radius) - mp.cos(theta) * mp.cos(distance)
    if abs(above) >= abs(below):
        return 2 * mp.pi if above < 0 else mp.mpf(0)
    return 2 * mp.acos(above / below)


def lens(a, b, distance):
    """The area common to caps of radii a and b."""
    if distance <= abs(a - b):
        return 2 * mp.pi * (1 - mp.cos(min(a, b)))
    if distance >= a + b:
        return mp.mpf(0)
    if a + b + distance >= 2 * mp.pi:
        return -2 * mp.pi * (mp.cos(a) + mp.cos(b))
    sides = mp.cos(a) * arc_in_cap(a, distance, b) + mp.cos(b) * arc_in_cap(b, distance, a)
    return 2 * mp.pi - arc_in_cap(a, b, distance) - sides


def rr_of_two_caps(a, b, distance, theta):
    """The integral over one cap of DR in the other: the lens, averaged over a circle of displacements."""
    if distance == 0:
        return 2 * mp.pi * lens(a, b, theta)

    def integrand(phi):
        return lens(a, b, mp.acos(mp.cos(theta) * mp.cos(distance) + mp.sin(theta) * mp.sin(distance) * mp.cos(phi)))

    kinks = {arc_in_cap(theta, distance, r) / 2 for r in (abs(a - b), a + b)}
    return 2 * mp.quad(integrand, sorted(kinks | {0, mp.pi}))


@mp.workdps(40)
def rr_of_caps(caps, theta):
    """Each cap is its weight, its radius and the position of its centre along one great circle, in radians."""
    caps = [[mp.mpf(number) for number in cap] for cap in caps]
    return float(sum(v * w * rr_of_two_caps(a, b, abs(x - y), mp.mpf(theta)) for v, a, x in caps for w, b, y in caps))
