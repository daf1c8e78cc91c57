"""Look up unit vectors in a mask, once for both weight and id, reading only the tiles under them."""

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore.mask import Mask


def weights_and_ids(mask: Mask, points: Floats, threads: int = 1) -> tuple[Floats, Ints]:
    """Return what `Mask.weight` and `Mask.polyid` do. A point with a NaN is outside."""
    is_given = ~np.isnan(points[:, 0] + points[:, 2])
    weights, ids = np.zeros(len(points)), np.full(len(points), -1)
    weights[is_given], ids[is_given] = mask._look_up([points[is_given]], ["weights", "ids"], threads)
    return weights, ids
