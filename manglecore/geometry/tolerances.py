"""The geometry's one setting. It stands apart so that a config can be read without loading any kernel."""

import math

# Parts of a polygon that are joined by a neck this narrow, in radians, count as separate. No area depends on it.
DEFAULT_COINCIDENCE = math.radians(1e-5 / 3600.0)
