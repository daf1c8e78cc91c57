"""`manglecore convert`: write a mask, or a part of it, in another format."""

import argparse
import math
import warnings
from typing import TYPE_CHECKING

from manglecore._runtime.files import check_writable
from manglecore.coordinates.frames import FRAMES
from manglecore.errors import MangleError, MangleWarning

if TYPE_CHECKING:
    from manglecore.mask import Mask

_EXAMPLES = """examples:
  manglecore convert results/demo/mask.ply mask.reg
  manglecore convert mask.fits mask.hsp --nside 32768
  manglecore convert mask.fits moc.fits --nside 4096
  manglecore convert mask.fits field.stcs --center 150.1 2.2 --size 20arcmin"""


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="manglecore convert",
        description="Write a mask, or a part of it, as polygons, as an outline or as HEALPix pixels.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("file", metavar="MASK", help="a mask, or any file of polygons")
    parser.add_argument("out", metavar="OUT", help="ends in .ply, .fits, .parquet, .reg, .stcs, .hsp or .moc")
    parser.add_argument("--format", metavar="NAME", help="of OUT, if its name does not say, such as ds9 or moc")
    parser.add_argument("--nside", type=int, metavar="N", help="of the pixels, for healsparse or a MOC")
    parser.add_argument("--center", nargs=2, type=float, metavar=("RA", "DEC"), help="in degrees, in the mask's frame")
    parser.add_argument("--size", nargs="+", metavar="ANGLE", help="width, or width and height; degrees by default")
    parser.add_argument("--frame", choices=FRAMES, help="the frame of a MASK that does not say")
    arguments = parser.parse_args(argv)
    if (arguments.center is None) != (arguments.size is None):
        parser.error("--center and --size go together")
    if len(arguments.size or ()) > 2:
        parser.error("--size takes a width, or a width and a height")
    if arguments.out != "-":
        check_writable(arguments.out)

    from manglecore.constructors import read
    from manglecore.formats.footprint.write import footprint_format

    footprint_format(arguments.out, arguments.format, arguments.nside)  # refuses before a large mask is read
    mask = read(arguments.file, frame=arguments.frame)
    if arguments.center:
        mask = _part(mask, arguments.center, arguments.size)
    mask.write(arguments.out, arguments.format, nside=arguments.nside)
    return 0


def _part(mask: "Mask", centre: list[float], size: list[str]) -> "Mask":
    """Return the mask within a box, whose height runs north."""
    from manglecore.constructors import boxes
    from manglecore.coordinates.units import parse_angle

    width, height = (math.degrees(parse_angle(text, "deg")) for text in (size[0], size[-1]))
    if not (0.0 < width < 180.0 and 0.0 < height < 180.0):
        raise MangleError("--size must be more than 0 and less than 180 degrees")
    box = boxes(centre[0], centre[1], width, height, frame=mask.frame)
    part = mask & box
    if not len(part):
        warnings.warn(f"the mask has no sky in that box about {centre[0]:g} {centre[1]:g}", MangleWarning, stacklevel=2)
    return part
