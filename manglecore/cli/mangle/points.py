"""The commands that read or write positions and harmonics. Each imports the stages that it needs, and no others."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.threads import chunks
from manglecore.cli.mangle.flags import Options
from manglecore.cli.mangle.rotations import named_change
from manglecore.cli.mangle.streams import counted, load, load_disjoint, overlap_in, say, style_of, warn
from manglecore.errors import InputError, MangleError
from manglecore.formats.io.output import Block, write_blocks
from manglecore.formats.products.harmonics import read_alm, write_alm
from manglecore.formats.text.angles import Style
from manglecore.formats.text.columns import read_numbers, read_ragged
from manglecore.formats.text.printing import Text, printed, repeated, side_by_side
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.transform import transformed_points
from manglecore.geometry.vectors import angles, unit_vectors

_LINES_PER_CHUNK = 2**16
_ANGLES_PER_CALL = 2**21  # each call of `dr` indexes the mask anew


def harmonize(options: Options, paths: list[str], out: str) -> None:
    from manglecore.measure.harmonics import harmonics

    write_alm(out, harmonics(_summed(options, paths), options.lmax or 0))
    say(options, f"wrote harmonics up to l = {options.lmax} to {out}")


def map(options: Options, paths: list[str], out: str) -> None:
    from manglecore.measure.harmonics import evaluate

    if not options.source:
        raise MangleError("map needs -w with a file of harmonics, as `harmonize` writes")
    alm, (az, el), style = read_alm(options.source), _positions(options, paths[0]), style_of(options)
    scale, exponent = options.smoothing
    values = evaluate(alm, unit_vectors(az, el), lmax=options.lmax, smoothing=scale, exponent=exponent)
    _write_table(options, out, style, "       wrho", az, el, lambda cut: printed("  {:.8g}", values[cut]))


def polyid(options: Options, paths: list[str], out: str) -> None:
    from manglecore.measure.lookup.index import PolygonIndex

    polygons, (az, el) = load(options, paths[:-1]).polygons, _positions(options, paths[-1])
    offsets, rows = PolygonIndex(polygons).all(unit_vectors(az, el))
    title, values = (
        (" polygon_weights", polygons.weights) if "W" in options.switches else (" polygon_ids", polygons.ids)
    )

    def holders(cut: slice) -> Text:
        starts = offsets[cut.start : cut.stop + 1]
        return printed(" {}", values[rows[starts[0] : starts[-1]]]).grouped(starts - starts[0])

    _write_table(options, out, style_of(options), title, az, el, holders)


def rotate(options: Options, paths: list[str], out: str) -> None:
    matrix, style = named_change(options.frames)[0], style_of(options)
    az, el = angles(transformed_points(unit_vectors(*_positions(options, paths[0])), matrix))
    _write_table(options, out, style, "", style.wrapped(az), el, lambda cut: repeated("", cut.stop - cut.start))


def ransack(options: Options, paths: list[str], out: str) -> None:
    from manglecore.measure.randoms.sampler import Sampler

    polygons, style = _summed(options, paths), style_of(options)._replace(signed=False)
    sampler = Sampler(polygons, options.seed)

    def lines() -> Iterator[Block]:
        yield style.titles("\t") + "\tid\n"
        for start in range(0, options.count, _LINES_PER_CHUNK):
            ra, dec, rows = sampler.draw(start, min(start + _LINES_PER_CHUNK, options.count))
            positions = style.positions(style.wrapped(np.radians(ra)), np.radians(dec), "\t")
            yield side_by_side(positions, printed("\t{}\n", polygons.ids[rows])).characters

    write_blocks(out, lines())
    say(options, f"wrote {counted(options.count, 'point')} to {out}")


def drangle(options: Options, paths: list[str], out: str) -> None:
    if "h" in options.switches and len(paths) < 3:
        raise MangleError("drangle -h needs a file of radii")
    polygons = load_disjoint(options, paths[:1]).polygons
    given, results = style_of(options)._replace(unit=options.position_unit), style_of(options)
    if len(paths) == 3:
        _shared_radii(options, polygons, paths[1], paths[2], out, given, results)
        return
    positions, radii, offsets = read_ragged(paths[1], options.position_unit)
    az, el = np.radians(positions).T
    values = _own_radii(polygons, unit_vectors(az, el), np.radians(radii), offsets)

    def columns(cut: slice) -> Text:
        starts = offsets[cut.start : cut.stop + 1]
        return _spaced(results, values[starts[0] : starts[-1]]).grouped(starts - starts[0])

    _write_table(options, out, given, f" {_title('th', given) + ':':>{results.width}}", az, el, columns)


def _shared_radii(
    options: Options, polygons: Polygons, positions: str, radii: str, out: str, given: Style, results: Style
) -> None:
    from manglecore.measure.correlation.dr import dr

    az, el = _positions(options, positions)
    theta = np.radians(read_numbers(radii, ["radius"], options.position_unit)[:, 0])
    for path, count, what in ((positions, len(az), "positions"), (radii, len(theta), "radii")):
        if not count:
            raise InputError(path, None, f"there are no {what}")

    def lines() -> Iterator[Block]:
        summary, totals, width = "h" in options.switches, np.zeros(len(theta)), len(given.titles())
        if not summary:
            yield f"{_title('th', given) + ':':>{width + 1 + given.plain.width}}\n{given.titles()}"
            yield from (_spaced(given, theta).characters, "\n")
        for cut in chunks(len(az), max(1, _ANGLES_PER_CALL // len(theta))):
            values = dr(polygons, unit_vectors(az[cut], el[cut]), theta)
            totals += values.sum(axis=0)
            if not summary:
                numbers = _spaced(results, values.ravel()).grouped(len(theta) * np.arange(len(values) + 1))
                yield side_by_side(given.positions(az[cut], el[cut]), numbers, "\n").characters
        means = _spaced(results, totals / len(az))
        if summary:
            yield f"{_title('th', given):>{given.plain.width}} {_title('DR', results):>{results.plain.width}}\n"
            yield side_by_side(given.angles(theta), means, "\n").characters
        else:
            yield from (f"{'Average:':>{width}}", means.characters, "\n")

    write_blocks(out, lines())
    say(options, f"wrote the angles at {counted(len(az), 'position')} to {out}")


def _own_radii(polygons: Polygons, points: Floats, radii: Floats, offsets: Ints) -> Floats:
    from manglecore.measure.correlation.dr import dr

    if not len(radii):
        raise MangleError("no position is followed by a radius; add them, or give a file of radii")
    counts = np.diff(offsets)
    present = np.arange(counts.max()) < counts[:, None]
    theta = np.zeros(present.shape)
    theta[present] = radii
    return dr(polygons, points, theta)[present]


def _title(name: str, style: Style) -> str:
    return f"{name}({style.plain.unit})"


def _spaced(style: Style, radians: Floats) -> Text:
    return side_by_side(repeated(" ", len(radians)), style.angles(radians))


def _summed(options: Options, paths: list[str]) -> Polygons:
    """Read polygons whose weights will add up where they overlap."""
    loaded = load(options, paths)
    if overlap := overlap_in(loaded):
        warn(f"{overlap}, and {options.command} counts both; `balkanize` lets the later one win")
    return loaded.polygons


def _positions(options: Options, path: str) -> tuple[Floats, Floats]:
    az, el = np.radians(read_numbers(path, ["azimuth", "elevation"], options.position_unit)).T
    return az, el


def _write_table(
    options: Options, out: str, style: Style, title: str, az: Floats, el: Floats, columns: Callable[[slice], Text]
) -> None:
    """Write a line for each position, followed by what `columns` gives for it."""
    cuts = chunks(len(az), _LINES_PER_CHUNK)
    lines = (side_by_side(style.positions(az[cut], el[cut]), columns(cut), "\n").characters for cut in cuts)
    write_blocks(out, itertools.chain([f"{style.titles()}{title}\n"], lines))
    say(options, f"wrote {counted(len(az), 'position')} to {out}")
