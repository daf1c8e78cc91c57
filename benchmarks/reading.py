"""Reading: a million circles and a 100 MB polygon file beside mangle and pymangle, then ten times as much."""

import importlib.util
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measuring import Row, mangle, run, seconds, skipped, speedup, timed
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.outlines.split import split_outlines
from manglecore.geometry.vectors import unit_vectors

BLOCK = 10_000  # shapes; a file repeats one block, which is no quicker to read but much quicker to write
LINEAR = 12  # the most that ten times the input may cost

# Each reader runs in a process of its own, for its peak memory. Imports and loading kernels are left out of its time.
OURS = """
import json, sys, time
from manglecore.formats.reader import read
read(sys.argv[2])
start = time.process_time()
polygons, _ = read(sys.argv[1])
print(json.dumps([time.process_time() - start, len(polygons), polygons.caps[:, 3].sum()]))
"""
PYMANGLE = """
import json, sys, time, pymangle
start = time.process_time()
mask = pymangle.Mangle(sys.argv[1])
print(json.dumps([time.process_time() - start, int(mask.npoly)]))
"""


def write_circles(path: Path, blocks: int) -> float:
    """Write the file, and return the sum of its cm."""
    rng = np.random.default_rng(1)
    rows = rng.uniform((0, -90, 0.001), (360, 90, 0.1), (BLOCK, 3)).round(6)
    text = "".join(f"{ra:.6f} {dec:.6f} {radius:.6f}\n" for ra, dec, radius in rows)
    with path.open("w") as file:
        file.writelines(["circle 0 1\n", *[text] * blocks])
    return blocks * float((2 * np.sin(np.radians(rows[:, 2]) / 2) ** 2).sum())


def write_polygons(path: Path, blocks: int) -> float:
    rng = np.random.default_rng(2)
    axes = unit_vectors(rng.uniform(0, 6, (BLOCK, 4)), rng.uniform(-1.5, 1.5, (BLOCK, 4)))
    caps = np.dstack([axes, rng.uniform(0, 1, (BLOCK, 4))])
    text = "".join(
        f"polygon {i} ( 4 caps, 0.9850746 weight, 0 pixel, 0.000000718634762972 str):\n"
        + "".join(" {:.19f} {:.19f} {:.19f} {:.19g}\n".format(*cap) for cap in polygon)
        for i, polygon in enumerate(caps)
    )
    with path.open("w") as file:
        file.writelines([f"{blocks * BLOCK} polygons\n", *[text] * blocks])
    return blocks * float(caps[..., 3].sum())


def rows(quick: bool) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path, small = Path(folder, "input"), Path(folder, "small")
        for kind, write, blocks in (("circles", write_circles, 100), ("polygons", write_polygons, 23)):
            write(small, 1)
            blocks = blocks // 10 if quick else blocks
            cpu, peak = _ours(path, small, write(path, blocks), blocks * BLOCK)
            job = f"read {blocks * BLOCK:,} {kind} ({path.stat().st_size / 1e6:.0f} MB)"
            yield from _beside_peers(job, path, blocks * BLOCK, cpu, peak, with_pymangle=kind == "polygons")
            large_cpu, large_peak = _ours(path, small, write(path, 10 * blocks), 10 * blocks * BLOCK)
            growth = f"time {large_cpu / cpu:.1f}x, memory {large_peak / peak:.1f}x"
            met = max(large_cpu / cpu, large_peak / peak) <= LINEAR
            yield Row(f"read ten times as many {kind}", seconds(large_cpu), "", growth, f"{LINEAR}x", met, large_peak)
    yield _outline(10_000 if quick else 100_000)


def _ours(path: Path, small: Path, total_cm: float, count: int) -> tuple[float, float]:
    # The least of a few runs: on a virtual machine, memory that was never used before is much slower.
    usage = min((run([sys.executable, "-c", OURS, path, small]) for _ in range(3)), key=lambda usage: usage.cpu)
    cpu, found, found_cm = json.loads(usage.output.splitlines()[-1])
    assert found == count and abs(found_cm / total_cm - 1) < 1e-12
    return cpu, usage.peak_mb


def _beside_peers(job: str, path: Path, count: int, cpu: float, peak: float, *, with_pymangle: bool) -> Iterator[Row]:
    if program := mangle("poly2poly"):
        usage = run([program, "-q", "-oi", path, path.with_name("ids")])
        assert path.with_name("ids").read_text().startswith(f"id of {count} polygons")
        yield speedup(job, cpu, "poly2poly -oi", usage.cpu, 1, peak)
    else:
        yield Row(job, seconds(cpu), result="skipped poly2poly: MANGLE_BIN is not set", peak_mb=peak)
    if with_pymangle and importlib.util.find_spec("pymangle"):
        peer, found = json.loads(run([sys.executable, "-c", PYMANGLE, path]).output.splitlines()[-1])
        assert found == count
        yield speedup(job, cpu, "pymangle", peer, 1, peak)
    elif with_pymangle:
        yield skipped(f"{job}, beside pymangle", "pymangle is not installed")


def _outline(count: int) -> Row:
    """Split a flower, whose area is that of the triangles from the pole to its edges."""
    az = np.arange(count) * 2 * np.pi / count
    a = unit_vectors(az, 1.4 + 0.05 * np.sin(7 * az))
    b = np.roll(a, -1, axis=0)
    area = 2 * np.arctan2(np.cross(a, b - a)[:, 2], 1 + a[:, 2] + b[:, 2] + (a * b).sum(axis=1)).sum()
    parts, cpu = timed(lambda: split_outlines(a, np.array([0, count])))
    assert abs(areas(parts).sum() / area - 1) < 1e-11
    return Row(f"split a concave outline of {count:,} vertices", seconds(cpu), result=f"{len(parts):,} parts")
