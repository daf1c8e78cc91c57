import healpy
import numpy as np
import pytest

from manglecore.errors import MangleError
from manglecore.formats.healpix import write
from manglecore.geometry.cells import cell_polygon
from manglecore.geometry.polygons import Polygons
from manglecore.healpix import coverage as healpix
from manglecore.healpix.coverage import coverage
from manglecore.products import sorted_rows
from manglecore.products.coverage import write_coverage
from manglecore.resolve.algebra import overlay
from tests.support.skies import bricks, cap, polygons_of

MASK = Polygons.concatenate([bricks([1, 0.5, -2, 3, 3, 0]), polygons_of([cap(100, 80, 35)], weights=0.3)])


def in_shards(polygons):
    return (overlay(polygons, cell_polygon(cell))[0] for cell in range(64, 128))


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(write, "_ROWS_PER_CHUNK", 100)
    monkeypatch.setattr(healpix, "_PIXELS_PER_TASK", 150)
    monkeypatch.setattr(sorted_rows, "_ROWS_PER_PAGE", 7)
    monkeypatch.setattr(sorted_rows, "_PAGES_PER_CHUNK", 5)


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("nest", [False, True])
def test_healpy_reads_the_map_and_shards_leave_no_seam(nest, partial, tmp_path):
    write_coverage(tmp_path / "map.fits", in_shards(MASK), 16, nest=nest, frame="galactic", partial=partial)
    maps, header = healpy.read_map(tmp_path / "map.fits", field=(0, 1), h=True, nest=nest)
    assert (maps == healpy.UNSEEN).any() == partial and dict(header)["COORDSYS"] == "G"
    maps[maps == healpy.UNSEEN] = 0
    pixels, mean_weight, fraction = coverage(MASK, 16, nest=nest)
    assert np.array_equal(np.flatnonzero(maps[1]), pixels)
    assert np.abs(maps[:, pixels] - [mean_weight, fraction]).max() < 1e-5
    inside = (fraction == 1) & np.isin(mean_weight, MASK.weights)
    assert inside.sum() > 200 and np.array_equal(maps[:, pixels[inside]], [mean_weight[inside], fraction[inside]])


def test_a_fine_map_of_a_small_mask_is_partial_by_default(tmp_path):
    write_coverage(tmp_path / "map.fits", [polygons_of([cap(0, 0, 0.1)])], 4096, frame="fk4")
    assert (tmp_path / "map.fits").stat().st_size < 20_000


def test_a_moc_warns_if_its_pixels_do_not_follow_the_mask(tmp_path, recwarn):
    from mocpy import MOC

    for nside, warns in ((16, True), (512, False)):
        recwarn.clear()
        disc = polygons_of([cap(10, 20, 5)])
        write_coverage(tmp_path / "a.fits", [disc], nside, frame="icrs", moc=tmp_path / "moc.fits")
        excess = MOC.from_fits(tmp_path / "moc.fits").sky_fraction / np.sin(np.radians(2.5)) ** 2 - 1
        assert (abs(excess) > 0.01) == warns
        assert [f"moc.fits has {abs(excess):.1%}" in str(warning.message) for warning in recwarn] == [True] * warns


@pytest.mark.filterwarnings("ignore:.*area than the mask")
@pytest.mark.parametrize("polygons", [MASK, polygons_of()])
@pytest.mark.parametrize(("nside", "nest"), [(4, True), (64, False)])
def test_healsparse_and_mocpy_read_the_exports(polygons, nside, nest, tmp_path):
    from healsparse import HealSparseMap
    from mocpy import MOC

    for name, threads in ("a", 1), ("b", 2):
        paths = {"healsparse": tmp_path / f"{name}.hsp", "moc": tmp_path / f"{name}.moc"}
        path = tmp_path / f"{name}.fits"
        write_coverage(path, in_shards(polygons), nside, frame="icrs", nest=nest, threads=threads, **paths)
    mean_weight, fraction = healpy.read_map(tmp_path / "a.fits", field=(0, 1), nest=True)
    sparse, pixels = HealSparseMap.read(str(tmp_path / "a.hsp")), np.flatnonzero(fraction)
    assert np.array_equal(np.sort(sparse.valid_pixels), pixels) and np.array_equal(sparse[pixels], mean_weight[pixels])
    assert np.array_equal(MOC.from_fits(tmp_path / "a.moc").flatten(), np.flatnonzero(fraction >= 0.5))
    for suffix in "hsp", "moc", "fits":
        content = (tmp_path / f"a.{suffix}").read_bytes()
        assert content == (tmp_path / f"b.{suffix}").read_bytes() and b"DATE" not in content


def test_a_moc_needs_icrs_and_nothing_is_left(tmp_path):
    paths = {"healsparse": tmp_path / "map.hsp", "moc": tmp_path / "moc.fits"}
    with pytest.raises(MangleError, match="icrs"):
        write_coverage(tmp_path / "map.fits", [MASK], 4, frame="galactic", **paths)
    assert not list(tmp_path.iterdir())
