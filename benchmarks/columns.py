"""The config's columns at many points, and `apply` on one field of a large survey and on a set of mocks."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import yaml
from astropy.table import Table
from scipy.spatial import KDTree

import manglecore as mc
from benchmarks.measuring import SURVEYS, Row, Usage, apart, run, seconds, skipped, timed
from benchmarks.star_mask import write_survey
from manglecore.geometry.vectors import unit_vectors
from manglecore.products.apply import apply_mask

MOST_LOOK_UPS, MOST_EXPLAINS, MOST_MB = 5, 2, 400
MOST_MOCK_OVERHEAD = 1.2  # over a mock's reading, look-ups and writing, to allow for the noise of a difference
_COMMAND = [sys.executable, "-m", "manglecore"]
_CHECKED = 20_000  # points that a k-d tree is asked about


def rows(quick: bool) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:  # first, since a command's peak memory counts this process's
        yield _one_field(Path(folder), 150_000 if quick else 5_000_000)
    yield _tiles_and_sectors(10**5 if quick else 10**7)
    with tempfile.TemporaryDirectory() as folder:
        yield _further_mocks(Path(folder), 10**5 if quick else 10**6)


def _tiles_and_sectors(count: int) -> Row:
    job, folder = f"tile count and sector at {count:,} points of desi", SURVEYS / "desi"
    if not folder.is_dir():
        return skipped(job, "no surveys")
    config = yaml.safe_load((folder / "survey.yaml").read_text()) | {"root": str(folder)}
    wanted = {"NTILE": {"layer": "tiles", "sum": 1}, "SECTOR": {"layer": "tiles", "set": "TILEID"}}
    mask = mc.build(config, verify=False)
    ra, dec = mask.randoms(count, seed=1, uniform=True)
    weights, look_up = timed(lambda: mask.weight(ra, dec), repeat=2)
    found, ours = timed(lambda: mc.Columns(config | {"columns": wanted}).at(ra, dec), repeat=2)

    tiles = Table.read(folder / "tiles.fits")
    tiles = tiles[np.char.strip(tiles["PROGRAM"].astype(str)) == "DARK"]
    tree = KDTree(unit_vectors(*(np.radians(tiles[name].data.astype(float)) for name in ("RA", "DEC"))))
    points = unit_vectors(np.radians(ra[:_CHECKED]), np.radians(dec[:_CHECKED]))
    sets = list(map(frozenset, tree.query_ball_point(points, 2 * np.sin(np.radians(1.6 / 2)))))
    numbers = found["SECTOR"][:_CHECKED].tolist()
    assert (found["NTILE"] == weights).all()
    assert len(set(sets)) == len(set(numbers)) == len(set(zip(sets, numbers, strict=True)))
    ratio = ours / look_up
    peer, target = f"their look-up {seconds(look_up)}", f"at most {MOST_LOOK_UPS}"
    return Row(job, seconds(ours), peer, f"{ratio:.1f} look-ups", target, ratio <= MOST_LOOK_UPS)


def _write_mask(config: Path) -> None:
    mc.build(config, verify=False).write(config.with_name("mask.parquet"))


def _quickest(*arguments: object, folder: Path) -> Usage:
    return min((run([*_COMMAND, *arguments], cwd=folder) for _ in range(2)), key=lambda usage: usage.cpu)


def _one_field(folder: Path, holes: int) -> Row:
    apart(_write_mask, write_survey(folder, holes))
    ra, dec = mc.circles(120, 30, 1).randoms(100_000, seed=1)
    Table({"RA": ra, "DEC": dec}).write(folder / "field.fits")
    explain = _quickest("explain", "survey.yaml", 120, 30, folder=folder)
    ours = _quickest("apply", "mask.parquet", "field.fits", "out.fits", "--config", "survey.yaml", folder=folder)
    found = Table.read(folder / "out.fits")
    assert found["IN_STARS"].any() and "warning" not in ours.output
    assert ((found["MASK_WEIGHT"] > 0) == (found["IN_TILES"] & ~found["IN_STARS"])).all()
    ratio = ours.cpu / explain.cpu
    return Row(
        f"`apply --config` on one field of {holes:,} holes",
        seconds(ours.cpu),
        f"`explain` {seconds(explain.cpu)}",
        f"{ratio:.2f} times",
        f"at most {MOST_EXPLAINS}; {MOST_MB} MB",
        ratio <= MOST_EXPLAINS and ours.peak_mb <= MOST_MB,
        ours.peak_mb,
    )


def _further_mocks(folder: Path, count: int, mocks: int = 9) -> Row:
    job, config = f"each further mock of {count:,} rows in one `apply`, on hsc", SURVEYS / "hsc" / "survey.yaml"
    if not config.is_file():
        return skipped(job, "no surveys")
    mask, names = mc.build(config, verify=False), [f"mock{k}.fits" for k in range(mocks)]
    mask.write(folder / "mask.fits")
    for seed, name in enumerate(names):
        Table(mask.randoms(count, seed), names=["RA", "DEC"]).write(folder / name)
    _, alone = timed(lambda: apply_mask(mask, folder / names[-1], folder / "alone.fits"))
    one, every = (_quickest("apply", "mask.fits", *given, "out/", folder=folder) for given in (names[:1], names))
    assert (folder / "alone.fits").read_bytes() == (folder / "out" / names[-1]).read_bytes()
    ours = (every.cpu - one.cpu) / (mocks - 1)
    peer = f"its reading, look-ups and writing {seconds(alone)}; a whole command {seconds(one.cpu)}"
    ratio = ours / alone
    return Row(
        job, seconds(ours), peer, f"{ratio:.2f} times", f"at most {MOST_MOCK_OVERHEAD}", ratio <= MOST_MOCK_OVERHEAD
    )
