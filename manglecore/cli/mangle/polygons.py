"""The commands that turn polygons into polygons; `usage.USAGES` says what each does.

Each imports the stages that it needs, and no others, so that it starts quickly.
"""

from pathlib import Path

import numpy as np

from manglecore._runtime.arrays import Bools, Floats
from manglecore.cli.mangle.flags import Flags, Limits
from manglecore.cli.mangle.polygon_files import (
    PolygonFile,
    common_frame,
    counted,
    describe_overlap,
    in_pixel_order,
    read_disjoint,
    read_inputs,
    warn,
    with_output_ids,
    write_output,
)
from manglecore.cli.mangle.rotations import parse_frame_change
from manglecore.errors import InputError, MangleError
from manglecore.formats.header import Header
from manglecore.formats.mangle.pixel_schemes import pixel_polygons
from manglecore.formats.text.columns import read_numbers
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.boundary.prune import pruned
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.tolerances import DEFAULT_COINCIDENCE
from manglecore.geometry.transform import transformed
from manglecore.resolve.options import Tolerances

_BUILT_IN_SURVEYS = ("2dF100k", "2dF230k", "2QZ10k")
_VARYING_RESOLUTION = -1


def pixelize(flags: Flags, paths: list[str], out: str) -> None:
    polygons, header = with_pixels(flags, read_inputs(flags, paths))
    write_output(flags, out, with_output_ids(flags, polygons), header)


def with_pixels(flags: Flags, file: PolygonFile) -> PolygonFile:
    """Cut polygons along the pixels of -P, and separate any parts that this disconnects."""
    from manglecore.formats.mangle.pixels import pixelized
    from manglecore.geometry.connectivity.parts import connected_parts

    pieces = pixelized(file.polygons, flags.resolution, flags.scheme, flags.most_per_pixel)
    pixelization = (_VARYING_RESOLUTION if flags.most_per_pixel else flags.resolution), flags.scheme
    parts = connected_parts(pieces, _coincidence(flags)).polygons.replace(continues_shape=False)
    return PolygonFile(parts, file.header._replace(pixelization=pixelization))


def _coincidence(flags: Flags) -> float:
    """Apply -m, whose default is below the resolution of float64."""
    return max(flags.coincidence, DEFAULT_COINCIDENCE)


def snap(flags: Flags, paths: list[str], out: str) -> None:
    polygons, header = read_inputs(flags, paths)
    write_output(
        flags,
        out,
        with_output_ids(flags, pruned(with_snapping(flags, polygons, header))),
        header._replace(snapped=True),
    )


def with_snapping(flags: Flags, polygons: Polygons, header: Header) -> Polygons:
    """Apply the tolerances. Pixels go first, so that their borders stay and no polygon leaves its pixel."""
    from manglecore.resolve.snapping import snap as stage

    tolerances = Tolerances(flags.axis_tolerance, flags.latitude_tolerance, flags.edge_tolerance, flags.edge_to_length)
    pixels = polygons.take(slice(0))
    if header.pixelization:
        pixels = pixel_polygons(np.unique(polygons.pixels).astype(np.int64), header.pixelization[1])
    both = Polygons.concatenate([pixels, polygons])
    snapped = stage.snap(both, tolerances, each_alone=flags.snap_each_alone)
    stage.warn_of_changed_areas(both, snapped, lambda row: f"the polygon with id {both.ids[row]}")
    return snapped.polygons.take(slice(len(pixels), None))


def balkanize(flags: Flags, paths: list[str], out: str) -> None:
    from manglecore.resolve.shard import balkanize_all

    polygons, header = read_inputs(flags, paths)
    pieces = balkanize_all(
        polygons.replace(ids=np.arange(len(polygons))), flags.combine, coincidence=_coincidence(flags)
    )
    pieces = pieces.replace(ids=polygons.ids[pieces.ids], pixels=polygons.pixels[pieces.ids], continues_shape=False)
    write_output(
        flags, out, with_output_ids(flags, in_pixel_order(pieces)), header._replace(snapped=True, balkanized=True)
    )


def weight(flags: Flags, paths: list[str], out: str) -> None:
    source = flags.weight_source
    if not source:
        raise MangleError("weight needs -z with a file of weights, or with file.py:function")
    if source in _BUILT_IN_SURVEYS and not Path(source).exists():
        raise MangleError(
            f"-z{source}: mangle's compiled-in survey functions are not included; write yours as a Python function "
            "of RA and Dec in degrees, and name it as -zfile.py:function"
        )
    if source.endswith(".py"):
        raise MangleError(f"-z{source}: name the function too, as in -z{source}:completeness")
    polygons, header = read_inputs(flags, paths)
    if ".py:" in source:
        from manglecore.resolve.weigh import weigh
        from manglecore.weights.user_function import load_function

        polygons = weigh(polygons, load_function(source, Path.cwd()), mode="replace", name=source)
    else:
        polygons = polygons.replace(weights=_listed_weights(source, polygons))
    write_output(flags, out, with_output_ids(flags, polygons), header)


def _listed_weights(path: str, polygons: Polygons) -> Floats:
    """Read one weight for all, or one for each polygon, or one for each shape."""
    weights, count = read_numbers(path, ["number"])[:, 0], np.count_nonzero(~polygons.continues_shape)
    if len(weights) in (1, len(polygons)):
        return np.resize(weights, len(polygons))
    counts = f"has {counted(len(weights), 'weight')} for {counted(int(count), 'polygon')}"
    if len(weights) < count:
        raise InputError(path, None, counts)
    if len(weights) > count:
        warn(f"{path} {counts}; the rest are ignored")
    return weights[polygons.shapes - 1]


def unify(flags: Flags, paths: list[str], out: str) -> None:
    from manglecore.resolve import unify as stage
    from manglecore.resolve.snapping.weld import weld

    polygons, header = read_disjoint(flags, paths)
    if flags.across_pixels:
        polygons, header = polygons.replace(pixels=0), header._replace(pixelization=None)
    polygons = stage.unify(weld(polygons.replace(continues_shape=False)), within_pixels=True).polygons
    write_output(flags, out, with_output_ids(flags, in_pixel_order(polygons)), header._replace(snapped=True))


def poly2poly(flags: Flags, paths: list[str], out: str) -> None:
    polygons, header = _read_intersected(flags, paths) if flags.intersect_same_ids else read_inputs(flags, paths)
    polygons = with_output_ids(flags, polygons)
    for quantity, limits in flags.selections:
        polygons = polygons.take(_selected(polygons, quantity, limits))
    write_output(flags, out, polygons, header)


def _read_intersected(flags: Flags, paths: list[str]) -> PolygonFile:
    from manglecore.resolve.overlaps import intersect_namesakes

    if len(paths) < 2:
        raise MangleError("poly2poly -n needs at least two input files")
    (polygons, header), (others, their_header) = read_inputs(flags, paths[:1]), read_inputs(flags, paths[1:])
    if others.continues_shape.any():
        line = others.lines[others.continues_shape][0]
        raise MangleError(f"poly2poly -n cannot intersect with the shape of several parts on line {line}; `trim` can")
    snapped, frame = header.snapped and their_header.snapped, common_frame(header, their_header)
    return PolygonFile(intersect_namesakes(polygons, others), header._replace(snapped=snapped, frame=frame))


def _selected(polygons: Polygons, quantity: str, limits: Limits) -> Bools:
    """Say which polygons lie within the limits or, if those are the wrong way round, outside them."""
    if quantity == "area":  # of the whole shape
        values = np.bincount(polygons.shapes, areas(polygons))[polygons.shapes]
    else:
        values = getattr(polygons, f"{quantity}s")
    low, high = -np.inf if limits[0] is None else limits[0], np.inf if limits[1] is None else limits[1]
    return (values >= low) & (values <= high) if low <= high else (values >= low) | (values <= high)


def pixelmap(flags: Flags, paths: list[str], out: str) -> None:
    from manglecore.formats.mangle.pixels import pixel_map

    polygons, header = read_disjoint(flags, paths)
    pixelization = flags.resolution, header.pixelization[1] if header.pixelization else flags.scheme
    pixels = pixel_map(polygons, *pixelization)
    write_output(
        flags, out, with_output_ids(flags, pixels), Header.finished(header.frame)._replace(pixelization=pixelization)
    )


def grow(flags: Flags, paths: list[str], out: str) -> None:
    from manglecore.resolve import grow as stage

    (polygons, header), angle = read_inputs(flags, paths), flags.growth
    if polygons.pixels.any():
        raise MangleError("grow cannot take pixelized polygons, whose cuts would move too; `unify -U` removes most")
    polygons = stage.disjoint_parts(stage.grow(polygons, angle, blunt=True))
    if header.balkanized and angle > 0.0 and describe_overlap(PolygonFile(polygons, Header())):
        warn("the grown polygons overlap, so they are no longer balkanized")
        header = header._replace(balkanized=False)
    write_output(flags, out, with_output_ids(flags, polygons), header._replace(pixelization=None))


def rotatepolys(flags: Flags, paths: list[str], out: str) -> None:
    matrix, source, target = parse_frame_change(flags.frames)
    polygons, header = read_inputs(flags, paths)
    if source and header.frame and header.frame.replace("icrs", "fk5") != source:
        warn(f"-f{flags.frames} starts from {source}, but the file says that it is in {header.frame}")
    header = header._replace(pixelization=None, frame=header.frame if np.array_equal(matrix, np.eye(4)) else target)
    write_output(flags, out, with_output_ids(flags, transformed(polygons, matrix)), header)
