"""A star mask like a real one, from 10^5 to 10^7 holes, over a few thousand overlapping tiles, with snapping on."""

import math
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import manglecore as mc
from benchmarks.measuring import Row, apart, seconds, speedup, timed
from benchmarks.updates import update_rows
from manglecore._runtime.threads import chunks

TILES, TILE_RADIUS_DEG = 4000, 1.6
SOUTHERN_LIMIT_DEG = 8  # the survey is the Galactic cap above this latitude
_GOLDEN_ANGLE_DEG = 180 * (3 - math.sqrt(5))
_CONFIG = """\
name: holes
frame: galactic
layers:
  - {name: tiles, files: tiles.txt, combine: add}
  - {name: stars, files: stars.txt, combine: veto}
"""


def _write_circles(path: Path, columns: np.ndarray) -> None:
    with path.open("w") as file:
        file.write("circle\nunit d\n")
        for rows in chunks(len(columns), 100_000):
            file.write(("%.8f %.8f %.8f\n" * len(columns[rows])) % tuple(columns[rows].ravel().tolist()))


def write_survey(folder: Path, holes: int) -> Path:
    """Write the survey's files, and return its config."""
    rng, k = np.random.default_rng(1), np.arange(TILES) + 0.5
    lowest = math.sin(math.radians(SOUTHERN_LIMIT_DEG))
    latitudes = np.degrees(np.arcsin(lowest + (1 - lowest) * k / TILES))
    _write_circles(folder / "tiles.txt", np.c_[k * _GOLDEN_ANGLE_DEG % 360, latitudes, np.full(TILES, TILE_RADIUS_DEG)])

    # The density falls as 1 / sin b from the plane, and a tenth of the stars are in 300 clusters.
    longitude, latitude = rng.uniform(0, 360, holes), np.degrees(np.arcsin(lowest ** rng.random(holes)))
    members, cluster = slice(holes - holes // 10, None), rng.integers(300, size=holes // 10)
    spread = rng.normal(size=(2, holes // 10)) * rng.uniform(0.05, 0.5, 300)[cluster]
    longitude[members] = (longitude[cluster] + spread[0] / np.cos(np.radians(latitude[cluster]))) % 360
    latitude[members] = np.minimum(latitude[cluster] + spread[1], 90)
    # From 3 arcsec up to 2 degrees, with the number above a radius falling as its 1.8th power.
    radius = np.minimum(3 / 3600 * rng.random(holes) ** (-1 / 1.8), 2)
    _write_circles(folder / "stars.txt", np.c_[longitude, latitude, radius])
    (folder / "survey.yaml").write_text(_CONFIG)
    return folder / "survey.yaml"


def _build(config: Path, threads: int, repeat: int) -> tuple[float, float, int]:
    with tempfile.TemporaryDirectory() as scratch:
        mc.build(write_survey(Path(scratch), 10_000), verify=False)  # loads the kernels
    mask, wall = timed(lambda: mc.build(config, threads=threads, verify=False), repeat, time.perf_counter)
    return wall, mask.weighted_area, len(mask)


def _verified_area(config: Path) -> float:
    return mc.build(config, threads=2, verify=True).weighted_area


def rows(quick: bool) -> Iterator[Row]:
    *powers, last = (4, 5) if quick else (5, 6, 7)
    before = None
    for power in (*powers, last):
        with tempfile.TemporaryDirectory() as scratch:
            config, repeat = apart(write_survey, Path(scratch), 10**power)[0], 1 if power == last else 3
            (wall, area, count), peak = apart(_build, config, 1, repeat)
            (both, same, _), peak_of_both = apart(_build, config, 2, repeat)
            assert area == same == apart(_verified_area, config)[0]
            job, ours = f"build 10^{power} holes", f"{seconds(wall)}, {count:,} polygons"
            if before is None:
                yield Row(job, ours, peak_mb=peak)
            else:
                yield Row(job, ours, "", f"{wall / before:.1f}x the last", "at most 12x", wall <= 12 * before, peak)
                yield speedup(f"{job}, 2 threads", both, "1 thread", wall, 1.7, peak_of_both)
            if power == last:
                yield from update_rows(f"10^{power} holes", config, is_large=True, compare=True)
            before = wall
