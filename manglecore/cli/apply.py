"""`manglecore apply`: add a mask's weights to a catalogue."""

import argparse
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from manglecore.coordinates.frames import FRAMES
from manglecore.errors import MangleError, MangleWarning

if TYPE_CHECKING:
    from manglecore._runtime.arrays import Floats
    from manglecore.config.load import Config
    from manglecore.mask import Mask
    from manglecore.products.apply import Applied, ConfigColumns, Positions

_EXAMPLES = """examples:
  manglecore apply results/demo/mask.fits galaxies.fits flagged.fits
  manglecore apply results/demo/mask.ply galaxies.csv kept.csv --inside --ra RAJ2000 --dec DEJ2000
  manglecore apply results/demo/mask.fits galaxies.parquet why.parquet --config survey.yaml
  manglecore apply results/demo/mask.fits mocks/*.fits observed --thin 1"""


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
    add(
        "catalogues",
        nargs="+",
        metavar="catalogue",
        help="any table: FITS, Parquet or a folder of it, CSV, ECSV, text, VOTable, IPAC...",
    )
    add("output", help="the copy, in the catalogue's format; - is standard output. For several catalogues, a folder")
    add("--inside", action="store_true", help="keep only the rows whose weight is not 0")
    add("--thin", type=int, metavar="SEED", help="keep each row with its weight as the probability")
    add("--config", metavar="YAML", help="the survey's config: add its columns, and a flag IN_<LAYER> for each layer")
    add("--ra", default="RA", metavar="COLUMN", help="in degrees unless it has a unit (default: RA, in any case)")
    add("--dec", default="DEC", metavar="COLUMN", help="likewise (default: DEC)")
    add("--frame", choices=FRAMES, help="of the catalogue's positions (default: the mask's)")
    add("--prefix", default="", help="put before the names of the new columns")
    add("--allow-missing", action="store_true", help="count rows without a position as outside, instead of stopping")
    add("--threads", type=int, default=1, metavar="N", help="(default: 1)")
    return parser


def main(argv: list[str]) -> int:
    arguments = _parser().parse_intermixed_args(argv)
    for flag, least in (("threads", 1), ("thin", 0)):
        if (given := getattr(arguments, flag)) is not None and given < least:
            raise MangleError(f"--{flag} must be at least {least}, not {given}")

    from manglecore.products.apply import Positions, targets_of

    builds = arguments.mask.lower().endswith((".yaml", ".yml"))
    if builds and arguments.config:
        raise MangleError("give either a config, or a mask with --config, but not two configs")
    config_path, config = arguments.mask if builds else arguments.config, None
    if config_path:
        from manglecore.config.load import load

        with warnings.catch_warnings(action="ignore" if builds else None):  # the build gives the same warnings
            config = load(config_path)
    positions = Positions(arguments.ra, arguments.dec, arguments.frame, arguments.allow_missing)
    targets = targets_of(arguments.catalogues, arguments.output)
    makes_folder = targets != [arguments.output] and not os.path.isdir(arguments.output)
    if makes_folder:
        os.mkdir(arguments.output)
    try:
        _check_files(arguments, config, positions, targets)
        _apply(arguments, config, positions, targets)
    finally:
        if makes_folder:
            with suppress(OSError):
                os.rmdir(arguments.output)  # if nothing was written
    return 0


def _apply(arguments: argparse.Namespace, config: "Config | None", positions: "Positions", targets: list[str]) -> None:
    import manglecore as mc
    from manglecore.products.apply import NO_CONFIG, apply_mask

    builds = config and not arguments.config
    mask = mc.build(arguments.mask, threads=arguments.threads) if builds else mc.read(arguments.mask)
    if config and mask.frame not in (None, config.frame):
        cause = f"{arguments.mask} is in the frame {mask.frame}, but {arguments.config} makes one in {config.frame}"
        raise MangleError(cause)
    if arguments.frame and not (mask.frame or config):
        warnings.warn(f"{arguments.mask} does not record its frame: taking it as icrs", MangleWarning, stacklevel=1)
    frame = config.frame if config else mask.frame or "icrs"
    extra = _config_columns(arguments, config, positions, mask) if config else NO_CONFIG
    stream = sys.stderr if arguments.output in ("-", "/dev/stdout") else sys.stdout
    for source, target in zip(arguments.catalogues, targets, strict=True):
        applied = apply_mask(
            mask,
            source,
            target,
            positions=positions,
            mask_frame=frame,
            extra=extra,
            inside_only=arguments.inside,
            thin_seed=arguments.thin,
            prefix=arguments.prefix,
            threads=arguments.threads,
        )
        print(*_lines(arguments, applied, target), sep="\n", file=stream, flush=True)
    if frame != "icrs" and not arguments.frame:
        print(f"Positions were taken to be in the mask's frame, {frame}; --frame names another.", file=stream)


def _lines(arguments: argparse.Namespace, applied: "Applied", target: str) -> Iterator[str]:
    yield f"{applied.inside:,} of {applied.rows:,} rows are inside the mask."
    if applied.missing:
        yield f"{applied.missing:,} rows have no position, and count as outside."
    kept = "those inside" if arguments.inside else "every row"
    kept = kept if arguments.thin is None else f"{applied.kept:,} of them"
    yield f"Wrote {kept} to {target}, with {', '.join(applied.columns)}."


def _check_files(
    arguments: argparse.Namespace, config: "Config | None", positions: "Positions", targets: list[str]
) -> None:
    """Refuse a wrong column, and an output that would lose an input, before a long build."""
    from manglecore.formats.options import companions
    from manglecore.products.apply import NO_CONFIG, check_target, is_same_file, new_columns, refuse_to_overwrite

    pairs = list(zip(arguments.catalogues, targets, strict=True))
    # A catalogue may gain columns in place.
    elsewhere = [target for source, target in pairs if not is_same_file(target, source)]
    if config:
        from manglecore.config.sources import column_paths, sources_of, weight_paths

        refuse_to_overwrite(targets, [arguments.config or arguments.mask], "the config")
        inputs = [*(path for source in sources_of(config) for path in source.paths), *weight_paths(config)]
        inputs += column_paths(config)
        data = config.correlation.data if config.correlation else None
        inputs += [config.locate(data.file)] if data else []
        if config.weight and config.weight.function and arguments.output.endswith(".py"):
            from manglecore.weights.function_key import function_inputs

            inputs += function_inputs(config).code
        refuse_to_overwrite(elsewhere, inputs, "one of the config's inputs")
    parts = [entry.path for entry in os.scandir(arguments.mask)] if os.path.isdir(arguments.mask) else []
    refuse_to_overwrite(targets, [arguments.mask, *companions(arguments.mask), *parts], "the mask")
    refuse_to_overwrite(elsewhere, arguments.catalogues, "another of the catalogues")
    for source, target in pairs:
        with warnings.catch_warnings(action="ignore"):  # they are given when it is read
            catalogue = positions.opened(source)
        check_target(catalogue, target, drops_rows=arguments.inside or arguments.thin is not None)
        new_columns(catalogue, NO_CONFIG, arguments.prefix)


def _config_columns(
    arguments: argparse.Namespace, config: "Config", positions: "Positions", mask: "Mask"
) -> "ConfigColumns":
    """Read the config's layers, and warn if a mask from a file is not the one that they give."""
    from manglecore.products.apply import ConfigColumns
    from manglecore.queries.column_values import ColumnEvaluator, read_maps
    from manglecore.queries.mismatch import find_mismatch
    from manglecore.queries.nearby import read_layers_near

    def places() -> Iterator["Floats"]:
        return (points for source in arguments.catalogues for _, points in positions.of_file(source, config.frame))

    maps = read_maps(config)
    layers, patch = read_layers_near(config, range(len(config.layers)), places)
    evaluator = ColumnEvaluator(config, layers, maps)
    if arguments.config and (found := find_mismatch(config, list(evaluator.indexes.values()), mask, patch)):
        cause = (
            f"{arguments.mask} is not the mask of {arguments.config}, so the flags may not explain its weights: at "
            f"{found.ra:.6f}, {found.dec:.6f} it has the weight {found.in_mask:g}, and the config gives "
            f"{found.by_rule:g}. Build it again if the config or its files have changed"
        )
        warnings.warn(cause, MangleWarning, stacklevel=1)

    def at(points: "Floats", threads: int) -> list[Any]:
        columns, flags = evaluator.at(points, with_flags=True, threads=threads)
        return [*flags, *columns.values()]

    return ConfigColumns([layer.name for layer in config.layers], evaluator.types, at)
