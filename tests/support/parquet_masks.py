"""Masks as folders of Parquet files, and positions at which a look-up has the most to lose."""

import numpy as np

import manglecore as mc
from manglecore.formats.parquet.description import write_index
from manglecore.formats.parquet.write import write_shard
from manglecore.geometry.boundary.edges import edges_of
from manglecore.geometry.vectors import angles


def write_as_folder(mask, folder, shards):
    """Write a finished mask as a build would, with runs of its polygons for shards. Return the files."""
    folder.mkdir()
    runs, files = np.array_split(np.arange(len(mask)), shards), [folder / f"{k}.parquet" for k in range(shards)]
    entries = [
        write_shard(file, mask._polygons.take(rows), mask.areas[rows], cell)
        for cell, (file, rows) in enumerate(zip(files, runs, strict=True), 1)
    ]
    write_index(folder, entries, [file.name for file in files], mask.frame)
    return files


def hard_positions(mask, count=2000):
    """Return corners, points from a rounding to a degree from them, the poles, and a grid of round numbers."""
    rng = np.random.default_rng(0)
    corners = np.vstack(
        [edges_of(mask._polygons.take(rng.permutation(len(mask))[:count])).starts, np.eye(3), -np.eye(3)]
    )
    corners = corners[rng.integers(len(corners), size=count)]
    points = np.vstack(
        [corners, *(corners + rng.normal(size=(3, count, 3)) * 10 ** rng.uniform(-16, -2, (3, count, 1)))]
    )
    ra, dec = np.degrees(angles(points))
    grid = np.meshgrid(np.arange(0.0, 361.0, 15.0), np.arange(-90.0, 91.0, 7.5))
    return np.append(ra, grid[0]), np.append(dec, grid[1])


def assert_same_polygons(mask, other):
    assert mask._header == other._header
    for name in ("caps", "offsets", "weights", "ids", "pixels", "lines", "continues_shape", "pinned"):
        ours, theirs = getattr(mask._polygons, name), getattr(other._polygons, name)
        assert (ours.dtype, ours.tobytes()) == (theirs.dtype, theirs.tobytes()), name


def assert_as_fits(mask, folder):
    """Check that a mask's Parquet file gives the look-ups of its FITS file while unread, and then its polygons."""
    for name in ("mask.fits", "mask.parquet"):
        mask.write(folder / name)
    lazy, whole, (ra, dec) = mc.read(folder / "mask.parquet"), mc.read(folder / "mask.fits"), hard_positions(mask)
    rows = (whole._index.first_at if whole._header.balkanized else whole._index.last_at)(ra, dec)
    np.testing.assert_array_equal(lazy.polyid(ra, dec), np.append(whole.ids, -1)[rows])
    np.testing.assert_array_equal(lazy.weight(ra, dec), np.append(whole.weights, 0.0)[rows])
    assert (len(lazy), lazy.area, lazy.weighted_area) == (len(mask), mask.area, mask.weighted_area)
    assert_same_polygons(lazy, whole)
    assert lazy.areas.tobytes() == mask.areas.tobytes()
