"""The commands that lay a mask over other polygons: rasterize, and the jobs of mangle's scripts."""

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore.cli.mangle.flags import Options
from manglecore.cli.mangle.polygons import snapped, with_pixels
from manglecore.cli.mangle.streams import (
    Loaded,
    common_frame,
    counted,
    load,
    load_disjoint,
    numbered,
    overlap_in,
    save,
    say,
    warn,
)
from manglecore.errors import MangleError
from manglecore.formats.header import Header
from manglecore.formats.io.output import write_blocks
from manglecore.formats.limits import MAX_MAP_PIXELS
from manglecore.formats.text.printing import printed
from manglecore.geometry.polygons import Polygons
from manglecore.resolve import algebra
from manglecore.resolve.layers import Layers
from manglecore.resolve.overlaps import cut_by_cells, is_sliver, region_means

_COMPLEMENT_PIXELIZATION = (3, "s")
_MEAN_DECIMALS = 6


def rasterize(options: Options, paths: list[str], out: str) -> None:
    cutting = "T" in options.switches
    if cutting and "H" in options.switches:
        raise MangleError("rasterize takes -H or -T, not both")
    cells = load(options, paths[:1])
    mask = (load if cutting else load_disjoint)(options, paths[1:])
    frame, count = common_frame(cells.header, mask.header), len(cells.polygons)
    both = snapped(options, Polygons.concatenate([cells.polygons, mask.polygons]), Header())
    moved_cells, polygons = both.take(slice(count)), both.take(slice(count, None))
    if cutting:
        header = Header(None, True, mask.header.balkanized and not overlap_in(cells), frame)
        pieces, cell_of = cut_by_cells(polygons, moved_cells)
        combine = {"add": np.add, "min": np.minimum, "max": np.maximum}.get(options.combine)
        if combine:
            pieces = pieces.replace(weights=combine(pieces.weights, moved_cells.weights[cell_of]))
        if not mask.header.pixelization:
            pieces = pieces.replace(pixels=moved_cells.pixels[cell_of])
        order = np.argsort(pieces.pixels, kind="stable")
        pieces, cell_ids = pieces.take(order), moved_cells.ids[cell_of[order]]
        pieces = pieces.replace(ids=cell_ids) if options.ids == "p" else numbered(options, pieces)
        header = header._replace(pixelization=mask.header.pixelization or cells.header.pixelization)
        save(options, out, pieces, header, (cells.polygons, cell_ids))
    elif "H" in options.switches:
        _write_means(options, out, moved_cells.ids, region_means(polygons, moved_cells))
    else:
        weighted = cells.polygons.replace(weights=region_means(polygons, moved_cells))
        header = Header(cells.header.pixelization, True, not overlap_in(cells), frame)
        save(options, out, numbered(options, weighted), header, (cells.polygons, weighted.ids))


def _write_means(options: Options, out: str, ids: Ints, means: Floats) -> None:
    span = int(ids.max()) - int(ids.min()) + 1 if len(ids) else 0
    if span > max(MAX_MAP_PIXELS, len(ids)):
        raise MangleError(f"-H writes a line for every id from {ids.min()} to {ids.max()}, which is too many")
    values = np.zeros(span)
    values[ids - ids.min(initial=np.iinfo(np.int64).max)] = means
    if missing := span - len(np.unique(ids)):
        warn(f"no cell has {missing:,} of the ids from {ids.min()} to {ids.max()}; they get weight 0")
    decimals = _MEAN_DECIMALS if options.digits is None else options.digits
    write_blocks(out, [f"healpix_weight {span}\n", printed(f"{{:{decimals + 3}.{decimals}f}}\n", values).characters])
    say(options, f"wrote {counted(span, 'weight')} to {out}")


def trim(options: Options, paths: list[str], out: str) -> None:
    mask, trimmer = load(options, paths[:1]), load(options, paths[1:])
    if not trimmer.polygons.weights.all():
        warn(f"{paths[1]} has polygons of weight 0, which keep the mask like any others; `unify` drops them")
    header = mask.header._replace(frame=common_frame(mask.header, trimmer.header))
    # Overlapping trimmers would give the same part of the mask twice.
    region = algebra.resolve(Layers.of([(trimmer.polygons.replace(weights=1.0), "override")]))
    pieces = cut_by_cells(mask.polygons, region, by_cell=False)[0]
    if options.pixels_asked:
        pieces, header = with_pixels(options, Loaded(pieces, header))
    save(options, out, numbered(options, pieces), header)


def complement(options: Options, paths: list[str], out: str) -> None:
    polygons, header = load(options, paths)
    if not options.pixels_asked:
        fixed = header.pixelization if header.pixelization and header.pixelization[0] >= 0 else None
        (options.resolution, options.scheme), options.most_per_pixel = fixed or _COMPLEMENT_PIXELIZATION, 0
    outside = algebra.complement(polygons.replace(weights=1.0))
    pieces, header = with_pixels(
        options, Loaded(outside.take(~is_sliver(outside)), Header(None, True, True, header.frame))
    )
    save(options, out, numbered(options, pieces), header)
