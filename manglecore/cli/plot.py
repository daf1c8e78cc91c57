"""`manglecore plot`: draw a mask."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from manglecore._runtime.files import check_writable
from manglecore.coordinates.frames import FRAMES
from manglecore.errors import MangleError

if TYPE_CHECKING:
    from manglecore._runtime.arrays import Floats

EXAMPLES = """examples:
  manglecore plot results/demo/mask.ply mask.png
  manglecore plot mask.fits zoom.pdf --center 150.1 2.2 --size 20arcmin --catalogue galaxies.fits"""


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="manglecore plot",
        description="Draw a mask, in a projection that suits its footprint.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("file", help="a mask, or any file of polygons")
    parser.add_argument("out", help="the picture: .png, .pdf, .svg or .jpg")
    parser.add_argument("--center", nargs=2, type=float, metavar=("RA", "DEC"), help="in degrees, in the mask's frame")
    parser.add_argument("--size", nargs="+", metavar="ANGLE", help="width, or width and height; degrees by default")
    parser.add_argument("--catalogue", metavar="TABLE", help="positions to draw on top, in the mask's frame")
    parser.add_argument("--ra", default="RA", metavar="COLUMN", help="of the catalogue (default: RA, in any case)")
    parser.add_argument("--dec", default="DEC", metavar="COLUMN", help="likewise (default: DEC)")
    parser.add_argument("--frame", choices=FRAMES, help="the frame of a file that does not say, for the labels")
    parser.add_argument("--title", help="default: the name of the file")
    arguments = parser.parse_args(argv)
    check_writable(arguments.out)

    import numpy as np

    from manglecore.constructors import read
    from manglecore.coordinates.units import parse_angle
    from manglecore.products.summary import summary_beside
    from manglecore.report.plot import write_picture

    size = arguments.size and np.degrees([parse_angle(text, "deg") for text in arguments.size]).tolist()
    mask = read(arguments.file)
    if arguments.frame and mask.frame not in (None, arguments.frame):
        raise MangleError(f"{arguments.file} is in the {mask.frame} frame; --frame only labels, and does not rotate")
    summary = summary_beside(arguments.file)
    part, weights = mask._to_draw(arguments.center, size)
    write_picture(
        arguments.out,
        part._polygons,
        weights=weights,
        frame=arguments.frame or mask.frame or summary.get("frame"),
        title=summary.get("name", Path(arguments.file).name) if arguments.title is None else arguments.title,
        center=arguments.center,
        size=size,
        catalogue=arguments.catalogue and _positions(arguments.catalogue, arguments.ra, arguments.dec),
    )
    return 0


def _positions(path: str, ra: str, dec: str) -> tuple["Floats", "Floats"]:
    import numpy as np

    from manglecore.formats.tables.open import open_catalogue

    catalogue = open_catalogue(path, [ra, dec])
    longitudes, latitudes = [np.empty(0)], [np.empty(0)]
    for batch in catalogue.batches():
        longitudes.append(catalogue.degrees(batch, ra, latitude=False))
        latitudes.append(catalogue.degrees(batch, dec, latitude=True))
    return np.concatenate(longitudes), np.concatenate(latitudes)
