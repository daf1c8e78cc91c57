"""The tables `rr.ecsv` and `dr.ecsv`: a row for each bin of separation."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Column, Table

from manglecore._runtime.arrays import Floats
from manglecore._runtime.files import PathLike
from manglecore.errors import InputError, MangleWarning
from manglecore.formats.tables.ecsv import write_table
from manglecore.formats.tables.open import directions, open_catalogue
from manglecore.geometry.polygons import Polygons
from manglecore.measure.correlation.dr_sample import Catalogue, dr_bins
from manglecore.measure.correlation.rr import rr, rr_bins
from manglecore.measure.correlation.separations import normalising_area
from manglecore.measure.lookup.index import PolygonIndex


def write_rr(
    path: PathLike, polygons: Polygons, theta: Mapping[str, Any], rtol: float = 1e-6, threads: int = 1
) -> None:
    """Write RR at the centre of each bin, and the fraction of random pairs in it. `theta` is in radians."""
    edges, centres, table = _bins(theta)
    fractions, fraction_errors = rr_bins(polygons, edges, rtol=rtol, threads=threads)
    values, errors = rr(polygons, np.append(0.0, centres), rtol=rtol, threads=threads)
    table["rr"] = Column(values[1:], description="RR at theta, as in Hamilton & Tegmark 2004")
    table["rr_error"] = errors[1:]
    table["pair_fraction"] = Column(fractions, description="share of all random-random pairs that is in the bin")
    table["pair_fraction_error"] = fraction_errors
    table.meta.update(weighted_area_sr=normalising_area(polygons, threads), rr_at_zero=float(values[0]), rtol=rtol)
    write_table(path, table)


def write_dr(
    path: PathLike,
    polygons: Polygons,
    theta: Mapping[str, Any],
    data: Mapping[str, Any],
    mask_frame: str = "icrs",
    threads: int = 1,
) -> None:
    """Write the mean DR at the centre of each bin, and the fraction of data-random pairs in it."""
    edges, centres, table = _bins(theta)
    points, weights = _data(mask_frame, **data)
    outside = int((PolygonIndex(polygons).first(points) < 0).sum())
    if outside:
        warnings.warn(
            f"{outside} of the {len(points)} rows of {data['file']} are outside the mask, and DR counts them; "
            "`manglecore apply --inside` removes them",
            MangleWarning,
            stacklevel=2,
        )
    means = Catalogue(polygons, points, weights, None, threads).sums(centres, None, binned=False)[0][0] / weights.sum()
    fractions = dr_bins(polygons, points, edges, weights, threads=threads)[0]
    table["dr"] = Column(means, unit="rad", description="mean over the data of DR at theta")
    table["pair_fraction"] = Column(fractions, description="share of all data-random pairs that is in the bin")
    table.meta.update(points=len(points), points_outside=outside, sum_of_weights=math.fsum(weights))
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
