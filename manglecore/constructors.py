"""The ways to get a `Mask` without a config: from a file or a table, or from arrays of shapes."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from manglecore._runtime.arrays import Floats
from manglecore.coordinates.arguments import after_position, is_sky_coordinate, one_position, sizes, sky_positions
from manglecore.coordinates.frames import checked_frame, to_frame
from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.formats import reader
from manglecore.formats.header import Header
from manglecore.formats.options import checked_edges
from manglecore.formats.parquet.description import is_parquet_mask
from manglecore.formats.sides import side_that_holds
from manglecore.geometry import shapes
from manglecore.geometry.polygons import Polygons
from manglecore.mask import Mask

if TYPE_CHECKING:
    from manglecore.formats.text.lines import FileWarnings
    from manglecore.storage.tiled import Tiled

_TURN = 360.0  # all angles are handed on in degrees, so that equal numbers give equal circles, as they do in files


def read(
    path: Any,
    *,
    format: str | None = None,
    unit: str | None = None,
    frame: str | None = None,
    table: Mapping[str, Any] | None = None,
    where: Mapping[str, Any] | str | None = None,
    column: str | None = None,
    hdu: int | str | None = None,
    wcs: Any = None,
    inside: Any = None,
    edges: str | None = None,
) -> Mask:
    """Read a file of polygons as it is. `format`, `unit` and `frame` are for files that do not say.

    A `mask.parquet`, file or folder, is only opened: its tiles are read as they are needed.

    `table`, `where`, `column`, `hdu`, `wcs`, `inside` and `edges` are as in a config's layer. With `table`, the path
    may also be a folder of Parquet files, an astropy `Table`, a `DataFrame` or a dict of arrays.

    >>> stars = {"ra": [10, 20], "dec": [0, 0], "G": [9, 17]}
    >>> mask = mc.read(stars, table={"shape": "circle", "ra": "ra", "dec": "dec", "radius": "1 deg"}, where="G < 16")
    >>> mask.contains([10, 20], 0).tolist()
    [True, False]
    """
    if not table and (isinstance(path, Mapping) or hasattr(path, "columns")):
        raise MangleError("say which columns hold the shapes, as in table={'shape': 'circle', 'ra': 'RA', ...}")
    frame = checked_frame(frame) if frame else None

    def read_as(point_frame: str) -> tuple["Polygons | Tiled", Header]:
        is_whole = not (table or where or column or edges) and hdu is None and wcs is None and inside is None
        if is_whole and format in (None, "parquet") and is_parquet_mask(path):
            from manglecore.storage.tiled import open_tiled

            return open_tiled(path)
        point = None if inside is None else one_position(inside, "inside", point_frame)
        return reader.read(
            path,
            format=format,
            unit=unit,
            table=table,
            where=where,
            column=column,
            hdu=hdu,
            wcs=wcs,
            inside=point,
            edges=edges,
        )

    polygons, header = read_as(frame or "icrs")
    if table and frame and header.frame and {frame, header.frame} == {"icrs", "fk5"}:  # cards name either loosely
        assert isinstance(polygons, Polygons)
        polygons, header = to_frame(polygons, header.frame, frame), header._replace(frame=frame)
    if frame and header.frame not in (None, frame):
        raise MangleError(f"{path} says that its frame is {header.frame}, not {frame}")
    if is_sky_coordinate(inside) and header.frame not in (None, frame or "icrs"):
        polygons, header = read_as(header.frame or "icrs")
    is_ours = header.balkanized and header.frame is not None  # no other program records a frame
    return Mask(polygons, header._replace(frame=header.frame or frame), known_disjoint=is_ours)


def circles(
    ra: Any,
    dec: Any = None,
    radius: Any = None,
    *,
    weights: ArrayLike = 1.0,
    ids: ArrayLike | None = None,
    frame: str | None = None,
) -> Mask:
    """Return a circle about each position.

    >>> mc.circles([10, 20], 0, "30 arcmin", weights=[1, 2]).weight([10.4, 10.6, 20], 0).tolist()
    [1.0, 0.0, 2.0]
    """
    ra, dec, frame, (radius,) = _centres(ra, dec, frame, radius=radius)
    columns = _columns(ra=ra, dec=dec, radius=sizes(radius, "radius", at_most=180.0), weights=weights, ids=ids)
    return _mask(shapes.circles(columns["ra"], columns["dec"], columns["radius"], _TURN), columns, frame)


def rectangles(
    ra_min: Any,
    ra_max: Any,
    dec_min: Any,
    dec_max: Any,
    *,
    weights: ArrayLike = 1.0,
    ids: ArrayLike | None = None,
    frame: str | None = None,
) -> Mask:
    """Return the sky between two meridians and two parallels. RA runs upward from `ra_min`, through 0 if need be.

    >>> mc.rectangles(350, 10, -5, 5).contains([355, 5, 180], 0).tolist()
    [True, True, False]
    """
    from manglecore.formats import checked_shapes  # it loads numba, which opening mask.parquet does not need

    given = {"ra_min": ra_min, "ra_max": ra_max, "dec_min": dec_min, "dec_max": dec_max}
    limits = {
        name: sizes(value, name, signed=True, at_most=90.0 if "dec" in name else None) for name, value in given.items()
    }
    columns = _columns(**limits, weights=weights, ids=ids)
    rows = np.column_stack([columns[name] for name in given])
    with _reporting("rectangle", len(rows)) as (lines, file_warnings):
        checked_shapes.refuse(file_warnings.name, lines, rows[:, 2] > rows[:, 3], "dec_min is above dec_max")
        polygons = checked_shapes.rectangles(rows, _TURN, lines, file_warnings)
    return _mask(polygons, columns, frame)


def boxes(
    ra: Any,
    dec: Any = None,
    width: Any = None,
    height: Any = None,
    pa: Any = None,
    *,
    weights: ArrayLike = 1.0,
    ids: ArrayLike | None = None,
    frame: str | None = None,
) -> Mask:
    """Return rectangles in the planes tangent at their centres. `width` and `height` are whole sides.

    `height` lies along the position angle `pa`, which runs from north through east and is 0 if left out.

    >>> mc.boxes(10, 0, width=1, height=4, pa=90).contains([11.9, 10], [0, 1.9]).tolist()
    [True, False]
    """
    ra, dec, frame, (width, height, pa) = _centres(ra, dec, frame, width=width, height=height, pa=pa)
    given = {"width": sizes(width, "width", below=180.0), "height": sizes(height, "height", below=180.0)}
    columns = _columns(ra=ra, dec=dec, **given, pa=_position_angles(pa), weights=weights, ids=ids)
    ra, dec, width, height, pa = (columns[name] for name in ("ra", "dec", *given, "pa"))
    return _mask(shapes.boxes(ra, dec, width, height, pa, _TURN), columns, frame)


def ellipses(
    ra: Any,
    dec: Any = None,
    a: Any = None,
    b: Any = None,
    pa: Any = None,
    *,
    weights: ArrayLike = 1.0,
    ids: ArrayLike | None = None,
    frame: str | None = None,
) -> Mask:
    """Return ellipses in the planes tangent at their centres, to 0.1% of the major semi-axis.

    The semi-axis `a` lies along the position angle `pa`, which runs from north through east and is 0 if left out.
    An ellipse is a few disjoint polygons with one id.

    >>> galaxy = mc.ellipses(10, 0, a="2 arcmin", b="1 arcmin", pa=30)
    >>> round(galaxy.area / np.radians(1 / 60).item() ** 2, 2)
    6.28
    """
    ra, dec, frame, (a, b, pa) = _centres(ra, dec, frame, a=a, b=b, pa=pa)
    given = {"a": sizes(a, "a", below=90.0), "b": sizes(b, "b", below=90.0)}
    columns = _columns(ra=ra, dec=dec, **given, pa=_position_angles(pa), weights=weights, ids=ids)
    ra, dec, a, b, pa = (columns[name] for name in ("ra", "dec", *given, "pa"))
    return _mask(shapes.ellipses(ra, dec, a, b, pa, _TURN), columns, frame)


def outline(
    ra: Any,
    dec: Any = None,
    *,
    inside: Any = None,
    edges: str | None = None,
    weights: ArrayLike = 1.0,
    ids: ArrayLike | None = None,
    frame: str | None = None,
) -> Mask:
    """Return the sky within vertices joined by great circles: the smaller side, or the one with the point `inside`.

    The outline may be concave, and may run either way. Arrays of two dimensions give an outline to a row. With
    `edges="flat"` its edges are straight in RA and Dec.

    >>> mc.outline([0, 4, 1, 0], [0, 0, 1, 4]).contains([0.5, 2], [0.5, 2]).tolist()
    [True, False]
    >>> mc.outline([0, 4, 1, 0], [0, 0, 1, 4], inside=(180, 0)).contains([0.5, 2], [0.5, 2]).tolist()
    [False, True]
    """
    from manglecore.formats import checked_shapes
    from manglecore.formats.outline_edges import Vertices, corners_of

    ra, dec, frame, _ = _centres(ra, dec, frame)
    if ra.ndim not in (1, 2) or ra.shape[-1] < 3:
        raise MangleError(f"an outline needs a row of at least 3 vertices, but the positions have shape {ra.shape}")
    count, vertices = np.atleast_2d(ra).shape
    columns = _columns(outlines=np.empty(count), weights=weights, ids=ids)
    if len(columns["outlines"]) != count:
        raise MangleError("give one weight and one id for each outline, not for each vertex")
    point = None if inside is None else one_position(inside, "inside", frame or "icrs")
    with _reporting("outline", count) as (lines, file_warnings):
        given = Vertices(ra.ravel(), dec.ravel(), vertices * np.arange(count + 1), lines)
        points, offsets = corners_of(given, checked_edges(edges), file_warnings)
        polygons = checked_shapes.outlines(points, offsets, lines, file_warnings, inside=point)
    if point is not None and count == 1:
        polygons = side_that_holds(polygons, point)
    return _mask(polygons, columns, frame)


def _centres(ra: Any, dec: Any, frame: str | None, **others: Any) -> tuple[Floats, Floats, str | None, list[Any]]:
    """Return positions in degrees, the mask's frame, and the arguments that follow the positions."""
    frame = frame or ("icrs" if is_sky_coordinate(ra) else None)
    dec, values = after_position(ra, dec, list(others.values()))
    for name, value in zip(others, values, strict=True):
        if value is None and name != "pa":
            raise MangleError(f"give the positions, and then {', '.join(others)}; {name} is missing")
    return *sky_positions(ra, dec, frame and checked_frame(frame)), frame, values


def _position_angles(pa: Any) -> Floats:
    return sizes(0.0 if pa is None else pa, "pa", signed=True)


def _columns(*, weights: ArrayLike, ids: ArrayLike | None, **given: Floats) -> dict[str, Any]:
    """Return the arguments as flat arrays of one length. A single value serves every shape."""
    arrays: dict[str, Any] = given | {"weights": _checked_weights(weights)}
    if ids is not None:
        arrays["ids"] = _checked_ids(ids)
    try:
        flat = dict(zip(arrays, (array.ravel() for array in np.broadcast_arrays(*arrays.values())), strict=True))
    except ValueError:
        found = ", ".join(f"{name} has shape {array.shape}" for name, array in arrays.items() if array.ndim)
        raise MangleError(f"the arrays do not match: {found}") from None
    return {"ids": np.arange(len(flat["weights"]))} | flat


def _checked_weights(weights: ArrayLike) -> Floats:
    values = np.asarray(weights)
    if np.ma.is_masked(weights) or values.dtype.kind not in "biuf":
        raise MangleError("weights must be numbers, with none masked")
    if not np.isfinite(values).all():
        raise MangleError(f"weight {np.isfinite(values).argmin()} is not finite")
    return values.astype(np.float64)


def _checked_ids(ids: ArrayLike) -> np.ndarray:
    values = np.asarray(ids)
    if not np.ma.is_masked(ids) and values.dtype.kind in "iuf":
        with np.errstate(invalid="ignore"):
            whole = values.astype(np.int64)
        if (whole == values).all():
            return whole
    raise MangleError("ids must be whole numbers that fit in 64 bits with a sign, with none masked")


@contextmanager
def _reporting(kind: str, count: int) -> Iterator[tuple[np.ndarray, "FileWarnings"]]:
    """Lend the readers' checks some line numbers, and report what they find by each shape's index instead."""
    from manglecore.formats.text.lines import FileWarnings

    file_warnings = FileWarnings(kind)
    try:
        yield np.arange(1, count + 1), file_warnings
    except InputError as error:
        raise MangleError(f"{kind} {(error.line or 1) - 1}: {error.cause}") from None
    for cause, (line, times) in file_warnings.found.items():
        others = f" (and {times - 1} more like it)" if times > 1 else ""
        message = f"{kind} {line - 1}: {cause}{others}".replace("`inside: [RA, DEC]`", "inside=(ra, dec)")
        message = message.replace("`edges: flat`", 'edges="flat"').replace("`edges: great`", 'edges="great"')
        warnings.warn(message, MangleWarning, stacklevel=4)


def _mask(polygons: Polygons, columns: dict[str, Any], frame: str | None) -> Mask:
    """Give polygons, whose ids say which shape they belong to, their shapes' weights, ids and rows."""
    rows = polygons.ids
    polygons = polygons.replace(weights=columns["weights"][rows], ids=columns["ids"][rows], lines=rows + 1)
    header = Header(frame=checked_frame(frame) if frame else None)
    return Mask(polygons, header, known_disjoint=len(columns["ids"]) <= 1)
