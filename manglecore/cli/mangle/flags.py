"""Read a command line as mangle does: flags in any place, run together or not, their values attached or not."""

import getopt
import math
import re
from dataclasses import dataclass, field

from manglecore.cli.mangle.usage import USAGES, flags_of, synopsis
from manglecore.coordinates.units import parse_angle
from manglecore.errors import MangleError
from manglecore.formats.limits import MAX_LMAX

OUTPUT_FORMATS = {
    "p": "polygon",
    "s": "spolygon",
    "c": "circle",
    "v": "vertices",
    "e": "edges",
    "r": "rectangle",
    "R": "region",
    "g": "graphics",
    "l": "list",
    "a": "area",
    "i": "id",
    "m": "midpoint",
    "w": "weight",
}
MAX_POINTS_PER_EDGE = 100_000

_COMBINE = {"l": "override", "a": "add", "n": "min", "x": "max"}
_UNIT = "[rdmsh]"
_COUNT = r"\d{1,18}"

Limits = tuple[float | None, float | None]


@dataclass
class Options:
    """The flags of all the commands. Those with a default in `usage.FLAGS` are set from it."""

    command: str
    switches: set[str] = field(default_factory=set)
    input_letter: str | None = None
    input_counts: tuple[int, ...] = ()
    input_unit: str | None = None
    skip: int = 0
    end: int = 0
    output_format: str | None = None
    folder_key: str | None = None  # i, p or r: what the files of the dpolygon format are named by
    output_unit: str = "d"
    points: int = 2
    ids: str = "o"
    first_id: int = 0
    signed: bool = False
    digits: int | None = None
    position_unit: str = "d"
    scheme: str = "s"
    most_per_pixel: int = 40
    resolution: int = 10
    pixels_asked: bool = False
    angles: dict[str, float] = field(default_factory=dict)  # by flag, in radians
    edge_to_length: float = 0.0
    combine: str = "override"
    source: str | None = None  # of the weights or the harmonics
    selections: list[tuple[str, Limits]] = field(default_factory=list)
    frames: str = ""
    lmax: int | None = None
    smoothing: tuple[float, float] = (0.0, 2.0)
    seed: int = 1
    count: int = 1

    @property
    def show_defaults(self) -> bool:
        return "d" in self.switches


def parse(name: str, argv: list[str]) -> tuple[Options, list[str]]:
    """Return a command's options and its files, the output last."""
    flags, options = flags_of(name), Options(name)
    try:
        given, files = getopt.gnu_getopt(argv, "".join(key + ":" * bool(flag.value) for key, flag in flags.items()))
    except getopt.GetoptError as error:
        fault = f"-{error.opt} needs a value" if error.opt in flags else f"there is no flag {_dashed(error.opt)}"
        raise MangleError(f"{name}: {fault}; `manglecore {name} --help` lists the flags") from None
    for dashed, value in [(f"-{key}", flag.default) for key, flag in flags.items() if flag.default] + given:
        letter = dashed[1]
        try:
            if flags[letter].value:
                _set(options, letter, value.strip())
            else:
                options.switches.add(letter)
        except MangleError as error:
            raise MangleError(f"{name} -{letter}{value}: {error}") from None
        except (ValueError, KeyError):
            flag = flags[letter]
            raise MangleError(f"{name} -{letter}{value}: expected -{letter}{flag.value}: {flag.meaning}") from None
    if not options.show_defaults:
        _check_files(name, files)
    return options, files


def _dashed(flag: str) -> str:
    return f"-{flag}" if len(flag) == 1 else f"--{flag}"


def _check_files(name: str, files: list[str]) -> None:
    names = USAGES[name].files
    least, most = len(names.split()) - names.count("["), math.inf if "..." in names else len(names.split())
    if not least <= len(files) <= most:
        raise MangleError(f"{name} was given {len(files)} file name{'s' * (len(files) != 1)}\n{synopsis(name)}")
    if files[:-1].count("-") > 1:
        raise MangleError(f"{name} can read standard input only once")


def _set(options: Options, letter: str, value: str) -> None:
    """Store a flag's value. Raises ValueError or KeyError if it is malformed."""
    match letter:
        case "i":
            kind, first, second, unit = _parts(rf"([pscverRh?])({_COUNT})?(?:,({_COUNT}))?({_UNIT})?", value)
            options.input_letter, options.input_unit = None if kind == "?" else kind, unit
            first = first or ("2" if second else "")
            options.input_counts = tuple(int(count) for count in (first, second) if count)
        case "o":
            kind, key, points, unit = _parts(rf"([{''.join(OUTPUT_FORMATS)}]|d([ipr])?)({_COUNT})?({_UNIT})?", value)
            options.output_format = OUTPUT_FORMATS.get(kind, "polygon")
            options.folder_key = None if kind in OUTPUT_FORMATS else key or "i"
            options.points, options.output_unit = _whole(points or "2", 1, MAX_POINTS_PER_EDGE), unit or "d"
        case "s":
            options.skip = _whole(value, 0, 2**31)
        case "e":
            options.end = _whole(value, 0, 2**31)
        case "v":
            kind, first = _parts(rf"(o|p|n([-+]?{_COUNT})?)", value)
            options.ids, options.first_id = kind[0], int(first or 0)
        case "p":
            sign, digits = _parts(r"([-+])?(?:(\d{1,2})|auto)?", value)
            options.signed = sign == "-" if sign else options.signed
            options.digits = min(int(digits), 18) if digits else options.digits
        case "u":
            first, second = _parts(rf"({_UNIT})(?:,?({_UNIT}))?", value)
            options.position_unit, options.output_unit = first, second or first
        case "P":
            scheme, most, resolution = _parts(rf"([sd])?({_COUNT})?(?:,({_COUNT}))?", value)
            options.scheme, options.pixels_asked = scheme or options.scheme, True
            options.most_per_pixel = int(most or options.most_per_pixel)
            options.resolution = int(resolution or options.resolution)
        case "a" | "b" | "t" | "m" | "G":
            options.angles[letter] = parse_angle(re.sub("h$", "d", value), "s")
            if letter != "G" and options.angles[letter] < 0.0:
                raise MangleError("a tolerance cannot be negative")
        case "y":
            options.edge_to_length = _size(value)
        case "B":
            options.combine = _COMBINE[value]
        case "z" | "w":
            options.source = value
        case "j" | "J" | "k" | "K":
            low, high = (_limit(part) for part in _parts(r"([^,]+)?(?:,([^,]+)?)?", value))
            options.selections.append((letter, (low, high)))
        case "f":
            options.frames = value
        case "l":
            options.lmax = _whole(value, 0, MAX_LMAX)
        case "g":
            scale, exponent = _parts(r"([^,]+)(?:,([^,]+))?", value)
            options.smoothing = _size(scale), _size(exponent or "2")
        case "c":
            options.seed = int(value) % 2**63
        case "r":
            options.count = _whole(value, 0, 2**62)


def _parts(pattern: str, value: str) -> tuple[str, ...]:
    match = re.fullmatch(pattern, value)
    if not match:
        raise ValueError(value)
    return match.groups()


def _whole(text: str, least: int, most: int) -> int:
    """Read a whole number, which may be written as 1e6."""
    number = float(text)
    if not (least <= number <= most and number.is_integer()):
        raise MangleError(f"expected a whole number from {least} to {most:,}")
    return int(number)


def _size(text: str) -> float:
    if not 0.0 <= float(text) < math.inf:
        raise MangleError("expected a finite number that is not negative")
    return float(text)


def _limit(text: str | None) -> float | None:
    """Read a limit, keeping every digit of an id."""
    if text is None:
        return None
    if re.fullmatch(r"[-+]?\d{1,19}", text):
        return int(text)
    if math.isnan(float(text)):
        raise ValueError(text)
    return float(text)
