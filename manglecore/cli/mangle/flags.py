"""Read a command line as mangle does: flags in any place, run together or not, their values attached or not."""

import getopt
import math
import re
from dataclasses import dataclass

from manglecore.cli.mangle.usage import FLAGS, USAGES, flags_of, synopsis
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
_IDS = {"o": "old", "n": "new", "p": "pixel"}
_SELECTED = {"j": "weight", "J": "id", "k": "area", "K": "pixel"}
# The fields of `Flags` that the switches set, and those that the angles do.
_SWITCHES = {
    "d": "show_defaults",
    "q": "quiet",
    "S": "snap_each_alone",
    "U": "across_pixels",
    "n": "intersect_same_ids",
    "H": "means_only",
    "T": "cut_by_cells",
    "h": "average_only",
    "W": "list_weights",
}
_ANGLES = {"a": "axis_tolerance", "b": "latitude_tolerance", "t": "edge_tolerance", "m": "coincidence", "G": "growth"}
_POINTS_PER_EDGE = 2
_MOST_DIGITS = 18
_UNIT = "[rdmsh]"
_COUNT = r"\d{1,18}"  # any such number fits in 64 bits

Limits = tuple[float | None, float | None]


@dataclass(init=False, kw_only=True)
class Flags:
    """What the flags of all the commands say. A field with no default here gets the one in `usage.FLAGS`."""

    command: str
    show_defaults: bool = False  # -d
    quiet: bool = False  # -q

    # Reading
    input_letter: str | None = None  # -i
    input_counts: tuple[int, ...] = ()
    input_unit: str | None = None
    skipped_characters: int  # -s
    last_character: int  # -e
    position_unit: str  # -u

    # Writing
    output_format: str | None = None  # -o
    folder_key: str | None = None  # i, p or r: what the files of the dpolygon format are named by
    output_unit: str
    points_per_edge: int = _POINTS_PER_EDGE
    ids: str  # -v: "old", "new" or "pixel"
    first_id: int
    signed_azimuths: bool  # -p
    digits: int | None = None

    # Pixels: -P
    pixels_asked: bool = False
    scheme: str
    most_per_pixel: int
    resolution: int

    # Angles, in radians
    axis_tolerance: float  # -a
    latitude_tolerance: float  # -b
    edge_tolerance: float  # -t
    coincidence: float  # -m
    growth: float  # -G

    # Those of one or two commands
    edge_to_length: float  # -y
    snap_each_alone: bool = False  # -S
    combine: str  # -B
    weight_source: str | None = None  # -z
    across_pixels: bool = False  # -U
    selections: tuple[tuple[str, Limits], ...] = ()  # -j, -J, -k, -K: a quantity, and its limits
    intersect_same_ids: bool = False  # -n
    means_only: bool = False  # -H
    cut_by_cells: bool = False  # -T
    frames: str  # -f
    lmax: int | None = None  # -l
    harmonics_file: str | None = None  # -w
    smoothing: tuple[float, float]  # -g
    average_only: bool = False  # -h
    seed: int  # -c
    count: int  # -r
    list_weights: bool = False  # -W


def parse(name: str, argv: list[str]) -> tuple[Flags, list[str]]:
    """Return what a command's flags say, and its files, the output last.

    >>> flags, files = parse("pixelize", ["-qPd0,3", "in.ply", "-v", "n7", "out.ply"])
    >>> flags.quiet, flags.scheme, flags.resolution, flags.first_id, files
    (True, 'd', 3, 7, ['in.ply', 'out.ply'])
    """
    known, flags = flags_of(name), Flags()
    try:
        given, files = getopt.gnu_getopt(argv, "".join(f"{key}:" if flag.value else key for key, flag in known.items()))
    except getopt.GetoptError as error:
        cause = f"-{error.opt} needs a value" if error.opt in known else f"there is no flag {_dashed(error.opt)}"
        raise MangleError(f"{name}: {cause}; `manglecore {name} --help` lists the flags") from None
    for letter, flag in [*FLAGS.items(), *known.items()]:  # the general defaults, then the command's own
        if flag.default:
            _set(flags, letter, flag.default)
    for dashed, value in given:
        letter = dashed.removeprefix("-")
        try:
            _set(flags, letter, value.strip())
        except MangleError as error:
            raise MangleError(f"{name} -{letter}{value}: {error}") from None
        except (ValueError, KeyError):
            flag = known[letter]
            raise MangleError(f"{name} -{letter}{value}: expected -{letter}{flag.value}: {flag.meaning}") from None
    flags.command = name
    flags.pixels_asked = "-P" in dict(given) or ("P" in known and bool(known["P"].default))
    if not flags.show_defaults:
        _check_files(name, files)
    return flags, files


def _dashed(flag: str) -> str:
    return f"-{flag}" if len(flag) == 1 else f"--{flag}"


def _check_files(name: str, files: list[str]) -> None:
    names = USAGES[name].files
    least = len(names.split()) - names.count("[")
    most = math.inf if "..." in names else len(names.split())
    if not least <= len(files) <= most:
        raise MangleError(f"{name} was given {len(files)} file name{'s' * (len(files) != 1)}\n{synopsis(name)}")
    if files[:-1].count("-") > 1:
        raise MangleError(f"{name} can read standard input only once")


def _set(flags: Flags, letter: str, value: str) -> None:
    """Store a flag's value. Raises ValueError or KeyError if it is malformed."""
    match letter:
        case "i":
            kind, first, second, unit = _parts(rf"([pscverRh?])({_COUNT})?(?:,({_COUNT}))?({_UNIT})?", value)
            flags.input_letter, flags.input_unit = None if kind == "?" else kind, unit
            first = first or (str(_POINTS_PER_EDGE) if second else "")
            flags.input_counts = tuple(int(count) for count in (first, second) if count)
        case "o":
            kind, key, points, unit = _parts(rf"([{''.join(OUTPUT_FORMATS)}]|d([ipr])?)({_COUNT})?({_UNIT})?", value)
            flags.output_format = OUTPUT_FORMATS.get(kind, "polygon")
            flags.folder_key = None if kind in OUTPUT_FORMATS else key or "i"
            flags.points_per_edge = _whole_number(points, 1, MAX_POINTS_PER_EDGE) if points else _POINTS_PER_EDGE
            flags.output_unit = unit or "d"
        case "s":
            flags.skipped_characters = _whole_number(value, 0, 2**31)
        case "e":
            flags.last_character = _whole_number(value, 0, 2**31)
        case "v":
            kind, first = _parts(rf"(o|p|n([-+]?{_COUNT})?)", value)
            flags.ids, flags.first_id = _IDS[kind[0]], int(first or 0)
        case "p":
            sign, digits = _parts(r"([-+])?(?:(\d{1,2})|auto)?", value)
            if sign:
                flags.signed_azimuths = sign == "-"
            flags.digits = min(int(digits), _MOST_DIGITS) if digits else flags.digits
        case "u":
            first, second = _parts(rf"({_UNIT})(?:,?({_UNIT}))?", value)
            flags.position_unit, flags.output_unit = first, second or first
        case "P":
            scheme, most, resolution = _parts(rf"([sd])?({_COUNT})?(?:,({_COUNT}))?", value)
            flags.scheme = scheme or flags.scheme
            flags.most_per_pixel = int(most or flags.most_per_pixel)
            flags.resolution = int(resolution or flags.resolution)
        case "a" | "b" | "t" | "m" | "G":
            angle = parse_angle(re.sub("h$", "d", value), "s")  # mangle reads a sexagesimal tolerance as degrees
            if letter != "G" and angle < 0.0:
                raise MangleError("a tolerance cannot be negative")
            setattr(flags, _ANGLES[letter], angle)
        case "y":
            flags.edge_to_length = _not_negative(value)
        case "B":
            flags.combine = _COMBINE[value]
        case "z":
            flags.weight_source = value
        case "w":
            flags.harmonics_file = value
        case "j" | "J" | "k" | "K":
            low, high = (_limit(part) for part in _parts(r"([^,]+)?(?:,([^,]+)?)?", value))
            flags.selections += ((_SELECTED[letter], (low, high)),)
        case "f":
            flags.frames = value
        case "l":
            flags.lmax = _whole_number(value, 0, MAX_LMAX)
        case "g":
            scale, exponent = _parts(r"([^,]+)(?:,([^,]+))?", value)
            flags.smoothing = _not_negative(scale), _not_negative(exponent or "2")
        case "c":
            flags.seed = int(value) % 2**63
        case "r":
            flags.count = _whole_number(value, 0, 2**62)
        case _:
            setattr(flags, _SWITCHES[letter], True)


def _parts(pattern: str, value: str) -> tuple[str, ...]:
    """Return the groups of a pattern that must match the whole value; None for each that is left out."""
    match = re.fullmatch(pattern, value)
    if not match:
        raise ValueError(value)
    return match.groups()


def _whole_number(text: str, least: int, most: int) -> int:
    """Read a whole number, which may be written as 1e6."""
    number = float(text)
    if not (least <= number <= most and number.is_integer()):
        raise MangleError(f"expected a whole number from {least} to {most:,}")
    return int(number)


def _not_negative(text: str) -> float:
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
