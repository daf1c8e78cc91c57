"""Read mangle's text formats. The compiled scanner reads the numbers, and leaves settings, text and errors to this."""

import re
from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from manglecore.coordinates.frames import FRAMES
from manglecore.coordinates.units import LETTERS
from manglecore.errors import InputError
from manglecore.formats import limits
from manglecore.formats.batch import Batch
from manglecore.formats.header import Header
from manglecore.formats.io.sources import OpenFile, opened
from manglecore.formats.mangle import layouts, scanner
from manglecore.formats.mangle.scan_to_polygons import polygons_of
from manglecore.formats.mangle.scanner import (
    CIRCLE,
    EDGES,
    HEALPIX,
    KEYWORDS,
    RECTANGLE,
    REGION,
    SPOLYGON,
    UNKNOWN,
    VERTICES,
)
from manglecore.formats.mangle.stated_units import MENTION, ColumnUnits, warn_of_degrees
from manglecore.formats.options import UNUSED_EDGES, MangleOptions, ReadOptions
from manglecore.formats.text import fields, lines
from manglecore.formats.text.lines import Block, shown
from manglecore.geometry.polygons import Polygons

_FORMATS = {word.lower() + ending: i for i, word in enumerate(KEYWORDS[:HEALPIX]) if word for ending in ("", "s")}
_OUTPUT_ONLY = re.compile(r"\s*(?:(area|id|midpoint|weight) of \d+ polygons|(graphics) +-?\d+ *\()")
_PREAMBLE = re.compile(rb"\s*+\d++ *+\n(?:[\d\s]*+Region|[\d\s]{65536,}+\Z)")
_FRAME = re.compile(rb"# frame (\w+) *\n")
_SKIPPED = "skipped a line that looks like data; if it is a comment, start it with #"
_JOINED_AT_COMMENT = (
    "this vertex goes on with the outline above the comment; if it starts another, put the word 'vertices' before it"
)
_JOINED_AT_LABEL = (
    "the column after the position changes here, as if it numbered outlines, but all rows are read as one; "
    "if it does, read the file as a table: {shape: vertices, ra: RA, dec: DEC, id: THAT_COLUMN}"
)
# So many rows of numbers before any keyword are data, and not part of a title.
_MAX_FORMATLESS_LINES = 100
_NO_FORMAT = (
    "the file does not say what its numbers are; give a format (circle, rectangle, vertices, edges or spolygon), "
    "or put that word on a line above them"
)


def read_mangle_text(source: OpenFile, options: ReadOptions) -> Iterator[Batch]:
    """Yield a file's shapes as they are read. A pipe gives one batch, since its header is known only at its end."""
    reading, header = _Reading(source.name, options), None
    for block in lines.blocks_of(source):
        reading.read_block(block)
        if source.can_reopen and sum(map(len, reading.parts)) >= options.batch_size:
            header = header or _header_of_whole_file(reading, options)
            yield Batch(reading.take_polygons(), header)
    reading.finish()
    yield Batch(reading.take_polygons(), header or reading.final_header())


def _header_of_whole_file(so_far: "_Reading", options: ReadOptions) -> Header:
    """Go through the file once more, making no polygons.

    The frame is written after the last polygon, and `snapped` or `balkanized` is void if a second file follows
    the first. The lines are parsed only if the file says one of those.
    """
    preview = _Reading(so_far.name, options, makes_polygons=False)
    with opened(so_far.name) as source:
        for block in lines.blocks_of(source):
            if so_far.claims or so_far.header.pixelization:
                preview.read_block(block)
            elif block.has_comments:
                preview.note_frames(block)
    preview.convert(everything=True)
    return preview.final_header()


class _Reading:
    def __init__(self, name: str, options: ReadOptions, *, makes_polygons: bool = True) -> None:
        self.name, self.file_warnings = name, lines.FileWarnings(name)
        self.options, self.makes_polygons = options, makes_polygons
        self.states = layouts.initial_states(options)
        self.state = self.states[0]
        flags = options.options or MangleOptions()
        self.units = ColumnUnits(self.state, self.file_warnings, is_given=bool(options.unit or flags.unit))
        self.shapes, self.values = np.empty(0, scanner.SHAPE), np.empty(0)
        self.parts: list[Polygons] = []
        self.header, self.claims = Header(), list[str]()
        self.declared: list[int] = []
        self.formatless: list[int] = []
        self.shape_count = 0
        self.in_preamble = self.has_outlines = False
        self.line = 0  # of the file

    def fail(self, cause: str) -> NoReturn:
        raise InputError(self.name, self.line, cause)

    def read_block(self, block: Block) -> None:
        if self.state["shapes"]:
            self.convert(everything=False)
        self.shapes = _with_room(self.shapes, self.state["shapes"], block.line_count)
        self.values = _with_room(self.values, self.state["values"], len(block.text) // 2 + 1)
        line = self.after_preamble(block)
        if block.has_comments:
            self.note_frames(block)
        remarks = [match.start() for match in MENTION.finditer(block.text.data)] if block.has_comments else []
        for remark in np.searchsorted(block.ends, remarks).tolist():  # each is the line after a comment
            self.scan(block, line, remark)
            self.units.note(block.rest_of_line(remark - 1), block.first_line + remark - 1)
            line = max(line, remark)
        self.scan(block, line, block.line_count)

    def scan(self, block: Block, line: int, stop: int) -> None:
        while line < stop:
            line, reason = scanner.scan(
                block.text, block.ends[: stop + 1], line, block.first_line, self.states, self.shapes, self.values
            )
            self.line = block.first_line + line
            if reason != scanner.DONE and not self.is_rewritten(block, line, reason):
                line += 1

    def note_frames(self, block: Block) -> None:
        for match in _FRAME.finditer(block.text.data):
            frame = match[1].decode()
            if frame in FRAMES and (match.start() == 0 or block.text[match.start() - 1] == ord("\n")):
                if self.header.frame not in (None, frame):
                    self.line = block.first_line + int(np.searchsorted(block.ends, match.start())) - 1
                    self.fail(f"the frames {self.header.frame} and {frame} cannot be mixed in one file")
                self.header = self.header._replace(frame=frame)

    def after_preamble(self, block: Block) -> int:
        """Return the first line after the lists of integers with which a Region file opens."""
        if block.first_line == 1 and self.state["format"] in (UNKNOWN, REGION):
            self.in_preamble = bool(_PREAMBLE.match(block.text.data))
        if not self.in_preamble:
            return 0
        other = re.search(rb"[^\d\s]", block.text.data)
        self.in_preamble = other is None
        return int(np.searchsorted(block.ends, other.start())) - 1 if other else block.line_count

    def convert(self, *, everything: bool) -> None:
        """Turn the scanned shapes into polygons. The last waits, if the next block may continue it."""
        state = self.state
        count = done = int(state["shapes"])
        if not everything and (state["in_rows"] or (state["owed"] > 0 and state["format"] != HEALPIX)):
            done -= 1
            while self.shapes[done]["continues"]:
                done -= 1
        kept = int(self.shapes["size"][done:count].sum())
        used = int(state["values"]) - kept
        if done and self.makes_polygons:
            is_of_circles = (self.shapes["format"][:done] == CIRCLE).all() and used == 3 * done
            if is_of_circles and not self.shape_count and self.units.are_assumed:
                warn_of_degrees(self.values[:used].reshape(-1, 3), int(self.shapes[0]["line"]), self.file_warnings)
            is_outline = np.isin(self.shapes["format"][:done], (VERTICES, EDGES)) & (self.shapes["points"][:done] <= 1)
            self.has_outlines |= bool(is_outline.any())
            self.parts.append(polygons_of(self.shapes[:done], self.values[:used], self.file_warnings, self.options))
        self.shape_count += done
        self.shapes, self.values = self.shapes[done:count], self.values[used : used + kept]
        state["shapes"], state["values"] = count - done, kept

    def take_polygons(self) -> Polygons:
        parts, self.parts = self.parts, []
        return Polygons.concatenate(parts)

    def finish(self) -> None:
        state = self.state
        if state["owed"] > 0:
            raise InputError(self.name, self.last_shape_line(), f"the file ends too soon: {self.shortfall()}")
        self.convert(everything=True)
        if not self.shape_count and self.formatless:
            raise InputError(self.name, self.formatless[0], _NO_FORMAT)
        if not self.shape_count and _SKIPPED in self.file_warnings.found:
            cause = "no line could be read; if each starts with a name, use `skip`, or read the file as a table"
            raise InputError(self.name, self.file_warnings.found[_SKIPPED][0], cause)
        if not self.shape_count and not self.declared and state["format"] == UNKNOWN:
            raise InputError(self.name, None, "holds no polygons in a known format; an empty mask says '0 polygons'")
        self.units.check_at_end()
        if self.options.edges and self.shape_count and not self.has_outlines:
            self.file_warnings.add(0, UNUSED_EDGES)
        if state["remark_line"]:
            self.file_warnings.add(int(state["remark_line"]), _JOINED_AT_COMMENT)
        if state["label_line"] > 0 and state["label_run"] >= scanner.FEWEST_VERTICES:
            self.file_warnings.add(int(state["label_line"]), _JOINED_AT_LABEL)
        if state["hollow"]:
            self.file_warnings.add(
                0, "dropped an outline of no vertices, as mangle writes for a circle", int(state["hollow"])
            )
        elif self.shape_count < sum(self.declared):
            self.file_warnings.add(
                0, f"announces {sum(self.declared)} polygons but has {self.shape_count}; is it cut short?"
            )
        elif not self.shape_count and not self.declared:
            self.file_warnings.add(0, "holds no polygons")
        self.file_warnings.warn()

    def final_header(self) -> Header:
        has_grown = bool(self.declared) and self.shape_count > sum(self.declared)
        is_one_file = len(self.declared) <= 1 and len(self.claims) == len(set(self.claims)) and not has_grown
        claims = {claim: is_one_file and claim in self.claims for claim in ("snapped", "balkanized")}
        return self.header._replace(snapped=claims["snapped"], balkanized=claims["balkanized"])

    def last_shape_line(self) -> int | None:
        return int(self.shapes[self.state["shapes"] - 1]["line"]) if self.state["shapes"] else None

    def shortfall(self) -> str:
        state = self.state
        things = {HEALPIX: "weights", VERTICES: "vertices", EDGES: "edges"}.get(int(state["format"]), "caps")
        return f"{state['count']} {things} were announced, but only {state['count'] - state['owed']} came"

    def is_rewritten(self, block: Block, line: int, reason: int) -> bool:
        """Deal with the line at which the scanner stopped. Return whether it should be scanned again."""
        text = block.rest_of_line(line)
        words = lines.words_of(re.sub(r"[()=]|:(?!\d)", " ", text))
        first = words[0].lower() if words else ""
        if reason == scanner.UNFINISHED:
            self.fail(f"a new header comes too soon: {self.shortfall()}")
        if reason == scanner.TOO_MANY:
            self.fail(f"over the limit of {limits.MAX_CAPS:,} caps or {limits.MAX_VERTICES:,} vertices in a shape")
        if reason == scanner.AMBIGUOUS_GAP:
            self.fail(
                "a blank line or a line of text may or may not end the outline above; remove it, or repeat that "
                "outline's first vertex before it, or put the word 'vertices' in its place"
            )
        states_units = reason in (fields.WORD, scanner.WORDY_HEADER) and self.units.note(text, self.line)
        if states_units and first.startswith("unit"):  # "units deg deg arcsec" is not mangle's keyword
            return False
        if self.is_setting(first, words[1:], text):
            return False
        if first in _FORMATS and reason not in (scanner.BAD_HEADER, fields.AMBIGUOUS_COMMA):
            return self.is_header_rewritten(block, line, words, reason)
        if self.state["format"] == UNKNOWN and reason != fields.WORD and self.is_format_guessed(block, line):
            return True
        self.skip_or_refuse(block, line, reason, words)
        return False

    def is_setting(self, keyword: str, arguments: list[str], text: str) -> bool:
        """Obey a line such as `unit d` or `snapped`, and say whether it is one. A sentence that starts so is not."""
        state = self.state
        argument = arguments[0] if arguments else ""
        number = int(argument) if re.fullmatch(r"[0-9]{1,18}", argument) else None
        if match := _OUTPUT_ONLY.match(text):
            self.fail(f"this is mangle's {match[1] or match[2]} format, which does not hold the polygons")
        if re.fullmatch(r"[0-9]+", keyword) and argument.lower() in ("polygon", "polygons", "rectangles"):
            if len(keyword) > 18 or int(keyword) > limits.MAX_DECLARED_COUNT:
                self.fail(f"announces more than {limits.MAX_DECLARED_COUNT:,} polygons, the limit")
            self.declared.append(int(keyword))
        elif keyword in ("unit", "units"):
            self.set_unit(arguments)
        elif keyword in ("skip", "end") and number is not None:
            state[keyword] = min(number, limits.MAX_LINE_LENGTH)
        elif keyword in ("skip", "end") and lines.is_numeric(argument):
            self.fail(f"'{keyword}' needs a whole number of characters, not {shown(argument)}")
        elif keyword in ("snapped", "balkanized") and not arguments:
            self.claims.append(keyword)
        elif keyword == "pixelization" and lines.NUMBER_PATTERN.match(argument):
            self.set_pixelization("".join(arguments[:2]).lower())
        elif keyword == "healpix_weight":
            self.start_healpix(number)
        else:
            return keyword == "real" and number is not None
        return True

    def set_unit(self, arguments: list[str]) -> None:
        names = [word.lower().rstrip(".") for word in arguments]
        letter = LETTERS.get(names[0]) if names else None
        if letter is None and len(names) == 1:
            letter = names[0][:1] if names[0].startswith(("rad", "deg", "min", "sec", "hour")) else None
            if letter is None:
                self.fail(f"unknown unit {shown(arguments[0])}; use r, d, m, s or h")
        if letter is None:
            if any(len(name) > 1 and ord(LETTERS[name]) != self.state["unit"] for name in names if name in LETTERS):
                self.file_warnings.add(self.line, "a sentence names a unit, but only a line such as 'unit r' sets it")
            return
        if self.state["in_rows"] and ord(letter) != self.state["unit"]:
            self.fail("the unit changes within an outline")
        self.units.set_by_keyword(letter)

    def set_pixelization(self, argument: str) -> None:
        match = re.match(r"(-1|[0-9]{1,2})([sd])", argument)
        if not match:
            self.fail(f"{shown(argument)} is not a pixelization, such as 6s or -1d")
        resolution, scheme = int(match[1]), match[2]
        earlier = self.header.pixelization or (resolution, scheme)
        if earlier[1] != scheme:
            self.fail("pixel numbers of the schemes s and d cannot be mixed in one file")
        self.header = self.header._replace(pixelization=(resolution if earlier[0] == resolution else -1, scheme))

    def start_healpix(self, count: int | None) -> None:
        state = self.state
        if state["owed"] > 0:
            self.fail(f"a new header comes too soon: {self.shortfall()}")
        if count is None or count not in (1, *(12 * 4**order for order in range(30))):
            self.fail("healpix_weight needs the number of pixels: 12 nside^2, for nside a power of two")
        if count > limits.MAX_MAP_PIXELS:
            self.fail(f"a map of more than {limits.MAX_MAP_PIXELS:,} pixels is over the limit")
        state["format"], state["count"], state["owed"], state["points"] = HEALPIX, count, count, count
        state["id"] = state["pixel"] = state["traced"] = state["in_rows"] = 0

    def is_header_rewritten(self, block: Block, line: int, words: list[str], reason: int) -> bool:
        """Decide whether a line that starts with a format's name is a header, and if so respell it as mangle would."""
        state, format = self.state, _FORMATS[words[0].lower()]
        numbers = [word for word in words[1:] if lines.NUMBER_PATTERN.fullmatch(word)]
        is_plain = len(words) == 1 or (
            lines.is_numeric(words[1]) and ("(" in block.rest_of_line(line) or words[1:] == numbers)
        )
        if any(lines.NOT_FINITE_PATTERN.fullmatch(word) for word in words[1:5]):
            self.fail("the header holds a number that is not finite")
        if format <= REGION and len(numbers) < 2:
            if numbers and is_plain:
                self.fail("a polygon's header needs an id and a number of caps")
            if len(words) == 1 and format == SPOLYGON and not state["owed"]:
                state["format"], state["in_rows"] = SPOLYGON, 0
            return False
        if is_plain and reason != scanner.WORDY_HEADER:  # in capitals, or in the plural
            start = block.ends[line] + 1 + block.rest_of_line(line).index(words[0])
            replacement = KEYWORDS[format].ljust(len(words[0])).encode()
            is_new = block.text[start : start + len(replacement)].tobytes() != replacement
            block.text[start : start + len(replacement)] = list(replacement)
            return is_new or self.fail("cannot read this header")
        if (
            len(words) > 1
            and lines.NUMBER_PATTERN.match(words[1])
            and not lines.NUMBER_PATTERN.fullmatch(words[1])
            and len(numbers) > 0
        ):
            self.fail(f"{shown(words[1])} in the header is not a number")
        if not words[0].startswith(KEYWORDS[format]):
            return False
        if not numbers and state["format"] == format:
            if state["weight"] != 1.0:
                self.file_warnings.add(
                    self.line, "took a sentence for a comment, where mangle would reset the weight to 1"
                )
            return False
        if len(words) > 1 + len(numbers) and (numbers or state["format"] != UNKNOWN):
            if any(lines.NUMBER_PATTERN.match(word) and word not in numbers for word in words) or (
                is_plain and numbers
            ):
                self.fail("cannot read this header; expected a line such as 'circle 7 1 0.5' (id, count, weight)")
            self.file_warnings.add(
                self.line, "took a line with other words for a header; if it is a comment, start it with #"
            )
        start, stop = block.ends[line] + 1, block.ends[line + 1]
        replacement = " ".join([KEYWORDS[format], *numbers]).ljust(stop - start).encode()
        if len(replacement) > stop - start or block.text[start:stop].tobytes() == replacement:
            self.fail("cannot read this header")
        block.text[start:stop] = np.frombuffer(replacement, np.uint8)
        return True

    def is_format_guessed(self, block: Block, line: int) -> bool:
        format = layouts.guessed_format(block, line, int(self.state["skip"]), is_announced=bool(self.declared))
        if format == UNKNOWN or (format == VERTICES and self.formatless):
            return False
        self.state["format"] = format
        if format == VERTICES and line and (above := lines.words_of(block.rest_of_line(line - 1))):
            self.line -= 1
            self.check_titles(block, line - 1)
            if not lines.is_text(above, 2) and above[0].lower() not in ("skip", "end"):
                self.file_warnings.add(self.line, _SKIPPED)
        return True

    def skip_or_refuse(self, block: Block, line: int, reason: int, words: list[str]) -> None:
        """Skip a line that is text, and refuse one that is bad data."""
        state = self.state
        format, found = int(state["format"]), int(state["found"])
        rest = block.rest_of_line(line, state["place"])
        least, expected = layouts.expectation(state)
        if words and words[0].lower() in _FORMATS:
            if reason == fields.AMBIGUOUS_COMMA:
                self.fail(lines.why_field_is_bad(reason, rest, found, expected))
            self.fail(f"cannot read the header at {shown(rest)}; expected whole numbers, but for the weight")
        if format > REGION or not state["owed"]:
            words = lines.words_of(block.rest_of_line(line, block.ends[line] + 1 + state["skip"]))
        is_data = lines.looks_like_data(words, least)
        if format == UNKNOWN:
            if is_data:
                self.formatless.append(self.line)
                self.file_warnings.add(self.line, "skipped numbers that come before any format is named")
            if len(self.formatless) > _MAX_FORMATLESS_LINES:
                raise InputError(self.name, self.formatless[0], _NO_FORMAT)
        elif lines.is_text(words, least) or (words and words[0][1:] in _FORMATS):
            if is_data and words[0][1:] not in _FORMATS:
                self.file_warnings.add(self.line, _SKIPPED)
            self.check_titles(block, line)
            state["gap"] += not is_data
        elif (
            len(words) == 1
            and lines.NUMBER_PATTERN.fullmatch(words[0])
            and least > 1
            and not (state["owed"] or state["in_rows"])
        ):
            self.file_warnings.add(self.line, "skipped a line that holds a single number")
        elif reason == scanner.SURPLUS and (format == REGION or (format > REGION and state["count"] == 0)):
            self.file_warnings.add(self.line, "skipped numbers for which the header above leaves no room")
        elif reason == scanner.SURPLUS:
            self.fail(
                "these numbers are more than the header above announces" if state["count"] >= 0 else "expected a header"
            )
        elif reason in (scanner.BAD_HEADER, scanner.WORDY_HEADER):
            self.fail(f"cannot read the header at {shown(rest)}; expected {expected}")
        else:
            self.fail(lines.why_field_is_bad(reason, rest, found, expected))

    def check_titles(self, block: Block, line: int) -> None:
        state = self.state
        has_plain_columns = REGION < state["format"] < HEALPIX and not state["skip"] and state["unit"] != ord("h")
        if has_plain_columns and lines.misplaces_columns(block, line, 2 if state["format"] == RECTANGLE else 1):
            self.file_warnings.add(self.line, lines.MISPLACED)


def _with_room(array: np.ndarray, used: int, room: int) -> np.ndarray:
    larger = np.empty(used + room, array.dtype)
    larger[:used] = array[:used]
    return larger
