"""`manglecore info`: describe polygon files."""

import argparse
from typing import TYPE_CHECKING

from manglecore.formats.header import Header
from manglecore.formats.parquet.description import is_parquet_mask
from manglecore.formats.reader import FORMATS, read
from manglecore.pipeline.terminal import square_degrees

if TYPE_CHECKING:
    from manglecore.measure.totals import Totals


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="manglecore info",
        description="Print the number of polygons, the area and the weights of a mask or any polygon file.",
        epilog="example:\n  manglecore info results/demo/mask.ply",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("files", metavar="FILE", nargs="+", help="a file in any format that a layer may have, or -")
    parser.add_argument(
        "--format", choices=FORMATS, metavar="NAME", help=f"if the file does not say: {', '.join(FORMATS)}"
    )
    parser.add_argument("--unit", help="of its angles, if the file does not say (default: deg)")
    arguments = parser.parse_args(argv)
    for file in arguments.files:
        lines = _description(*_summed(file, arguments.format, arguments.unit))
        print(file, *(f"  {name + ':':<15}{value}" for name, value in lines.items()), sep="\n")
    return 0


def _summed(file: str, format: str | None, unit: str | None) -> tuple[Header, "Totals"]:
    if format in (None, "parquet") and is_parquet_mask(file):
        from manglecore.formats.parquet.read import checked_listing

        return checked_listing(file)
    polygons, header = read(file, format=format, unit=unit)

    from manglecore.geometry.boundary.area import areas
    from manglecore.measure.totals import Totals

    return header, Totals.of(polygons, areas(polygons))


def _description(header: Header, totals: "Totals") -> dict[str, str]:
    lines = {
        "polygons": f"{totals.polygons:,}",
        "caps": f"{totals.caps:,}",
        "area": f"{square_degrees(totals.area)} ({totals.area:.15g} sr)",
        "weighted area": f"{square_degrees(totals.weighted_area)} ({totals.weighted_area:.15g} sr)",
    }
    if totals.polygons:
        least, most, zeros = totals.least_weight, totals.greatest_weight, totals.zero_weights
        lines["weights"] = f"all {least:.7g}" if least == most else f"{least:.7g} to {most:.7g}"
        lines["weights"] += f"; the {zeros:,} of weight 0 do not count in the area" if zeros else ""
    lines["frame"] = header.frame or "not recorded"
    if header.pixelization:
        lines["pixelization"] = "".join(map(str, header.pixelization))
    lines["overlaps"] = (
        "none, says the file: it is balkanized" if header.balkanized else "possible; the areas count them twice"
    )
    return lines
