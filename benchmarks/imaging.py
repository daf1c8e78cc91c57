"""The shapes of imaging surveys: deep stacks of CCDs, concave outlines, and holes that are not round."""

import importlib.util
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import manglecore as mc
from benchmarks.measuring import SURVEYS, Row, apart, seconds, skipped, speedup, timed

MOST_GROWTH = 12  # in time, for ten times the shapes
MOST_COST_AMONG_MANY = 1.5  # of one hole among very many, over its cost among few
MOST_DEPTH_COST = 3  # of a CCD in a stack 500 deep, over its cost in one 10 deep; cutting every overlap would be 50
CCD_DEG = 0.15, 0.3
HSC_RECIPE = SURVEYS.parent / "recipes" / "hsc"

Layer = dict[str, Any]


def _build(layers: list[Layer], *, verify: bool, repeat: int = 2) -> tuple[mc.Mask, float]:
    return timed(lambda: mc.build({"name": "imaging", "layers": layers}, verify=verify), repeat)


def _ccds(count: int, depth: int, **rule: Any) -> list[Layer]:
    """Return layers with CCDs, turned at random, that cover a square field `depth` times over."""
    rng, side = np.random.default_rng(1), math.sqrt(count * math.prod(CCD_DEG) / depth)
    ccds = mc.boxes(*rng.uniform(0, side, (2, count)), *CCD_DEG, rng.uniform(0, 180, count))
    beneath = [{"rectangle": [-1, side + 1, -1, side + 1]}] if rule.get("combine") in ("veto", "intersect") else []
    return [*beneath, {"files": ccds, **rule}]


def _ccds_with_holes(count: int, depth: int) -> list[Layer]:
    """Return a layer of such CCDs, each less ten stars of its own."""
    rng, side = np.random.default_rng(1), math.sqrt(count * math.prod(CCD_DEG) / depth)
    (ra, dec), owners = rng.uniform(0, side, (2, count)), np.repeat(np.arange(count), 10)
    ccds = {"ra": ra, "dec": dec, "pa": rng.uniform(0, 180, count), "ccd": np.arange(count)}
    east, north = rng.uniform(-0.05, 0.05, (2, len(owners)))
    stars = {"ra": ra[owners] + east, "dec": dec[owners] + north, "ccd": owners}
    box = {"shape": "box", "ra": "ra", "dec": "dec", "pa": "pa", "width": "0.15 deg", "height": "0.3 deg"}
    circle = {"shape": "circle", "ra": "ra", "dec": "dec", "radius": "10 arcsec"}
    return [{"files": ccds, "table": box, "minus": [{"files": stars, "table": circle, "match": ["ccd"]}]}]


def _concave_outlines(count: int) -> list[Layer]:
    """Return a layer of six-pointed stars, of which about a third overlap."""
    rng = np.random.default_rng(1)
    ra, dec = rng.uniform(0, 0.3 * math.sqrt(count), (2, count, 1))
    turns, radii = np.arange(12) * math.pi / 6 + rng.uniform(0, math.pi, (count, 1)), np.tile([0.1, 0.05], 6)
    table = {"ra": ra + radii * np.cos(turns), "dec": dec - 15 + radii * np.sin(turns)}
    return [{"files": table, "table": {"shape": "vertices", "ra": "ra", "dec": "dec"}}]


def _galaxies(count: int, shape: str) -> list[Layer]:
    """Return the sky less holes of 0.2 to 3 arcmin, mostly small, as in an atlas of large galaxies."""
    rng = np.random.default_rng(1)
    a = np.minimum(0.2 / 60 * rng.random(count) ** -0.5, 3 / 60)
    table = {"ra": rng.uniform(0, 360, count), "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, count)))}
    table |= {"a": a, "b": a * rng.uniform(0.2, 1, count), "pa": rng.uniform(0, 180, count)}
    sizes = {"a": "a deg", "b": "b deg"} if shape == "ellipse" else {"height": "2 * a deg", "width": "2 * b deg"}
    columns = {"shape": shape, "ra": "ra", "dec": "dec", "pa": "pa", **sizes}
    return [{"rectangle": [0, 360, -90, 90]}, {"files": table, "table": columns, "combine": "veto"}]


def _growth(job: str, layers: Callable[[int], list[Layer]], count: int) -> Row:
    few, (mask, many) = _build(layers(count // 10), verify=True)[1], _build(layers(count), verify=True, repeat=1)
    ours, peer, met = (
        f"{seconds(many)}, {len(mask):,} polygons",
        f"a tenth of them {seconds(few)}",
        many <= MOST_GROWTH * few,
    )
    return Row(f"{count:,} {job}, verified", ours, peer, f"{many / few:.1f}x", f"{MOST_GROWTH}x at most", met)


def _deep_stack(name: str, **rule: Any) -> Row:
    (mask, deep), shallow = _build(_ccds(500, 500, **rule), verify=True), _build(_ccds(500, 10, **rule), verify=True)[1]
    ours, peer, met = (
        f"{seconds(deep)}, {len(mask):,} polygons",
        f"10 deep {seconds(shallow)}",
        deep <= MOST_DEPTH_COST * shallow,
    )
    job = f"500 CCDs over one field, {name}, verified"
    return Row(job, ours, peer, f"{deep / shallow:.1f}x", f"{MOST_DEPTH_COST}x at most", met)


def _holes_over_the_sky(shape: str, few: int, many: int) -> Row:
    _build(_galaxies(few, shape), verify=True, repeat=1)
    among_few = _build(_galaxies(few, shape), verify=False, repeat=3)[1] / few
    layers = _galaxies(many, shape)
    mask, spent = _build(layers, verify=False, repeat=1)
    lost = (
        (math.pi if shape == "ellipse" else 4)
        * np.radians(layers[1]["files"]["a"])
        @ np.radians(layers[1]["files"]["b"])
    )
    np.testing.assert_allclose(4 * math.pi - mask.area, lost, rtol=3e-3)  # a few overlap
    ratio, peer = spent / many / among_few, f"among {few:,}, {seconds(among_few)} each"
    job, target = (
        f"{many:,} holes over the sky, each {'an' if shape == 'ellipse' else 'a'} {shape}",
        f"{MOST_COST_AMONG_MANY}x at most",
    )
    return Row(job, f"{seconds(spent / many)} each", peer, f"{ratio:.2f}x", target, ratio <= MOST_COST_AMONG_MANY)


def _hsc_by_healsparse() -> tuple[float, float]:
    """Draw the recipe's shapes, already read, in a packed map of nside 32768. Return its area and the time."""
    import healsparse
    from astropy.table import Table
    from pyarrow.parquet import read_table

    patches, trails = (read_table(HSC_RECIPE / f"{name}.parquet").to_pylist() for name in ("patches", "boxes"))
    galaxies = Table.read(HSC_RECIPE / "galaxies.dat", format="ascii")
    x, y, z, cm = mc.read(SURVEYS / "hsc" / "stars.circ.gz")._polygons.caps.T
    stars = np.degrees([np.arctan2(y, x) % math.tau, np.arcsin(z), 2 * np.arcsin(np.sqrt(cm / 2))]).T.tolist()
    start = time.process_time()
    footprint = [
        healsparse.Polygon(ra=[row[f"ra{k}"] for k in range(4)], dec=[row[f"dec{k}"] for k in range(4)], value=True)
        for row in patches
    ]
    holes = [healsparse.Circle(ra=ra, dec=dec, radius=radius, value=True) for ra, dec, radius in stars]
    for row in trails:
        ra, dec, east, north = row["ra_c"], row["dec_c"], row["width"] / 2, row["height"] / 2
        holes.append(healsparse.Box(ra1=ra - east, ra2=ra + east, dec1=dec - north, dec2=dec + north, value=True))
    for ra, dec, a, b, pa in galaxies.iterrows("ra", "dec", "a", "b", "pa"):
        holes.append(healsparse.Ellipse(ra=ra, dec=dec, semi_major=a, semi_minor=b, alpha=pa, value=True))
    sky = healsparse.HealSparseMap.make_empty(128, 32768, bool, bit_packed=True)
    for shapes, value in ((footprint, True), (holes, False)):
        pixels = np.concatenate([shape.get_pixels(nside=32768) for shape in shapes])
        sky.update_values_pix(pixels, value, check_unique=False)
    spent = time.process_time() - start
    return sky.get_valid_area(degrees=False), spent


def _hsc_recipe() -> Row:
    job = "build the `hsc` recipe"
    if not HSC_RECIPE.is_dir() or not importlib.util.find_spec("healsparse"):
        return skipped(job, "it needs the recipe, and healsparse")
    verified = mc.build(HSC_RECIPE / "survey.yaml", verify=True)
    mask, ours = timed(lambda: mc.build(HSC_RECIPE / "survey.yaml", verify=False), 2)
    (area, peer), _ = apart(_hsc_by_healsparse)
    assert mask.area == verified.area
    np.testing.assert_allclose(area, mask.area, rtol=1e-2)
    return speedup(job, ours, "healsparse, nside 32768,", peer, 2)


def rows(quick: bool) -> Iterator[Row]:
    for combine in ("override", "max", "veto", "intersect"):
        yield _deep_stack(f"`{combine}`", combine=combine)
    yield _deep_stack("`intersect` with `at_least: 2`", combine="intersect", at_least=2)
    count = 5_000 if quick else 100_000
    yield _growth("CCDs 10 deep", lambda count: _ccds(count, 10), count)
    yield _growth("CCDs 500 deep", lambda count: _ccds(count, 500), count)
    yield _growth("CCDs 10 deep, each with its own holes", lambda count: _ccds_with_holes(count, 10), count // 5)
    yield _growth("concave outlines", _concave_outlines, count // 5)
    for shape, many in (("box", 100_000), ("ellipse", 400_000)):
        yield _holes_over_the_sky(shape, *((200, 2_000) if quick else (5_000, many)))
    if not quick:
        yield _hsc_recipe()
