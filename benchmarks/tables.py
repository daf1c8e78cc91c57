"""Tables: ten million rows of CSV as a layer and in `apply`, in blocks and line by line; and images from their WCS."""

import filecmp
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measuring import Row, Usage, run, seconds, speedup, timed
from manglecore.formats.reader import read
from manglecore.geometry.shapes import directions
from manglecore.measure.lookup.index import PolygonIndex

BLOCK = 10_000  # rows; a file repeats one block, which is no quicker to read but much quicker to write
TARGET = 4

# Each job is a whole process. With "lines", no block is given to pyarrow, and every line is parsed in Python.
START = """
import json, sys
from manglecore.formats.tables import text
if sys.argv[1] == "lines":
    text.TextCatalogue._clean_batches = lambda self, *place: (yield from ()) or place
"""
LAYER = """
from manglecore.formats.reader import read_batches
table = {"shape": "circle", "ra": "ra", "dec": "dec", "radius": "radius arcsec", "id": "id"}
sums = [(len(b.polygons), b.polygons.caps[:, 3].sum()) for b in read_batches(sys.argv[2], table=table)]
print(json.dumps([sum(column) for column in zip(*sums)]))
"""
APPLY = """
from manglecore.cli.main import main
sys.exit(main(["apply", *sys.argv[2:]]))
"""


def rows(quick: bool) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _csv_rows(Path(folder), 10 if quick else 1000)
    yield _image_row(1000 if quick else 100_000)


def _csv_rows(folder: Path, blocks: int) -> Iterator[Row]:
    stars = np.random.default_rng(1).uniform((0, -90, 1), (360, 90, 60), (BLOCK, 3)).round(7)
    text = "".join(f"{2**60 + k},{ra:.7f},{dec:.7f},{radius:.7f}\n" for k, (ra, dec, radius) in enumerate(stars))
    for name, count in (("stars.csv", blocks), ("few.csv", 1)):
        with (folder / name).open("w") as file:
            file.writelines(["id,ra,dec,radius\n", *[text] * count])
    (folder / "mask.txt").write_text("rectangle\n0 120 -30 30\n")

    def job(program: str, way: str, *arguments: str) -> Usage:
        return run([sys.executable, "-c", START + program, way, *(folder / name for name in arguments)])

    (
        job(LAYER, "blocks", "few.csv"),
        job(APPLY, "blocks", "mask.txt", "few.csv", "blocks.csv"),
    )  # to compile kernels
    size = f"{blocks * BLOCK:,} rows of CSV"
    ours, plain = (job(LAYER, way, "stars.csv") for way in ("blocks", "lines"))
    expected = [blocks * BLOCK, blocks * (2 * np.sin(np.radians(stars[:, 2] / 7200)) ** 2).sum()]
    assert np.allclose([json.loads(usage.output) for usage in (ours, plain)], expected, rtol=1e-12, atol=0)
    yield speedup(f"{size} as a layer", ours.wall, "line by line", plain.wall, TARGET, ours.peak_mb)

    ours, plain = (job(APPLY, way, "mask.txt", "stars.csv", f"{way}.csv") for way in ("blocks", "lines"))
    inside = blocks * np.count_nonzero((stars[:, 0] < 120) & (np.abs(stars[:, 1]) < 30))
    assert ours.output.startswith(f"{inside:,} of") and filecmp.cmp(folder / "blocks.csv", folder / "lines.csv", False)
    yield speedup(f"{size} in `apply`", ours.wall, "line by line", plain.wall, TARGET, ours.peak_mb)


def _image_row(count: int) -> Row:
    """Time CCDs with a cubic TPV distortion, beside what astropy.wcs takes only to find their corners."""
    from astropy.io.fits import Header
    from astropy.wcs import WCS

    rng = np.random.default_rng(2)
    cards = {"CD1_1": -7.3e-5, "CD2_2": 7.3e-5, "NAXIS1": 2048, "NAXIS2": 4096}
    cards |= {f"PV{axis}_{k}": value for axis in (1, 2) for k, value in enumerate([5e-3, 1.015, 0.01, 0] + [0.005] * 7)}
    table = {card: np.full(count, value) for card, value in cards.items()}
    table |= {f"CRPIX{axis}": rng.uniform(-9000, 9000, count) for axis in (1, 2)}
    table |= {"CRVAL1": rng.uniform(0, 360, count), "CRVAL2": rng.uniform(-80, 20, count)}
    polygons, ours = timed(lambda: read(table, table={"shape": "wcs", "projection": "TPV"})[0], repeat=2)

    def corners(row: int) -> np.ndarray:
        header = {card: values[row] for card, values in table.items()} | {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"}
        return WCS(Header(header)).all_pix2world([[0.76, 0.76], [2048.24, 4096.24], [0.24, 2000], [1000, 4096.76]], 1)

    sample = range(100)
    places, peer = timed(lambda: [corners(row) for row in sample], repeat=1)
    for row, place in zip(sample, places, strict=True):
        found = PolygonIndex(polygons.take(polygons.ids == row)).first(directions(*place.T, 360.0))
        assert (found >= 0).tolist() == [True, True, False, False]
    result = f"{len(polygons.caps) / count:.1f} caps each"
    return Row(
        f"{count:,} CCDs from TPV cards", seconds(ours), f"astropy.wcs {seconds(peer * count / 100)}, scaled", result
    )
