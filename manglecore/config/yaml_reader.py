"""Read a YAML file as people save it, remembering the line of every key.

Values stay text until the config's models say what they are. So `name: 007` keeps its zeros, `1e-5` is a number, and
the file and Snakemake's `--config`, which also gives text, are understood alike.
"""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from manglecore.errors import InputError, MangleWarning
from manglecore.formats.limits import MAX_YAML_DEPTH
from manglecore.formats.text.columns import decoded

Place = tuple[str | int, ...]  # the keys and list positions that lead to a value

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_MAX_VALUES = 1_000_000  # aliases can multiply a short file without end; a real config has some hundreds
_NULLS = ("null", "Null", "NULL", "~")
_SPACES = re.compile("[\u00a0\u2007\u202f]")  # no-break spaces, from text pasted out of a web page
_TYPOGRAPHIC_QUOTES = re.compile("[\u201c\u201e\u2018](.*)[\u201c\u201d\u2019]")


class Quoted(str):
    """Text that was written in quotes, and so is never a number."""


class Document(NamedTuple):
    content: Any
    lines: dict[Place, int]

    def line_of(self, place: Place) -> int | None:
        """Return the line of a value, or of the nearest section around it."""
        return next((self.lines[place[:n]] for n in range(len(place), 0, -1) if place[:n] in self.lines), None)


def read_document(path: Path) -> Document:
    """Parse a YAML file into dicts, lists, text and None."""
    text = _SPACES.sub(" ", decoded(path)).rstrip("\x1a")  # DOS ends a file with Ctrl-Z
    try:
        _check_depth(path, text)
        root = yaml.compose(text, _LOADER)
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(path, text, error) from None
    except yaml.YAMLError as error:
        raise InputError(path, None, f"this is not a YAML file: {str(error).splitlines()[0]}") from None
    builder = _Builder(path)
    return Document(builder.value(root, ()) if root else None, builder.lines)


def _check_depth(path: Path, text: str) -> None:
    """Refuse deep nesting before the parser recurses into it."""
    depth = 0
    for event in yaml.parse(text, _LOADER):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_YAML_DEPTH:
            line = event.start_mark.line + 1 if event.start_mark else None
            raise InputError(path, line, f"the YAML is nested more than {MAX_YAML_DEPTH} deep")


def _syntax_error(path: Path, text: str, error: yaml.MarkedYAMLError) -> InputError:
    number = error.problem_mark.line if error.problem_mark else 0
    line = "".join(text.split("\n")[number : number + 1])
    cause = f"this is not valid YAML: {error.problem}"
    if re.match(r" *\t", line):
        cause = "this line is indented with a tab; YAML needs spaces"
    elif line.startswith("```"):
        cause = "this line is the fence of a Markdown block, and no part of the YAML; delete it"
    elif re.search(r"[:\[,-]\s*\*", line):
        cause += '; a pattern that starts with * needs quotes, as in "*.txt"'
    elif error.context and error.context_mark and error.context_mark.line != number:
        cause += f", {error.context} that starts on line {error.context_mark.line + 1}"
    return InputError(path, number + 1, cause)


def _is_code_page(content: bytes) -> bool:
    """Say whether a file is in one of the old encodings, which cannot be told apart. UTF-16 has zero bytes."""
    return b"\0" not in content and content.decode(errors="ignore").encode() != content


class _Builder:
    """Turns YAML nodes into plain values."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: dict[Place, int] = {}
        self.count = 0
        self.encoding_is_guessed = _is_code_page(path.read_bytes())

    def value(self, node: yaml.Node, place: Place) -> Any:
        self.count += 1
        if self.count > _MAX_VALUES or len(place) > MAX_YAML_DEPTH:
            raise self.error(node, "aliases make the YAML too large, or nest it too deep")
        self.lines.setdefault(place, node.start_mark.line + 1)
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node, place)
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, (*place, index)) for index, item in enumerate(node.value)]
        if self.encoding_is_guessed and not node.value.isascii():
            cause = f"the file is not Unicode, so `{node.value}` is a guess; if it is wrong, save the file as UTF-8"
            warnings.warn(f"{self.path.name}:{self.lines[place]}: {cause}", MangleWarning, stacklevel=1)
        if node.style:  # type: ignore[attr-defined]
            return Quoted(node.value)
        if quoted := _TYPOGRAPHIC_QUOTES.fullmatch(node.value):
            return Quoted(quoted[1])
        return None if node.value in _NULLS else node.value

    def mapping(self, node: yaml.MappingNode, place: Place) -> dict[str, Any]:
        own: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.error(key, "a key must be a plain word")
            name = key.value
            if name in own:
                first = self.lines[(*place, name)]
                raise self.error(key, f"`{name}` is given twice; the first is on line {first}")
            self.lines[(*place, name)] = key.start_mark.line + 1
            content = self.value(value, (*place, name))
            if name != "<<":
                own[name] = content
                continue
            for section in content if isinstance(content, list) else [content]:
                if not isinstance(section, dict):
                    raise self.error(key, "`<<` takes a section of keys, or a list of them")
                inherited = section | inherited
        return inherited | own

    def error(self, node: yaml.Node, cause: str) -> InputError:
        return InputError(self.path, node.start_mark.line + 1, cause)
