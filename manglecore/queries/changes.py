"""What an update did to a mask."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from manglecore._runtime.arrays import Bools
from manglecore._runtime.files import PathLike
from manglecore.coordinates.frames import to_frame
from manglecore.errors import MangleWarning
from manglecore.formats.header import Header
from manglecore.formats.reader import read
from manglecore.geometry.polygons import Polygons
from manglecore.resolve.algebra import resolve
from manglecore.resolve.layers import Layers

_MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 0xD6E8FEB86659FD93], dtype=np.uint64)


class Changes(NamedTuple):
    """Three disjoint regions. Each polygon's weight is the new weight there less the old."""

    gained: Polygons
    lost: Polygons
    reweighted: Polygons


def changes_between_files(old_path: PathLike, new_path: PathLike) -> tuple[Changes, Header]:
    """Compare two files in the frame of the new one. Where a file's polygons overlap, the last counts."""
    (old, old_header), (new, new_header) = _read_disjoint(old_path), _read_disjoint(new_path)
    if old_header.frame and new_header.frame and old_header.frame != new_header.frame:
        cause = f"{old_path} is in {old_header.frame}; it is compared in {new_header.frame}, the frame of {new_path}"
        warnings.warn(cause, MangleWarning, stacklevel=2)
        old = to_frame(old, old_header.frame, new_header.frame)
    return changes_between(old, new), Header(snapped=True, balkanized=True, frame=new_header.frame or old_header.frame)


def changes_between(old: Polygons, new: Polygons) -> Changes:
    """Compare two lists of disjoint polygons, none of weight 0."""
    old_is_kept, new_is_kept = _identical(old, new)
    old, new = old.take(~old_is_kept), new.take(~new_is_kept)
    negated = old.replace(weights=-old.weights)
    return Changes(
        gained=resolve(Layers.of([(new, "override"), (old, "veto")])),
        lost=resolve(Layers.of([(negated, "override"), (new, "veto")])),
        reweighted=resolve(Layers.of([(new, "override"), (negated, "add"), (old, "intersect"), (new, "intersect")])),
    )


def _read_disjoint(path: PathLike) -> tuple[Polygons, Header]:
    polygons, header = read(path)
    if not header.balkanized:
        polygons = resolve(Layers.of([(polygons, "override")]))
    return polygons.take(polygons.weights != 0), header


def _identical(old: Polygons, new: Polygons) -> tuple[Bools, Bools]:
    """Flag the polygons that both lists hold bit for bit: after an update, nearly all."""
    _, old_rows, new_rows = np.intersect1d(_fingerprints(old), _fingerprints(new), return_indices=True)
    alike = (old.counts[old_rows] == new.counts[new_rows]) & (old.weights[old_rows] == new.weights[new_rows])
    old_rows, new_rows = old_rows[alike], new_rows[alike]
    pairs = old.take(old_rows)
    differences = (pairs.caps != new.take(new_rows).caps).any(axis=1)
    equal = _sums(differences.astype(np.uint64), pairs) == 0
    return np.isin(np.arange(len(old)), old_rows[equal]), np.isin(np.arange(len(new)), new_rows[equal])


def _fingerprints(polygons: Polygons) -> NDArray[np.uint64]:
    """Hash each polygon's caps. A collision only costs time."""
    mixed = polygons.caps.view(np.uint64) @ _MIXERS
    return _sums((mixed ^ (mixed >> np.uint64(31))) * _MIXERS[0], polygons)


def _sums(per_cap: NDArray[np.uint64], polygons: Polygons) -> NDArray[np.uint64]:
    """Sum a value over the caps of each polygon, modulo 2^64."""
    return np.diff(np.concatenate([np.zeros(1, np.uint64), np.cumsum(per_cap)])[polygons.offsets])
