"""Read DS9 and CIAO regions: the included regions, less every excluded one.

A line holds commands, parted by semicolons. After a #, a region has properties such as `include=0`. From the first
word that is no property, the rest of the line is a comment, semicolons and all.
"""

import re
from functools import partial

from manglecore.errors import InputError, MangleError
from manglecore.formats.batch import Batch
from manglecore.formats.header import Header
from manglecore.formats.io.sources import OpenFile, plain_lines
from manglecore.formats.options import DS9_FRAMES, DS9_IMAGE_SYSTEMS, ReadOptions
from manglecore.formats.regions.drawing import Drawing, Listed, draw_with_exclusions
from manglecore.formats.regions.ds9_shapes import region_of
from manglecore.formats.regions.figures import SkyRegion, figures_in, intersection, outside
from manglecore.formats.regions.in_pixels import PixelPlane
from manglecore.formats.text.lines import FileWarnings, shown

_OTHER_FRAMES = ("supergalactic", "helioecliptic", "fk4_no_e")
_MARKS = ("point", "line", "vector", "text", "ruler", "compass", "projection", "segment")
_IGNORED = ("tile", "debug", "version", "composite")
_TRUTHS = dict.fromkeys(("yes", "y", "on", "true"), True) | dict.fromkeys(("no", "n", "off", "false"), False)
_PROPERTIES_OF_SEVERAL_VALUES = ("dashlist", "point", "line", "ruler", "compass", "callback")
_PROPERTIES = {
    *_PROPERTIES_OF_SEVERAL_VALUES,
    *("select", "highlite", "dash", "fixed", "edit", "move", "rotate", "delete", "include", "source", "color"),
    *("colour", "width", "font", "text", "tag", "fill", "vector", "composite", "format", "textangle", "textrotate"),
    *("panda", "cpanda", "epanda", "bpanda", "wcs"),
}

_STRING = r"""\{[^}]*\}|(?<![\d.'])"[^"]*"|(?<![\d.'])'[^']*'"""  # after a number, a quote is a unit
_VALUE = rf"{_STRING}|(?:\([^()]*\)\s*)+|#?[^\s,;#]+"
_GAP = re.compile(r"(?:[\s;]|\\n)*")
_HASH = re.compile(r"\s*#")
_HIDDEN_MARK = re.compile(rf"#\s*[-+]?(?:{'|'.join(_MARKS)}|composite)\s*\([^()]*\)\s*\|*")  # as DS9 writes them
_NAME = re.compile(r"([-+!]?)\s*([a-z][a-z0-9_]*)(\s+point\b)?")
_ANY_ARGUMENTS = re.compile(rf"(?:{_STRING}|[^;#|])*+\|*")
_ARGUMENTS = re.compile(r"\s*(?:\(([^()]*)\)|([^;#|&*(\\]*))\s*")
_JOINT = re.compile(r"([&*]\s*!?|-)\s*([a-z]+)")
_END_OF_SHAPE = re.compile(r"\|*\s*(?=[;#+]|\\n|$)|\|+\s*")
_PROPERTY = re.compile(rf"[\s,]*(?:([a-z]\w*)\s*=\s*({_VALUE})|(?:background|source|dash)\b(?!\s*=))")
_FURTHER_VALUES = re.compile(rf"(?:\s+(?:{_STRING}|\w+\b(?!\s*=)))*+")
_INCLUDE_IN_COMMENT = re.compile(r"\binclude\s*=|^\s*excluded?\s*$")
_IGNORED_COMMENT = "`include` or `exclude` is ignored within a comment, as in DS9; put `include=0` first after the #"
_END_OF_COMMAND = re.compile(r"[\s,]*(?:;|\\n|$)")


def read_ds9(source: OpenFile, options: ReadOptions) -> list[Batch]:
    plane = None if options.wcs is None else PixelPlane(options.wcs, options.hdu)
    parser = _Parser(FileWarnings(source.name), plane)
    lines = (line for block in plain_lines(source) for line in block.decode("latin-1").lower().split("\n")[:-1])
    for number, line in enumerate(lines, 1):
        try:
            parser.read_line(line, number)
        except MangleError as error:
            raise InputError(source.name, number, str(error)) from None
    if parser.first_mark and not parser.listed:
        raise InputError(source.name, parser.first_mark, "holds only points, lines or labels, which have no area")
    frame = next(figures_in(parser.listed[0].region)).frame if parser.listed else None
    drawing = Drawing(parser.file_warnings, frame or "icrs", options.inside, fills_crossed=True)
    polygons = draw_with_exclusions(parser.listed, drawing)
    parser.file_warnings.warn()
    return [Batch(polygons, Header(frame=frame))]


class _Parser:
    def __init__(self, file_warnings: FileWarnings, plane: PixelPlane | None) -> None:
        self.file_warnings, self.plane, self.listed = file_warnings, plane, list[Listed]()
        self.system = ""  # as the file names it
        self.includes, self.is_template, self.first_mark = True, False, 0
        self.text, self.place, self.line = "", 0, 0

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if match := pattern.match(self.text, self.place):
            self.place = match.end()
        return match

    @property
    def rest(self) -> str:
        return self.text[self.place :]

    def read_line(self, text: str, number: int) -> None:
        self.text, self.place, self.line = text, 0, number
        while self.take(_GAP) and self.place < len(text):
            if self.take(_HIDDEN_MARK):
                self.properties()
            elif text[self.place] == "#":
                return
            else:
                self.command()

    def command(self) -> None:
        match = self.take(_NAME)
        if not match:
            raise MangleError(f"{shown(self.rest)} is not a region or a command of DS9's")
        sign, name, is_point = match.groups()
        if name in DS9_FRAMES or name in _OTHER_FRAMES or DS9_IMAGE_SYSTEMS.fullmatch(name):
            if not (self.take(_END_OF_COMMAND) or self.rest.lstrip().startswith("#")):
                raise MangleError(f"{shown(self.rest)} cannot follow {name}; put a semicolon between them")
            self.is_template = name == "wcs0" or (self.is_template and not name.startswith("wcs"))
            self.system = self.system if name.startswith("wcs") and self.system in DS9_FRAMES else name
        elif name == "global":
            stated = self.properties()
            self.includes = self.includes if stated is None else stated
        elif name == "tile" and self.plane and self.system not in DS9_FRAMES:
            raise MangleError("the regions are on the tiles of a mosaic; save them in sky coordinates")
        elif is_point or name in _MARKS or name in _IGNORED:
            self.take(_ANY_ARGUMENTS)
            self.properties_after_hash()
            if name not in _IGNORED:
                self.first_mark = self.first_mark or self.line
                self.file_warnings.add(self.line, "skipped a point, line or label, which has no area")
        else:
            self.shape(sign, name)

    def shape(self, sign: str, name: str) -> None:
        region = self.figure(name)
        while joint := self.take(_JOINT):  # as CIAO and SAOimage write them
            other = self.figure(joint[2])
            if sign in ("-", "!"):
                region, sign = outside(region), ""
            region = intersection([region, other if joint[1].strip() in ("&", "*") else outside(other)])
        if not self.take(_END_OF_SHAPE):
            raise MangleError(f"{shown(self.rest)} cannot follow a region; properties go after a #")
        stated = self.properties_after_hash()
        is_included = stated if stated is not None else sign == "+" if sign else self.includes
        self.listed.append(Listed(region, self.line, is_included))

    def figure(self, name: str) -> SkyRegion:
        if self.is_template:
            raise MangleError(
                "this is a template, whose positions count from a point that it does not give; "
                "load it in DS9, and save the regions in sky coordinates"
            )
        match = self.take(_ARGUMENTS)
        assert match
        if match[1] is None and self.rest.startswith("("):
            raise MangleError("the region's bracket is not closed")
        arguments = match[1] or match[2] or ""
        return region_of(name, arguments, self.system, partial(self.file_warnings.add, self.line), self.plane)

    def properties_after_hash(self) -> bool | None:
        return self.properties() if self.take(_HASH) else None

    def properties(self) -> bool | None:
        """Read properties and any comment after them. Return what they say of `include`."""
        stated, is_comment = None, False
        while match := self.take(_PROPERTY):
            key, value = match[1], (match[2] or "").strip("{}\"'")
            is_comment |= key is not None and key not in _PROPERTIES
            if key == "include":
                if value not in _TRUTHS and not re.fullmatch(r"[-+]?[0-9]{1,9}", value):
                    raise MangleError(f"include is {shown(value)}, but must be 1 or 0")
                stated = _TRUTHS[value] if value in _TRUTHS else int(value) != 0
            self.is_template |= (key, value) == ("wcs", "wcs0")
            if key in _PROPERTIES_OF_SEVERAL_VALUES:
                self.take(_FURTHER_VALUES)
        if is_comment or not self.take(_END_OF_COMMAND):
            if _INCLUDE_IN_COMMENT.search(re.sub(_STRING, "", self.rest)):
                self.file_warnings.add(self.line, _IGNORED_COMMENT)
            self.place = len(self.text)
        return stated
