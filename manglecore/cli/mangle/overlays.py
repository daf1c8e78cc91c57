"""The commands that lay a mask over other polygons: rasterize, and the jobs of mangle's scripts."""

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore.cli.mangle.flags import Flags
from manglecore.cli.mangle.polygon_files import (
    PolygonFile,
    common_frame,
    counted,
    describe_overlap,
    read_disjoint,
    read_inputs,
    report,
    warn,
    with_output_ids,
    write_output,
)
from manglecore.cli.mangle.polygons import with_pixels, with_snapping
from manglecore.errors import MangleError
from manglecore.formats.header import Header
from manglecore.formats.io.output import write_blocks
from manglecore.formats.limits import MAX_MAP_PIXELS
from manglecore.formats.text.printing import printed
from manglecore.geometry.polygons import Polygons
from manglecore.resolve import algebra
from manglecore.resolve.layers import Layers
from manglecore.resolve.overlaps import cut_by_cells, is_sliver

_COMPLEMENT_PIXELIZATION = (3, "s")
_MEAN_DECIMALS = 6


def rasterize(flags: Flags, paths: list[str], out: str) -> None:
    if flags.cut_by_cells and flags.means_only:
        raise MangleError("rasterize takes -H or -T, not both")
    cells = read_inputs(flags, paths[:1])
    mask = (read_inputs if flags.cut_by_cells else read_disjoint)(flags, paths[1:])
    frame, count = common_frame(cells.header, mask.header), len(cells.polygons)
    both = with_snapping(flags, Polygons.concatenate([cells.polygons, mask.polygons]), Header())
    moved_cells, polygons = both.take(slice(count)), both.take(slice(count, None))
    if flags.cut_by_cells:
        header = Header(snapped=True, balkanized=mask.header.balkanized and not describe_overlap(cells), frame=frame)
        pieces, cell_of = cut_by_cells(polygons, moved_cells)
        combine = {"add": np.add, "min": np.minimum, "max": np.maximum}.get(flags.combine)
        if combine:
            pieces = pieces.replace(weights=combine(pieces.weights, moved_cells.weights[cell_of]))
        if not mask.header.pixelization:
            pieces = pieces.replace(pixels=moved_cells.pixels[cell_of])
        order = np.argsort(pieces.pixels, kind="stable")
        pieces, cell_ids = pieces.take(order), moved_cells.ids[cell_of[order]]
        pieces = pieces.replace(ids=cell_ids) if flags.ids == "pixel" else with_output_ids(flags, pieces)
        header = header._replace(pixelization=mask.header.pixelization or cells.header.pixelization)
        write_output(flags, out, pieces, header, (cells.polygons, cell_ids))
    elif flags.means_only:
        _write_means(flags, out, moved_cells.ids, _means(paths[0], polygons, moved_cells))
    else:
        weighted = cells.polygons.replace(weights=_means(paths[0], polygons, moved_cells))
        header = Header(cells.header.pixelization, snapped=True, balkanized=not describe_overlap(cells), frame=frame)
        write_output(flags, out, with_output_ids(flags, weighted), header, (cells.polygons, weighted.ids))


def _means(path: str, polygons: Polygons, cells: Polygons) -> Floats:
    from manglecore.resolve.shape_means import region_means

    if (shapes := np.count_nonzero(~cells.continues_shape)) > 1 and not cells.ids.any():
        warn(
            f"the {shapes:,} shapes of {path} have no ids, or all have id 0, so they are averaged together as one "
            "cell; `poly2poly -vn` numbers them"
        )
    return region_means(polygons, cells)


def _write_means(flags: Flags, out: str, ids: Ints, means: Floats) -> None:
    """Write a weight for every id from the least to the greatest, as mangle's healpix_weight format has no ids."""
    span = int(ids.max()) - int(ids.min()) + 1 if len(ids) else 0
    if span > max(MAX_MAP_PIXELS, len(ids)):
        raise MangleError(f"-H writes a line for every id from {ids.min()} to {ids.max()}, which is too many")
    values = np.zeros(span)
    values[ids - ids.min(initial=np.iinfo(np.int64).max)] = means
    if missing := span - len(np.unique(ids)):
        warn(f"no cell has {missing:,} of the ids from {ids.min()} to {ids.max()}; they get weight 0")
    decimals = _MEAN_DECIMALS if flags.digits is None else flags.digits
    write_blocks(out, [f"healpix_weight {span}\n", printed(f"{{:{decimals + 3}.{decimals}f}}\n", values).characters])
    report(flags, f"wrote {counted(span, 'weight')} to {out}")


def trim(flags: Flags, paths: list[str], out: str) -> None:
    mask, trimmer = read_inputs(flags, paths[:1]), read_inputs(flags, paths[1:])
    if not trimmer.polygons.weights.all():
        warn(f"{paths[1]} has polygons of weight 0, which keep the mask like any others; `unify` drops them")
    header = mask.header._replace(frame=common_frame(mask.header, trimmer.header))
    # Overlapping trimmers would give the same part of the mask twice.
    region = algebra.resolve(Layers.of([(trimmer.polygons.replace(weights=1.0), "override")]))
    pieces = cut_by_cells(mask.polygons, region, by_cell=False)[0]
    if flags.pixels_asked:
        pieces, header = with_pixels(flags, PolygonFile(pieces, header))
    write_output(flags, out, with_output_ids(flags, pieces), header)


def complement(flags: Flags, paths: list[str], out: str) -> None:
    polygons, header = read_inputs(flags, paths)
    if not flags.pixels_asked:
        fixed = header.pixelization if header.pixelization and header.pixelization[0] >= 0 else None
        (flags.resolution, flags.scheme), flags.most_per_pixel = fixed or _COMPLEMENT_PIXELIZATION, 0
    outside = algebra.complement(polygons.replace(weights=1.0))
    pieces, header = with_pixels(flags, PolygonFile(outside.take(~is_sliver(outside)), Header.finished(header.frame)))
    write_output(flags, out, with_output_ids(flags, pieces), header)
