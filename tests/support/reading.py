"""What the tests of the readers share. The geometry here is plain numpy, and none of the package's."""

import numpy as np

from manglecore.formats.reader import read


def read_text(folder, text, name="input.txt", **options):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read(path, **options)[0]


def points_at(ra, dec):
    ra, dec = np.broadcast_arrays(np.radians(ra), np.radians(dec))
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def sky_points(count, seed=0):
    points = np.random.default_rng(seed).normal(size=(count, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def holds(caps, points):
    inside = np.ones(len(points), bool)
    for *axis, cm in caps:
        if abs(cm) >= 2 or cm == 0:
            inside &= cm >= 2
        else:
            inside &= (0.5 * ((points - axis) ** 2).sum(axis=1) <= abs(cm)) == (cm > 0)
    return inside


def cover(polygons, points, weighted=False):
    """Count the polygons over each point, or sum their weights."""
    total = np.zeros(len(points))
    for caps, weight in zip(np.split(polygons.caps, polygons.offsets[1:-1]), polygons.weights, strict=False):
        total += holds(caps, points) * (weight if weighted else 1)
    return total


def assert_same(a, b, columns=("caps", "offsets", "weights", "ids", "pixels", "continues_shape")):
    for column in columns:
        np.testing.assert_array_equal(getattr(a, column), getattr(b, column), err_msg=column)
