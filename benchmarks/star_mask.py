"""Invent a star mask like a real one: any number of holes, over a few thousand overlapping tiles."""

import math
from pathlib import Path

import numpy as np

from manglecore._runtime.threads import chunks

TILES, TILE_RADIUS_DEG = 4000, 1.6
SOUTHERN_LIMIT_DEG = 8  # the survey is the Galactic cap above this latitude
_GOLDEN_ANGLE_DEG = 180 * (3 - math.sqrt(5))
_CONFIG = """\
name: holes
export: false
frame: galactic
layers:
  - {name: tiles, files: tiles.txt, combine: add}
  - {name: stars, files: "stars*.txt", combine: veto}
"""


def write_circles(path: Path, columns: np.ndarray) -> None:
    with path.open("w") as file:
        file.write("circle\nunit d\n")
        for rows in chunks(len(columns), 100_000):
            file.write(("%.8f %.8f %.8f\n" * len(columns[rows])) % tuple(columns[rows].ravel().tolist()))


def write_survey(folder: Path, holes: int, per_file: int | None = None) -> Path:
    """Write the survey's files, with all the stars in one unless `per_file` is given. Return its config."""
    rng, k = np.random.default_rng(1), np.arange(TILES) + 0.5
    lowest = math.sin(math.radians(SOUTHERN_LIMIT_DEG))
    latitudes = np.degrees(np.arcsin(lowest + (1 - lowest) * k / TILES))
    write_circles(folder / "tiles.txt", np.c_[k * _GOLDEN_ANGLE_DEG % 360, latitudes, np.full(TILES, TILE_RADIUS_DEG)])

    # The density falls as 1 / sin b from the plane, and a tenth of the stars are in 300 clusters.
    longitude, latitude = rng.uniform(0, 360, holes), np.degrees(np.arcsin(lowest ** rng.random(holes)))
    members, cluster = slice(holes - holes // 10, None), rng.integers(300, size=holes // 10)
    spread = rng.normal(size=(2, holes // 10)) * rng.uniform(0.05, 0.5, 300)[cluster]
    longitude[members] = (longitude[cluster] + spread[0] / np.cos(np.radians(latitude[cluster]))) % 360
    latitude[members] = np.minimum(latitude[cluster] + spread[1], 90)
    # From 3 arcsec up to 2 degrees, with the number above a radius falling as its 1.8th power.
    radius = np.minimum(3 / 3600 * rng.random(holes) ** (-1 / 1.8), 2)
    for number, rows in enumerate(chunks(holes, per_file or holes)):
        name = f"stars_{number:04}.txt" if per_file else "stars.txt"
        write_circles(folder / name, np.c_[longitude[rows], latitude[rows], radius[rows]])
    (folder / "survey.yaml").write_text(_CONFIG)
    return folder / "survey.yaml"
