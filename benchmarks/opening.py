"""A mask of 5 x 10^6 holes as `mask.parquet`, beside healsparse. Each time is the CPU time of a whole new process."""

import importlib.util
import math
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import manglecore as mc
from benchmarks.measuring import Row, Usage, apart, run, seconds, skipped
from benchmarks.running import build, megabytes_in
from benchmarks.star_mask import SOUTHERN_LIMIT_DEG, TILE_RADIUS_DEG, write_survey

MOST_BYTES_PER_HOLE, MOST_FIELD_MB = 26, 300
MOST_OVER_SMALL = 1.5  # times the same job on a mask of one circle
MOST_OVER_HEALSPARSE = 2
MOST_RANDOMS_OVER_HEALSPARSE = 2.4  # half of version 1.0's 17 s, where healsparse took 3.5
FIELD_RA, FIELD_DEC = 150.0, 30.0

_LOWEST = math.sin(math.radians(SOUTHERN_LIMIT_DEG - TILE_RADIUS_DEG))
# The programs take a mask, a number of points and a file for the answers.
_START = "import sys\nimport numpy as np\npath, count, out = sys.argv[1], int(sys.argv[2]), sys.argv[3]\n"
_START += "rng = np.random.default_rng(1)\n"
_IN_A_FIELD = f"ra, dec = rng.uniform(-0.5, 0.5, (2, count)) + [[{FIELD_RA}], [{FIELD_DEC}]]\n"
_ALL_OVER = f"ra, dec = rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform({_LOWEST}, 1, count)))\n"
_OURS = "import manglecore as mc\nnp.save(out, mc.read(path).contains(ra, dec))\n"
_THEIRS = "from healsparse import HealSparseMap as Map\nnp.save(out, Map.read(path).get_values_pos(ra, dec))\n"
_THEIRS_IN_PART = """
import healsparse, hpgeom
pixels = np.unique(hpgeom.angle_to_pixel(healsparse.HealSparseCoverage.read(path).nside_coverage, ra, dec))
np.save(out, healsparse.HealSparseMap.read(path, pixels=pixels.tolist()).get_values_pos(ra, dec))
"""
_OUR_RANDOMS = "import manglecore as mc\nnp.save(out, [x[:1000] for x in mc.read(path).randoms(count, seed=1)])\n"
# By rejection, without weights. healsparse's own quick way would list all 5 x 10^9 pixels.
_THEIR_RANDOMS = f"""
from healsparse import HealSparseMap
wanted, count = count, count * 11 // 10
{_ALL_OVER}
kept = np.flatnonzero(HealSparseMap.read(path).get_values_pos(ra, dec))[:wanted]
ra, dec = ra[kept], dec[kept]
np.save(out, [ra[:1000], dec[:1000]])
"""


def _quickest(*command: object, repeat: int = 3) -> Usage:
    return min((run([sys.executable, *command]) for _ in range(repeat)), key=lambda usage: usage.cpu)


def _answers(program: str, mask: Path, count: int, repeat: int = 3) -> tuple[np.ndarray, Usage]:
    with tempfile.TemporaryDirectory() as scratch:
        usage = _quickest("-c", _START + program, mask, count, out := Path(scratch, "answers.npy"), repeat=repeat)
        return np.load(out), usage


def _compared(job: str, ours: Usage, name: str, peer: Usage, most: float | None = None) -> Row:
    ratio, described = ours.cpu / peer.cpu, f"{name} {seconds(peer.cpu)}, {peer.peak_mb:,.0f} MB"
    target, met = (f"{most:g}x at most", ratio <= most) if most else ("", None)
    return Row(job, seconds(ours.cpu), described, f"{ratio:.2f}x the time", target, met, ours.peak_mb)


def _one_circle(folder: Path) -> Path:
    mc.balkanize(mc.circles(FIELD_RA, FIELD_DEC, 2, frame="galactic")).write(folder / "circle.parquet")
    return folder / "circle.parquet"


def field_row(name: str, mask: Path) -> Row:
    """Time the opening of a star mask of any size, with a look-up in one field."""
    with tempfile.TemporaryDirectory() as scratch:
        small = _answers(_IN_A_FIELD + _OURS, apart(_one_circle, Path(scratch))[0], 1000)[1]
    inside, ours = _answers(_IN_A_FIELD + _OURS, mask, 1000)
    assert 0 < inside.sum() <= 1000
    row = _compared(f"{name}: open, and 1,000 points in a square degree", ours, "one circle", small, MOST_OVER_SMALL)
    return row._replace(target=f"{row.target}; {MOST_FIELD_MB} MB", met=row.met and ours.peak_mb <= MOST_FIELD_MB)


def _command_rows(name: str, mask: Path, folder: Path) -> Iterator[Row]:
    small, field = apart(_one_circle, folder)[0], folder / "field.csv"
    positions = np.random.default_rng(1).uniform(-0.5, 0.5, (10_000, 2)) + np.array([FIELD_RA, FIELD_DEC])
    np.savetxt(field, positions, "%.6f", ",", header="RA,DEC", comments="")
    for job, command, rest in (
        ("`info`", "info", []),
        (
            "a close-up of an arcminute",
            "plot",
            [folder / "x.png", "--center", FIELD_RA, FIELD_DEC, "--size", "1arcmin"],
        ),
        ("`apply` on one field", "apply", [field, folder / "flagged.csv"]),
    ):
        ours, peer = (_quickest("-m", "manglecore", command, path, *rest, repeat=2) for path in (mask, small))
        yield _compared(f"{name}: {job}", ours, "one circle", peer, MOST_OVER_SMALL)


def _write_map(mask: Path, path: Path, nside: int) -> None:
    warnings.simplefilter("ignore", mc.MangleWarning)  # the map has no weights, and is in Galactic coordinates
    mc.read(mask).write(path, nside=nside)


def _holds_all(mask: Path, ra: np.ndarray, dec: np.ndarray) -> bool:
    """Call this in another process. A program that this one starts is counted as at least as large."""
    return bool(mc.read(mask).contains(ra, dec).all())


def _healsparse_rows(name: str, mask: Path, packed: Path, count: int) -> Iterator[Row]:
    exact, ours = _answers(_IN_A_FIELD + _OURS, mask, 1000)
    rough, peer = _answers(_IN_A_FIELD + _THEIRS_IN_PART, packed, 1000)
    assert np.mean(exact != rough) < 0.05
    yield _compared(f"{name}: the same", ours, "healsparse", peer)

    exact, ours = _answers(_ALL_OVER + _OURS, mask, count, 2)
    rough, peer = _answers(_ALL_OVER + _THEIRS, packed, count, 2)
    wrong = np.mean(exact != rough)
    assert wrong < 0.02
    job = f"{name}: open, and {count:,} points all over"
    yield _compared(job, ours, f"healsparse ({wrong:.2%} wrong)", peer, MOST_OVER_HEALSPARSE)

    (ra, dec), ours = _answers(_OUR_RANDOMS, mask, count, 2)
    assert apart(_holds_all, mask, ra, dec)[0]
    peer = _answers(_THEIR_RANDOMS, packed, count, 2)[1]
    yield _compared(f"{name}: {count:,} randoms", ours, "healsparse", peer, MOST_RANDOMS_OVER_HEALSPARSE)


def rows(quick: bool) -> Iterator[Row]:
    holes, count, nside = (20_000, 10**5, 2048) if quick else (5 * 10**6, 10**7, 32768)
    with tempfile.TemporaryDirectory() as scratch:
        folder, name = Path(scratch), f"{holes:,} holes"
        config = apart(write_survey, folder, holes)[0]
        mask, packed = build(config, folder / "build").results / "mask.parquet", folder / "mask.hsp"
        apart(_write_map, mask, packed, nside)
        size, peer = megabytes_in(mask), f"healsparse at nside {nside} {packed.stat().st_size / 1e6:,.0f} MB"
        each, target = 1e6 * size / holes, f"{MOST_BYTES_PER_HOLE} at most"
        met = each <= MOST_BYTES_PER_HOLE
        yield Row(f"{name}: the file", f"{size:,.0f} MB", peer, f"{each:.1f} bytes a hole", target, met)
        yield field_row(name, mask)
        if importlib.util.find_spec("healsparse") is None:
            yield skipped(f"{name}: look-ups and randoms", "healsparse is not installed")
        else:
            yield from _healsparse_rows(name, mask, packed, count)
        yield from _command_rows(name, mask, folder)
