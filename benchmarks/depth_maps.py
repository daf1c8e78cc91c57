"""Exact maps of a layer of CCDs: beside healsparse's by pixel centres, and how the whole workflow grows with them."""

import importlib.util
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import yaml
from astropy.io import fits

import manglecore as mc
from benchmarks.imaging import CCD_DEG, MOST_GROWTH
from benchmarks.measuring import Row, seconds, skipped, timed
from benchmarks.running import Build, build, have_the_same_bytes
from manglecore.config.maps import Maps
from manglecore.products.property_maps import write_maps, write_part

NSIDE = 32768
FIELD_DEG = 0.5  # the side of the square in which the centres of one field's CCDs lie
MOST_COST = 2  # times healsparse's
MOST_JOB_MB = 1500
_TABLE = {"shape": "box", "ra": "RA", "dec": "DEC", "pa": "PA", "width": "0.15 deg", "height": "0.3 deg"}
_MAPS = {"layer": "ccds", "nside": NSIDE, "values": {"time": {"sum": "TIME"}}}


def _ccds(count: int, side: float, seed: int = 1) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    (ra, dec), (pa, time) = rng.uniform(0, side, (2, count)), rng.uniform([[0], [30]], [[180], [120]], (2, count))
    return {"RA": ra + 10, "DEC": dec - side / 2, "PA": pa, "TIME": time}


def _check_total(path: Path, ccds: dict[str, np.ndarray], nside: int) -> None:
    with fits.open(path) as hdus:
        total = float(np.sum(hdus[1].data["time"] * hdus[1].data["FRACTION"])) * math.pi / (3 * nside**2)
    assert math.isclose(total, mc.read(ccds, table=_TABLE | {"weight": "TIME"}).weighted_area, rel_tol=1e-9)


def _corners(ccds: dict[str, np.ndarray]) -> np.ndarray:
    """Return the RA and Dec of each CCD's corners, by the inverse of the gnomonic projection."""
    ra, dec, pa = (np.radians(ccds[name])[:, None] for name in ("RA", "DEC", "PA"))
    across, along = np.radians(CCD_DEG)[:, None] / 2 * [[-1, 1, 1, -1], [-1, -1, 1, 1]]
    east, north = across * np.cos(pa) + along * np.sin(pa), along * np.cos(pa) - across * np.sin(pa)
    outward, upward = np.cos(dec) - north * np.sin(dec), np.sin(dec) + north * np.cos(dec)
    return np.degrees([ra + np.arctan2(east, outward), np.arctan2(upward, np.hypot(east, outward))])


def _beside_healsparse(count: int) -> Iterator[Row]:
    """Both start from a table in memory and end with a file. Our time includes building the footprint."""
    job = f"map of {count} rotated CCDs over one field, nside {NSIDE}"
    if not importlib.util.find_spec("healsparse"):
        yield skipped(job, "healsparse is not installed")
        return
    import healsparse

    ccds, maps = _ccds(count, FIELD_DEG), Maps.model_validate(_MAPS)
    corners = _corners(ccds)

    def exactly(path: Path) -> None:
        shapes = mc.read(ccds, table=_TABLE)
        mask = mc.build({"name": "field", "layers": [{"files": shapes}]}, verify=False)
        write_part(path.with_name("part"), maps, mask._polygons, shapes._polygons, ccds)
        write_maps(path, maps, [path.with_name("part")], frame="icrs")

    def by_centres(path: Path) -> "healsparse.HealSparseMap":
        sky = healsparse.HealSparseMap.make_empty(256, NSIDE, np.float64, sentinel=0.0)
        for ra, dec, time in zip(*corners, ccds["TIME"], strict=True):
            pixels = healsparse.Polygon(ra=ra, dec=dec, value=1).get_pixels(nside=NSIDE)
            sky.update_values_pix(pixels, time, operation="add")
        sky.write(str(path), clobber=True, nocompress=True)
        return sky

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "maps.fits")
        ours, (sky, peer) = timed(lambda: exactly(path))[1], timed(lambda: by_centres(path.with_name("map.hsp")))
        _check_total(path, ccds, NSIDE)
        table = fits.getdata(path, memmap=False)
    truth = table["time"] * table["FRACTION"]
    errors = np.abs(sky.get_values_pix(table["PIXEL"].astype(np.int64)) / truth - 1)
    assert np.median(errors) < 0.02
    ratio, target = f"{ours / peer:.2f}x the time", f"{MOST_COST}x at most"
    yield Row(job, seconds(ours), f"healsparse {seconds(peer)}", ratio, target, ours <= MOST_COST * peer)
    wrong = ", ".join(f"{np.mean(errors > limit):.1%} by more than {limit:.0%}" for limit in (0.01, 0.1))
    yield Row(f"{job}: pixels that testing centres gets wrong", result=f"{np.mean(errors > 1e-4):.0%} at all, {wrong}")


def _write_night(path: Path, ccds: dict[str, np.ndarray]) -> None:
    np.savetxt(path, np.column_stack(list(ccds.values())), "%.17g", ",", header=",".join(ccds), comments="")


def _built(folder: Path, count: int, depth: int, nside: int) -> Build:
    ccds = _ccds(count, math.sqrt(count * math.prod(CCD_DEG) / depth))
    _write_night(folder / "night_1.csv", ccds)
    layer = {"name": "ccds", "files": "night_*.csv", "table": _TABLE}
    config = {"name": "ccds", "layers": [layer], "maps": _MAPS | {"nside": nside}}
    (folder / "survey.yaml").write_text(yaml.safe_dump(config))
    built = build(folder / "survey.yaml", folder / "build")
    _check_total(built.results / "maps.fits", ccds, nside)
    return built


def _growth(count: int, depth: int, nside: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        few, many = _built(Path(small), count // 10, depth, nside), _built(Path(large), count, depth, nside)
        job, growth = f"workflow: map of {count:,} CCDs {depth} deep, nside {nside}", many.usage.wall / few.usage.wall
        peer, target = f"a tenth of them {seconds(few.usage.wall)}", f"{MOST_GROWTH}x at most, and {MOST_JOB_MB} MB"
        met = growth <= MOST_GROWTH and many.largest_job_mb <= MOST_JOB_MB
        yield Row(job, seconds(many.usage.wall), peer, f"{growth:.1f}x", target, met, many.largest_job_mb)
        yield Row(f"{job}, by rule", f"{seconds(many.usage.cpu)} of CPU", result=many.by_rule)
        if depth > 10:
            return
        _write_night(Path(large, "night_2.csv"), _ccds(count // 200, 3.0, seed=2))
        update, clean = (build(Path(large, "survey.yaml"), Path(large, name)) for name in ("build", "clean"))
        assert have_the_same_bytes(update, clean)
        redone = f"{update.count('maps_part')} of {update.summary['shards']} shards redone"
        yield Row(f"{job}, one more night", seconds(update.usage.wall), f"clean {seconds(clean.usage.wall)}", redone)


def rows(quick: bool) -> Iterator[Row]:
    yield from _beside_healsparse(50 if quick else 500)
    for depth, nside in ((10, 16384), (500, NSIDE)):
        yield from _growth(1000 if quick else 100_000, depth, 1024 if quick else nside)
