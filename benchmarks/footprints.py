"""Writing a mask for other programs: bit-packed healsparse masks, MOCs and outlines, as whole commands."""

import importlib.util
import math
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import manglecore as mc
from benchmarks.measuring import SURVEYS, Row, Usage, apart, run, seconds, skipped, speedup
from benchmarks.star_mask import write_survey

HSC = SURVEYS / "hsc"
MOST_MB, MOST_FILE_MB = 500, 4.0  # healsparse's own file of hsc takes 3.2 MB
SAMPLE = 200_000  # pixels at which a file is compared with the mask


def rows(quick: bool) -> Iterator[Row]:
    if not all(map(importlib.util.find_spec, ("healsparse", "mocpy"))):
        yield skipped("masks for other programs", "they are checked with healsparse and mocpy")
        return
    nside = 2048 if quick else 32768
    with tempfile.TemporaryDirectory() as scratch:
        if HSC.is_dir():
            yield from _hsc(Path(scratch), nside, quick)
        else:
            yield skipped("hsc for other programs", f"not found in {SURVEYS}")
        yield from _holes(Path(scratch), 20_000 if quick else 5_000_000, nside)


def _hsc(folder: Path, nside: int, quick: bool) -> Iterator[Row]:
    source, packed = folder / "hsc.parquet", folder / "hsc.hsp"
    apart(_build, HSC / "survey.yaml", source)
    _convert(source, packed, "--nside", 4)  # compiles the kernels
    usage = _convert(source, packed, "--nside", nside)
    apart(_check_pixels, source, packed, nside)
    peer, size = apart(_hsc_by_healsparse, nside)[0], packed.stat().st_size / 1e6
    job = f"hsc to a bit-packed healsparse mask, nside {nside}"
    row = speedup(job, usage.cpu, "healsparse drawing its stars", peer, 1, usage.peak_mb)
    yield row._replace(target=f"1x, under {MOST_MB} MB", met=usage.cpu <= peer and usage.peak_mb < MOST_MB)
    yield Row(f"{job}: the file", f"{size:.2f} MB", target=f"under {MOST_FILE_MB:g} MB", met=size < MOST_FILE_MB)
    if not quick:
        _convert(source, folder / "hsc.reg", "--center", *np.ravel(mc.read(source).randoms(1, seed=1)), "--size", 0.3)
        usage = _convert(source, folder / "hsc.reg")
        lines = (folder / "hsc.reg").read_text().splitlines()
        assert sum(line.startswith("-circle") for line in lines) > 0.8 * len(lines)
        yield Row("hsc to DS9 regions", seconds(usage.cpu), result=f"{len(lines) - 2:,} figures", peak_mb=usage.peak_mb)


def _holes(folder: Path, holes: int, nside: int) -> Iterator[Row]:
    source = folder / "holes.parquet"
    config = apart(write_survey, folder, holes)[0]
    config.write_text(config.read_text().replace("galactic", "icrs"))  # so that both files have the same pixels
    apart(_build, config, source)
    dense_mb = 12 * nside**2 / 8e6  # of the smallest dense map, with a bit for each pixel
    for name, path in (("a bit-packed healsparse mask", folder / "holes.hsp"), ("a MOC", folder / "holes.moc")):
        usage = _convert(source, path, "--nside", nside)
        apart(_check_pixels, source, path, nside)
        job, result = f"{holes:,} holes to {name}, nside {nside}", f"a file of {path.stat().st_size / 1e6:,.1f} MB"
        met = usage.peak_mb < max(dense_mb, MOST_MB)
        yield Row(job, seconds(usage.cpu), "", result, "less memory than a dense map of bits", met, usage.peak_mb)


def _build(config: Path, path: Path) -> None:
    mc.build(config, verify=False).write(path)


def _convert(*arguments: object) -> Usage:
    return run([sys.executable, "-m", "manglecore", "convert", *arguments], cwd=Path(__file__).parents[1])


def _check_pixels(source: Path, path: Path, nside: int) -> None:
    """Compare the file with the mask: in its area, and at the centres of pixels in and near the mask."""
    import astropy.units as u
    import healsparse
    import hpgeom
    import mocpy

    mask = mc.read(source)
    ra, dec = mask.randoms(SAMPLE, seed=1)
    pixels = hpgeom.angle_to_pixel(nside, ra + np.random.default_rng(1).normal(0, 0.02, SAMPLE), dec)
    ra, dec = hpgeom.pixel_to_angle(nside, pixels)
    if path.suffix == ".hsp":
        packed = healsparse.HealSparseMap.read(str(path))
        found, area = packed[pixels], packed.get_valid_area(degrees=False)
    else:
        moc = mocpy.MOC.load(path)
        found, area = moc.contains_lonlat(ra * u.deg, dec * u.deg), 4 * math.pi * moc.sky_fraction
    np.testing.assert_array_equal(found, mask.contains(ra, dec))
    np.testing.assert_allclose(area, mask.area, rtol=3e-3)


def _hsc_by_healsparse(nside: int) -> float:
    """Return the time to draw the field and its stars, which are already read, in a packed map. Nothing is written."""
    import healsparse

    x, y, z, cm = mc.read(HSC / "stars.circ.gz")._polygons.caps.T
    stars = np.degrees([np.arctan2(y, x) % math.tau, np.arcsin(z), 2 * np.arcsin(np.sqrt(cm / 2))]).T.tolist()
    ra, dec = mc.read(HSC / "field.rect").randoms(SAMPLE, seed=1)
    start = time.process_time()
    field = [healsparse.Box(ra1=ra.min(), ra2=ra.max(), dec1=dec.min(), dec2=dec.max(), value=True)]
    holes = [healsparse.Circle(ra=ra, dec=dec, radius=radius, value=True) for ra, dec, radius in stars]
    sky = healsparse.HealSparseMap.make_empty(32, nside, bool, bit_packed=True)
    for shapes, value in ((field, True), (holes, False)):
        pixels = np.concatenate([shape.get_pixels(nside=nside) for shape in shapes])
        sky.update_values_pix(pixels, value, check_unique=False)
    return time.process_time() - start
