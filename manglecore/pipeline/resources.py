"""What a job asks a scheduler for, from the size of its input."""

import math
from pathlib import Path
from typing import NamedTuple

# A circle is some 30 bytes of text or of a table, and gzip shrinks either to about a third.
_BYTES_PER_CAP = 30
_GZIP_RATIO = 3
_CAPS_PER_THREAD = 10_000  # less work than this does not repay another thread
_MAX_THREADS = 8
SMALL_SURVEY_CAPS = 1_000_000  # a step over the whole of such a survey takes seconds: less than a wait in a queue

_BASE_MB = 1000  # Python, numba and compiling; and Snakemake itself on a cluster's node
_BASE_MINUTES = 10


class Cost(NamedTuple):
    """Megabytes and minutes for each million caps of input: about twice and ten times what star masks take."""

    megabytes: float
    minutes: float


# A shard's pieces can outnumber its caps a hundredfold where fields overlap deeply.
_SHARD = Cost(20_000, 100)
_COSTS = {"balkanize": _SHARD, "weight": _SHARD, "unify": _SHARD, "rr": Cost(1000, 300), "dr": Cost(1000, 100)}
_WHOLE_MASK = Cost(500, 5)


def estimated_caps(paths: list[Path]) -> int:
    """Guess how many caps some files hold, before they are read."""
    return sum(path.stat().st_size * (_GZIP_RATIO if path.suffix == ".gz" else 1) for path in paths) // _BYTES_PER_CAP


def megabytes(rule: str, caps: int, attempt: int, extra: float = 0) -> int:
    """Return the memory to ask for, doubled at each retry."""
    return math.ceil(_BASE_MB + extra + _COSTS.get(rule, _WHOLE_MASK).megabytes * caps / 1e6) << (attempt - 1)


def minutes(rule: str, caps: int, attempt: int) -> int:
    """Return the run time to ask for, doubled at each retry."""
    return math.ceil(_BASE_MINUTES + _COSTS.get(rule, _WHOLE_MASK).minutes * caps / 1e6) << (attempt - 1)


def threads(caps: int, cores: int | None, side_by_side: int = 1) -> int:
    """Share the cores among the jobs that can run at once. A cluster may set no limit on cores."""
    share = max(cores // side_by_side, 1) if cores else _MAX_THREADS if side_by_side <= 2 else 1
    return min(1 + caps // _CAPS_PER_THREAD, share, _MAX_THREADS)


def harmonics_megabytes(lmax: int) -> float:
    """The transform holds an oversampled grid of some 16 lmax^2 doubles, twice."""
    return 256 * lmax**2 / 1e6


def map_megabytes(nside: int) -> float:
    """Room for a pixel number and two values, twice, over a quarter of the sky."""
    return 48 * 3 * nside**2 / 1e6
