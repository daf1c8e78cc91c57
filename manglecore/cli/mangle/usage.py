"""What each command takes, and its help."""

import textwrap
from typing import NamedTuple


class FlagUsage(NamedTuple):
    value: str  # how its value is written; empty for a switch
    meaning: str
    default: str = ""  # parsed like a value on the command line


class Usage(NamedTuple):
    module: str  # the one in this folder that has a function of the command's name
    purpose: str
    flags: str  # their letters
    files: str  # `...` marks a name that may be repeated, and brackets one that may be left out
    example: str
    notes: str
    defaults: tuple[tuple[str, str], ...] = ()  # where they differ from those of FLAGS


FLAGS = {
    "d": FlagUsage("", "print the defaults and exit"),
    "q": FlagUsage("", "print no progress"),
    "i": FlagUsage(
        "<f>[n][u]",
        "input format where a file names none: p polygon, s spolygon, c circle, v vertices, e edges, r rectangle, "
        "R Region, h healpix_weight; then the count per line, and the unit",
    ),
    "s": FlagUsage("<n>", "skip the first n characters of each data line", "0"),
    "e": FlagUsage("<n>", "use only the first n characters of each line; 0 for all", "0"),
    "o": FlagUsage(
        "<f>[n][u]",
        "output format: p, s, c, v, r or R as above; e<n> edges with n points each; g<n> graphics and l<n> list with n "
        "points per turn; a area, i id, m midpoint, w weight; di, dp or dr, a folder with a file for each id, pixel or "
        "cell; then the unit. By default a polygon file, or an SDSS table if the name ends in .fits",
    ),
    "v": FlagUsage("o|n[n]|p", "output ids: the old ones, new ones from n, or the pixel numbers", "o"),
    "p": FlagUsage("[+|-][n]", "azimuths from 0 to 360 (+) or from -180 to 180 (-); n digits", "+"),
    "m": FlagUsage(
        "<angle>", "parts joined by a neck this narrow, or 1e-5s, are separate; no area depends on it", "1e-11s"
    ),
    "u": FlagUsage("<in>[,<out>]", "units of the input and output positions", "d,d"),
    "P": FlagUsage(
        "[s|d][p][,r]",
        "pixel scheme; a pixel is divided while it holds more than p polygons and its resolution is below r",
        "s40,10",
    ),
    "S": FlagUsage("", "snap only within each polygon"),
    "a": FlagUsage("<angle>", "align axes closer than this", "2e-09s"),
    "b": FlagUsage("<angle>", "merge circles about one axis that are closer than this", "2e-09s"),
    "t": FlagUsage("<angle>", "move an edge onto a circle closer than this...", "2e-09s"),
    "y": FlagUsage("<ratio>", "...and closer than this times its length", "0.01"),
    "B": FlagUsage("l|a|n|x", "an overlap takes the last weight, the sum, the minimum or the maximum", "l"),
    "z": FlagUsage("<file>", "a file with a weight for each polygon, or file.py:function of RA and Dec in degrees"),
    "U": FlagUsage("", "merge across pixel borders too, and drop the pixelization"),
    "j": FlagUsage("[min][,max]", "keep these weights, limits included; if min > max, keep those outside"),
    "J": FlagUsage("[min][,max]", "keep these ids"),
    "k": FlagUsage("[min][,max]", "keep these areas, in steradians"),
    "K": FlagUsage("[min][,max]", "keep these pixels"),
    "n": FlagUsage(
        "", "intersect each polygon of the first file with those of the other files that have its id and pixel"
    ),
    "H": FlagUsage("", "write only the weights, as healpix_weight, in order of id"),
    "T": FlagUsage(
        "", "write the mask cut by the cells; then -vp gives the cells' ids, and -B brings in their weights"
    ),
    "G": FlagUsage("<angle>", "how far to move each edge outward; negative to shrink", "5s"),
    "f": FlagUsage(
        "<from>,<to>",
        "two of eqB1950, eqJ2000, galactic, ecliptic, ecliptic2k and sdss. Or <azn>,<eln>,<azp>[u]: the new pole in "
        "the old frame, and the azimuth of the old pole in the new; `:` chains such rotations",
        "0,90,180d",
    ),
    "l": FlagUsage("<lmax>", "the highest harmonic"),
    "w": FlagUsage("<file>", "the harmonics: mangle's text, or healpy's FITS table"),
    "g": FlagUsage("<L>[,<e>]", "smooth by exp(-[l(l+1) / L(L+1)]^(e/2)), where e is 2 unless given; 0 for none", "0"),
    "h": FlagUsage("", "write only the mean over the positions, for each radius"),
    "c": FlagUsage("<seed>", "the seed", "1"),
    "r": FlagUsage("<n>", "the number of points", "1"),
    "W": FlagUsage("", "list weights instead of ids"),
}

_READING_FLAGS = "isem"
_FILE_FLAGS = _READING_FLAGS + "ovp"
_POLYGON_FILES = "POLYGONS... OUT"

USAGES = {
    "pixelize": Usage(
        "polygons",
        "cut polygons along pixel borders",
        "P" + _FILE_FLAGS,
        _POLYGON_FILES,
        "-Ps0,6 mask.ply pixelized.ply",
        "No command here needs pixels. They make look-ups fast in mangle and pymangle.",
    ),
    "snap": Usage(
        "polygons",
        "make nearly coincident edges identical",
        "Sabty" + _FILE_FLAGS,
        _POLYGON_FILES,
        "-a2 -b2 -t2 fields.txt holes.txt snapped.ply",
        "Later edges move onto earlier ones. The defaults remove only differences of rounding.",
    ),
    "balkanize": Usage(
        "polygons",
        "resolve overlaps into disjoint, connected polygons",
        "B" + _FILE_FLAGS,
        _POLYGON_FILES,
        "-Ba tiles.ply depth.ply",
        "Polygons of weight 0 are kept. With -vo a piece has the id of the last polygon that covers it.",
        (("v", "n"),),
    ),
    "weight": Usage(
        "polygons",
        "replace the weights from a file or a function",
        "z" + _FILE_FLAGS,
        _POLYGON_FILES,
        "-zweights.py:completeness balkanized.ply weighted.ply",
        "A file gives its first number of each line to the next polygon; a file of one number, to all.",
    ),
    "unify": Usage(
        "polygons",
        "drop polygons of weight 0 and merge neighbours of equal weight",
        "U" + _FILE_FLAGS,
        _POLYGON_FILES,
        "weighted.ply mask.ply",
        "The polygons must not overlap.",
        (("v", "n"),),
    ),
    "poly2poly": Usage(
        "polygons",
        "convert between formats, and select polygons",
        "jJkKn" + _FILE_FLAGS,
        _POLYGON_FILES,
        "-j0.7 -ol30 mask.ply outlines.txt",
        "Selections act after -v.",
    ),
    "pixelmap": Usage(
        "polygons",
        "average a mask over pixels",
        "P" + _FILE_FLAGS,
        _POLYGON_FILES,
        "-Ps0,4 mask.ply pixels.ply",
        "Writes each pixel of resolution r whose mean weight is not 0. A pixelized input keeps its scheme.",
        (("v", "p"),),
    ),
    "rasterize": Usage(
        "overlays",
        "average a mask over any cells, or cut it by them",
        "HTBabty" + _FILE_FLAGS,
        "CELLS POLYGONS... OUT",
        "-H cells.ply mask.ply means.txt",
        "Cells that share an id are one region. Sky outside the mask counts as weight 0.",
    ),
    "trim": Usage(
        "overlays",
        "keep the parts of a mask that lie inside other polygons",
        "P" + _FILE_FLAGS,
        "MASK TRIMMER OUT",
        "mask.ply field.txt trimmed.ply",
        "The job of trim_mask.sh. The pieces keep the mask's ids and weights; the trimmer's weights play no part. "
        "With -P they are pixelized too.",
        (("P", ""),),
    ),
    "complement": Usage(
        "overlays",
        "write the sky that no polygon covers",
        "P" + _FILE_FLAGS,
        _POLYGON_FILES,
        "mask.ply outside.ply",
        "The job of find_complement.sh. Polygons of weight 0 count as covering. The result has weight 1, and is "
        "pixelized by -P, or else like an input of fixed resolution, or else as -Ps0,3.",
        (("P", ""), ("v", "n")),
    ),
    "grow": Usage(
        "polygons",
        "move the edges of polygons outward or inward",
        "G" + _FILE_FLAGS,
        _POLYGON_FILES,
        "-G10s stars.ply padded.ply",
        "Each polygon moves by itself, so neighbours overlap or part. A circle around it may blunt its corners. A "
        "concave outline, or a polygon with a corner under 29 degrees, gets exactly round ones.",
    ),
    "rotatepolys": Usage(
        "polygons",
        "move polygons to another frame",
        "f" + _FILE_FLAGS,
        _POLYGON_FILES,
        "-feqJ2000,galactic mask.ply galactic.ply",
        "The pixelization is dropped; its cuts remain.",
    ),
    "harmonize": Usage(
        "positions",
        "compute the spherical harmonics of a mask",
        "l" + _READING_FLAGS,
        _POLYGON_FILES,
        "-l100 mask.ply mask.wlm",
        "The values are healpy's alm. If OUT ends in .fits, healpy.read_alm reads it.",
        (("l", "0"),),
    ),
    "map": Usage(
        "positions",
        "evaluate harmonics at positions",
        "wlgup",
        "POSITIONS OUT",
        "-wmask.wlm -g50 positions.txt values.txt",
        "Each line of POSITIONS starts with an azimuth and an elevation.",
    ),
    "drangle": Usage(
        "positions",
        "measure the weighted angle that circles spend inside a mask",
        "hup" + _READING_FLAGS,
        "POLYGONS POSITIONS [RADII] OUT",
        "mask.ply galaxies.txt radii.txt dr.txt",
        "Without RADII, each position is followed by its own radii. The output unit of -u is that of the angles.",
        (("u", "d,r"),),
    ),
    "ransack": Usage(
        "positions",
        "draw random points, with density proportional to weight",
        "rcup" + _READING_FLAGS,
        _POLYGON_FILES,
        "-r100000 -c1 mask.ply randoms.txt",
        "Writes the azimuth, the elevation and the polygon's id.",
    ),
    "polyid": Usage(
        "positions",
        "list the polygons that contain each position",
        "WupP" + _READING_FLAGS,
        "POLYGONS... POSITIONS OUT",
        "-W mask.ply galaxies.txt weights.txt",
        "A position outside every polygon is followed by nothing. -P is accepted and not needed.",
    ),
    "rotate": Usage(
        "positions",
        "move positions to another frame",
        "fup",
        "POSITIONS OUT",
        "-feqJ2000,galactic positions.txt galactic.txt",
        "Each line of POSITIONS starts with an azimuth and an elevation.",
    ),
}

_WIDTH = 100
_CONVENTIONS = (
    "A file named - is standard input or output. Units are r radians, d degrees, m arcminutes, s arcseconds and "
    "h sexagesimal. An <angle> is in arcseconds unless a unit follows it."
)


def flags_of(name: str) -> dict[str, FlagUsage]:
    """Return the flags that a command takes, by letter, with its own defaults."""
    usage = USAGES[name]
    flags = {letter: FLAGS[letter] for letter in usage.flags + "qd"}
    return flags | {letter: flags[letter]._replace(default=value) for letter, value in usage.defaults}


def synopsis(name: str) -> str:
    return f"usage: manglecore {name} [flags] {USAGES[name].files}"


def defaults_line(name: str) -> str:
    return " ".join([name, *(f"-{letter}{flag.default}" for letter, flag in flags_of(name).items() if flag.default)])


def help_text(name: str) -> str:
    usage = USAGES[name]
    lines = [
        textwrap.fill(
            flag.meaning + (f" (default -{letter}{flag.default})" if flag.default else ""),
            _WIDTH,
            initial_indent=f"  -{letter}{flag.value}".ljust(18),
            subsequent_indent=" " * 18,
        )
        for letter, flag in flags_of(name).items()
    ]
    paragraphs = [
        synopsis(name),
        textwrap.fill(f"{usage.purpose[0].upper()}{usage.purpose[1:]}. {usage.notes}", _WIDTH),
        "\n".join(["flags:", *lines]),
        textwrap.fill(_CONVENTIONS, _WIDTH),
        f"example:\n  manglecore {name} {usage.example}",
    ]
    return "\n\n".join(paragraphs)
