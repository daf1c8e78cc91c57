"""DR beside drangle, binned RR beside a pair counter, and a long catalogue through `manglecore apply`."""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from scipy.spatial import cKDTree

import manglecore as mc
from benchmarks.measuring import SURVEYS, Row, mangle, run, seconds, skipped, speedup, timed
from manglecore.formats.io.fits_write import binary_table, empty_primary
from manglecore.formats.io.output import write_blocks
from manglecore.geometry.vectors import unit_vectors

CHUNK = 100_000  # rows of the catalogue that this process holds: its children start from its own peak of memory


def rows(quick: bool) -> Iterator[Row]:
    if not SURVEYS.is_dir():
        yield skipped("DR, RR and apply", "the surveys are absent")
        return
    with tempfile.TemporaryDirectory() as folder:
        yield from _apply(Path(folder), 2 * CHUNK if quick else 10_000_000)
        yield _dr(Path(folder), 10 if quick else 100)
    yield _rr(1e-3 if quick else 1e-6)


def _dr(folder: Path, count: int) -> Row:
    job, path = f"DR in hibpscz.pol, {count} points x 1,000 radii", SURVEYS / "pscz/hibpscz.pol"
    if not (drangle := mangle("drangle")):
        return skipped(job, "mangle is absent")
    mask = mc.read(path)
    (ra, dec), theta = mask.randoms(count, seed=1), (np.arange(1000) + 0.5) * 0.18
    np.savetxt(folder / "points", np.column_stack([ra, dec]))
    np.savetxt(folder / "radii", theta)
    (folder / "mask").write_text("snapped\nbalkanized\n" + path.read_text())  # the file is older than these words
    peer = run([drangle, "-q", "mask", "points", "radii", "dr"], cwd=folder)
    values, ours = timed(lambda: mask.dr(ra, dec, theta))
    # Here drangle goes wrong at large radii, even above 2 pi. Look-ups settle each point's worst dispute.
    gaps = np.abs(values - np.loadtxt(folder / "dr", skiprows=2, max_rows=count)[:, 2:])
    bearings = np.linspace(0, 360, 100_000, endpoint=False) * u.deg
    for i, k in enumerate(gaps.argmax(axis=1)):
        circle = SkyCoord(ra[i], dec[i], unit="deg").directional_offset_by(bearings, theta[k] * u.deg)
        assert abs(values[i, k] - 2 * np.pi * mask.weight(circle.ra.deg, circle.dec.deg).mean()) < 2e-3
    return speedup(job, ours, f"drangle ({(gaps > 1e-10).mean():.0%} of its values differ)", peer.cpu, 50)


def _rr(rtol: float) -> Row:
    mask, edges = mc.build(SURVEYS / "2qz/survey.yaml", verify=False), np.geomspace(0.01, 10, 21)
    mask.rr_bins([0, 0.01, 10], rtol=0.1)  # compiles
    (fractions, errors), ours = timed(lambda: mask.rr_bins(edges, rtol=rtol, return_error=True), repeat=1)

    def counted(count: int) -> tuple[np.ndarray, float]:
        start = time.process_time()
        tree = cKDTree(unit_vectors(*np.radians(mask.randoms(count, seed=1))))
        pairs = tree.count_neighbors(tree, 2 * np.sin(np.radians(edges) / 2), cumulative=False)[1:]
        return pairs / (count * (count - 1)), time.process_time() - start

    count = 10_000
    estimates, spent = counted(count)
    while spent < 0.9 * ours:
        count = int(count * (ours / spent) ** 0.6)  # a tree counts pairs in a time that grows about as n^1.6
        estimates, spent = counted(count)
    # The noise of the count: that of its pairs, and that of the points' density at the largest scale.
    noise = np.sqrt(2 * fractions) / count + fractions / np.sqrt(count)
    assert (np.abs(estimates - fractions) < 5 * noise).all()
    our_error, their_errors = (errors / fractions).max(), np.abs(estimates / fractions - 1)
    return Row(
        "RR of 2qz in 20 bins from 0.01 to 10 degrees",
        f"{seconds(ours)}, error under {our_error:.1e}",
        f"scipy, {count:,} randoms: {seconds(spent)}, error {np.median(their_errors):.1e} (median), "
        f"{their_errors.max():.1e} (worst)",
        f"{their_errors.max() / our_error:,.0f}x less error",
        f"{rtol:g}",
        bool(our_error <= rtol),
    )


def _catalogue(count: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(1)
    for start in range(0, count, CHUNK):
        chunk = np.empty(CHUNK, [("ID", ">i8"), ("RA", ">f8"), ("DEC", ">f8"), ("Z", ">f8")])
        chunk["ID"], chunk["Z"] = np.arange(start, start + CHUNK), rng.uniform(0, 1, CHUNK).round(5)
        chunk["RA"], chunk["DEC"] = rng.uniform(100, 270, CHUNK).round(7), rng.uniform(-5, 70, CHUNK).round(7)
        yield chunk


def _write_catalogue(path: Path, count: int) -> None:
    if path.suffix == ".fits":
        write_blocks(path, [empty_primary()])
        with path.open("ab") as file:
            for block in binary_table(next(_catalogue(1)).dtype, count, _catalogue(count), {}):
                file.write(block.encode() if isinstance(block, str) else bytes(block))
    elif path.suffix == ".csv":
        with path.open("w") as text:
            text.write("ID,RA,DEC,Z\n")
            for chunk in _catalogue(count):
                text.writelines("{},{},{},{}\n".format(*row) for row in chunk.tolist())
    else:
        import pyarrow as pa
        import pyarrow.parquet as pq

        schema = pa.schema({"ID": pa.int64(), "RA": pa.float64(), "DEC": pa.float64(), "Z": pa.float64()})
        with pq.ParquetWriter(path, schema) as writer:
            for chunk in _catalogue(count):
                writer.write_table(pa.table({name: chunk[name].tolist() for name in schema.names}, schema))


def _first_weights(path: Path) -> np.ndarray:
    if path.suffix == ".fits":
        return np.array(fits.getdata(path)[:CHUNK]["MASK_WEIGHT"])
    if path.suffix == ".csv":
        return np.loadtxt(path, delimiter=",", skiprows=1, usecols=4, max_rows=CHUNK)
    import pyarrow.parquet as pq

    return next(pq.ParquetFile(path, pre_buffer=False).iter_batches(CHUNK))["MASK_WEIGHT"].to_numpy()


def _apply(folder: Path, count: int) -> Iterator[Row]:
    path, first = SURVEYS / "published/eboss_dr14_lrg_north.ply", next(_catalogue(1))
    expected = mc.read(path).weight(first["RA"], first["DEC"])
    for suffix in (".fits", ".csv", ".parquet"):
        job, source, target = f"apply, {count:,} rows of {suffix}", folder / f"in{suffix}", folder / f"out{suffix}"
        _write_catalogue(source, count)
        usage = run([sys.executable, "-m", "manglecore", "apply", path, source, target])
        assert f"of {count:,} rows" in usage.output
        np.testing.assert_array_equal(_first_weights(target), expected)
        source.unlink()
        target.unlink()
        speed = f"{count / usage.cpu / 1e6:.2f} million rows/s"
        yield Row(job, seconds(usage.cpu), "", speed, "under 1 GB", usage.peak_mb < 1000, usage.peak_mb)
