"""Refuse a map or a random catalogue that is too large to make, before any work starts.

Most maps would fit even if the mask were the whole sky, and nothing is read for them. For the others, the mask's area
is estimated by applying the rule at evenly spread points. The library is imported only then.
"""

import math
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from manglecore.config.load import Config
from manglecore.config.products import MAX_RANDOMS
from manglecore.config.sources import sources_of
from manglecore.errors import MangleError

# The most pixels that a mask may cover. The whole sky at nside 8192 is within the first, and half of it at 32768 within
# the second.
PIXEL_LIMITS = {"healpix": 10**9, "maps": 10**10}
RANDOMS_PER_JOB = 10_000_000

_POINTS = 1 << 18  # one to each 0.16 square degrees
_FEWEST_POINTS = 30  # fewer within the mask say too little of its area
_SKY_SQUARE_DEGREES = 4.0 * math.pi * math.degrees(1.0) ** 2


class _Demand(NamedTuple):
    """The bytes that a section's files take."""

    section: str
    nside: int
    per_pixel: int  # of the product, for each pixel that the mask covers
    whole_sky: int  # of the product, whatever the mask
    others_per_pixel: int  # of the intermediates and the healsparse maps

    def objection(self, share: float, free: float) -> str | None:
        """Say why the files cannot be made for a mask that is a given share of the sky, if they cannot."""
        pixels = share * 12 * self.nside**2
        size = self.whole_sky + pixels * self.per_pixel
        needed = size + pixels * self.others_per_pixel
        if pixels <= PIXEL_LIMITS[self.section] and needed <= free:
            return None
        area = f"the mask's {share * _SKY_SQUARE_DEGREES:,.0f} square degrees or so are {pixels:.2g} pixels"
        if self.whole_sky > free:
            area = f"the whole sky, which `partial: false` asks for, is {12 * self.nside**2:.2g} pixels"
        reason = f"making it takes {_spelt(needed)} of disk, and {_spelt(free)} is free"
        if pixels > PIXEL_LIMITS[self.section]:
            reason = f"the limit is {PIXEL_LIMITS[self.section]:.0e} pixels"
        found = f"at nside {self.nside} {area}, and {self.section}.fits would have {_spelt(size)}"
        return f"{found}; {reason}. Halving `nside` makes a map four times smaller"


def check_map_sizes(config: Config, results: Path) -> None:
    """Raise an error if the config's `healpix` or `maps` has too many pixels, or needs more disk than `results` has."""
    demands = list(_demands(config))
    if not demands:
        return
    # A part that an earlier build left is used again. An earlier product stays until the new one is whole.
    reused = sum(path.stat().st_size for path in results.glob("work/maps_part/*"))
    free = _free_bytes(results) + reused

    def refusal(share: float) -> MangleError | None:
        objections = ((demand.section, demand.objection(share, free)) for demand in demands)
        return next((config.error((section, "nside"), cause) for section, cause in objections if cause), None)

    if error := refusal(0.0):
        raise error
    # Holes can only make the mask smaller, and they are most of what there is to read.
    if not (refusal(1.0) and refusal(_share_of_sky(config, holes=False))):
        return
    if error := refusal(_share_of_sky(config, holes=True)):
        raise error


def randoms_count(config: Config, area: float) -> int:
    """Return the number of random points in a mask of so many steradians."""
    assert config.randoms
    if (count := config.randoms.count_in(area)) > MAX_RANDOMS:
        cause = f"the mask's {area * math.degrees(1.0) ** 2:,.0f} square degrees would take {count:.2g} points"
        raise config.error(("randoms", "density"), f"{cause}; the limit is {MAX_RANDOMS:.0e}")
    return count


def random_row_bytes(config: Config) -> int:
    """Return the size of a row of randoms.fits, if all its columns are numbers."""
    assert config.randoms
    drawn = config.randoms.draw.columns if config.randoms.draw else ()
    return 8 * (len(("RA", "DEC", "POLYGON_ID")) + config.randoms.uniform + len(config.columns) + len(drawn))


def check_randoms_size(config: Config, results: Path) -> None:
    """Raise an error if the config's `randoms` are too many, or need more disk than `results` has."""
    randoms, free = config.randoms, _free_bytes(results)
    if not randoms:
        return

    def needed(count: int) -> int:
        return random_row_bytes(config) * count * (2 if count > RANDOMS_PER_JOB else 1)  # the parts stay until joined

    def fits(share: float) -> bool:
        count = randoms.count_in(4.0 * math.pi * share)
        return count <= MAX_RANDOMS and needed(count) <= free

    if fits(1.0) or (randoms.density and fits(_share_of_sky(config, holes=False))):
        return
    count = randoms.count or randoms_count(config, 4.0 * math.pi * _share_of_sky(config, holes=True))
    if needed(count) > free:
        found = f"randoms.fits would have at least {_spelt(random_row_bytes(config) * count)}"
        cause = f"{found}; making it takes {_spelt(needed(count))} of disk, and {_spelt(free)} is free"
        raise config.error(("randoms", "density" if randoms.density else "count"), cause)


def _free_bytes(results: Path) -> int:
    work = results.absolute() / "work"
    return shutil.disk_usage(next(folder for folder in (work, *work.parents) if folder.exists())).free


def _demands(config: Config) -> Iterator[_Demand]:
    if wanted := config.healpix:
        copies = 1 + (not wanted.nest and (wanted.healsparse or wanted.moc))  # of the scratch, in rows of four numbers
        others, is_full = 32 * copies + 8 * wanted.healsparse, wanted.partial is False
        yield _Demand("healpix", wanted.nside, 0 if is_full else 24, 16 * 12 * wanted.nside**2 * is_full, others)
    if maps := config.maps:
        terms = sum({"mean": 2, "formula": 0}.get(value.kind, 1) for value in maps.values.values())
        others = 8 * (2 + terms) + 8 * len(maps.values) * maps.healsparse
        yield _Demand("maps", maps.nside, 8 * (2 + len(maps.values)), 0, others)


def _share_of_sky(config: Config, *, holes: bool) -> float:
    """Estimate the mask's share of the sky, before any `weight` section. An error in a file is left for the build."""
    import numpy as np

    from manglecore.geometry.vectors import unit_vectors
    from manglecore.measure.lookup.shapes import ShapeIndex
    from manglecore.queries.at_points import LayerAtPoints
    from manglecore.stages.ingest import read_source, read_uncut
    from manglecore.stages.reading.shared import SharedReading

    steps = np.arange(_POINTS) + 0.5
    points = unit_vectors(steps * math.pi * (3.0 - math.sqrt(5.0)), np.arcsin(2.0 * steps / _POINTS - 1.0))
    sources, shared, weights = sources_of(config), SharedReading(config), np.full(_POINTS, np.nan)
    for number, layer in enumerate(config.layers):
        if layer.combine == "veto" and not holes:
            continue
        at_points = LayerAtPoints(layer, _POINTS)
        with warnings.catch_warnings(action="ignore"):
            for source in (source for source in sources if source.layer == number):
                try:
                    for batch in (
                        read_source(config, source, verify=False, shared=shared)
                        if holes
                        else read_uncut(config, source, shared)
                    ):
                        at_points.add(ShapeIndex(batch.polygons).over(points), batch.polygons.weights)
                except (MangleError, OSError):
                    return 0.0
        weights = at_points.after(weights)
    count = int(np.count_nonzero(np.nan_to_num(weights)))
    return count / _POINTS if count >= _FEWEST_POINTS else 0.0


def _spelt(size: float) -> str:
    unit, scale = ("TB", 1e12) if size >= 1e12 else ("GB", 1e9) if size >= 1e9 else ("MB", 1e6)
    return f"{size / scale:,.1f} {unit}"
