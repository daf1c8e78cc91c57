"""The commands that turn polygons into polygons. Each imports the stages that it needs, and no others."""

from pathlib import Path

import numpy as np

from manglecore._runtime.arrays import Bools, Floats
from manglecore.cli.mangle.flags import Limits, Options
from manglecore.cli.mangle.rotations import named_change
from manglecore.cli.mangle.streams import (
    Loaded,
    common_frame,
    counted,
    in_pixel_order,
    load,
    load_disjoint,
    numbered,
    overlap_in,
    save,
    warn,
)
from manglecore.errors import InputError, MangleError
from manglecore.formats.header import Header
from manglecore.formats.mangle.pixel_schemes import pixel_polygons
from manglecore.formats.text.columns import read_numbers
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.boundary.prune import pruned
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.transform import transformed

_BUILT_IN_SURVEYS = ("2dF100k", "2dF230k", "2QZ10k")


def pixelize(options: Options, paths: list[str], out: str) -> None:
    polygons, header = with_pixels(options, load(options, paths))
    save(options, out, numbered(options, polygons), header)


def with_pixels(options: Options, loaded: Loaded) -> Loaded:
    """Apply -P, and part what it has disconnected."""
    from manglecore.formats.mangle.pixels import pixelized
    from manglecore.geometry.connectivity.parts import connected_parts

    pieces = pixelized(loaded.polygons, options.resolution, options.scheme, options.most_per_pixel)
    pixelization = -1 if options.most_per_pixel else options.resolution, options.scheme
    parts = connected_parts(pieces, _coincidence(options)).polygons.replace(continues_shape=False)
    return Loaded(parts, loaded.header._replace(pixelization=pixelization))


def _coincidence(options: Options) -> float:
    """Apply -m, whose default is below the resolution of float64."""
    from manglecore.geometry.connectivity.parts import DEFAULT_COINCIDENCE

    return max(options.angles["m"], DEFAULT_COINCIDENCE)


def snap(options: Options, paths: list[str], out: str) -> None:
    polygons, header = load(options, paths)
    save(options, out, numbered(options, pruned(snapped(options, polygons, header))), header._replace(snapped=True))


def snapped(options: Options, polygons: Polygons, header: Header) -> Polygons:
    """Apply the tolerances. Pixels go first, so that their borders stay and no polygon leaves its pixel."""
    from manglecore.resolve.snapping import snap as stage

    tolerances = stage.Tolerances(options.angles["a"], options.angles["b"], options.angles["t"], options.edge_to_length)
    pixels = polygons.take(slice(0))
    if header.pixelization:
        pixels = pixel_polygons(np.unique(polygons.pixels).astype(np.int64), header.pixelization[1])
    both = stage.snap(Polygons.concatenate([pixels, polygons]), tolerances, each_alone="S" in options.switches)
    return both.polygons.take(slice(len(pixels), None))


def balkanize(options: Options, paths: list[str], out: str) -> None:
    from manglecore.resolve.cutting.balkanize import balkanize_all

    polygons, header = load(options, paths)
    pieces = balkanize_all(
        polygons.replace(ids=np.arange(len(polygons))), options.combine, coincidence=_coincidence(options)
    )
    pieces = pieces.replace(ids=polygons.ids[pieces.ids], pixels=polygons.pixels[pieces.ids], continues_shape=False)
    save(options, out, numbered(options, in_pixel_order(pieces)), header._replace(snapped=True, balkanized=True))


def weight(options: Options, paths: list[str], out: str) -> None:
    source = options.source
    if not source:
        raise MangleError("weight needs -z with a file of weights, or with file.py:function")
    if source in _BUILT_IN_SURVEYS and not Path(source).exists():
        raise MangleError(
            f"-z{source}: mangle's compiled-in survey functions are not included; write yours as a Python function "
            "of RA and Dec in degrees, and name it as -zfile.py:function"
        )
    if source.endswith(".py"):
        raise MangleError(f"-z{source}: name the function too, as in -z{source}:completeness")
    polygons, header = load(options, paths)
    if ".py:" in source:
        from manglecore.resolve.weigh import weigh
        from manglecore.weights.user_function import load_function

        polygons = weigh(polygons, load_function(source, Path.cwd()), mode="replace", name=source)
    else:
        polygons = polygons.replace(weights=_listed_weights(source, polygons))
    save(options, out, numbered(options, polygons), header)


def _listed_weights(path: str, polygons: Polygons) -> Floats:
    weights, count = read_numbers(path, ["number"])[:, 0], np.count_nonzero(~polygons.continues_shape)
    if len(weights) in (1, len(polygons)):
        return np.resize(weights, len(polygons))
    counts = f"has {counted(len(weights), 'weight')} for {counted(int(count), 'polygon')}"
    if len(weights) < count:
        raise InputError(path, None, counts)
    if len(weights) > count:
        warn(f"{path} {counts}; the rest are ignored")
    return weights[polygons.shapes - 1]


def unify(options: Options, paths: list[str], out: str) -> None:
    from manglecore.resolve import unify as stage
    from manglecore.resolve.snapping.weld import weld

    polygons, header = load_disjoint(options, paths)
    if "U" in options.switches:
        polygons, header = polygons.replace(pixels=0), header._replace(pixelization=None)
    polygons = stage.unify(weld(polygons.replace(continues_shape=False)), within_pixels=True).polygons
    save(options, out, numbered(options, in_pixel_order(polygons)), header._replace(snapped=True))


def poly2poly(options: Options, paths: list[str], out: str) -> None:
    polygons, header = _intersected(options, paths) if "n" in options.switches else load(options, paths)
    polygons = numbered(options, polygons)
    for letter, limits in options.selections:
        polygons = polygons.take(_selected(polygons, letter, limits))
    save(options, out, polygons, header)


def _intersected(options: Options, paths: list[str]) -> Loaded:
    from manglecore.resolve.overlaps import intersect_namesakes

    if len(paths) < 2:
        raise MangleError("poly2poly -n needs at least two input files")
    (polygons, header), (others, their_header) = load(options, paths[:1]), load(options, paths[1:])
    if others.continues_shape.any():
        line = others.lines[others.continues_shape][0]
        raise MangleError(f"poly2poly -n cannot intersect with the shape of several parts on line {line}; `trim` can")
    snapped, frame = header.snapped and their_header.snapped, common_frame(header, their_header)
    return Loaded(intersect_namesakes(polygons, others), header._replace(snapped=snapped, frame=frame))


def _selected(polygons: Polygons, letter: str, limits: Limits) -> Bools:
    if letter == "k":
        values = np.bincount(polygons.shapes, areas(polygons))[polygons.shapes]
    else:
        values = getattr(polygons, {"j": "weights", "J": "ids", "K": "pixels"}[letter])
    low, high = -np.inf if limits[0] is None else limits[0], np.inf if limits[1] is None else limits[1]
    return (values >= low) & (values <= high) if low <= high else (values >= low) | (values <= high)


def pixelmap(options: Options, paths: list[str], out: str) -> None:
    from manglecore.formats.mangle.pixels import pixel_map

    polygons, header = load_disjoint(options, paths)
    pixelization = options.resolution, header.pixelization[1] if header.pixelization else options.scheme
    pixels = pixel_map(polygons, *pixelization)
    save(options, out, numbered(options, pixels), Header(pixelization, True, True, header.frame))


def grow(options: Options, paths: list[str], out: str) -> None:
    from manglecore.resolve import grow as stage

    (polygons, header), angle = load(options, paths), options.angles["G"]
    if polygons.pixels.any():
        raise MangleError("grow cannot take pixelized polygons, whose cuts would move too; `unify -U` removes most")
    polygons = stage.disjoint_parts(stage.grow(polygons, angle, blunt=True))
    if header.balkanized and angle > 0.0 and overlap_in(Loaded(polygons, Header())):
        warn("the grown polygons overlap, so they are no longer balkanized")
        header = header._replace(balkanized=False)
    save(options, out, numbered(options, polygons), header._replace(pixelization=None))


def rotatepolys(options: Options, paths: list[str], out: str) -> None:
    matrix, source, target = named_change(options.frames)
    polygons, header = load(options, paths)
    if source and header.frame and header.frame.replace("icrs", "fk5") != source:
        warn(f"-f{options.frames} starts from {source}, but the file says that it is in {header.frame}")
    header = header._replace(pixelization=None, frame=header.frame if np.array_equal(matrix, np.eye(4)) else target)
    save(options, out, numbered(options, transformed(polygons, matrix)), header)
