"""Random points: in sdss beside mangle's ransack, and in shapes that defeat plain rejection."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.stats import chisquare

import manglecore as mc
from benchmarks.measuring import SURVEYS, Row, mangle, run, seconds, skipped, speedup, timed
from manglecore._runtime.arrays import Floats
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.shapes import circles, rectangles
from manglecore.products.randoms import write_randoms


def _in_one_part(source: Path) -> list[tuple[Polygons, Floats]]:
    mask = mc.read(source)
    return [(mask._polygons, mask._areas)]


def rows(quick: bool) -> Iterator[Row]:
    yield _beside_ransack(10**6 if quick else 10**7)
    count = 10**5 if quick else 10**6
    rng = np.random.default_rng(1)
    holes = np.vstack([[0.0, 0.0, 2.0], np.column_stack([*rng.uniform(-2.0, 2.0, (2, 10_000)), [-0.005] * 10_000])])
    shapes = {
        "a hemisphere": circles(0.3, 0.2, 0.5 * np.pi),
        "a square arcsecond": rectangles(1.0, 1.0 + 4.85e-6, 0.0, 4.85e-6),
        "a ring 0.2 arcsec wide": _one_polygon(circles(1.0, 0.5, [0.3, -0.299999])),
        "a crescent 0.2 arcsec wide": _one_polygon(circles(1.0, [0.5, 0.500001], [0.3, -0.3])),
        "a polygon with 10,000 holes": _one_polygon(circles(*np.radians(holes).T)),
    }
    for name, polygons in shapes.items():
        mask = mc.Mask(polygons)
        (ra, dec), time = timed(lambda: mask.randoms(count, seed=1))  # noqa: B023
        assert mask.contains(ra, dec).all()
        yield Row(f"{count:,} randoms in {name}", seconds(time))


def _one_polygon(polygons: Polygons) -> Polygons:
    return Polygons.of(polygons.caps, [0, len(polygons.caps)])


def _beside_ransack(count: int) -> Row:
    """Both sides read the mask, draw the points and write them."""
    from astropy.io import fits

    job, program = f"{count:,} randoms in sdss", mangle("ransack")
    if program is None or not (SURVEYS / "sdss").is_dir():
        return skipped(job, "needs ransack in MANGLE_BIN, and the sdss survey")
    mask = mc.build(SURVEYS / "sdss" / "survey.yaml", verify=False)
    with tempfile.TemporaryDirectory() as folder:
        source, product = Path(folder, "mask.ply"), Path(folder, "randoms.fits")
        mask.write(source)
        _, ours = timed(lambda: write_randoms(product, _in_one_part(source), count, seed=1))
        table = fits.getdata(product, memmap=False)
        theirs = run([program, "-q", f"-r{count}", source, Path(folder, "randoms.txt")]).cpu
    assert len(table) == count and np.array_equal(mask.polyid(table["RA"], table["DEC"]), table["POLYGON_ID"])
    counts = np.bincount(table["POLYGON_ID"], minlength=len(mask))
    expected = mask.weights * mask.areas * count / mask.weighted_area
    groups = np.where(expected > 20.0, np.cumsum(expected > 20.0), 0)  # small polygons are counted together
    assert chisquare(np.bincount(groups, counts), np.bincount(groups, expected)).pvalue > 1e-4
    return speedup(job, ours, "ransack", theirs, 30)
