"""Seeded generators of degenerate masks. Each returns polygons, as lists of caps, round the north pole."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from manglecore.geometry.caps import with_unit_axes
from manglecore.geometry.cells import cell_polygon
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.layers import Layers

MILLIARCSEC = math.radians(1 / 3.6e6)


def point(distance, bearing):
    return np.array(
        [math.sin(distance) * math.cos(bearing), math.sin(distance) * math.sin(bearing), math.cos(distance)]
    )


def at(x, y):
    return point(math.hypot(x, y), math.atan2(y, x))


def disc(centre, radius):
    return np.array([*centre, 2 * math.sin(radius / 2) ** 2])


def outside(cap):
    return cap * [1, 1, 1, -1]


def left_of(p, q):
    axis = np.cross(p, q - p)
    return np.array([*(axis / np.linalg.norm(axis)), 1.0])


def outline(*corners):
    return [left_of(p, q) for p, q in zip(corners, [*corners[1:], corners[0]], strict=True)]


def nudge(rng):
    """Return 0, or an error of the size that rounding and truncated files make."""
    return rng.choice([0.0, -1.0, 1.0]) * 10 ** rng.uniform(-16, -9)


def kissing(rng, size):
    polygons = [[disc(at(0, 0), size)]]
    for _ in range(rng.integers(1, 7)):
        radius = size * rng.choice([1.0, 0.5, rng.uniform(0.01, 1.0), 1e-3])
        bearing = rng.choice([0.0, math.pi, rng.uniform(0, math.tau)])
        polygons.append([disc(point(size + rng.choice([-1, 1]) * radius + nudge(rng), bearing), radius)])
    return polygons


def through_one_point(rng, size):
    count = rng.integers(3, 10)
    bearings = rng.uniform(0, math.tau, count) if rng.random() < 0.5 else np.arange(count) * math.tau / count
    radii = [rng.choice([size, size * rng.uniform(0.3, 1), math.pi / 2]) for _ in bearings]
    return [[disc(point(radius, bearing), radius)] for radius, bearing in zip(radii, bearings, strict=True)]


def repeated(rng, size):
    size = rng.choice([size, math.pi / 2], p=[0.8, 0.2])

    def variant():
        cap = disc(point(abs(nudge(rng)), rng.uniform(0, math.tau)), size + nudge(rng))
        if rng.random() < 0.3 and size > 1e-6:
            cap = np.array([*-cap[:3], cap[3] - 2])
        return outside(cap) if rng.random() < 0.4 else cap

    return [[variant() for _ in range(rng.integers(1, 3))] for _ in range(rng.integers(2, 7))] + [
        [disc(at(size, 0), size)]
    ]


def flower(rng, size):
    count = rng.choice([3, 4, 6, 6, 12])
    reach = rng.choice([1.0, 2.0, math.sqrt(3)]) * size
    return [[disc(at(0, 0), size)]] + [[disc(point(reach, k * math.tau / count), size)] for k in range(count)]


def hexagonal(rng, size):
    side = rng.choice([3, 4, 8], p=[0.6, 0.3, 0.1])  # 64 circles crowd a cell
    size /= side
    step = rng.choice([2.0, math.sqrt(3)]) * size  # kissing, or three through a point
    centres = [at(step * (i + j % 2 / 2), step * j * math.sqrt(3) / 2) for i in range(side) for j in range(side)]
    return [[disc(centre, size)] for centre in centres] + [[disc(centres[side + 1], 3 * size)]]


def rounded_grid(rng, size):
    side = rng.choice([2, 3, 8], p=[0.45, 0.5, 0.05])
    size, digits = size / side, rng.integers(12, 18)

    def corner(i, j):
        return at(round(i * size + 1e-3 * nudge(rng), digits), round(j * size, digits))

    return [
        outline(corner(i, j), corner(i + 1, j), corner(i + 1, j + 1), corner(i, j + 1))
        for i in range(side)
        for j in range(side)
    ]


def slivers(rng, size):
    polygons = []
    for _ in range(rng.integers(2, 5)):
        width, bearing = max(size * 10 ** rng.uniform(-12, -3), 1e-15), rng.uniform(0, math.tau)
        polygons.append(
            [
                [disc(at(0, 0), size + width), outside(disc(at(0, 0), size))],
                [disc(at(0, 0), size), outside(disc(point(width, bearing), size))],
                [disc(at(0, 0), size), disc(point(2 * size - width, bearing), size)],
                outline(point(size, bearing), point(width, bearing + math.pi / 2), point(size, bearing + math.pi)),
                [
                    disc(point(math.pi / 2, bearing), math.pi / 2),
                    outside(disc(point(math.pi / 2, bearing + width), math.pi / 2)),
                ],
            ][rng.integers(5)]
        )
    return polygons


def nearly_whole(rng, size):
    polygons = [[np.array([0.0, 0.0, 1.0, 2.0])]]
    for _ in range(rng.integers(2, 6)):
        holes = [
            disc(point(rng.choice([0, size, 2 * size, math.pi]), rng.uniform(0, 7)), size)
            for _ in range(rng.integers(1, 4))
        ]
        polygons.append(
            [outside(hole) if rng.random() < 0.5 else np.array([*-hole[:3], 2 - hole[3]]) for hole in holes]
        )
    return polygons


def graticule(rng, size):
    """Rectangles with corners on the poles, on RA 0 and on the equator."""
    polygons = []
    for _ in range(rng.integers(3, 9)):
        west = rng.integers(-4, 4) * math.pi / 4
        east = west + rng.choice([math.pi / 4, math.pi / 2, math.pi, size])
        north, south = np.sort(rng.choice([0, size, size / 2, math.pi / 2, math.pi], 2, replace=False))
        sides = [np.array([-math.sin(az), math.cos(az), 0.0, sign]) for az, sign in ((west, 1.0), (east, -1.0))]
        polygons.append([*sides, disc(at(0, 0), south), *([outside(disc(at(0, 0), north))] if north else [])])
    return polygons


def cell_borders(rng, size):
    """Cells themselves, nudged or not, and enough small circles on a cell's corner to make the descent stop there."""
    cell = 1
    for _ in range(rng.integers(3, max(4, int(-2 * math.log2(size))))):
        cell = 2 * cell + int(rng.integers(2))
    polygons = [list(cell_polygon(each).caps) for each in (cell, cell ^ 1, cell // 4, 2 * cell)]
    polygons = [[cap * [1, 1, 1, 1 + 1e-3 * nudge(rng)] for cap in caps] for caps in polygons]
    meridian, *_, parallel = cell_polygon(cell).caps
    colatitude = math.acos(parallel[2] * (1 - abs(parallel[3]))) if parallel[2] else 1.0
    azimuth, radius = math.atan2(-meridian[0], meridian[1]), size / 20
    centres = [point(colatitude + i * radius, azimuth + j * radius) for i in range(-4, 4) for j in range(-6, 8, 2)]
    return polygons + [[disc(centre, radius)] for centre in centres]


GENERATORS = [
    kissing,
    through_one_point,
    repeated,
    flower,
    hexagonal,
    rounded_grid,
    slivers,
    nearly_whole,
    graticule,
    cell_borders,
]


def hard_case(seed):
    """Return a mask as a list of (combine, [(caps, weight), ...]), and its size in radians."""
    rng = np.random.default_rng(seed)
    generator = GENERATORS[seed % len(GENERATORS)]
    size = math.exp(rng.uniform(math.log(MILLIARCSEC), 0.0)) if rng.random() < 0.7 else rng.uniform(0.1, math.pi / 2)
    shapes = generator(rng, size)
    turn = np.eye(3)
    if generator is not cell_borders and rng.random() < (0.3 if generator is graticule else 0.8):
        turn = Rotation.random(rng=rng).as_matrix() if rng.random() < 0.8 else np.eye(3)[[2, 0, 1]]
    polygons = []
    for shape in shapes:
        caps = np.reshape(shape, (-1, 4)).copy()
        caps[:, :3] = caps[:, :3] @ turn.T
        polygons.append((with_unit_axes(caps), float(rng.choice([1, 1, 1, 2, 0.5, 0, -1]))))
    polygons = [polygons[k] for k in rng.permutation(len(polygons))]
    if rng.random() < 0.4:
        return [("add", polygons)], size
    cuts = [0, *np.sort(rng.integers(1, len(polygons) + 1, 2)), len(polygons)]
    modes = [
        rng.choice(["override", "add"]),
        *rng.choice(["override", "add", "min", "max", "multiply", "veto", "veto", "intersect"], 2),
    ]
    return [(str(mode), polygons[cuts[k] : cuts[k + 1]]) for k, mode in enumerate(modes) if cuts[k] < cuts[k + 1]], size


def as_polygons(polygons):
    """Pack a list of (caps, weight)."""
    caps = np.concatenate([np.empty((0, 4)), *(np.reshape(caps, (-1, 4)) for caps, _ in polygons)])
    return Polygons.of(
        with_unit_axes(caps), np.cumsum([0, *(len(caps) for caps, _ in polygons)]), [weight for _, weight in polygons]
    )


def as_layers(layers):
    return Layers.of([(as_polygons(polygons), mode) for mode, polygons in layers])
