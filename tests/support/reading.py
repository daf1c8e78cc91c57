"""What the tests of the readers share."""

import numpy as np

from manglecore.formats.reader import read
from tests.support.pointwise import cover, direction, holds, sky_points

__all__ = ["assert_same", "cover", "holds", "points_at", "read_text", "sky_points"]

points_at = direction


def read_text(folder, text, name="input.txt", **options):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read(path, **options)[0]


def assert_same(a, b, columns=("caps", "offsets", "weights", "ids", "pixels", "continues_shape")):
    for column in columns:
        np.testing.assert_array_equal(getattr(a, column), getattr(b, column), err_msg=column)
