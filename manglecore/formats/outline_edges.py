"""The two things that an outline's edges may be: great circles, or straight lines on a flat map of RA and Dec."""

import math
from typing import NamedTuple

import numpy as np

from manglecore._runtime.arrays import Bools, Floats, Ints, offsets_from_counts
from manglecore.errors import InputError
from manglecore.formats import limits
from manglecore.formats.text.lines import FileWarnings
from manglecore.geometry.shapes import directions
from manglecore.geometry.vectors import angles

# The rest of the promised arcsecond is margin: the bound on the error holds only for short chords.
FLAT_TOLERANCE_RAD = math.radians(0.5 / 3600)
_LONGEST_CHORD_RAD = 1.0  # along the equator or a meridian, where a chord has no error but must be under half a turn
_CLEAR_STEP = 90.0  # degrees. An edge that passes RA 0 the short way, and is longer than this, may mean the long way

# A great circle between two points of one parallel draws a warning if it strays from that parallel by over this many
# degrees, and the strays change the outline's area by over this share.
LARGEST_QUIET_STRAY, LARGEST_QUIET_AREA_CHANGE = 1 / 60, 1e-4
_SAME_PARALLEL = 1e-6  # degrees
# In degrees. The edge of a field 30 degrees long bulges by 1 at most; one that bulges more was drawn on a flat map.
LARGEST_LIKELY_BULGE = 1.0
# No camera's field is this wide, so an edge this long is suspect even if its ends are only roughly level.
LONGEST_LIKELY_EDGE, _LEVEL_SLOPE = 45.0, 0.25
_CORNERS_OF_FIELD = 4  # as many vertices on one parallel are a field centred on the pole, drawn on no flat map


class Vertices(NamedTuple):
    """Outline i has the vertices `offsets[i]:offsets[i + 1]`, and is on `lines[i]` of its file."""

    lon: Floats
    lat: Floats
    offsets: Ints
    lines: np.ndarray
    turn: float = 360.0  # in the unit of the angles

    @property
    def owners(self) -> Ints:
        return np.repeat(np.arange(len(self.lines)), np.diff(self.offsets))

    @property
    def following(self) -> Ints:
        """The vertex at which each one's edge ends."""
        following, has_any = np.arange(1, len(self.lon) + 1), np.diff(self.offsets) > 0
        following[self.offsets[1:][has_any] - 1] = self.offsets[:-1][has_any]
        return following


def corners_of(vertices: Vertices, edges: str | None, file_warnings: FileWarnings) -> tuple[Floats, Ints]:
    """Return unit vectors to be joined by great circles, and the outlines' offsets among them.

    `edges` is one of `EDGE_KINDS`. With None they are great circles, and one that seems meant to be flat is warned of.
    """
    if edges == "flat":
        vertices = _with_flat_edges_divided(vertices, file_warnings)
    points = directions(vertices.lon, vertices.lat, vertices.turn)
    if edges is None:
        _warn_of_strays(vertices, points, file_warnings)
    return points, vertices.offsets


def _with_flat_edges_divided(vertices: Vertices, file_warnings: FileWarnings) -> Vertices:
    lon, lat, offsets, lines, turn = vertices
    following, steps = vertices.following, _longitude_steps(vertices, file_warnings)
    along, up = math.tau / turn * np.abs(steps), math.tau / turn * np.abs(lat[following] - lat)
    heights = math.tau / turn * np.abs([lat, lat[following]])
    nearest_equator = np.where(lat * lat[following] < 0.0, 0.0, heights.min(axis=0))
    # A point that moves along the edge in unit time has at most this acceleration within the sphere, and a chord of
    # 1/n of the edge then strays by that over 8 n^2.
    bend = along * np.sin(heights.max(axis=0)) * np.hypot(along * np.cos(nearest_equator), 2.0 * up)
    needed = np.maximum(np.sqrt(bend / (8.0 * FLAT_TOLERANCE_RAD)), np.hypot(along, up) / _LONGEST_CHORD_RAD)
    counts = np.maximum(np.ceil(needed), 1).astype(np.int64)
    starts = offsets_from_counts(counts)
    if (is_long := np.diff(starts[offsets]) > limits.MAX_VERTICES).any():
        cause = f"this outline's flat edges need more than {limits.MAX_VERTICES:,} vertices, the limit"
        raise InputError(file_warnings.name, int(lines[is_long.argmax()]), cause)
    edge = np.repeat(np.arange(len(lon)), counts)
    place = np.arange(len(edge)) - starts[edge]
    # Count from an edge's western or southern end, so that two outlines that share it get the same points.
    is_backward = ((steps < 0.0) | ((steps == 0.0) & (lat[following] < lat)))[edge]
    first, last = np.where(is_backward, following[edge], edge), np.where(is_backward, edge, following[edge])
    fractions = np.where(is_backward, counts[edge] - place, place) / counts[edge]
    new_lon = np.where(place == 0, lon[edge], lon[first] % turn + fractions * np.abs(steps[edge]))
    new_lat = np.where(place == 0, lat[edge], lat[first] + fractions * (lat[last] - lat[first]))
    return Vertices(new_lon, new_lat, starts[offsets], lines, turn)


def _longitude_steps(vertices: Vertices, file_warnings: FileWarnings) -> Floats:
    """Return how far east each flat edge goes: the short way round, or right across the map between its two sides."""
    lon, lat, _, lines, turn = vertices
    following = vertices.following
    written = lon[following] - lon
    steps = written - turn * np.round(written / turn)
    is_meridian = (written == 0.0) & (lat != lat[following])
    meets_meridian = is_meridian[following]
    meets_meridian[following] |= is_meridian
    is_across = np.isclose(np.abs(written), turn, rtol=1e-6) & meets_meridian
    is_unclear = (steps != written) & (np.abs(steps) > _CLEAR_STEP * turn / 360.0) & (np.abs(lat) < 0.25 * turn)
    cause = "an edge spans over 180 degrees of RA as written, and was taken the short way round; add a vertex to choose"
    file_warnings.add_all(lines[np.unique(vertices.owners[is_unclear])], cause)
    return np.where(is_across, written, steps)


def _warn_of_strays(vertices: Vertices, points: Floats, file_warnings: FileWarnings) -> None:
    """Warn of an edge that seems meant to run along a parallel, but as a great circle strays from it."""
    following = vertices.following
    cosines = np.einsum("ij,ij->i", points, points[following])
    if not (cosines < math.cos(math.radians(2.0 * LARGEST_QUIET_STRAY))).any():  # no edge strays by half its length
        return
    lat, owners, count = 360.0 / vertices.turn * vertices.lat, vertices.owners, len(vertices.lines)
    rises, lengths = np.abs(lat[following] - lat), np.degrees(np.arccos(cosines.clip(-1.0, 1.0)))
    is_level = rises <= _SAME_PARALLEL
    is_polar_field = (np.bincount(owners, ~is_level, count) == 0) & (
        np.bincount(owners, lengths > _SAME_PARALLEL * 10, count) <= _CORNERS_OF_FIELD
    )
    is_tried = (is_level | ((lengths > LONGEST_LIKELY_EDGE) & (rises < _LEVEL_SLOPE * lengths))) & ~is_polar_field[
        owners
    ]
    tried, strays = np.flatnonzero(is_tried), np.zeros(len(points))
    middles = np.degrees(angles(points[tried] + points[following[tried]])[1])
    strays[tried] = np.abs(middles - 0.5 * (lat + lat[following])[tried])
    is_astray = is_level & (strays > LARGEST_QUIET_STRAY)
    if is_astray.any():
        is_astray &= _area_would_change(vertices, is_level)[owners]
    if len(far := np.flatnonzero(is_astray | (strays > LARGEST_LIKELY_BULGE))):
        stray = strays[far[0]]
        amount = f"{stray:.1f} degrees" if stray > 1.0 else f"{60 * stray:.1f} arcmin"
        cause = (
            f"an edge is a great circle, which strays {amount} from the straight line on a flat map; "
            "say `edges: flat` to follow parallels, or `edges: great` to keep it"
        )
        file_warnings.add_all(vertices.lines[np.unique(owners[far])], cause, kind="long edge")


def _area_would_change(vertices: Vertices, is_level: Bools) -> Bools:
    """Say which outlines would change in area if their level edges followed parallels."""
    lon, lat = math.tau / vertices.turn * vertices.lon, math.tau / vertices.turn * vertices.lat
    following, owners, count = vertices.following, vertices.owners, len(vertices.lines)
    steps = (lon[following] - lon + math.pi) % math.tau - math.pi
    tangents = np.tan(0.5 * lat)
    # The signed areas between each edge and the equator.
    under_great = 2.0 * np.arctan2(
        np.tan(0.5 * steps) * (tangents + tangents[following]), 1.0 + tangents * tangents[following]
    )
    changes = np.bincount(owners, np.where(is_level, steps * np.sin(lat) - under_great, 0.0), count)
    areas = np.abs(np.bincount(owners, under_great, count))
    is_round_pole = np.abs(np.bincount(owners, steps, count)) > math.pi
    return np.abs(changes) > LARGEST_QUIET_AREA_CHANGE * np.where(is_round_pole, math.tau - areas, areas)
