"""`manglecore diff`: show what changed between two masks."""

import argparse

from manglecore._runtime.files import check_writable
from manglecore.pipeline.terminal import counted, square_degrees


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="manglecore diff",
        description="Print the area gained, lost and reweighted between two masks, however each is cut into polygons.",
        epilog="example:\n  manglecore diff old.ply results/demo/mask.ply --output change.ply",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("old", metavar="OLD", help="the earlier mask")
    parser.add_argument("new", metavar="NEW", help="the later mask")
    parser.add_argument("-o", "--output", metavar="FILE", help="write a mask whose weight is NEW's less OLD's")
    arguments = parser.parse_args(argv)
    if arguments.output not in (None, "-"):
        check_writable(arguments.output)

    from manglecore.formats.writer import write
    from manglecore.geometry.boundary.area import areas, total_areas
    from manglecore.geometry.polygons import Polygons
    from manglecore.queries.changes import changes_between_files

    changes, header = changes_between_files(arguments.old, arguments.new)
    totals = {kind: total_areas(polygons, areas(polygons)) for kind, polygons in changes._asdict().items()}
    difference = Polygons.concatenate(changes)
    if arguments.output:
        write(arguments.output, difference.replace(ids=range(len(difference)), pixels=0), header)
    for kind, (area, _) in totals.items():
        print(f"{kind + ':':<12}{square_degrees(area)} ({area:.12g} sr)")
    change = sum(weighted_area for _, weighted_area in totals.values())
    if len(difference):
        print(f"The weighted area {'fell' if change < 0 else 'rose'} by {square_degrees(abs(change))}.")
    else:
        print("The masks are the same.")
    if arguments.output:
        print(f"Wrote {counted(len(difference), 'polygon')} to {arguments.output}.")
    return 0
