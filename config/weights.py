"""The demo survey's weight function."""

import numpy as np


def completeness(ra, dec):
    """Return a weight for each point. `ra` and `dec` are arrays in degrees, with one point inside each piece."""
    distance = np.hypot(ra - 154.0, dec - 2.5)
    return np.round(1.0 - 0.015 * distance**2, 2)
