"""Read DS9 regions in sky coordinates: the included regions, less every excluded one."""

import math
import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from manglecore._runtime.arrays import Floats, offsets_from_counts
from manglecore.coordinates.frames import to_frame
from manglecore.errors import InputError, MangleError
from manglecore.formats import checked_shapes, limits
from manglecore.formats.header import Header
from manglecore.formats.io.sources import Source, plain_lines
from manglecore.formats.options import DS9_FRAMES, DS9_IMAGE_SYSTEMS
from manglecore.formats.text.lines import NUMBER, Doubts, shown
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.shapes import directions

# An ellipse becomes a polygon of equal area, which strays from it by (pi / sides)^2 / 3 = 0.08% of the major semi-axis.
ELLIPSE_SIDES = 64

_MARKS = ("point", "line", "vector", "text", "ruler", "compass", "projection", "segment")
_PARAMETERS = {
    "circle": "ra, dec, radius",
    "annulus": "ra, dec, inner radius, outer radius",
    "ellipse": "ra, dec, two semi-axes, angle",
    "box": "ra, dec, width, height, angle",
    "polygon": "ra, dec of at least three vertices",
}
_DEGREES = {"": 1.0, "d": 1.0, "\xb0": 1.0, "'": 1 / 60, '"': 1 / 3600, "''": 1 / 3600, "r": 180 / math.pi}
_QUANTITY = re.compile(rf"({NUMBER.pattern})(\D*)", re.ASCII)
_SEXAGESIMAL = re.compile(r"([-+]?)(\d{1,3})([:hd])(\d{1,2})[:m](\d{1,2}(?:\.\d*)?)s?", re.ASCII)
_COMMAND = re.compile(r"\s*([-+!]?)\s*([a-z][a-z0-9]*)(.*)")
_QUOTED = re.compile(r"""\{[^{}]*\}|(?<![\d.'])"[^"]*"|(?<![\d.'])'[^']*'""")
_INCLUDE = re.compile(r"\binclude\s*=\s*([01])")

Regions = dict[tuple[str, str], list[tuple[int, int, bool, list[float]]]]  # by frame and shape: place, line, included


def read_ds9(source: Source) -> tuple[Polygons, Header]:
    doubts = Doubts(source.name)
    regions = _parse(source, doubts)
    frame = next(iter(regions))[0] if regions else None
    parts = []
    for (own_frame, shape), rows in regions.items():
        places, lines, included = (np.array([row[k] for row in rows]) for k in range(3))
        part = _polygons(shape, [row[3] for row in rows], lines, doubts)
        part = part.replace(ids=places[part.ids], lines=lines[part.ids], weights=included[part.ids])
        parts.append(part if own_frame == frame else to_frame(part, own_frame, frame or own_frame))
    polygons = Polygons.concatenate(parts)
    polygons = polygons.take(np.argsort(polygons.ids, kind="stable"))
    if not len(polygons):
        doubts.add(0, "holds no regions")
    elif not polygons.weights.all():
        polygons = _less_exclusions(polygons, doubts)
    doubts.warn()
    return polygons, Header(frame=frame)


def _less_exclusions(polygons: Polygons, doubts: Doubts) -> Polygons:
    from manglecore.resolve.algebra import complement, overlay

    included, allowed = (
        polygons.take(polygons.weights == 1.0),
        complement(polygons.take(polygons.weights == 0.0).replace(weights=1.0)),
    )
    if not len(included):
        doubts.add(0, "has only excluded regions, so it means all the rest of the sky")
        return allowed.replace(weights=1.0, ids=0, lines=0)
    pieces, rows, _ = overlay(included, allowed)
    pieces = pieces.take(np.argsort(rows, kind="stable"))
    return pieces.replace(continues_shape=np.diff(pieces.ids, prepend=-1) == 0)


def _parse(source: Source, doubts: Doubts) -> Regions:
    regions: Regions = defaultdict(list)
    system, includes, count = "", True, 0
    lines = (line for block in plain_lines(source) for line in block.decode("latin-1").lower().split("\n")[:-1])
    for number, line in enumerate(lines, 1):
        if line.lstrip().startswith("#"):
            continue
        for command in (_QUOTED.sub("", line) if "=" in line or "{" in line else line).split(";"):
            body, _, properties = command.partition("#")
            if not body.strip():
                continue
            match = _COMMAND.fullmatch(body.strip())
            sign, name, rest = match.groups() if match else ("", "", "")
            stated = _INCLUDE.search(rest if name == "global" else properties)
            try:
                if name in DS9_FRAMES or DS9_IMAGE_SYSTEMS.fullmatch(name):
                    if rest.strip():
                        raise MangleError(f"{shown(rest)} cannot follow {name}; put a semicolon between them")
                    system = name
                elif name == "global":
                    includes = stated[1] == "1" if stated else includes
                elif name in _MARKS or rest.split("(")[0].split()[:1] == ["point"]:
                    doubts.add(number, "skipped a point, line or label, which has no area")
                elif name != "composite":
                    values = _parameters(name, rest, system, body)
                    is_included = sign not in ("-", "!") and (stated[1] == "1" if stated else includes)
                    regions[DS9_FRAMES[system], name].append((count, number, is_included, values))
                    count += 1
            except MangleError as error:
                raise InputError(source.name, number, str(error)) from None
    return regions


def _parameters(shape: str, text: str, system: str, command: str) -> list[float]:
    """Return a region's numbers, in degrees."""
    if shape not in _PARAMETERS:
        raise MangleError(f"{shown(command)} is not a region that can be read; those are {', '.join(_PARAMETERS)}")
    if system not in DS9_FRAMES:
        stated = f"{system} coordinates" if system else "no stated system, which DS9 takes for physical coordinates"
        raise MangleError(f"the region is in {stated}; save it in sky coordinates, such as fk5 or icrs")
    text = text.strip().removesuffix("||").strip()
    if text.startswith("("):
        if not text.endswith(")"):
            raise MangleError("the region's bracket is not closed at its end; properties go after a #")
        text = text[1:-1].strip()
    words = re.split(r"\s*,\s*|\s+", text)
    count = len(words)
    if shape in ("box", "ellipse") and count >= 7:
        raise MangleError(f"a {shape} annulus cannot be read; write the outer {shape} and exclude the inner one")
    is_right = {"circle": count == 3, "annulus": count >= 4, "polygon": count >= 6 and count % 2 == 0}
    if not is_right.get(shape, count in (4, 5)) or count > 2 * limits.MAX_VERTICES:
        raise MangleError(f"a {shape} takes {_PARAMETERS[shape]}, but this one has {count} numbers")
    in_hours = DS9_FRAMES[system] not in ("galactic", "ecliptic")
    positions = count if shape == "polygon" else 2
    values = [_degrees(word, in_hours and i < positions and i % 2 == 0) for i, word in enumerate(words)]
    if any(abs(dec) > 90.0 for dec in values[1:positions:2]):
        raise MangleError("a declination is beyond 90 degrees")
    if shape in ("box", "ellipse"):
        if not all(0.0 < size < (180.0 if shape == "box" else 90.0) for size in values[2:4]):
            raise MangleError(f"a {shape} must be more than 0 and less than 180 degrees across")
        return [*values, 0.0][:5]
    if shape != "polygon" and (values[2] < 0.0 or values[2:] != sorted(values[2:])):
        raise MangleError("a radius is negative, or smaller than the one before it")
    return [*values[:3], values[-1]] if shape == "annulus" else values


def _degrees(word: str, in_hours: bool) -> float:
    if match := _SEXAGESIMAL.fullmatch(word):
        sign, whole, mark, minutes, seconds = match.groups()
        if int(minutes) < 60 and float(seconds) <= 60.0:
            per_degree = 240.0 if mark == "h" or (mark == ":" and in_hours) else 3600.0
            return (-1 if sign == "-" else 1) * (60 * (60 * int(whole) + int(minutes)) + float(seconds)) / per_degree
    elif match := _QUANTITY.fullmatch(word):
        if match[2] in ("p", "i"):
            raise MangleError(f"{shown(word)} is in physical or image pixels; save the regions in sky coordinates")
        if match[2] in _DEGREES and math.isfinite(value := float(match[1].replace("d", "e")) * _DEGREES[match[2]]):
            return value
    raise MangleError(f"{shown(word)} is not a finite angle")


def _polygons(shape: str, rows: list[list[float]], lines: np.ndarray, doubts: Doubts) -> Polygons:
    if shape == "polygon":
        ra, dec = np.concatenate(rows).reshape(-1, 2).T
        offsets = offsets_from_counts(np.array([len(row) // 2 for row in rows]))
        return checked_shapes.outlines(directions(ra, dec, 360.0), offsets, lines, doubts)
    ra, dec, *sizes = np.array(rows).T
    if shape == "circle":
        return checked_shapes.circles(ra, dec, sizes[0], 360.0, lines, doubts)
    if shape == "annulus":
        outer = checked_shapes.circles(ra, dec, sizes[1], 360.0, lines, doubts).caps
        inner = checked_shapes.circles(ra, dec, -sizes[0], 360.0, lines, doubts).caps
        inner[sizes[0] == 0.0, 3] = 2.0
        return Polygons.of(np.stack([outer, inner], axis=1), 2 * np.arange(len(rows) + 1))
    points = _in_tangent_plane(ra, dec, sizes, _box if shape == "box" else _ellipse)
    return checked_shapes.outlines(points.reshape(-1, 3), points.shape[1] * np.arange(len(rows) + 1), lines, doubts)


def _box(width: Floats, height: Floats) -> tuple[Floats, Floats]:
    return np.outer(np.tan(0.5 * width), [1, -1, -1, 1]), np.outer(np.tan(0.5 * height), [1, 1, -1, -1])


def _ellipse(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    step = math.tau / ELLIPSE_SIDES
    turns, swell = step * np.arange(ELLIPSE_SIDES), math.sqrt(step / math.sin(step))
    return np.outer(np.tan(a), swell * np.cos(turns)), np.outer(np.tan(b), swell * np.sin(turns))


def _in_tangent_plane(
    ra: Floats, dec: Floats, sizes: list[Floats], corners: Callable[[Floats, Floats], tuple[Floats, Floats]]
) -> Floats:
    """Lay corners about centres. The first axis points west, turned toward north by the region's angle."""
    centres, west = directions(ra, dec, 360.0), directions(ra - 90.0, 0.0, 360.0)
    north = np.cross(west, centres)
    cosine, sine, _ = directions(sizes[2], 0.0, 360.0).T[..., None]
    x, y = corners(np.radians(sizes[0]), np.radians(sizes[1]))
    along, across = x * cosine - y * sine, x * sine + y * cosine
    points = centres[:, None] + along[..., None] * west[:, None] + across[..., None] * north[:, None]
    return points / np.linalg.norm(points, axis=-1, keepdims=True)
