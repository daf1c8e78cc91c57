import healpy
import numpy as np
import pytest
from astropy.io import fits

from manglecore.config.maps import Maps
from manglecore.geometry import shapes
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.cells import cell_polygon
from manglecore.geometry.polygons import Polygons
from manglecore.healpix import shape_sums as sums
from manglecore.healpix.coverage import ERROR_PER_SIDE, coverage
from manglecore.products.property_maps import write_maps, write_part
from manglecore.resolve.algebra import overlay, resolve
from manglecore.resolve.layers import Layers
from tests.healpix.test_coverage import CORNER, MASKS
from tests.products.oracle import stretches
from tests.support.skies import ARCSEC, box, cap, discs, holders, polygons_of, scattered

VALUES = {
    "count": {"sum": "1"},
    "total": {"sum": "v"},
    "mean": {"mean": "v", "weight": "w"},
    "plain": {"mean": "v"},
    "best": {"min": "v"},
    "worst": {"max": "v"},
    "depth": {"formula": "log10(total) + fraction"},
}
SKY = polygons_of([])


def made(folder, masks, layer, nside, v=None, w=None, threads=1):
    """Return maps.fits for a mask in shards, and a `v` and a `w` for each shape."""
    maps, shape = Maps(layer="a", nside=nside, values=VALUES), layer.shapes - 1
    columns = {
        name: np.ones(len(layer)) if given is None else np.array(given)[shape]
        for name, given in [("1", None), ("v", v), ("w", w)]
    }
    parts = [folder / f"{k}.part" for k in range(len(masks))]
    for part, mask in zip(parts, masks, strict=True):
        write_part(part, maps, mask, layer, columns, threads)
    write_maps(folder / "maps.fits", maps, parts, frame="icrs", healsparse={"best": folder / "best.hsp"})
    return fits.getdata(folder / "maps.fits", memmap=False)


def field(ra, dec, size, seed):
    """Return boxes, one shape of three overlapping discs, and a disc with a hole; and some stars."""
    rng = np.random.default_rng(seed)
    centres = healpy.vec2ang(scattered(rng, 6, ra, dec, size / 2), lonlat=True)
    boxes = shapes.boxes(*centres, size, size / 2, rng.uniform(0, 180, 6), turn=360)
    lobes = polygons_of(*discs(scattered(rng, 3, ra, dec, size / 4), size / 3)[:, None])
    ring = polygons_of(
        [cap(ra, dec, size * 0.6), *discs(scattered(rng, 1, ra, dec, size / 4), size / 5) * [1, 1, 1, -1]]
    )
    stars = polygons_of(*discs(scattered(rng, 8, ra, dec, size / 2), rng.uniform(0.01, 0.15, 8) * size)[:, None])
    return Polygons.concatenate([boxes, lobes.replace(continues_shape=[False, True, True]), ring]), stars


@pytest.mark.parametrize(
    ("ra", "dec", "size", "nside"),
    [
        (10, 20, 0.03, 32768),
        (0, 89.98, 0.3, 2048),
        (90, CORNER, 1, 512),
        (45, 0, 0.3, 8),
        (200, -60, 60, 4),
        (0, -50, 3, 1),
    ],
)
def test_pixels_agree_with_slicing(ra, dec, size, nside, tmp_path, monkeypatch):
    monkeypatch.setattr(sums, "_BLOCK_SIDE", 8)
    rng = np.random.default_rng(nside)
    (layer, stars), (v, w) = field(ra, dec, size, nside), rng.uniform(1, 2, (2, 8))
    footprint = layer.take(slice(1, None))  # so the first box is cut by the mask's border, and the others lie along it
    mask = resolve(Layers.of([(footprint, "override"), (stars, "veto")]))
    table = made(tmp_path, [mask], layer, nside, v, w)
    pixels, _, fraction = coverage(mask, nside, nest=True)
    assert np.array_equal(table["PIXEL"], pixels) and np.abs(table["FRACTION"] - fraction).max() < 1e-7

    for row in table[np.unique(np.argsort(table["FRACTION"])[np.linspace(0, len(table) - 1, 12).astype(int)])]:
        points, shares = stretches(nside, row["PIXEL"], np.concatenate([layer.caps, stars.caps]))
        shares *= holders(footprint, points).any(axis=1) & ~holders(stars, points).any(axis=1)
        a = shares @ np.logical_or.reduceat(holders(layer, points), np.flatnonzero(~layer.continues_shape), axis=1)
        assert row["FRACTION"] == pytest.approx(shares.sum(), abs=ERROR_PER_SIDE)
        assert row["count"] * row["FRACTION"] == pytest.approx(a.sum(), abs=2 * ERROR_PER_SIDE)
        assert row["total"] * row["FRACTION"] == pytest.approx(v @ a, abs=3 * ERROR_PER_SIDE)
        assert row["mean"] * (w @ a) == pytest.approx(w * v @ a, abs=ERROR_PER_SIDE)
        assert row["plain"] * a.sum() == pytest.approx(v @ a, abs=ERROR_PER_SIDE)
        assert (row["best"], row["worst"]) == (v[a > 0].min(), v[a > 0].max())
        assert row["depth"] == pytest.approx(np.log10(row["total"]) + row["FRACTION"])

    whole = [resolve(Layers.of([(layer.take(layer.shapes == k), "override")])) for k in range(1, 9)]
    expected = v @ [areas(overlay(shape, mask)[0]).sum() for shape in whole]
    assert table["total"] @ table["FRACTION"] * healpy.nside2pixarea(nside) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("name", MASKS)
@pytest.mark.parametrize("nside", [1, 32])
def test_vast_shapes_and_those_along_the_borders_of_faces(name, nside, tmp_path, monkeypatch):
    monkeypatch.setattr(sums, "_BLOCK_SIDE", 16)
    layer = MASKS[name]
    pixels, mean_weight, _ = coverage(layer, nside, nest=True)
    table = made(tmp_path, [SKY], layer, nside, layer.weights)
    assert np.array_equal(np.flatnonzero(table["count"]), coverage(layer.replace(weights=1), nside, nest=True).pixels)
    assert np.abs(table["total"][pixels] - mean_weight).max() < 1e-7
    table = made(tmp_path, [layer], layer, nside, layer.weights)
    assert np.array_equal(table["PIXEL"], pixels)
    assert np.abs(table["total"] * table["FRACTION"] - mean_weight).max() < 1e-7


def test_a_shape_that_only_touches_a_pixel_or_the_mask_does_not_count(tmp_path):
    inside, beside = box(0, 90, 50, 70), [box(90, 180, 50, 70), box(0, 90, 70, 80), box(-90, 0, 50, 70)]
    nearly = np.array(box(0, 90, 40, 50))
    nearly[3, 3] += 2e-16
    layer = polygons_of(inside, *beside, nearly)
    table = made(tmp_path, [polygons_of(inside)], layer, 64, [5, 1, 2, 3, 4])
    assert (table["best"] == 5).all() and (table["count"] == 1).all()
    table = made(tmp_path, [SKY], layer.take(np.array([0, 1, 3])), 64, [5, 1, 3])
    assert set(table["best"][: 64**2]) == {5, healpy.UNSEEN}


@pytest.mark.parametrize("nside", [1, 2**17])
@pytest.mark.parametrize("place", [(12, 34), (0, 0), (45, 0), (0, CORNER), (5, 90 - ARCSEC)])
def test_a_tiny_shape_keeps_its_area(place, nside, tmp_path):
    layer = shapes.boxes(*place, 3 * ARCSEC, 2 * ARCSEC, 20, turn=360)
    table = made(tmp_path, [polygons_of([cap(*place, 0.01)])], layer, nside)
    found = table["count"] @ table["FRACTION"] * healpy.nside2pixarea(nside)
    assert found == pytest.approx(areas(layer)[0], rel=1e-9, abs=0)


def test_shards_leave_no_seam_and_threads_change_no_byte(tmp_path):
    (layer, stars), v = field(8, 0, 30, 1), np.arange(8.0)
    mask = resolve(Layers.of([(layer, "override"), (stars, "veto")]))
    shards = [overlay(mask, cell_polygon(cell))[0] for cell in range(32, 64)]
    whole, table = made(tmp_path, [mask], layer, 64, v), made(tmp_path, shards, layer, 64, v)
    assert made(tmp_path, shards, layer, 64, v, threads=2).tobytes() == table.tobytes()
    for name in "PIXEL", "best", "worst":
        assert np.array_equal(table[name], whole[name])
    assert np.abs(table["total"] * table["FRACTION"] - whole["total"] * whole["FRACTION"]).max() < 1e-7
    plain = (whole["FRACTION"] == 1) & (whole["count"] % 1 == 0)
    assert plain.sum() > 200 and np.array_equal(table[plain], whole[plain])


def test_healpy_and_healsparse_read_the_maps_and_know_where_there_is_no_value(tmp_path):
    from healsparse import HealSparseMap

    table = made(tmp_path, [polygons_of([cap(0, 0, 30)])], polygons_of([cap(0, 0, 10)]), 64, [7])
    fraction, count, best, depth = healpy.read_map(tmp_path / "maps.fits", field=(0, 1, 5, 7))
    places = healpy.ang2pix(64, [0, 20, 40], 0, lonlat=True)
    none = healpy.UNSEEN
    assert fraction[places].tolist() == [1, 1, none] and count[places].tolist() == [1, 0, none]
    assert best[places].tolist() == [7, none, none] and depth[places].tolist() == [np.log10(7) + 1, none, none]
    sparse = HealSparseMap.read(str(tmp_path / "best.hsp"))
    assert np.array_equal(np.sort(sparse.valid_pixels), table["PIXEL"][table["count"] > 0])


def test_no_mask_or_no_shapes(tmp_path):
    assert len(made(tmp_path, [polygons_of()], SKY, 4)) == len(made(tmp_path, [], SKY, 4)) == 0
    assert not made(tmp_path, [SKY], polygons_of(), 4)["count"].any()


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"a": {"sum": "x", "min": "x"}}, "exactly one"),
        ({"a": {"sum": "x", "weight": "w"}}, "only a `mean`"),
        ({"a": {"formula": "b + 1"}, "b": {"sum": "x"}}, "not a value above"),
        ({"fraction": {"sum": "x"}}, "already"),
        ({"../a": {"sum": "x"}}, "names a column and a file"),
    ],
)
def test_errors_in_the_values_are_named(values, cause):
    with pytest.raises(ValueError, match=cause):
        Maps(layer="a", nside=4, values=values)
