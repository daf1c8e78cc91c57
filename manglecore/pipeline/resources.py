"""What a job asks a scheduler for, from the size of its input."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

_WORK_PER_THREAD = 50_000  # less work than this, in round holes, does not repay another thread
_MAX_THREADS = 8
SMALL_SURVEY_BYTES = 30_000_000  # a step over the whole of such a survey takes seconds: less than a wait in a queue

_BASE_MB = 1000  # Python, numba and compiling; and Snakemake itself on a cluster's node
_BASE_MINUTES = 10


class Needs(NamedTuple):
    """Megabytes and minutes beyond what every job needs. Each retry asks for twice as much of both."""

    extra_mb: float = 0.0
    extra_minutes: float = 0.0

    def megabytes(self, attempt: int) -> int:
        return math.ceil(_BASE_MB + self.extra_mb) << (attempt - 1)

    def minutes(self, attempt: int) -> int:
        return math.ceil(_BASE_MINUTES + self.extra_minutes) << (attempt - 1)


def work_of_input(size: int) -> int:
    """Guess the work in some bytes of input: a round hole takes about 30."""
    return size // 30


def for_reading(size: int) -> Needs:
    """Most formats are read in batches, at 10 MB a second or more. The rest take up to ten times their size."""
    return Needs(min(10 * size / 1e6, 1000), size / 1e8)


def for_snapping(size: int) -> Needs:
    """At worst every polygon is held, at some 400 bytes for the 30 that it has in its file."""
    return Needs(15 * size / 1e6, size / 3e7)


def for_shard(work: int) -> Needs:
    """A million round holes take under 1 GB and half a minute. Deep overlaps can make many more pieces than that."""
    return Needs(2000 * work / 1e6, 10 * work / 1e6)


def for_all_shards(work: int, extra_mb: float = 0.0) -> Needs:
    """A product holds a shard or two at a time, and takes a few seconds for each."""
    return Needs(min(work / 1e3, 1000) + extra_mb, work / 2e6)


def threads(work: int, cores: int | None, side_by_side: int = 1) -> int:
    """Share the cores among the jobs that can run at once. A cluster may set no limit on cores."""
    share = max(cores // max(side_by_side, 1), 1) if cores else _MAX_THREADS if side_by_side <= 2 else 1
    return min(1 + work // _WORK_PER_THREAD, share, _MAX_THREADS)


def harmonics_megabytes(lmax: int) -> float:
    """The transform holds an oversampled grid of some 16 lmax^2 doubles, twice."""
    return 256 * lmax**2 / 1e6


def randoms_megabytes(count: int, row_bytes: int, files: Iterable[Path]) -> float:
    """A batch of points is held about twice over. A map or a catalogue to draw from is held at thrice its size."""
    return (2.5 * row_bytes * count + 3 * sum(file.stat().st_size for file in files if file.is_file())) / 1e6


def for_rr(edges: int, regions: int, bins: int) -> Needs:
    """RR holds the whole mask, and the longest harmonic series takes 2 GB. A jackknife triples the time."""
    return Needs(2000 + 2000 * edges / 1e6 + regions * bins / 25, (30 + 20 * edges / 1e6) * (3 if regions else 1))


def for_dr(edges: int, points: int, regions: int, is_exact: bool) -> Needs:
    """DR holds the catalogue, and a portion of the mask. A point's time follows the edges that its circles cross.

    A sample takes no longer than all the points would, and for a million points a twentieth as long.
    """
    measured = points if is_exact else min(points, 1e5 + points / 10)
    seconds = measured * (2e-4 + 2e-5 * math.sqrt(edges)) + 1e-4 * points + 5e-4 * edges
    return Needs(min(2500 * edges / 1e6, 2500) + 400 * points / 1e6, seconds / 60 * (2 if regions else 1))
