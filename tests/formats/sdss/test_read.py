"""SDSS polygon tables, and our own files read back."""

import gzip
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from manglecore.errors import InputError
from manglecore.formats.header import Header
from manglecore.formats.reader import companions, read
from manglecore.formats.writer import write
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.caps import with_unit_axes
from manglecore.geometry.polygons import Polygons
from tests.support.reading import assert_same, read_text, sky_points

pytestmark = pytest.mark.filterwarnings("error::manglecore.errors.MangleWarning")


def test_published_sdss_table(surveys):
    path = surveys / "published/sdss_polygon.fits"
    assert areas(read(path)[0]) == pytest.approx(fits.getdata(path)["STR"], rel=1e-8)


def random_polygons(counts):
    rng = np.random.default_rng(0)
    caps = np.column_stack([sky_points(sum(counts)), rng.uniform(-2, 2, sum(counts)) ** 3 / 4])
    ids, pixels = rng.integers(0, 2**63, len(counts)), rng.integers(1, 5, len(counts))
    return Polygons.of(with_unit_axes(caps), np.cumsum([0, *counts]), rng.normal(size=len(counts)), ids, pixels=pixels)


@pytest.mark.parametrize("name", ["mask.ply", "mask.ply.gz", "mask.fits", "mask.fits.gz"])
@pytest.mark.parametrize("counts", [[], [1, 1], [3, 40, 70, 1], [2000, *[1] * 2000, 100]])
def test_round_trips_are_exact(tmp_path, name, counts):
    polygons, header = random_polygons(counts), Header((1, "s"), True, False, "galactic")
    with warnings.catch_warnings(action="ignore"):  # other tools cannot read the longest rows
        write(tmp_path / name, polygons, header, areas=np.ones(len(counts)))
    again, its_header = read(tmp_path / name)
    assert its_header == header
    assert_same(again.take(np.argsort(again.ids)), polygons.take(np.argsort(polygons.ids)))


def test_use_caps_and_caps_beyond_its_bits(tmp_path):
    caps = random_polygons([80]).caps.reshape(2, 40, 4)
    columns = {"xcaps": caps[..., :3], "cmcaps": caps[..., 3], "ncaps": [3, 40], "pixel": [-1, 7]}
    Table(columns | {"use_caps": np.uint32([0b1101, 2**32 - 2])}).write(tmp_path / "mask.fits")
    polygons, _ = read(tmp_path / "mask.fits")
    assert (polygons.caps == np.vstack([caps[0, [0, 2]], caps[1, 1:]])).all() and polygons.pixels.tolist() == [0, 7]


def test_one_cap_and_split_tables(tmp_path):
    caps = random_polygons([3]).caps
    Table({"XCAPS": caps[:, :3], "CMCAPS": caps[:, 3], "NCAPS": [1, 1, 1]}).write(tmp_path / "one.fits")
    assert (read(tmp_path / "one.fits")[0].caps == caps).all()
    path = tmp_path / "window_blist.fits"
    Table({"ICAP": [1, 0], "NCAPS": [2, 1], "WEIGHT": [0.5, 2], "IPRIMARY": [8, 9]}).write(path)
    with pytest.raises(InputError, match="bcaps"):
        read(path)
    Table({"X": caps[:, :3], "CM": caps[:, 3]}).write(tmp_path / "window_bcaps.fits")
    assert_same(read(path)[0], Polygons.of(caps[[1, 2, 0]], [0, 2, 3], [0.5, 2], [8, 9]))
    assert companions(path) == [tmp_path / "window_bcaps.fits"]


def test_damaged_and_future_fits_files(tmp_path):
    path = tmp_path / "mask.fits"
    write(path, random_polygons([2] * 100), Header(), areas=np.ones(100))
    for data in (path.read_bytes()[:7000], gzip.compress(path.read_bytes()[:7000])):
        with pytest.raises(InputError, match="ends before"):
            read_text(tmp_path, data)
    fits.setval(path, "MCFORMAT", value=99, ext=1)
    with pytest.raises(InputError, match="newer manglecore"):
        read(path)
