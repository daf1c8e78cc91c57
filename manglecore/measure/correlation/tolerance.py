"""What `rtol` means for DR and RR, and their limits. The config reads this module, so it imports no numba."""

from manglecore.errors import MangleError

DEFAULT_RTOL = 1e-6  # of RR; DR is exact by default
RTOL_RANGE = 1e-10, 0.1
MAX_REGIONS = 10_000  # of a jackknife
# Pair counts fall to 0 at a mask's width, where no relative accuracy can be had. Below this share of their mean over
# the sphere, the accuracy is relative to that share.
NEGLIGIBLE = 0.01
# The error of a sample is given as this many standard deviations, each estimated with 40 degrees of freedom or more.
# Student's t exceeds that once in 100,000 times.
STANDARD_DEVIATIONS = 5.0
SEED = 2004  # of every sample, so that a result is the same on each run


def checked_rtol(rtol: float) -> float:
    if not RTOL_RANGE[0] <= rtol <= RTOL_RANGE[1]:
        raise MangleError(f"rtol must be from {RTOL_RANGE[0]:g} to {RTOL_RANGE[1]:g}, not {rtol}")
    return float(rtol)
