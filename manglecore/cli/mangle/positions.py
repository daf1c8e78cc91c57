"""The commands that read or write positions and harmonics; `usage.USAGES` says what each does.

Each imports the stages that it needs, and no others, so that it starts quickly.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from manglecore._runtime.arrays import Floats, Ints
from manglecore._runtime.threads import chunks
from manglecore.cli.mangle.flags import Flags
from manglecore.cli.mangle.polygon_files import (
    counted,
    describe_overlap,
    read_disjoint,
    read_inputs,
    report,
    style_of,
    warn,
)
from manglecore.cli.mangle.rotations import parse_frame_change
from manglecore.errors import InputError, MangleError
from manglecore.formats.io.output import OutputBlock, write_blocks
from manglecore.formats.text.angles import Style
from manglecore.formats.text.columns import read_numbers, read_ragged
from manglecore.formats.text.printing import Printed, printed, repeated, side_by_side
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.transform import transformed_points
from manglecore.geometry.vectors import angles, unit_vectors
from manglecore.products.harmonics import read_alm, write_alm

_LINES_PER_CHUNK = 2**16
_ANGLES_PER_CALL = 2**21  # each call of `dr` indexes the mask anew


def harmonize(flags: Flags, paths: list[str], out: str) -> None:
    from manglecore.measure.harmonics import harmonics

    write_alm(out, harmonics(_read_additive(flags, paths), flags.lmax or 0))
    report(flags, f"wrote harmonics up to l = {flags.lmax} to {out}")


def map(flags: Flags, paths: list[str], out: str) -> None:
    from manglecore.measure.harmonics import evaluate

    if not flags.harmonics_file:
        raise MangleError("map needs -w with a file of harmonics, as `harmonize` writes")
    alm, (az, el), style = read_alm(flags.harmonics_file), _read_positions(flags, paths[0]), style_of(flags)
    scale, exponent = flags.smoothing
    values = evaluate(alm, unit_vectors(az, el), lmax=flags.lmax, smoothing=scale, exponent=exponent)
    _write_table(flags, out, style, "       wrho", az, el, lambda cut: printed("  {:.8g}", values[cut]))


def polyid(flags: Flags, paths: list[str], out: str) -> None:
    from manglecore.measure.lookup.index import PolygonIndex

    polygons, (az, el) = read_inputs(flags, paths[:-1]).polygons, _read_positions(flags, paths[-1])
    offsets, rows = PolygonIndex(polygons).all(unit_vectors(az, el))
    title, values = (" polygon_weights", polygons.weights) if flags.list_weights else (" polygon_ids", polygons.ids)

    def holders(cut: slice) -> Printed:
        starts = offsets[cut.start : cut.stop + 1]
        return printed(" {}", values[rows[starts[0] : starts[-1]]]).grouped(starts - starts[0])

    _write_table(flags, out, style_of(flags), title, az, el, holders)


def rotate(flags: Flags, paths: list[str], out: str) -> None:
    matrix, style = parse_frame_change(flags.frames)[0], style_of(flags)
    az, el = angles(transformed_points(unit_vectors(*_read_positions(flags, paths[0])), matrix))
    _write_table(flags, out, style, "", style.wrapped(az), el, lambda cut: repeated("", cut.stop - cut.start))


def ransack(flags: Flags, paths: list[str], out: str) -> None:
    from manglecore.measure.randoms.sampler import Sampler

    polygons, style = _read_additive(flags, paths), style_of(flags)._replace(signed=False)
    sampler = Sampler(polygons, flags.seed)

    def lines() -> Iterator[OutputBlock]:
        yield style.titles("\t") + "\tid\n"
        for start in range(0, flags.count, _LINES_PER_CHUNK):
            ra, dec, rows = sampler.draw(start, min(start + _LINES_PER_CHUNK, flags.count))
            positions = style.positions(style.wrapped(np.radians(ra)), np.radians(dec), "\t")
            yield side_by_side(positions, printed("\t{}\n", polygons.ids[rows])).characters

    write_blocks(out, lines())
    report(flags, f"wrote {counted(flags.count, 'point')} to {out}")


def drangle(flags: Flags, paths: list[str], out: str) -> None:
    if flags.average_only and len(paths) < 3:
        raise MangleError("drangle -h needs a file of radii")
    polygons = read_disjoint(flags, paths[:1]).polygons
    given, results = style_of(flags)._replace(unit=flags.position_unit), style_of(flags)
    if len(paths) == 3:
        _drangle_with_shared_radii(flags, polygons, paths[1], paths[2], out, given, results)
        return
    positions, radii, offsets = read_ragged(paths[1], flags.position_unit)
    az, el = np.radians(positions).T
    values = _angles_with_own_radii(polygons, unit_vectors(az, el), np.radians(radii), offsets)

    def columns(cut: slice) -> Printed:
        starts = offsets[cut.start : cut.stop + 1]
        return _spaced(results, values[starts[0] : starts[-1]]).grouped(starts - starts[0])

    _write_table(flags, out, given, f" {_title('th', given) + ':':>{results.width}}", az, el, columns)


def _drangle_with_shared_radii(
    flags: Flags, polygons: Polygons, positions: str, radii: str, out: str, given: Style, results: Style
) -> None:
    """Measure every radius of a file at every position. `given` is the style of those, and `results` that of DR."""
    from manglecore.measure.correlation.dr import dr

    az, el = _read_positions(flags, positions)
    theta = np.radians(read_numbers(radii, ["radius"], flags.position_unit)[:, 0])
    for path, count, what in ((positions, len(az), "positions"), (radii, len(theta), "radii")):
        if not count:
            raise InputError(path, None, f"there are no {what}")

    def lines() -> Iterator[OutputBlock]:
        summary, totals, width = flags.average_only, np.zeros(len(theta)), len(given.titles())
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
    report(flags, f"wrote the angles at {counted(len(az), 'position')} to {out}")


def _angles_with_own_radii(polygons: Polygons, points: Floats, radii: Floats, offsets: Ints) -> Floats:
    """Return DR at each point i, for its `radii[offsets[i]:offsets[i + 1]]`."""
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


def _spaced(style: Style, radians: Floats) -> Printed:
    return side_by_side(repeated(" ", len(radians)), style.angles(radians))


def _read_additive(flags: Flags, paths: list[str]) -> Polygons:
    """Read polygons whose weights will add up where they overlap."""
    file = read_inputs(flags, paths)
    if overlap := describe_overlap(file):
        warn(f"{overlap}, and {flags.command} counts both; `balkanize` lets the later one win")
    return file.polygons


def _read_positions(flags: Flags, path: str) -> tuple[Floats, Floats]:
    az, el = np.radians(read_numbers(path, ["azimuth", "elevation"], flags.position_unit)).T
    return az, el


def _write_table(
    flags: Flags, out: str, style: Style, title: str, az: Floats, el: Floats, columns: Callable[[slice], Printed]
) -> None:
    """Write a line for each position, followed by what `columns` gives for it."""
    cuts = chunks(len(az), _LINES_PER_CHUNK)
    lines = (side_by_side(style.positions(az[cut], el[cut]), columns(cut), "\n").characters for cut in cuts)
    write_blocks(out, itertools.chain([f"{style.titles()}{title}\n"], lines))
    report(flags, f"wrote {counted(len(az), 'position')} to {out}")
