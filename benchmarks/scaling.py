"""A build costs what it uses: a small field in a map of the whole sky, and `minus` with many files."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import healpy
import numpy as np
from astropy.table import Table

import manglecore as mc
from benchmarks.measuring import Row, seconds, timed

FIELD = (150.0, 2.0, 2.0)  # RA, Dec and radius, in degrees
MAP_TARGET, MINUS_TARGET = 3, 6
SHAPES_PER_FILE, HOLES_PER_SHAPE = 10, 4


def rows(quick: bool) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for keys in ({"combine": "multiply"}, {"combine": "intersect", "where": "DEPTH > 1.2"}):
            yield _map_row(Path(folder), 128 if quick else 512, keys)
        for match in (["EXPNUM"], []):
            yield _minus_row(Path(folder), 5 if quick else 25, match)


def _ratio_row(job: str, ours: float, peer_name: str, peer: float, target: float) -> Row:
    result, goal = f"{ours / peer:.2f} times as long", f"at most {target:g}"
    return Row(job, seconds(ours), f"{peer_name} {seconds(peer)}", result, goal, ours <= target * peer)


def _map_row(folder: Path, nside: int, keys: dict[str, str]) -> Row:
    depth = np.random.default_rng(1).uniform(1, 2, 12 * nside**2).astype(np.float32)
    near = healpy.query_disc(nside, healpy.ang2vec(*FIELD[:2], lonlat=True), np.radians(FIELD[2]), inclusive=True)
    healpy.write_map(folder / "whole.fits", depth, column_names=["DEPTH"], dtype=np.float32, overwrite=True)
    cut_out = Table({"PIXEL": near, "DEPTH": depth[near]}, meta={"NSIDE": nside, "ORDERING": "RING"})
    cut_out.write(folder / "cut.fits", overwrite=True)

    def built(file: str) -> Any:
        return mc.build({"name": "field", "layers": [{"circle": FIELD}, {"files": folder / file} | keys]})

    (whole, ours), (cut, peer) = (timed(lambda file=file: built(file)) for file in ("whole.fits", "cut.fits"))
    ra, dec = healpy.pix2ang(nside, near, lonlat=True)
    values = depth[near] > 1.2 if "where" in keys else depth[near]
    for mask in (whole, cut):
        np.testing.assert_array_equal(mask.weight(ra, dec), values * mc.circles(*FIELD).contains(ra, dec))
    job = f"a field in a whole-sky map of nside {nside}, by `{keys['combine']}`"
    return _ratio_row(job, ours, "cut out beforehand", peer, MAP_TARGET)


def _minus_row(folder: Path, count: int, match: list[str]) -> Row:
    ours, peer = (_minus_time(folder, files, match) for files in (4 * count, count))
    job = f"`minus` {'with' if match else 'without'} `match`, {4 * count} pairs of files"
    return _ratio_row(job, ours, f"{count} pairs", peer, MINUS_TARGET)


def _minus_time(folder: Path, count: int, match: list[str]) -> float:
    """Time fields that do not overlap, each with holes that do not either, so that the area has a closed form."""
    for number in range(count):
        dec = np.arange(SHAPES_PER_FILE, dtype=np.float64)
        shapes = Table({"RA": 0 * dec + number, "DEC": dec, "EXPNUM": SHAPES_PER_FILE * number + dec.astype(int)})
        holes = shapes[np.repeat(np.arange(SHAPES_PER_FILE), HOLES_PER_SHAPE)]
        holes["DEC"] += np.tile(np.linspace(-0.2, 0.2, HOLES_PER_SHAPE), SHAPES_PER_FILE)
        shapes.write(folder / f"{count}_shapes_{number}.fits", overwrite=True)
        holes.write(folder / f"{count}_holes_{number}.fits", overwrite=True)
    circles = {"shape": "circle", "ra": "RA", "dec": "DEC"}
    minus = {"files": folder / f"{count}_holes_*.fits", "table": circles | {"radius": "0.02 deg"}, "match": match}
    layer = {"files": folder / f"{count}_shapes_*.fits", "table": circles | {"radius": "0.4 deg"}, "minus": [minus]}
    mask, time = timed(lambda: mc.build({"name": "fields", "layers": [layer]}))
    field, hole = 4 * np.pi * np.sin(np.radians([0.4, 0.02]) / 2) ** 2
    np.testing.assert_allclose(mask.area, count * SHAPES_PER_FILE * (field - HOLES_PER_SHAPE * hole), rtol=1e-10)
    return time
