"""HEALPix maps: writing that of hsc, in a process of its own; and reading a coarse one as a layer."""

import math
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import manglecore as mc
from benchmarks.measuring import SURVEYS, Row, run, seconds, skipped, timed
from manglecore.healpix.coverage import coverage
from manglecore.products.coverage import write_coverage

COARSE_PIXELS, MOST_COARSE_POLYGONS = 495, 4000


def rows(quick: bool) -> Iterator[Row]:
    yield _coarse_layer()
    yield _written(256 if quick else 4096)


def _coarse_layer() -> Row:
    """Build a map whose neighbouring pixels mostly differ, so that nearly every side of a pixel is an edge."""
    import healpy

    nside, centre = 32, healpy.ang2vec(40, 70, lonlat=True)
    sky = np.zeros(12 * nside**2)
    nearest = np.argsort(centre @ healpy.pix2vec(nside, np.arange(len(sky))))[-COARSE_PIXELS:]
    sky[nearest] = np.random.default_rng(1).integers(1, 5, COARSE_PIXELS)
    with tempfile.TemporaryDirectory() as folder:
        healpy.write_map(Path(folder, "map.fits"), sky, coord="C", dtype=np.float64)
        mask, time = timed(lambda: mc.build({"name": "map", "layers": [{"files": f"{folder}/map.fits"}]}), 2)
    np.testing.assert_array_equal(mask.weight(*healpy.pix2ang(nside, np.arange(len(sky)), lonlat=True)), sky)
    job, ours = f"a map of 4 values in {COARSE_PIXELS} coarse pixels, verified", seconds(time)
    target = f"{MOST_COARSE_POLYGONS:,} at most"
    return Row(job, ours, "", f"{len(mask):,} polygons", target, len(mask) <= MOST_COARSE_POLYGONS)


def _written(nside: int) -> Row:
    from astropy.io import fits

    job = f"HEALPix map of hsc, nside {nside}"
    if not (SURVEYS / "hsc").is_dir():
        return skipped(job, f"not found in {SURVEYS}")
    mask = mc.build(SURVEYS / "hsc" / "survey.yaml", verify=False)
    coverage(mask[:10]._polygons, 1)  # compiles the kernels
    with tempfile.TemporaryDirectory() as folder:
        source, product = Path(folder, "mask.fits"), Path(folder, "healpix.fits")
        mask.write(source)
        usage = run([sys.executable, "-m", "benchmarks.maps", source, product, nside], cwd=Path(__file__).parents[1])
        total = fits.getdata(product, memmap=False)["MEAN_WEIGHT"].sum() * math.pi / (3 * nside**2)
    assert math.isclose(total, mask.weighted_area, rel_tol=1e-9)
    time, peak = float(usage.output.split()[-1]), usage.peak_mb
    return Row(job, seconds(time), result=f"{peak:.0f} MB", target="under 2 GB", met=peak < 2000, peak_mb=peak)


def _make_map(source: str, product: str, nside: int) -> None:
    write_coverage(product, [mc.read(source)._polygons], nside, frame="icrs")


if __name__ == "__main__":
    print(timed(lambda: _make_map(sys.argv[1], sys.argv[2], int(sys.argv[3])), repeat=1)[1])
