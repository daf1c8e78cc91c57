"""The HEALPix map of hsc: its time, and its peak memory in a process of its own."""

import math
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import manglecore as mc
from benchmarks.measuring import SURVEYS, Row, run, seconds, skipped, timed
from manglecore.maps.coverage import write_coverage
from manglecore.measure.healpix.coverage import coverage


def rows(quick: bool) -> Iterator[Row]:
    from astropy.io import fits

    nside = 256 if quick else 4096
    job = f"HEALPix map of hsc, nside {nside}"
    if not (SURVEYS / "hsc").is_dir():
        yield skipped(job, f"not found in {SURVEYS}")
        return
    mask = mc.build(SURVEYS / "hsc" / "survey.yaml", verify=False)
    coverage(mask[:10]._polygons, 1)  # compiles the kernels
    with tempfile.TemporaryDirectory() as folder:
        source, product = Path(folder, "mask.fits"), Path(folder, "healpix.fits")
        mask.write(source)
        usage = run([sys.executable, "-m", "benchmarks.maps", source, product, nside], cwd=Path(__file__).parents[1])
        total = fits.getdata(product, memmap=False)["MEAN_WEIGHT"].sum() * math.pi / (3 * nside**2)
    assert math.isclose(total, mask.weighted_area, rel_tol=1e-9)
    time, peak = float(usage.output.split()[-1]), usage.peak_mb
    yield Row(job, seconds(time), result=f"{peak:.0f} MB", target="under 2 GB", met=peak < 2000, peak_mb=peak)


def _make_map(source: str, product: str, nside: int) -> None:
    write_coverage(product, [mc.read(source)._polygons], nside, frame="icrs")


if __name__ == "__main__":
    print(timed(lambda: _make_map(sys.argv[1], sys.argv[2], int(sys.argv[3])), repeat=1)[1])
