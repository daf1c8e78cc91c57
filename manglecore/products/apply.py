"""Copy a catalogue, adding what a mask says of each row or keeping only the rows inside it."""

import os
import re
import stat
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from itertools import count
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools, Floats, Ints
from manglecore._runtime.files import PathLike, check_writable
from manglecore._runtime.progress import tracked
from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.formats.io.output import suffix_of
from manglecore.formats.shapes.keys import frame_in_name
from manglecore.formats.tables.base import Catalogue, Rows
from manglecore.formats.tables.open import directions, open_catalogue
from manglecore.mask import Mask
from manglecore.measure.randoms.mixing import keyed_uniforms
from manglecore.queries.in_mask import LookUpsAhead, prefers_many_at_once, weights_and_ids

_SUFFIXES = {
    "FITS": (".fits", ".fit", ".fts"),
    "Parquet": (".parquet", ".parq", ".pq"),
    "text": (".csv", ".tsv", ".ecsv", ".txt", ".dat"),
    "VOTable": (".vot", ".votable"),
}
_STANDARD_OUTPUT = ("-", "/dev/stdout")
_OTHERS_PERMISSIONS = stat.S_IRWXG | stat.S_IRWXO
_WEIGHT_ROUNDING = 1e-12  # by which a sum of weights may exceed 1
_POSITION_STEPS = 1 << 16  # to a radian: so coarse that the last bits of a sine, which vary by machine, do not show


class ConfigColumns(NamedTuple):
    """What a config adds: a flag for each of its layers, and then its `columns`."""

    layers: Sequence[str] = ()
    types: Mapping[str, type] = MappingProxyType({})
    at: Callable[[Floats, int], list[NDArray[Any]]] = lambda points, threads: []  # both, at unit vectors


NO_CONFIG = ConfigColumns()


class Positions(NamedTuple):
    """How a catalogue gives its rows' positions."""

    ra: str = "RA"
    dec: str = "DEC"
    frame: str | None = None  # if it is not the mask's
    allow_missing: bool = False

    def opened(self, source: PathLike) -> Catalogue:
        return open_catalogue(source, [self.ra, self.dec])

    def frame_of(self, catalogue: Catalogue, mask_frame: str) -> str:
        return self.frame or catalogue.frame_of_randoms or mask_frame

    def of_rows(self, catalogue: Catalogue, rows: Rows, mask_frame: str) -> Floats:
        """Return unit vectors in the mask's frame."""
        frames = self.frame_of(catalogue, mask_frame), mask_frame
        return directions(catalogue, rows, self.ra, self.dec, frames, allow_missing=self.allow_missing)

    def of_file(self, source: PathLike, mask_frame: str) -> Iterator[tuple[Ints, Floats]]:
        """Yield the places of a catalogue's rows with their unit vectors, a batch at a time."""
        catalogue = self.opened(source)
        for rows in catalogue.batches():
            yield rows.places, self.of_rows(catalogue, rows, mask_frame)


RA_AND_DEC = Positions()


class Applied(NamedTuple):
    rows: int
    inside: int
    missing: int  # rows without a position
    kept: int
    columns: list[str]  # those added


def apply_mask(
    mask: Mask,
    source: PathLike,
    target: PathLike,
    *,
    positions: Positions = RA_AND_DEC,
    mask_frame: str = "icrs",
    extra: ConfigColumns = NO_CONFIG,
    inside_only: bool = False,
    thin_seed: int | None = None,
    prefix: str = "",
    threads: int = 1,
) -> Applied:
    """Add the weight, the polygon id and what a config gives. With `thin_seed`, a row stays as its weight says."""
    catalogue, drops_rows = positions.opened(source), inside_only or thin_seed is not None
    check_target(catalogue, target, drops_rows=drops_rows)
    if thin_seed is not None:
        _check_probabilities(mask)
    frame = positions.frame_of(catalogue, mask_frame)
    if named := frame_in_name(positions.ra, other_than=frame):
        cause = f"column {positions.ra} is read as {frame}; if it is {named}, say --frame {named}"
        warnings.warn(f"{source}: {cause}", MangleWarning, stacklevel=2)
    added = new_columns(catalogue, extra, prefix)
    batch_counts: dict[int, list[int]] = {}  # by a batch's first row, since a format may read twice
    ahead = LookUpsAhead(mask, partial(positions.of_file, source, mask_frame), threads)
    reads_ahead = prefers_many_at_once(mask)
    progress = cast(Generator[int], tracked(count(), f"{Path(source).name}, batches of rows"))

    def annotate(batch: Rows, is_margin: bool = False) -> tuple[Bools, list[NDArray[Any]]]:
        next(progress)
        points = positions.of_rows(catalogue, batch, mask_frame)
        weights, ids = (
            ahead.at(batch.places) if reads_ahead and not is_margin else weights_and_ids(mask, points, threads)
        )
        inside = weights != 0
        if thin_seed is None:
            keep = inside if inside_only else np.ones_like(inside)
        else:
            keep = _thinned(batch, points, weights, thin_seed)
        if len(points) and not is_margin:
            counted = inside, np.isnan(points[:, 0]), keep
            batch_counts[batch.places[0]] = [len(points), *(int(flags.sum()) for flags in counted)]
        return keep, [weights, ids, *extra.at(points, threads)]

    is_new = str(target) not in _STANDARD_OUTPUT and not os.path.exists(target)
    copy: Callable[..., None] = catalogue.copy
    if Path(source).is_dir() and thin_seed is None:  # a row that a margin repeats would be thinned differently there
        copy = partial(copy, annotate_margin=partial(annotate, is_margin=True))
    with closing(progress):
        copy(target, added, annotate, drops_rows=drops_rows)
    if is_new:  # the copy of a private catalogue is private too
        os.chmod(target, os.stat(target).st_mode & (os.stat(source).st_mode | ~_OTHERS_PERMISSIONS))
    rows, inside, missing, kept = map(sum, zip([0] * 4, *batch_counts.values(), strict=True))
    return Applied(rows, inside, missing, kept, list(added))


def _check_probabilities(mask: Mask) -> None:
    least, greatest = mask._store.totals.least_weight, mask._store.totals.greatest_weight
    if least < 0.0 or greatest > 1.0 + _WEIGHT_ROUNDING:
        found = least if least < 0.0 else greatest
        raise MangleError(
            f"--thin takes each weight as a probability, from 0 to 1, and the mask has one of {found:.15g}"
        )


def _thinned(batch: Rows, points: Floats, weights: Floats, seed: int) -> Bools:
    """Keep each row by a random number from the seed, its place and its position, so mocks do not share numbers."""
    grid = np.rint(np.nan_to_num(points) * _POSITION_STEPS).astype(np.int64)
    return keyed_uniforms(seed, batch.places, *grid.T) < weights


def check_target(catalogue: Catalogue, target: PathLike, *, drops_rows: bool) -> None:
    """Refuse a copy that cannot be written, or that would take the catalogue's place without all of its content."""
    source, kind = catalogue.path, catalogue.kind
    if kind in _SUFFIXES and any(suffix_of(target) in ends for other, ends in _SUFFIXES.items() if other != kind):
        raise MangleError(f"{source} is {kind}, and its copy will be too: end {target} in {_SUFFIXES[kind][0]}")
    if is_same_file(target, source):
        if drops_rows:
            raise MangleError(f"{target} is the catalogue itself, and would lose the rows outside; name another output")
        if kind not in _SUFFIXES or str(target) in _STANDARD_OUTPUT:
            raise MangleError(
                f"{target} is the catalogue itself, which cannot be changed in place; name another output"
            )
    if Path(source).is_dir():
        if Path(target).resolve().is_relative_to(Path(source).resolve()):
            raise MangleError(f"{target} is within the catalogue {source}; name an output outside it")
        if str(target) in _STANDARD_OUTPUT or os.path.lexists(target):
            raise MangleError(f"{source} is a folder, and its copy will be too: name one that does not exist yet")
    elif str(target) not in _STANDARD_OUTPUT:
        if Path(target).suffix.lower() in (".bz2", ".xz"):
            raise MangleError(f"cannot write {target}: a copy can be compressed only with gzip, as .gz")
        check_writable(target)


def refuse_to_overwrite(targets: Iterable[PathLike], inputs: Iterable[PathLike], role: str) -> None:
    """Refuse an output that is one of some inputs, under any name. `role` says what they are."""
    taken = set(map(_identity, inputs)) - {None}
    for target in targets:
        if _identity(target) in taken:
            raise MangleError(f"{target} is {role}, and would be overwritten; name another output")


def is_same_file(target: PathLike, path: PathLike) -> bool:
    return _identity(target) == _identity(path) is not None


def _identity(path: PathLike) -> tuple[int, int] | None:
    try:
        found = os.fstat(sys.stdout.fileno()) if str(path) in _STANDARD_OUTPUT else os.stat(path)
    except (OSError, ValueError):
        return None
    return found.st_dev, found.st_ino


def targets_of(sources: Sequence[str], output: str) -> list[str]:
    """Return the name of each catalogue's copy. Those of several go into a folder, under their own names."""
    is_folder = os.path.isdir(output) or output.endswith(os.sep)
    if len(sources) == 1 and (not is_folder or os.path.isdir(sources[0])):
        return [output]
    is_table = any(suffix_of(output) in endings for endings in _SUFFIXES.values())
    if not is_folder and (is_table or output in _STANDARD_OUTPUT or os.path.lexists(output)):
        raise MangleError(f"the copies of several catalogues go into a folder, and {output} is not one")
    names = [os.path.basename(os.path.abspath(source)) for source in sources]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise MangleError(f"two catalogues are named {repeated[0]}, and their copies would be one file in {output}")
    return [os.path.join(output, name) for name in names]


def new_columns(catalogue: Catalogue, extra: ConfigColumns, prefix: str) -> dict[str, type]:
    """Return the columns that a copy adds, with their types. Refuse one that the catalogue has."""
    if not re.fullmatch(r"\w{0,20}", prefix, re.ASCII):
        raise MangleError(f"a prefix is at most 20 letters, digits and underscores, not {prefix!r}")
    added: dict[str, type] = {"MASK_WEIGHT": np.float64, "POLYGON_ID": np.int64}
    for number, layer_name in enumerate(extra.layers, 1):
        # FITS allows a name 68 characters, and advises these alone.
        name = f"IN_{'_'.join(re.findall('[A-Z0-9]+', layer_name.upper()))[:32] or number}"
        while name in added or name in map(str.upper, extra.types):
            name += f"_{number}"
        added[name] = np.bool_
    added = {prefix + name: kind for name, kind in (added | dict(extra.types)).items()}
    kinds = {name.upper(): kind for name, kind in added.items()}
    for name in catalogue.names:
        if name.upper() in kinds and not catalogue.can_replace(name, kinds[name.upper()]):
            raise InputError(catalogue.path, None, f"it already has a column {name}; give the new columns a --prefix")
    return added
