"""Read STC-S, the IVOA's strings for regions, as archives write them in ObsCore's `s_region`.

    region = figure | ("Union" | "Intersection" | "Difference" | "Not") [system] "(" region... ")"
    figure = name [system] number... ["unit" unit]
    system = ["fillfactor" number] [frame] [reference position] [flavor]

Several regions in one string mean their union. There and in a Union, a Not after a figure is a hole, as ALMA writes
it. Bare numbers are a circle or a polygon, as in the IVOA's DALI. ADQL's CIRCLE('ICRS', 10, 20, 1) is read too.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from manglecore.errors import InputError, MangleError
from manglecore.formats import limits
from manglecore.formats.batch import Batch
from manglecore.formats.header import Header
from manglecore.formats.io.sources import OpenFile, plain_lines
from manglecore.formats.options import ReadOptions
from manglecore.formats.regions.drawing import Drawing, draw, has_area
from manglecore.formats.regions.figures import (
    Combination,
    Figure,
    SkyRegion,
    all_sky,
    checked_figure,
    figures_in,
    intersection,
    outside,
)
from manglecore.formats.text.lines import FileWarnings, shown
from manglecore.geometry.polygons import Polygons

_FRAMES = {name: name for name in ("icrs", "fk5", "fk4", "galactic", "ecliptic")}
_FRAMES |= {"j2000": "fk5", "b1950": "fk4", "galactic_ii": "galactic"}
_EQUINOXES = {"fk5": "j2000", "fk4": "b1950", "ecliptic": "j2000", "icrs": "j2000"}
_EQUINOX = re.compile(r"[jb]\d{4}(?:\.\d*)?")
# Frames and flavors of the standard in which two numbers do not give a direction in one of our frames.
_REFUSED_SYSTEM_WORD = re.compile(
    r"super_?galactic|galactic_i|geo_[cd]|cart(?:esian)?[123]|spher(?:ical)?3|unitspher\w*|body"
)
# Where the observer stood changes no direction that matters to a mask.
_IGNORED_SYSTEM_WORD = re.compile(r"\w*center|lsr[kd]?|relocatable|unknownrefpos|spher(?:ical)?2|moon|earth|null")
_OPERATIONS = ("union", "intersection", "difference", "not")
_PARAMETERS = {
    "circle": "ra, dec and radius",
    "box": "ra, dec, width and height",
    "ellipse": "ra, dec, two semi-axes and an angle",
    "polygon": "ra and dec of at least three vertices",
    "positioninterval": "the least ra and dec, then the greatest",
    "range": "the least and greatest ra, then dec",
    "convex": "x, y, z and an offset for each half-space",
    "allsky": "no numbers",
    "position": "ra and dec",
}
_COUNTS = {"circle": 3, "box": 4, "ellipse": 5, "positioninterval": 4, "range": 4, "allsky": 0, "position": 2}
_ACCURACIES = ("error", "resolution", "size", "pixsize")  # each is followed by numbers that are not part of the region
_OTHER_AXES = re.compile(r"(?:spectral|redshift|velocity)(?:interval)?")
_TIME = re.compile(r"time(?:interval)?|starttime|stoptime")
_DEGREES = {"deg": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600, "rad": 180 / math.pi}
_TOKEN = re.compile(r"""[()]|[^\s(),;"'\[\]]+""")
_AMBIGUOUS_COMMAS = re.compile(r"(?=.*\d,\d)(?=.*\d\s+[-+]?\d)[^.]*$")
_WORD = re.compile(r"[a-z][\w.-]*", re.ASCII)
_REGION_NAMES = (*_PARAMETERS, *_OPERATIONS, "point", "region")  # the last two are ADQL's
_STARTS_HOLE = re.compile(r"not\b", re.I)
_STARTS_REGION = re.compile(rf"""\s*["']?(?:{"|".join(_REGION_NAMES)}|{_TIME.pattern})\b""", re.I)


def stcs_shapes(
    texts: Sequence[str],
    lines: np.ndarray,
    file_warnings: FileWarnings,
    frame: str | None,
    options: ReadOptions,
) -> tuple[Polygons, str]:
    """Return a shape for each string, with its index as the id, and their frame: `frame`, or else the first string's.

    >>> polygons, frame = stcs_shapes(["Circle GALACTIC 1 2 3"], np.array([1]), FileWarnings("a"), None, ReadOptions())
    >>> len(polygons), frame
    (1, 'galactic')
    """
    regions = []
    for text, line in zip(texts, lines.tolist(), strict=True):
        try:
            regions.append(_Parser(text, line, file_warnings).whole_string())
        except MangleError as error:
            raise InputError(file_warnings.name, line, str(error)) from None
    frame = frame or (next(figures_in(regions[0])).frame if regions else "icrs")
    return draw(regions, lines, Drawing(file_warnings, frame, options.inside, options.edges)), frame


def read_stcs(source: OpenFile, options: ReadOptions) -> Iterator[Batch]:
    """Read a file of STC-S strings. Each is a shape, whose id counts from 0."""
    file_warnings, frame, count = FileWarnings(source.name), None, 0
    for strings in _strings(source, options.batch_size):
        lines = np.array([line for line, _ in strings], np.int64)
        polygons, frame = stcs_shapes([text for _, text in strings], lines, file_warnings, frame, options)
        yield Batch(polygons.replace(ids=count + polygons.ids, lines=lines[polygons.ids]), Header(frame=frame))
        count += len(strings)
    if not count:
        raise InputError(source.name, None, "holds no STC-S region")
    file_warnings.warn()


def _strings(source: OpenFile, most: int) -> Iterator[list[tuple[int, str]]]:
    """Yield lists of strings with their first lines. A string goes on until a line starts another, outside brackets."""
    found: list[tuple[int, list[str]]] = []
    depth = 0
    lines = (line for block in plain_lines(source) for line in block.decode("latin-1").split("\n")[:-1])
    for number, line in enumerate(lines, 1):
        line = line.partition("#")[0].strip()
        if not line or (not found and line.strip("\"'").lower() == "s_region"):
            continue
        if len(found) == 1 and depth <= 0 and _STARTS_REGION.match(line) and _is_title(" ".join(found[0][1])):
            found, depth = [], 0
        # A Not continues the string before it. So do bare numbers, if that string names its figure.
        is_hole = bool(found) and _STARTS_HOLE.match(line) and not _STARTS_HOLE.match(found[-1][1][0])
        starts = _STARTS_REGION.match(line) and not is_hole
        if not found or (depth <= 0 and (starts or not (is_hole or _STARTS_REGION.match(found[-1][1][0])))):
            if len(found) >= most:
                yield [(first, " ".join(parts)) for first, parts in found]
                found = []
            found.append((number, []))
        found[-1][1].append(line)
        depth += line.count("(") - line.count(")")
    if found:
        yield [(first, " ".join(parts)) for first, parts in found]


def _is_title(text: str) -> bool:
    return not _STARTS_REGION.match(text) and not re.search(r"[\d(]", text)


class _Parser:
    def __init__(self, text: str, line: int, file_warnings: FileWarnings) -> None:
        if _AMBIGUOUS_COMMAS.match(text):
            raise MangleError("its commas may be decimal marks or part two numbers; write decimals with a point")
        self.words = [*_TOKEN.findall(text.lower()), ""]  # the empty word marks the end
        self.place, self.line, self.file_warnings = 0, line, file_warnings

    @property
    def word(self) -> str:
        return self.words[self.place]

    def take(self) -> str:
        word = self.word
        self.place += bool(word)
        return word

    def whole_string(self) -> SkyRegion:
        if not self.word:
            raise MangleError("the STC-S region is empty")
        if _TIME.fullmatch(self.word):
            while self.word and self.word not in _REGION_NAMES:
                self.take()
        regions: list[SkyRegion] = []
        if numbers := self.numbers():
            regions.append(self.figure("circle" if len(numbers) == 3 else "polygon", numbers, "icrs"))
        regions = self.regions("icrs", 0, regions, has_holes=True)
        if self.word and not _OTHER_AXES.fullmatch(self.word):
            raise MangleError(f"{shown(self.word)} is not understood in an STC-S region")
        if later := [word for word in self.words[self.place :] if word in _REGION_NAMES]:
            raise MangleError(f"a {later[0].title()} follows the {self.word.title()} axis; put it before")
        return _union(regions)

    def regions(self, frame: str, depth: int, regions: list[SkyRegion], *, has_holes: bool) -> list[SkyRegion]:
        """Read on to the end of a list of one region or more. If it `has_holes`, a Not after a figure is one."""
        holes: dict[int, list[SkyRegion]] = defaultdict(list)  # for each of the regions
        follows_figure = bool(regions)
        while not regions or self.word in _REGION_NAMES:
            is_negated = self.word == "not"
            region = self.region(next(figures_in(regions[-1])).frame if regions and not depth else frame, depth)
            if has_holes and is_negated and follows_figure:
                for place in _holders(outside(region), regions):
                    holes[place].append(outside(region))
            else:
                regions.append(region)
                follows_figure = not is_negated
        return [Combination("difference", [one, *holes[k]]) if k in holes else one for k, one in enumerate(regions)]

    def region(self, frame: str, depth: int) -> SkyRegion:
        name = self.take()
        if name not in _REGION_NAMES:
            found = f"{shown(name)} is not" if name else "the text ends where there should be"
            raise MangleError(f"{found} an STC-S region, such as Polygon, Circle, Box or Union")
        name = {"point": "position", "region": "union"}.get(name, name)
        frame = self.system(frame)
        if name in _PARAMETERS:
            numbers, frame = self.adql_arguments(frame) if self.word == "(" else (self.numbers(), frame)
            scale = self.unit_after_numbers()
            if name == "convex":
                return _convex(numbers, frame)
            if name == "ellipse" and len(numbers) == 5:
                return self.ellipse([number * scale for number in numbers[:4]], numbers[4], frame)
            return self.figure(name, [number * scale for number in numbers], frame)
        if depth >= limits.MAX_REGION_DEPTH:
            raise MangleError(f"regions are nested more than {limits.MAX_REGION_DEPTH} deep, the limit")
        if self.take() != "(":
            raise MangleError(f"the regions of a {name.title()} go in brackets")
        members = self.regions(frame, depth + 1, [], has_holes=name in ("union", "not"))
        self.close_bracket()
        if self.unit_after_numbers() != 1.0:
            raise MangleError(f"a {name.title()} must be in degrees")
        if name == "difference" and len(members) != 2:
            raise MangleError("a Difference takes two regions")
        if name == "not":
            return outside(_union(members))
        return intersection(members) if name == "intersection" else Combination(name, members)

    def close_bracket(self) -> None:
        if (last := self.take()) != ")":
            raise MangleError(
                f"{shown(last)} is not understood in an STC-S region" if last else "a bracket is not closed"
            )

    def adql_arguments(self, frame: str) -> tuple[list[float], str]:
        """Read a figure's bracket in ADQL: a frame, if any, and then numbers, of which a pair may be a POINT(...)."""
        self.take()
        if self.word == "(":
            raise MangleError("this is WKT, which cannot be read; write it as STC-S, and say `edges: flat`")
        frame, numbers = self.system(frame), self.numbers()
        while self.words[self.place : self.place + 2] == ["point", "("]:
            self.place += 2
            own_frame = self.system(frame)
            if numbers and own_frame != frame:
                raise MangleError("the points of a figure must be in one frame")
            frame, numbers = own_frame, numbers + self.numbers()
            self.close_bracket()
            numbers += self.numbers()
        self.close_bracket()
        return numbers, frame

    def ellipse(self, numbers: list[float], angle: float, frame: str) -> Figure:
        """The angle is in degrees, from the first axis toward the second (STC 1.33, sections 4.4.1.2.5 and 4.5.1.3)."""
        if numbers[2] != numbers[3] and angle % 90.0 != 45.0:
            cause = (
                "an Ellipse's angle was taken from east through north, as the standard has it; AST and mocpy take it "
                "from north through east, so in a string of theirs, replace the angle by 90 minus it"
            )
            self.file_warnings.add(self.line, cause)
        return self.figure("ellipse", [*numbers, 90.0 - angle], frame)

    def system(self, inherited: str) -> str:
        """Read the words between a region's name and its numbers, and return the frame."""
        frame = None
        while _WORD.fullmatch(self.word) and self.word not in (*_REGION_NAMES, "nan", "inf", "unit"):
            word = self.take()
            if word == "fillfactor":
                if self.take() not in ("1", "1.", "1.0"):
                    self.file_warnings.add(self.line, "a fillfactor is ignored: all of the region counts")
            elif _REFUSED_SYSTEM_WORD.fullmatch(word):
                raise MangleError(f"a region in {word.upper()} coordinates cannot be read; give it in ICRS")
            elif frame is None and word in _FRAMES:
                frame = _FRAMES[word]
            elif _EQUINOX.fullmatch(word):
                usual = re.sub(r"\.0*$", "", word)
                frame = frame or _FRAMES.get(usual, "fk5")
                if usual != _EQUINOXES.get(frame):
                    raise MangleError(f"a region of equinox {word.upper()} cannot be read; give it in ICRS")
            elif _IGNORED_SYSTEM_WORD.fullmatch(word):
                pass
            elif frame is None:
                frame = "icrs"
                self.file_warnings.add(
                    self.line, f"the frame {shown(word.upper())} is not known, and was taken for ICRS", kind="frame"
                )
            else:
                raise MangleError(f"{shown(word)} is not understood in an STC-S region")
        return frame or inherited

    def numbers(self) -> list[float]:
        numbers = []
        while word := self.word:
            try:
                numbers.append(float(word))
            except ValueError:
                break
            if not math.isfinite(numbers[-1]) or "_" in word:
                raise MangleError(f"{shown(word)} is not a finite number")
            self.place += 1
        if self.word and self.word[0] in "+-.0123456789":
            raise MangleError(f"{shown(self.word)} is not a number")
        return numbers

    def unit_after_numbers(self) -> float:
        """Read the unit, errors and the like that may follow a region's numbers. Return the unit in degrees."""
        scale = 1.0
        while self.word in ("unit", "position", *_ACCURACIES):
            if self.take() != "unit":
                self.numbers()
            elif (unit := self.take()) in _DEGREES:
                scale = _DEGREES[unit]
            else:
                raise MangleError(f"the unit {shown(unit)} is none of {', '.join(_DEGREES)}")
        return scale

    def figure(self, name: str, numbers: list[float], frame: str) -> Figure:
        count = len(numbers)
        if (count < 6 or count % 2) if name == "polygon" else count != _COUNTS[name]:
            raise MangleError(f"the STC-S {name} takes {_PARAMETERS[name]}, but this one has {count} numbers")
        if name == "allsky":
            return all_sky(frame)
        if name == "position":
            self.file_warnings.add(self.line, "a Position has no area, and covers nothing")
            return checked_figure("circle", [*numbers, 0.0], frame)
        if name == "positioninterval":
            return checked_figure("rectangle", numbers[::2] + numbers[1::2], frame)
        if name == "box":
            return checked_figure("box", [*numbers, 0.0], frame)
        return checked_figure("rectangle" if name == "range" else name, numbers, frame)


def _union(regions: list[SkyRegion]) -> SkyRegion:
    return regions[0] if len(regions) == 1 else Combination("union", regions)


def _holders(hole: SkyRegion, earlier: list[SkyRegion]) -> range:
    """Say which of the regions before a hole it is cut from: the last, or all of them if it misses that one."""
    if len(earlier) > 1:
        drawing = Drawing(FileWarnings(""), next(figures_in(hole)).frame, edges="great")
        with suppress(InputError):  # a bad figure is reported when the whole string is drawn
            if not has_area(intersection([hole, earlier[-1]]), drawing):
                return range(len(earlier))
    return range(len(earlier) - 1, len(earlier))


def _convex(numbers: list[float], frame: str) -> SkyRegion:
    """Return the sky on which a direction's product with each axis exceeds that axis's offset."""
    if not numbers or len(numbers) % 4:
        raise MangleError(f"the STC-S convex takes {_PARAMETERS['convex']}, but this one has {len(numbers)} numbers")
    circles = []
    for x, y, z, offset in zip(*(numbers[i::4] for i in range(4)), strict=True):
        if not (x or y or z) or abs(offset) > 1.0:
            raise MangleError("a half-space needs an axis that is not zero, and an offset from -1 to 1")
        radians = math.atan2(y, x), math.atan2(z, math.hypot(x, y)), math.acos(offset)
        circles.append(Figure("circle", list(map(math.degrees, radians)), frame))
    return intersection(circles)
