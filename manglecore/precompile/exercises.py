"""Small calls that between them reach every kernel, with the types of argument that real work gives it.

Each exercise is given an empty folder, and its docstring is shown to the user. A test names any kernel that is missed.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from manglecore import constructors, operations
from manglecore.config.load import from_mapping
from manglecore.config.maps import Maps
from manglecore.formats.text.columns import read_numbers
from manglecore.mask import Mask, finished
from manglecore.measure.correlation.rr import rr_bins
from manglecore.measure.jackknife import divide
from manglecore.measure.lookup.cracks import neighbour_in_crack
from manglecore.measure.randoms.sampler import Sampler
from manglecore.pipeline.packaged import WORKFLOW
from manglecore.products.property_maps import write_part
from manglecore.resolve.cutting.descent import Shard
from manglecore.resolve.cutting.effects import layer_areas
from manglecore.resolve.grow import grow
from manglecore.stages.in_memory import build, snapped_layers
from manglecore.verify.patches import PATCH_CAPS, patches


def _demo() -> dict[str, Any]:
    """Return the demo's config, in several shards."""
    demo = yaml.safe_load((WORKFLOW / "config" / "config.yaml").read_text("utf-8"))
    return dict(demo, root=str(WORKFLOW / "config"), shards={"max_polygons": 50})


def _two_discs() -> Mask:
    """Return a finished mask that takes no cutting, so that an exercise need not wait for those kernels."""
    return finished(constructors.circles([10, 13], 0, 1, weights=[1, 2])._polygons, "icrs")


def _building(folder: Path) -> None:
    """building masks"""
    build(_demo() | {"weight": False, "snap": False}, verify=False)
    layer_areas(Shard(1, snapped_layers(from_mapping(_demo()))[0]))
    build(_demo())
    build(_demo() | {"shards": {}})
    # Verification divides a large shard into patches.
    ra, dec = np.random.default_rng(1).uniform(0, 10, (2, PATCH_CAPS + 1))
    next(patches([constructors.circles(ra, dec, 0.01)._polygons]))


def _pair_counts(folder: Path) -> None:
    """DR, RR, apertures, distances and the jackknife"""
    mask = _two_discs()
    mask.dr([10], [0], [0.5])
    mask.distance(10, 0)
    mask.dr_bins(*mask.randoms(50, seed=1), [0.1, 1], rtol=0.1)
    mask.rr([0.1])
    mask.rr_bins([0.1, 1], rtol=1e-2)
    rr_bins(mask._polygons, np.radians([0.1, 1]), rtol=1e-2, method="lines")
    divide([(mask._polygons, mask._areas)], 2).region_at(np.zeros(1), np.zeros(1))


def _shapes(folder: Path) -> None:
    """shapes and their files"""
    concave = constructors.outline([0, 2, 2, 1, 0], [0, 0, 2, 0.5, 2])
    for shapes in concave, constructors.boxes(0, 0, 1, 2), constructors.ellipses(0, 0, 2, 1):
        for format in "polygon", "edges", "vertices":
            shapes.write(folder / format, format)
            constructors.read(folder / format)
    (folder / "positions").write_text("10 0\n")
    read_numbers(folder / "positions", ["azimuth", "elevation"])


def _measuring(folder: Path) -> None:
    """look-ups, randoms and harmonics"""
    mask = _two_discs()
    mask.weight(*mask.randoms(100, seed=1))
    Sampler([(mask._polygons, mask._areas)] * 2, 1).draw(0, 10)
    neighbour_in_crack(np.eye(3), lambda points: [np.zeros(len(points), np.int64)])
    mask.harmonics(2)
    mask.write(folder / "mask.parquet")
    stored = constructors.read(folder / "mask.parquet")
    stored.weight(10, 0)
    finished(stored._polygons.take(np.zeros(1 << 17, np.int64)), None).randoms(1)  # enough caps to be drawn by piece


def _maps(folder: Path) -> None:
    """maps"""
    mask = _two_discs()
    mask.to_healpix(64)
    maps = Maps.model_validate({"layer": "fields", "nside": 64, "values": {"count": {"sum": 1}}})
    columns = dict.fromkeys(maps.shape_formulas, np.ones(len(mask)))
    write_part(folder / "part", maps, mask._polygons, mask._polygons, columns)


def _pictures(folder: Path) -> None:
    """pictures"""
    from manglecore.report.mask_to_draw import MaskToDraw, Part
    from manglecore.report.pictures import draw_pictures

    mask = _two_discs()
    draw_pictures(MaskToDraw([Part(lambda: (mask._polygons, mask._areas))]), "discs", "icrs")


def _changing(folder: Path) -> None:
    """grow, minus and the set operations"""
    mask = _two_discs()
    (mask - constructors.rectangles(9, 10, 0, 1)).grow(0.1).regions(2)
    operations.snap(mask)
    grow(constructors.boxes(0, 0, 1, 2)._polygons, 0.01, blunt=True)
    holes = {"circle": [10, 0, 0.1]}
    build({"name": "holes", "layers": [{"rectangle": [9, 11, -1, 1], "grow": "1 arcmin", "minus": [holes]}]})


def _footprints(folder: Path) -> None:
    """outlines, healsparse masks and MOCs"""
    mask = _two_discs()[:1] - constructors.boxes(10, 0, 0.2, 0.2)
    mask.write(folder / "mask.reg")
    mask.write(folder / "mask.hsp", nside=64)


# The longest come first. Those that need the cutter come last, when `_building` has compiled it.
EXERCISES: list[Callable[[Path], None]] = [
    _building,
    _pair_counts,
    _measuring,
    _maps,
    _shapes,
    _pictures,
    _changing,
    _footprints,
]
