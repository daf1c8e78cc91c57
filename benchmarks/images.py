"""Masks from an image of flags, from the headers of many images, and from templates."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

import manglecore as mc
from benchmarks.measuring import Row, apart, seconds, timed

PIXEL = 0.2 / 3600  # degrees
CHIP, CHIP_PITCH = 0.222, 0.235  # degrees, as in Rubin's camera
DISC, SPIKE_WIDTH, SPIKE_LENGTH = 10 / 3600, 3 / 3600, 30 / 3600


def rows(quick: bool) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        side, holes = (2000, 800) if quick else (10_000, 20_000)
        (few, _), (many, peak) = (
            apart(_flags_build, _flag_image(folder, side, count)) for count in (holes // 10, holes)
        )
        row = _growth(f"a veto of {holes:,} round holes in an image of {side:,} pixels a side", few, many, peak)
        yield row._replace(target=f"{row.target}, and 1.5 GB", met=row.met and peak < 1500)
        for job, function, count in (
            ("a depth from the headers of {:,} files", _headers_build, 500 if quick else 10_000),
            ("a depth from {:,} pointings of 189 chips", _camera_build, 100 if quick else 10_000),
        ):
            (few, _), (many, peak) = (apart(function, folder, size) for size in (count // 10, count))
            yield _growth(job.format(count), few, many, peak)
        count = 3000 if quick else 100_000
        (ours, peak), (tables, _) = (apart(_stars_build, folder, count, as_template) for as_template in (True, False))
        assert math.isclose(ours[1], tables[1], rel_tol=1e-9)
        job, ratio = f"{count:,} stars from a template of a disc and four spikes", ours[0] / tables[0]
        yield Row(
            job, seconds(ours[0]), f"as tables {seconds(tables[0])}", f"{ratio:.2f}x", "at most 1x", ratio <= 1, peak
        )


def _growth(job: str, few: float, many: float, peak: float) -> Row:
    tenth = f"a tenth of them {seconds(few)}"
    return Row(job, seconds(many), tenth, f"{many / few:.1f}x the time", "at most 12x", many <= 12 * few, peak)


def _built(*layers: dict[str, Any]) -> tuple[mc.Mask, float]:
    """Build without verifying, since each answer is checked here. A small build first loads the kernels."""
    boxes = {"files": mc.boxes([0, 0.1], 0, 1, 1, pa=[0, 30]), "combine": "add"}
    mc.build({"name": "start", "layers": [boxes, {"circle": [0, 0, 0.1], "combine": "veto"}]}, verify=False)
    return timed(lambda: mc.build({"name": "images", "layers": list(layers)}, verify=False), repeat=1)


def _header(ra: float, dec: float, side: int, pixel: float) -> fits.Header:
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": ra, "CRVAL2": dec, "CDELT1": -pixel, "CDELT2": pixel}
    return fits.Header(cards | dict.fromkeys(("CRPIX1", "CRPIX2"), (side + 1) / 2))


def _flag_image(folder: Path, side: int, holes: int) -> Path:
    """Radii run from 5 pixels upward, with the number above a radius falling as its square."""
    rng, flags = np.random.default_rng(1), np.zeros((side, side), np.int16)
    radii = np.minimum(5 / np.sqrt(rng.random(holes)), 200)
    for (x, y), radius in zip(rng.uniform(0, side, (holes, 2)), radii, strict=True):
        box = tuple(slice(max(int(at - radius), 0), min(int(at + radius) + 2, side)) for at in (y, x))
        rows, columns = np.ogrid[box]
        flags[box] |= np.int16(4) * (np.hypot(columns - x, rows - y) < radius)
    path = folder / f"flags{holes}.fits.fz"
    fits.CompImageHDU(flags, _header(150, 2, side, PIXEL)).writeto(path)
    return path


def _flags_build(path: Path) -> float:
    field = {"files": path, "table": {"shape": "wcs"}}
    mask, time = _built(field, {"files": path, "where": "(value & 4) != 0", "combine": "veto"})
    with fits.open(path) as units:
        flags, wcs = units[1].section[:200], WCS(units[1].header)
    rows, columns = np.indices(flags.shape)[:, :, ::5]
    assert (mask.contains(*wcs.pixel_to_world_values(columns, rows)) == (flags[:, ::5] == 0)).all()
    return time


def _pointings(count: int, area: float) -> dict[str, Any]:
    """Scatter fields of an area in square degrees over ten times their summed area."""
    rng, width = np.random.default_rng(1), min(math.sqrt(10 * count * area), 360)
    height = min(10 * count * area / width * math.pi / 360, 1)
    dec = np.degrees(np.arcsin(rng.uniform(-height, height, count)))
    return {"ra": rng.uniform(0, width, count), "dec": dec, "pa": rng.uniform(0, 360, count)}


def _headers_build(folder: Path, count: int) -> float:
    frames, side, pixel = folder / f"frames{count}", 40, 0.005
    frames.mkdir()
    unit = fits.PrimaryHDU(np.zeros((side, side), np.uint8), _header(0, 0, side, pixel))
    unit.header.update({"EXPTIME": 30.0} | {f"CARD{k}": k for k in range(200)})
    unit.writeto(frames / "blank")
    blank, places = (frames / "blank").read_bytes(), _pointings(count, (side * pixel) ** 2)
    for k in range(count):
        data = blank
        for keyword, name in (("CRVAL1", "ra"), ("CRVAL2", "dec")):
            data = data.replace(
                unit.header.cards[keyword].image.encode(), fits.Card(keyword, places[name][k]).image.encode()
            )
        (frames / f"{k}.fits").write_bytes(data)
    mask, time = _built({"files": frames / "*.fits", "table": {"shape": "wcs", "weight": "EXPTIME"}, "combine": "add"})
    assert math.isclose(mask.weighted_area, 30 * count * math.radians(side * pixel) ** 2, rel_tol=1e-4)
    return time


def _camera_build(folder: Path, count: int) -> float:
    """The chips are a tenth of Rubin's in width, so that ten thousand pointings fit on the sky at one depth."""
    chips = [(i, j) for i in range(-7, 8) for j in range(-7, 8) if min(abs(i), abs(j)) < 5]
    lines = [f"box({i * CHIP_PITCH / 10},{j * CHIP_PITCH / 10},{CHIP / 10},{CHIP / 10},0)" for i, j in chips]
    (folder / "camera.reg").write_text("\n".join(["icrs", *lines]))
    table = {"shape": "template", "template": folder / "camera.reg", "ra": "ra", "dec": "dec", "pa": "pa"}
    mask, time = _built({"files": _pointings(count, len(chips) * (CHIP / 10) ** 2), "table": table, "combine": "add"})
    assert math.isclose(mask.weighted_area, count * 189 * math.radians(CHIP / 10) ** 2, rel_tol=1e-4)
    return time


def _stars_build(folder: Path, count: int, as_template: bool) -> tuple[float, float]:
    """Return the time and the area. Each spike is a box from the star's centre outward."""
    from astropy.coordinates import offset_by, position_angle

    side, rng = math.sqrt(count / 1000), np.random.default_rng(1)
    stars = {"ra": rng.uniform(10, 10 + side, count), "dec": rng.uniform(-side / 2, side / 2, count)}
    stars["pa"], at = rng.uniform(0, 90, count), {"ra": "ra", "dec": "dec"}
    if as_template:
        middles = SPIKE_LENGTH / 2 * np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
        spikes = [f"box({x},{y},{SPIKE_WIDTH},{SPIKE_LENGTH},{90 * k})" for k, (x, y) in enumerate(middles)]
        (folder / "star.reg").write_text("\n".join(["icrs", f"circle(0,0,{DISC})", *spikes]))
        layers = [(stars, {"shape": "template", "template": folder / "star.reg", **at, "pa": "pa"})]
    else:
        ra, dec = (np.radians(np.repeat(stars[name], 4)) for name in at)
        turns = np.radians(stars["pa"][:, None] + [0, 90, 180, 270]).ravel()
        lon, lat = offset_by(ra, dec, turns, math.radians(SPIKE_LENGTH / 2))
        boxes = {"ra": lon.deg, "dec": lat.deg, "pa": position_angle(lon.rad, lat.rad, ra, dec).deg}
        sizes = {"width": f"{SPIKE_WIDTH} deg", "height": f"{SPIKE_LENGTH} deg"}
        layers = [
            (stars, {"shape": "circle", **at, "radius": f"{DISC} deg"}),
            (boxes, {"shape": "box", **at, **sizes, "pa": "pa"}),
        ]
    field = {"rectangle": [10, 10 + side, -side / 2, side / 2]}
    mask, time = _built(field, *({"files": rows, "table": table, "combine": "veto"} for rows, table in layers))
    return time, mask.area
