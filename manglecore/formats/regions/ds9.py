"""Read DS9 and CIAO regions: the included regions, less every excluded one.

A line holds commands, parted by semicolons. After a #, a region has properties such as `include=0`. From the first
word that is no property, the rest of the line is a comment, semicolons and all.
"""

import re
from functools import partial

from manglecore.errors import InputError, MangleError
from manglecore.formats.batch import Batch
from manglecore.formats.io.sources import OpenFile, plain_lines
from manglecore.formats.options import DS9_FRAMES, DS9_IMAGE_SYSTEMS, ReadOptions
from manglecore.formats.regions.drawing import NO_AREA, ListedRegion, batch_of
from manglecore.formats.regions.ds9_shapes import region_of
from manglecore.formats.regions.figures import SkyRegion, intersection, outside
from manglecore.formats.regions.in_pixels import PixelPlane
from manglecore.formats.text.lines import FileWarnings, shown

_OTHER_FRAMES = ("supergalactic", "helioecliptic", "fk4_no_e")
# The regions that have no area.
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
_BETWEEN_COMMANDS = re.compile(r"(?:[\s;]|\\n)*")
_HASH = re.compile(r"\s*#")
_MARK_AFTER_HASH = re.compile(rf"#\s*[-+]?(?:{'|'.join(_MARKS)}|composite)\s*\([^()]*\)\s*\|*")  # as DS9 writes them
_NAME = re.compile(r"([-+!]?)\s*([a-z][a-z0-9_]*)(\s+point\b)?")
_ANY_ARGUMENTS = re.compile(rf"(?:{_STRING}|[^;#|])*+\|*")
_ARGUMENTS = re.compile(r"\s*(?:\(([^()]*)\)|([^;#|&*(\\]*))\s*")
_OPERATOR = re.compile(r"([&*]\s*!?|-)\s*([a-z]+)")
_END_OF_SHAPE = re.compile(r"\|*\s*(?=[;#+]|\\n|$)|\|+\s*")
_PROPERTY = re.compile(rf"[\s,]*(?:([a-z]\w*)\s*=\s*({_VALUE})|(?:background|source|dash)\b(?!\s*=))")
_SYSTEM = re.compile("|".join([*DS9_FRAMES, *_OTHER_FRAMES, DS9_IMAGE_SYSTEMS.pattern]))
_SYSTEM_AMONG_PROPERTIES = re.compile(
    rf"""[\s,]*(?:(?:coord|coordsys|system|frame|sky)\s*=\s*)?["']?({_SYSTEM.pattern})\b["']?(?!\s*=)"""
)
_OTHER_FRAME_IN_COMMENT = re.compile(r"#.*?\b(galactic|ecliptic|fk4|b1950)\b(?! (?:cent|plane|bulge|pole))")
_FURTHER_WORDS = re.compile(rf"(?:\s+(?:{_STRING}|\w+\b(?!\s*=)))*+")
_FURTHER_NUMBERS = re.compile(r"(?:\s+\d+\b)*+")
_SHAPE_AHEAD = re.compile(r"\s*[-+!]?[a-z]+\s*\(")
_ANY_WORD = re.compile(rf"[\s,]*({_STRING}|[^\s,;#]+|#)")
_INCLUDE_IN_COMMENT = re.compile(r"\binclude\s*=|^\s*excluded?\s*$")
_IGNORED_COMMENT = "`include` or `exclude` is ignored within a comment, as in DS9; put `include=0` first after the #"
_END_OF_COMMAND = re.compile(r"[\s,]*(?:;|\\n|$)")


def read_ds9(source: OpenFile, options: ReadOptions) -> list[Batch]:
    plane = None
    if options.wcs is not None:
        from manglecore.formats.images.wcs import read_wcs

        plane = PixelPlane(read_wcs(options.wcs, options.hdu))
    parser = _Parser(FileWarnings(source.name), plane)
    lines = (line for block in plain_lines(source) for line in block.decode("latin-1").lower().split("\n")[:-1])
    for number, line in enumerate(lines, 1):
        try:
            parser.read_line(line, number)
        except MangleError as error:
            raise InputError(source.name, number, str(error)) from None
    if parser.assumes_fk5 and (hint := parser.frame_in_comment):
        cause = f"a comment speaks of {hint[1]}, but no system is named and FK5 was taken; put one on a line of its own"
        parser.file_warnings.add(hint[0], cause)
    return [batch_of(parser.listed, parser.file_warnings, options)]


class _Parser:
    def __init__(self, file_warnings: FileWarnings, plane: PixelPlane | None) -> None:
        self.file_warnings, self.plane, self.listed = file_warnings, plane, list[ListedRegion]()
        self.system = ""  # as the file names it
        self.is_included_by_default, self.is_template = True, False
        self.assumes_fk5 = False  # whether a region came before any system
        self.frame_in_comment: tuple[int, str] | None = None  # the line and the word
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
        if not (self.system or self.frame_in_comment) and (hint := _OTHER_FRAME_IN_COMMENT.search(text)):
            self.frame_in_comment = number, hint[1]
        while self.take(_BETWEEN_COMMANDS) and self.place < len(text):
            if self.take(_MARK_AFTER_HASH):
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
        if _SYSTEM.fullmatch(name):
            if not (self.take(_END_OF_COMMAND) or self.rest.lstrip().startswith("#")):
                raise MangleError(f"{shown(self.rest)} cannot follow {name}; put a semicolon between them")
            self.set_system(name)
        elif name == "global":
            self.global_properties()
        elif name == "tile" and self.plane and self.system not in DS9_FRAMES:
            raise MangleError("the regions are on the tiles of a mosaic; save them in sky coordinates")
        elif is_point or name in _MARKS or name in _IGNORED:
            self.take(_ANY_ARGUMENTS)
            self.properties_after_hash()
            if name not in _IGNORED:
                self.file_warnings.add(self.line, NO_AREA)
        else:
            self.shape(sign, name)

    def set_system(self, name: str) -> None:
        self.is_template = name == "wcs0" or (self.is_template and not name.startswith("wcs"))
        self.system = self.system if name.startswith("wcs") and self.system in DS9_FRAMES else name

    def global_properties(self) -> None:
        """Read the rest of a `global` command. People put the system there too, and no comment starts without a #."""
        while not (self.take(_END_OF_COMMAND) or _HASH.match(self.text, self.place)):
            if system := self.take(_SYSTEM_AMONG_PROPERTIES):
                self.set_system(system[1])
            elif match := self.take(_PROPERTY):
                stated = self.one_property(match)
                self.is_included_by_default = self.is_included_by_default if stated is None else stated
            elif _SHAPE_AHEAD.match(self.text, self.place):
                return
            elif word := self.take(_ANY_WORD):
                self.file_warnings.add(self.line, f"{shown(word[1])} is not understood after `global`", kind="global")

    def shape(self, sign: str, name: str) -> None:
        region = self.figure(name)
        while operator := self.take(_OPERATOR):  # as CIAO and SAOimage write them
            other = self.figure(operator[2])
            if sign in ("-", "!"):
                region, sign = outside(region), ""
            region = intersection([region, other if operator[1].strip() in ("&", "*") else outside(other)])
        if not self.take(_END_OF_SHAPE):
            raise MangleError(f"{shown(self.rest)} cannot follow a region; properties go after a #")
        stated = self.properties_after_hash()
        is_included = stated if stated is not None else sign == "+" if sign else self.is_included_by_default
        self.listed.append(ListedRegion(region, self.line, is_included))

    def figure(self, name: str) -> SkyRegion:
        if self.is_template:
            raise MangleError(
                "this is a template, whose positions count from a point that it does not give; "
                "load it in DS9, and save the regions in sky coordinates"
            )
        self.assumes_fk5 |= not (self.system or self.plane)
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
            is_comment |= match[1] is not None and match[1] not in _PROPERTIES
            said = self.one_property(match)
            stated = stated if said is None else said
        if is_comment or not self.take(_END_OF_COMMAND):
            if _INCLUDE_IN_COMMENT.search(re.sub(_STRING, "", self.rest)):
                self.file_warnings.add(self.line, _IGNORED_COMMENT)
            self.place = len(self.text)
        return stated

    def one_property(self, match: re.Match[str]) -> bool | None:
        """Act on a property, and read any further values that it has. Return what it says of `include`."""
        key, value = match[1], (match[2] or "").strip("{}\"'")
        self.is_template |= (key, value) == ("wcs", "wcs0")
        if key in _PROPERTIES_OF_SEVERAL_VALUES:
            self.take(_FURTHER_WORDS if key in ("ruler", "compass", "callback") else _FURTHER_NUMBERS)
        if key is None and match[0].endswith("background"):
            self.file_warnings.add(self.line, "a region marked `background` counts like any other")
        if key != "include":
            return None
        if value not in _TRUTHS and not re.fullmatch(r"[-+]?[0-9]{1,9}", value):
            raise MangleError(f"include is {shown(value)}, but must be 1 or 0")
        return _TRUTHS[value] if value in _TRUTHS else int(value) != 0
