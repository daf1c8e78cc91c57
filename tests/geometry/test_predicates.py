"""The laws of `geometry/predicates/crossings.py`: float64 against double-double against 80 digits, near ties."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from manglecore.geometry.caps import canonical_caps, with_unit_axes
from manglecore.geometry.hashing import fraction, mixed_cap
from manglecore.geometry.predicates import doubledouble
from manglecore.geometry.predicates.crossings import (
    CORNER_ERROR,
    QUESTION_COUNTS,
    TERM_ERROR,
    cap_contains_vertex,
    cross_circles,
    far_apart,
    in_order,
    is_ahead,
)
from manglecore.geometry.predicates.exact import (
    CROSSES,
    INSIDE,
    OUTSIDE,
    SHRINK,
    exact_corner,
    exactly_ahead,
    exactly_contains,
)
from tests.support.hard_cases import disc, point
from tests.support.oracle import cross, dot, mp, unit

TRIALS = 400


def new_counts():
    return np.zeros(1, QUESTION_COUNTS)[0]


def shrunk(cap):
    """Return the inward axis and the radius of the cap that law 1 speaks of."""
    axis, radius = unit(cap[:3]), mp.acos(1 - abs(mp.mpf(cap[3])))
    if cap[3] < 0:
        axis, radius = tuple(-x for x in axis), mp.pi - radius
    return axis, radius - mp.mpf(0.5 * SHRINK * (1.0 + fraction(mixed_cap(1, cap))))


def true_depth(cap, position):
    axis, radius = shrunk(cap)
    normal = cross(axis, position)
    return radius - mp.atan2(mp.sqrt(dot(normal, normal)), dot(axis, position))


def true_corner(a, b):
    """Return where a's circle lies in b, and where it leaves b: on the line in which the circles' planes meet."""
    (u, p), (v, q) = shrunk(a), shrunk(b)
    normal, cosine = cross(u, v), dot(u, v)
    sine_squared = dot(normal, normal)
    apart = mp.atan2(mp.sqrt(sine_squared), cosine)
    nearest, farthest = abs(apart - p), min(apart + p, 2 * mp.pi - apart - p)
    if not nearest < q < farthest:
        return (INSIDE if farthest <= q else OUTSIDE), None
    s, t = (mp.cos(p) - cosine * mp.cos(q)) / sine_squared, (mp.cos(q) - cosine * mp.cos(p)) / sine_squared
    height = mp.sqrt((1 - s * mp.cos(p) - t * mp.cos(q)) / sine_squared)
    both = [tuple(s * u[k] + t * v[k] + sign * height * normal[k] for k in range(3)) for sign in (1, -1)]
    return CROSSES, next(x for x in both if dot(cross(u, x), v) < 0)  # a's circle is walked along u x x


def distance(computed, true):
    return float(mp.sqrt(sum((x - y) ** 2 for x, y in zip(computed, true, strict=True))))


def nudge(rng, size):
    """Return 0, or a step from far below rounding to well above the error bounds."""
    return rng.choice([0.0, -1.0, -1.0, 1.0, 1.0]) * min(10 ** rng.uniform(-18, -9), 0.01 * size)


def some_radius(rng):
    return rng.choice([math.pi / 2, rng.uniform(0.1, 1.5), 10 ** rng.uniform(-9, -1), 10 ** rng.uniform(-9, -1)])


def placed(rng, caps):
    """Complement some of the caps, mostly turn them all to a random place, and make them canonical."""
    caps = np.array(caps)
    caps[:, 3] *= rng.choice([-1, 1], len(caps))
    if rng.random() < 0.8:
        caps[:, :3] = Rotation.from_quat(rng.normal(size=4)).apply(caps[:, :3])
    return [tuple(cap) for cap in canonical_caps(with_unit_axes(caps)).tolist()]


def are_distinct(caps):
    return len({(*cap[:3], abs(cap[3])) for cap in caps}) == len(caps)


def hard_pairs(seed):
    """Circles that all but touch, from within or without, or all but coincide, or cross at a narrow angle."""
    rng = np.random.default_rng(seed)
    for _ in range(TRIALS):
        p, q = some_radius(rng), some_radius(rng)
        kind = rng.integers(4)
        q = p + nudge(rng, p) if kind == 0 else q
        apart = [0.0, p + q, abs(p - q), p + q - min(p, q) * 10 ** rng.uniform(-6, 0)][kind] + nudge(rng, min(p, q))
        caps = placed(rng, [disc(point(0, 0), p), disc(point(apart, rng.choice([0, rng.uniform(0, 7)])), q)])
        if are_distinct(caps):
            yield caps


def through_one_point(seed, count):
    """Circles that pass through one point, but for a nudge. Half of the sets are of equal circles."""
    rng = np.random.default_rng(seed)
    for _ in range(TRIALS // 2):
        radii = [some_radius(rng) for _ in range(count)] if rng.random() < 0.5 else [some_radius(rng)] * count
        caps = placed(rng, [disc(point(r + nudge(rng, min(radii)), rng.uniform(0, 7)), r) for r in radii])
        if are_distinct(caps):
            yield caps


def vertices_on(cap, others):
    """Return each corner of a cap's circle with other caps: as the predicates take it, and in 80 digits."""
    found = []
    for corner in [pair for other in others for pair in ((cap, other), (other, cap))]:
        relation, position, _ = cross_circles(*corner, new_counts())
        if relation == CROSSES:
            found.append(((position, corner), true_corner(*corner)[1]))
    return found


def test_double_double_is_good_to_1e_31():
    rng = np.random.default_rng(0)

    def value(wide):
        return Fraction(wide[0]) + Fraction(wide[1])

    for _ in range(TRIALS):
        x = rng.normal() * 10 ** rng.uniform(-20, 5)
        y = rng.choice([x * (1 + nudge(rng, 1)), -x, rng.normal()])
        assert value(doubledouble.two_sum(x, y)) == Fraction(x) + Fraction(y)
        assert value(doubledouble.two_product(x, y)) == Fraction(x) * Fraction(y)
        a, b = (doubledouble.two_sum(z, z * rng.uniform(-1e-16, 1e-16)) for z in (abs(x), y))
        larger = max(abs(x), abs(y))
        assert abs(value(doubledouble.plus(a, b)) - (value(a) + value(b))) <= 1e-31 * larger
        assert abs(value(doubledouble.minus(a, b)) - (value(a) - value(b))) <= 1e-31 * larger
        assert abs(value(doubledouble.times(a, b)) / (value(a) * value(b)) - 1) <= 1e-31
        assert abs(value(doubledouble.over(a, b)) / (value(a) / value(b)) - 1) <= 1e-31
        assert abs(value(doubledouble.root(a)) ** 2 / value(a) - 1) <= 2e-31


def test_law_1_each_precision_says_whether_circles_cross():
    questions, relations = new_counts(), set()
    for a, b in hard_pairs(1):
        truth = true_corner(a, b)[0]
        assert cross_circles(a, b, questions)[0] == exact_corner((a, b))[0] == truth, (a, b)
        assert not far_apart(a, b) or truth == (OUTSIDE if b[3] > 0 else INSIDE)
        relations.add(truth)
    assert len(relations) == 3
    assert 0.1 < questions["slow"] / questions["asked"] < 0.9  # both paths are tried


def test_law_1_each_precision_says_whether_a_cap_contains_a_corner():
    questions = new_counts()
    for a, b, cap in through_one_point(2, 3):
        for vertex, position in vertices_on(a, [b]):
            truth = true_depth(cap, position) > 0
            assert cap_contains_vertex(cap, vertex, questions) == exactly_contains(cap, vertex[1]) == truth, (a, b, cap)
    assert 0.1 < questions["slow"] / questions["asked"] < 0.9


def test_laws_1_and_4_each_precision_says_which_corner_is_ahead():
    questions = new_counts()
    for cap, *others in through_one_point(3, 3):
        for (start, p), (end, q) in itertools.combinations(vertices_on(cap, others), 2):
            truth = dot(shrunk(cap)[0], cross(p, q)) > 0
            assert is_ahead(cap, start, end, questions) == exactly_ahead(cap, start[1], end[1]) == truth, (cap, others)
            assert is_ahead(cap, end, start, questions) != truth
    assert 0.1 < questions["slow"] / questions["asked"] < 0.9


def test_law_2_a_crossing_is_the_same_from_either_circle():
    for a, b in hard_pairs(4):
        forth, back = cross_circles(a, b, new_counts()), cross_circles(b, a, new_counts())
        assert (forth[0] == CROSSES) == (back[0] == CROSSES)
        assert forth[0] != CROSSES or (forth[1], forth[2]) == (back[2], back[1]), (a, b)


def test_law_3_a_corner_is_within_its_bounds():
    count = 0
    for a, b in [*hard_pairs(5), *through_one_point(5, 2)]:
        for (position, _), truth in vertices_on(a, [b]):
            assert distance(position, truth) <= CORNER_ERROR, (a, b)
            assert max(abs(true_depth(cap, unit(position))) for cap in (a, b)) <= TERM_ERROR, (a, b)
            count += 1
    assert count > TRIALS


def test_law_5_three_corners_have_one_cyclic_order():
    questions = new_counts()
    for cap, *others in itertools.islice(through_one_point(6, 4), 60):
        for (p, x), (q, y), (r, z) in itertools.combinations(vertices_on(cap, others), 3):
            steps = [[b[k] - x[k] for k in range(3)] for b in (y, z)]
            truth = dot(shrunk(cap)[0], cross(*steps)) > 0  # the triangle runs anticlockwise about the inward axis
            assert in_order(cap, p, q, r, questions) == in_order(cap, q, r, p, questions) == truth, (cap, others)
            assert in_order(cap, p, r, q, questions) != truth
    assert questions["slow"] > 100


def test_a_corner_on_a_circle_may_lie_on_neither_side_of_it():
    """Meridians meet exactly at the pole. Shrinking pushes a corner there to the side that depends on the angles."""
    meridians = [(math.cos(turn), math.sin(turn), 0.0, 1.0) for turn in np.arange(0.1, 3, 0.3)]
    answers = set()
    for a, b, cap in itertools.permutations(meridians, 3):
        vertex = cross_circles(a, b, new_counts())[1], (a, b)
        answers.add(tuple(cap_contains_vertex((*cap[:3], cm), vertex, new_counts()) for cm in (1.0, -1.0)))
    assert answers == {(True, False), (False, True), (False, False)}


@pytest.mark.parametrize("size", [1e-5, 1e-3, 0.5])
def test_the_slow_path_is_rare_among_circles_in_general_position(size):
    """Only circles that cross at less than about a degree need it, and hardly any other question does."""
    rng, crossings, others = np.random.default_rng(7), new_counts(), new_counts()
    for _ in range(1000):
        centres = [point(size * rng.uniform(0, 1), rng.uniform(0, 7)) for _ in range(3)]
        a, b, c = placed(rng, [disc(centre, size * rng.uniform(0.5, 1.5)) for centre in centres])
        relation, leaves, enters = cross_circles(a, b, crossings)
        if relation == CROSSES:
            cap_contains_vertex(c, (leaves, (a, b)), others)
            is_ahead(a, (leaves, (a, b)), (enters, (b, a)), others)
    assert crossings["slow"] <= 0.005 * crossings["asked"]
    assert others["asked"] > 1000 and others["slow"] == 0
