"""The tables of RR and DR: a row for each bin of separation or, for a jackknife, for each region and bin."""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, Table

from manglecore._runtime.arrays import Floats
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError, MangleWarning
from manglecore.formats.io.output import write_table
from manglecore.formats.tables.open import directions, open_catalogue
from manglecore.geometry.polygons import Polygons
from manglecore.measure.correlation.dr_portions import PortionedMask
from manglecore.measure.correlation.dr_sample import PointsOnMask
from manglecore.measure.correlation.rr import rr, rr_bins
from manglecore.measure.correlation.separations import normalising_area
from manglecore.measure.jackknife import Division


def write_rr(
    folder: Path,
    polygons: Polygons,
    theta: Mapping[str, Any],
    rtol: float,
    division: Division | None = None,
    threads: int = 1,
) -> None:
    """Write `rr.ecsv` and, with a division of the sky, `rr_jackknife.ecsv`. `theta` is in radians."""
    edges, centres, table = _bins(theta)
    if division:
        found = rr_bins(polygons, edges, rtol=rtol, without=division.cut(polygons), threads=threads)
        _write_jackknife(folder / "rr_jackknife.ecsv", table, "random-random", *found, rtol)
    fractions, fraction_errors = rr_bins(polygons, edges, rtol=rtol, threads=threads)
    values, errors = rr(polygons, np.append(0.0, centres), rtol=rtol, threads=threads)
    table["rr"] = Column(values[1:], description="RR at theta, as in Hamilton & Tegmark 2004")
    table["rr_error"] = errors[1:]
    _add_fractions(table, "random-random", fractions, fraction_errors)
    table.meta.update(weighted_area_sr=normalising_area(polygons, threads), rr_at_zero=float(values[0]), rtol=rtol)
    write_table(folder / "rr.ecsv", table)


def write_dr(
    folder: Path,
    shards: Sequence[Polygons],
    theta: Mapping[str, Any],
    data: Mapping[str, Any],
    mask_frame: str = "icrs",
    rtol: float | None = None,
    division: Division | None = None,
    threads: int = 1,
) -> None:
    """Write `dr.ecsv` and, with a division of the sky, `dr_jackknife.ecsv`. Few of the shards are held at a time."""
    edges, centres, table = _bins(theta)
    points, weights = _data(mask_frame, **data)
    if division:
        regions = PortionedMask(lambda: map(division.cut, shards), division.region_count, threads)
        found = PointsOnMask(regions, points, weights, threads).fractions(edges, rtol)
        _write_jackknife(folder / "dr_jackknife.ecsv", table, "data-random", *found, rtol)
        del regions
    mask = PortionedMask(lambda: shards, threads=threads)
    if outside := int(np.count_nonzero(mask.labels_at(points))):
        warnings.warn(
            f"{outside} of the {len(points)} rows of {data['file']} are outside the mask, and DR counts them; "
            "`manglecore apply --inside` removes them",
            MangleWarning,
            stacklevel=2,
        )
    catalogue = PointsOnMask(mask, points, weights, threads)
    (means,), (mean_errors,) = catalogue.means(centres, rtol)
    (fractions,), (fraction_errors,) = catalogue.fractions(edges, rtol)
    table["dr"] = Column(means, unit="rad", description="mean over the data of DR at theta")
    _add_fractions(table, "data-random", fractions, fraction_errors)
    table["dr_error"] = Column(mean_errors, unit="rad")  # last, so that the columns of version 1.0 keep their places
    table.meta.update(points=len(points), points_outside=outside, sum_of_weights=math.fsum(weights), rtol=rtol)
    write_table(folder / "dr.ecsv", table)


def _add_fractions(table: Table, kind: str, fractions: Floats, errors: Floats) -> None:
    table["pair_fraction"] = Column(fractions, description=f"share of all {kind} pairs that is in the bin")
    table["pair_fraction_error"] = errors


def _write_jackknife(path: Path, bins: Table, kind: str, fractions: Floats, errors: Floats, rtol: float | None) -> None:
    regions, places = np.indices(fractions.shape).reshape(2, -1)
    table = bins[places]
    table.add_column(Column(regions, name="region", description="the region that is left out"), index=0)
    _add_fractions(table, kind, fractions.ravel(), errors.ravel())
    table.meta.update(regions=len(fractions), rtol=rtol)
    write_table(path, table)


def _bins(theta: Mapping[str, Any]) -> tuple[Floats, Floats, Table]:
    space = np.geomspace if theta.get("spacing", "log") == "log" else np.linspace
    steps = space(theta["min"], theta["max"], 2 * theta["count"] + 1)
    edges, centres = steps[::2].copy(), steps[1::2].copy()
    columns = {"theta_min": edges[:-1], "theta_max": edges[1:], "theta": centres}
    return edges, centres, Table({name: Column(np.degrees(angles), unit="deg") for name, angles in columns.items()})


def _data(
    mask_frame: str,
    file: PathLike,
    ra: str = "RA",
    dec: str = "DEC",
    weight: str | None = None,
    frame: str | None = None,
) -> tuple[Floats, Floats]:
    catalogue = open_catalogue(file, [ra, dec, weight] if weight else [ra, dec])
    points, weights = [], []
    for batch in catalogue.batches():
        points.append(directions(catalogue, batch, ra, dec, (frame or mask_frame, mask_frame)))
        weights.append(catalogue.numbers(batch, weight) if weight else np.ones(len(batch.places)))
    if not sum(map(len, points)):
        raise InputError(file, None, "the catalogue has no rows")
    return np.concatenate(points), np.concatenate(weights)
