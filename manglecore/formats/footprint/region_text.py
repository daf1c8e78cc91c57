"""Print outlines as DS9 regions, or as one STC-S string."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore.formats.footprint.loops import LoopSet
from manglecore.formats.footprint.outline import NO_PARENT, Outline, holes_around_islands, with_large_hole_inverted
from manglecore.geometry.vectors import angles
from manglecore.resolve.margins import MAX_CRACK

# Degrees are printed to this many decimals. That moves a vertex by a hundredth of `MAX_CRACK`, so no sides cross.
_DECIMALS = 9


def ds9_lines(outlines: Sequence[Outline], frame: str) -> Iterator[str]:
    yield f"# Region file format: DS9 version 4.1\n{frame}\n"
    for outline in outlines:
        yield from _ds9_regions(with_large_hole_inverted(outline))


def stcs_lines(outlines: Sequence[Outline]) -> Iterator[str]:
    """Yield one region in ICRS, with a figure on each line. It has no Difference, which readers disagree on."""
    regions = [region for outline in outlines for region in _stcs_regions(outline)] or ["Not (AllSky)"]
    name, _, rest = _combined("Union", regions).partition(" ")
    yield f"{name} ICRS {rest}".rstrip() + "\n"


def _ds9_regions(outline: Outline) -> Iterator[str]:
    """Yield the outermost loops, and then all the holes.

    An excluded region takes sky from every included one. So an island cannot be included within a hole: the hole must
    leave it out, as an annulus or as a polygon that goes round it.
    """
    loops, parents, covers_rest = outline
    if covers_rest:
        centre = loops.caps[:1, :3] if len(parents) else np.array([[0.0, 0.0, 1.0]])
        yield f"circle({_positions(centre, ',')},180d)\n"
    is_hole = loops.areas < 0.0
    yield from _ds9_figures(loops.take(~is_hole & (parents == NO_PARENT)), "")

    islands = np.flatnonzero(~is_hole & (parents != NO_PARENT))
    holes = parents[islands]
    counts = np.bincount(holes, minlength=len(parents))
    yield from _ds9_figures(loops.take(is_hole & (counts == 0)), "-")

    is_centred = np.linalg.norm(loops.caps[islands, :3] - loops.caps[holes, :3], axis=1) <= MAX_CRACK
    is_ring = is_centred & loops.is_circle[islands] & loops.is_circle[holes] & (counts[holes] == 1)
    for inner, outer in zip(loops.caps[islands[is_ring]], loops.caps[holes[is_ring]], strict=True):
        radii = ",".join(f'{radius:.6f}"' for radius in 3600.0 * _radii(np.array([inner, outer])))
        yield f"-annulus({_positions(outer[None, :3], ',')},{radii})\n"
    if not is_ring.all():
        yield from _ds9_figures(holes_around_islands(outline, np.unique(holes[~is_ring])), "-")


def _ds9_figures(loops: LoopSet, sign: str) -> Iterator[str]:
    for numbers, radius in _printed(loops, ","):
        yield f"{sign}polygon({numbers})\n" if radius is None else f'{sign}circle({numbers},{3600.0 * radius:.6f}")\n'


def _stcs_regions(outline: Outline) -> Iterator[str]:
    """Yield each connected part of the mask: its outer loop, less its holes."""
    loops, parents, covers_rest = outline
    members: dict[int, list[str]] = defaultdict(list, {NO_PARENT: ["AllSky"]} if covers_rest else {})
    for row, (numbers, radius) in enumerate(_printed(loops, " ")):
        figure = f"Polygon {numbers}" if radius is None else f"Circle {numbers} {radius:.{_DECIMALS + 1}f}"
        if loops.areas[row] > 0.0:
            members[row].insert(0, figure)
        else:
            members[int(parents[row])].append(f"Not ({figure})")
    for figures in members.values():
        yield _combined("Intersection", figures)


def _combined(operation: str, regions: Sequence[str]) -> str:
    return regions[0] if len(regions) == 1 else "\n".join([f"{operation} (", *regions, ")"])


def _printed(loops: LoopSet, separator: str) -> Iterator[tuple[str, float | None]]:
    """Yield each circle's centre and radius in degrees, or each polygon's vertices and None.

    The vertices run anticlockwise as we see the sky, from within, which is what STC and DALI ask for.
    """
    centres, vertices = _degrees(loops.caps[:, :3]).tolist(), _degrees(loops.points)
    bounds, radii = loops.offsets.tolist(), _radii(loops.caps).tolist()
    for row, (start, stop) in enumerate(pairwise(bounds)):
        if start == stop:
            yield _joined(centres[row], separator), radii[row]
        else:
            corners = vertices[start:stop][:: -1 if loops.areas[row] > 0.0 else 1]
            yield _joined(corners.ravel().tolist(), separator), None


def _positions(points: Floats, separator: str) -> str:
    return _joined(_degrees(points).ravel().tolist(), separator)


def _joined(numbers: Sequence[float], separator: str) -> str:
    return separator.join([f"%.{_DECIMALS}f"] * len(numbers)) % tuple(numbers)


def _degrees(points: Floats) -> Floats:
    """Return rows of longitude and latitude, none of which prints as 360 or as -0."""
    longitudes, latitudes = np.degrees(angles(points)).round(_DECIMALS)
    return np.column_stack([longitudes % 360.0, latitudes + 0.0])


def _radii(caps: Floats) -> Floats:
    return np.degrees(2.0 * np.arcsin(np.sqrt(0.5 * caps[:, 3])))
