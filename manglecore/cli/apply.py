"""`manglecore apply`: add a mask's weights to a catalogue."""

import argparse
import sys
import warnings

from manglecore.coordinates.frames import FRAMES
from manglecore.errors import MangleError, MangleWarning

_EXAMPLES = """examples:
  manglecore apply results/demo/mask.fits galaxies.fits flagged.fits
  manglecore apply results/demo/mask.ply galaxies.csv kept.csv --inside --ra RAJ2000 --dec DEJ2000
  manglecore apply results/demo/mask.fits galaxies.parquet why.parquet --config survey.yaml"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="manglecore apply",
        description="Copy a catalogue of any length, adding the columns MASK_WEIGHT (0 outside the mask)\n"
        "and POLYGON_ID (-1 outside). The other columns are not touched.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("mask", help="a mask or polygon file; or a survey's config, to build the mask and flag its layers")
    add("catalogue", help="FITS, Parquet, CSV, ECSV or columns of text")
    add("output", help="the copy, in the catalogue's format; - is standard output")
    add("--inside", action="store_true", help="keep only the rows whose weight is not 0")
    add("--config", metavar="YAML", help="the survey's config: add a flag IN_<LAYER> for each of its layers")
    add("--ra", default="RA", metavar="COLUMN", help="in degrees unless it has a unit (default: RA, in any case)")
    add("--dec", default="DEC", metavar="COLUMN", help="likewise (default: DEC)")
    add("--frame", choices=FRAMES, help="of the catalogue's positions (default: the mask's)")
    add("--prefix", default="", help="put before the names of the new columns")
    add("--allow-missing", action="store_true", help="count rows without a position as outside, instead of stopping")
    return parser


def main(argv: list[str]) -> int:
    arguments = _parser().parse_args(argv)

    from manglecore.catalogues.apply import apply_mask
    from manglecore.formats.reader import read
    from manglecore.formats.tables.open import open_catalogue

    config_path, frame, layers, balkanized = arguments.config, None, [], True
    if arguments.mask.lower().endswith((".yaml", ".yml")):
        from manglecore.survey.build import build

        if config_path:
            raise MangleError("give either a config, or a mask with --config, but not two configs")
        with warnings.catch_warnings(action="ignore"):  # a wrong column is worth knowing of before a long build
            open_catalogue(arguments.catalogue, [arguments.ra, arguments.dec])
        config_path, mask = arguments.mask, build(arguments.mask)._polygons
    else:
        mask, header = read(arguments.mask)
        frame, balkanized = header.frame, header.balkanized
    if config_path:
        from manglecore.config.load import load
        from manglecore.survey.build import snapped_layers

        config = load(config_path)
        if frame not in (None, config.frame):
            raise MangleError(
                f"{arguments.mask} is in the frame {frame}, but {config_path} makes one in {config.frame}"
            )
        frame, (polygons, starts, _) = config.frame, snapped_layers(config)[0]
        layers = [(str(layer.name), polygons.take(slice(*starts[k : k + 2]))) for k, layer in enumerate(config.layers)]
    if arguments.frame and not frame:
        warnings.warn(f"{arguments.mask} does not record its frame: taking it as icrs", MangleWarning, stacklevel=1)
    frame = frame or "icrs"

    applied = apply_mask(
        mask,
        arguments.catalogue,
        arguments.output,
        layers=layers,
        ra=arguments.ra,
        dec=arguments.dec,
        frames=(arguments.frame or frame, frame),
        balkanized=balkanized,
        inside_only=arguments.inside,
        prefix=arguments.prefix,
        allow_missing=arguments.allow_missing,
    )
    lines = [f"{applied.inside:,} of {applied.rows:,} rows are inside the mask."]
    if applied.missing:
        lines.append(f"{applied.missing:,} rows have no position, and count as outside.")
    if frame != "icrs" and not arguments.frame:
        lines.append(f"Positions were taken to be in the mask's frame, {frame}; --frame names another.")
    kept = "those inside" if arguments.inside else "every row"
    lines.append(f"Wrote {kept} to {arguments.output}, with {', '.join(applied.columns)}.")
    print("\n".join(lines), file=sys.stderr if arguments.output in ("-", "/dev/stdout") else sys.stdout)
    return 0
