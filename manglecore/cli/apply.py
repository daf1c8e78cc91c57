"""`manglecore apply`: add a mask's weights to a catalogue."""

import argparse
import sys
import warnings
from typing import TYPE_CHECKING

from manglecore.coordinates.frames import FRAMES
from manglecore.errors import MangleError, MangleWarning

if TYPE_CHECKING:
    from manglecore.config.load import Config
    from manglecore.geometry.polygons import Polygons
    from manglecore.products.apply import LayerFlags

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
    add("catalogue", help="any table: FITS, Parquet or a folder of it, CSV, ECSV, text, VOTable, IPAC...")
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

    from manglecore.formats.reader import read
    from manglecore.products.apply import NO_LAYERS, apply_mask

    builds = arguments.mask.lower().endswith((".yaml", ".yml"))
    if builds and arguments.config:
        raise MangleError("give either a config, or a mask with --config, but not two configs")
    config_path, config = arguments.mask if builds else arguments.config, None
    if config_path:
        from manglecore.config.load import load

        with warnings.catch_warnings(action="ignore" if builds else None):  # the build gives the same warnings
            config = load(config_path)
    _check_files(arguments, config)
    if builds:
        from manglecore.stages.in_memory import build

        mask, frame, balkanized = build(arguments.mask)._polygons, None, True
    else:
        mask, header = read(arguments.mask)
        frame, balkanized = header.frame, header.balkanized
    layers = NO_LAYERS
    if config:
        if frame not in (None, config.frame):
            raise MangleError(
                f"{arguments.mask} is in the frame {frame}, but {config_path} makes one in {config.frame}"
            )
        frame, layers = config.frame, _layer_flags(arguments, config, None if builds else mask)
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


def _check_files(arguments: argparse.Namespace, config: "Config | None") -> None:
    """Refuse a wrong column, and an output that would lose an input, before a long build."""
    from manglecore.formats.options import companions
    from manglecore.formats.tables.open import open_catalogue
    from manglecore.products.apply import check_target, is_same_file, refuse_to_overwrite

    output = arguments.output
    if config:
        from manglecore.config.sources import sources_of, weight_paths

        refuse_to_overwrite(output, [arguments.config or arguments.mask], "the config")
        inputs = [*(path for source in sources_of(config) for path in source.paths), *weight_paths(config)]
        data = config.correlation.data if config.correlation else None
        inputs += [config.locate(data.file)] if data else []
        if config.weight and config.weight.function and output.endswith(".py"):
            from manglecore.weights.function_key import function_inputs

            inputs += function_inputs(config).code
        if not is_same_file(output, arguments.catalogue):  # a catalogue may gain columns in place
            refuse_to_overwrite(output, inputs, "one of the config's inputs")
    refuse_to_overwrite(output, [arguments.mask, *companions(arguments.mask)], "the mask")
    with warnings.catch_warnings(action="ignore"):  # they are given when it is read
        catalogue = open_catalogue(arguments.catalogue, [arguments.ra, arguments.dec])
    check_target(catalogue, output, drops_rows=arguments.inside)


def _layer_flags(arguments: argparse.Namespace, config: "Config", mask: "Polygons | None") -> "LayerFlags":
    """Read the config's layers, and warn if a mask from a file is not the one that they give."""
    from manglecore.products.apply import LayerFlags
    from manglecore.queries.explain import layer_flags
    from manglecore.queries.mismatch import find_mismatch
    from manglecore.stages.held_layers import read_layers

    layers = [held.polygons for held in read_layers(config, range(len(config.layers))).values()]
    if mask is not None and (found := find_mismatch(config, layers, mask)):
        cause = (
            f"{arguments.mask} is not the mask of {arguments.config}, so the flags may not explain its weights: at "
            f"{found.ra:.6f}, {found.dec:.6f} it has the weight {found.in_mask:g}, and the config gives "
            f"{found.by_rule:g}. Build it again if the config or its files have changed"
        )
        warnings.warn(cause, MangleWarning, stacklevel=1)
    return LayerFlags([layer.name for layer in config.layers], layer_flags(config))
