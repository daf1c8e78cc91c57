"""`manglecore verify`: check a finished mask against its survey's files."""

import argparse
from pathlib import Path

from manglecore.errors import MangleError
from manglecore.pipeline.terminal import counted, square_degrees


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="manglecore verify",
        description="Check that a mask has, beside every edge and at random points, the weight that its survey's\n"
        "layers give; that no point is in two polygons; and that its areas balance.",
        epilog="example:\n  manglecore verify survey.yaml results/demo/mask.ply",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("config", help="the survey's config")
    parser.add_argument("mask", nargs="?", help="the mask (default: results/NAME/mask.ply, or else mask.parquet)")
    parser.add_argument("--threads", type=int, default=1, metavar="N", help="threads to use (default: 1)")
    arguments = parser.parse_args(argv)
    if arguments.threads < 1:
        parser.error("--threads must be at least 1")

    from manglecore.config.load import load
    from manglecore.formats.reader import read
    from manglecore.products.summary import summary_beside
    from manglecore.stages.in_memory import verify_mask

    config = load(arguments.config)
    built = [Path("results", config.name, name) for name in ("mask.ply", "mask.parquet")]
    path = Path(arguments.mask or next(filter(Path.exists, built), built[0]))
    if not arguments.mask and not path.exists():
        raise MangleError(f"there is no {path}; name the mask, or build it with `manglecore run {arguments.config}`")
    polygons, header = read(path)
    if header.frame not in (None, config.frame):
        raise MangleError(f"{path} is in the {header.frame} frame, but the survey is in {config.frame}")
    summary = summary_beside(path)
    areas = (summary["area_sr"], summary["weighted_area_sr"]) if summary else None
    result = verify_mask(arguments.config, polygons, areas=areas, threads=arguments.threads)
    print(f"{path}: {counted(len(polygons), 'polygon')}, verified")
    print(f"Probes: {result.edge_probes:,} beside edges and {result.random_probes:,} at random")
    print(f"Area: {square_degrees(result.area_sr)}" + (", as summary.json says" if summary else ""))
    return 0
