"""Which pixels a file holds, card by card, against healpy, mocpy and healsparse."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import manglecore as mc
from manglecore.errors import InputError, MangleWarning
from manglecore.formats.healpix.read import load_map
from manglecore.formats.healpix.write import healsparse_writer
from manglecore.formats.reader import read, read_batches
from manglecore.geometry.boundary.area import areas
from manglecore.measure.lookup.index import PolygonIndex
from tests.support.reading import read_text, sky_points

healpy = pytest.importorskip("healpy")
pytestmark = pytest.mark.filterwarnings("error::manglecore.errors.MangleWarning")

NSIDE, SKY = 32, 12 * 32**2
RING = healpy.query_disc(NSIDE, healpy.ang2vec(40, 20, lonlat=True), 0.1)
NEST = np.sort(healpy.ring2nest(NSIDE, RING))
CENTRES = np.column_stack(healpy.pix2vec(NSIDE, np.arange(SKY)))
IS_IN = np.isin(np.arange(SKY), RING)
CARDS = {"NSIDE": NSIDE, "ORDERING": "RING"}


def written(folder, columns, cards, first_cards=()):
    unit = fits.table_to_hdu(Table(columns))
    unit.header.update(cards)
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(first_cards)), unit]).writeto(folder / "map.fits", overwrite=True)
    return folder / "map.fits"


def weights_at(path, points=CENTRES, **options):
    polygons, _ = read(path, **options)
    return np.append(polygons.weights, 0.0)[PolygonIndex(polygons).first(points)]


def filled(blank, dtype):
    return np.where(IS_IN, 2, blank).astype(dtype)


@pytest.mark.parametrize(
    "columns, cards",
    [
        ({"T": filled(-999.9, "f4")}, CARDS | {"BAD_DATA": -999.9}),
        ({"T": filled(255, "u1")}, CARDS | {"BAD_DATA": 255}),
        ({"T": filled(-(2**31), "i4")}, CARDS | {"BAD_DATA": -1.6375e30}),
        ({"T": filled(-(2**63), "i8")}, CARDS),
        ({"T": filled(-1637500000, "i4")}, CARDS),
        ({"T": filled(7, "i2")}, CARDS | {"TNULL1": 7}),
        ({"T": filled(healpy.UNSEEN, "f4").reshape(-1, 1024)}, {"ORDERING": "ring"}),
        ({"T": filled(np.nan, "f8")}, {"NSIDE": 32.0, "NEST": False}),
        ({"HPIX": RING, "T": 2.0 + 0 * RING}, CARDS | {"OBJECT": "PARTIAL"}),
        ({"N": RING[::-1], "T": 2.0 + 0 * RING}, CARDS | {"INDXSCHM": "EXPLICIT"}),
        ({"N": RING * 1.0, "T": 2.0 + 0 * RING}, CARDS | {"GRAIN": 1}),
        ({"T": 2.0 + 0 * NEST, "HPXPIXEL": NEST}, {"HPXNSIDE": NSIDE, "HPXNEST": True}),
        ({"N": np.arange(SKY), "T": filled(np.nan, "f4")}, CARDS),
        ({"NAME": ["a"] * SKY, "T": filled(np.nan, "f4")}, CARDS),
        ({"T": filled(np.nan, "f4")[3000:5000]}, CARDS | {"FIRSTPIX": 3000, "LASTPIX": 4999}),
        ({"PIXEL": [np.r_[RING, 0, 0]], "T": [np.r_[2.0 + 0 * RING, 9, 9]]}, CARDS | {"OBS_NPIX": len(RING)}),
        ({"UNIQ": 4 * NSIDE**2 + NEST, "PROBDENSITY": 2.0 + 0 * NEST}, {"ORDERING": "NUNIQ"}),
    ],
)
def test_layouts_and_blanks(tmp_path, columns, cards):
    path = written(tmp_path, columns, cards)
    assert (weights_at(path, keep_zero=True) == 2 * IS_IN).all()
    assert (load_map(path).values_at(CENTRES, -1.0) == np.where(IS_IN, 2, -1)).all()


def test_the_null_of_a_scaled_column_is_the_stored_value(tmp_path):
    path = written(tmp_path, {"T": np.where(IS_IN, 5000, -77).astype("i2")}, CARDS | {"TNULL1": -77})
    for key, value in (("TSCAL1", 1e-4), ("TZERO1", 0.5)):
        fits.setval(path, key, value=value, ext=1)
    assert (weights_at(path) == IS_IN).all()


def test_cards_in_the_first_header_and_frames(tmp_path):
    path = written(tmp_path, {"T": IS_IN}, {}, CARDS | {"COORDSYS": "GAL"})
    assert (weights_at(path) == IS_IN).all() and read(path)[1].frame == "galactic"


@pytest.mark.parametrize("levels", [2, 50])
def test_a_ring_map_may_have_any_nside(tmp_path, levels):
    values = np.zeros(12 * 100**2)
    pixels = healpy.query_disc(100, healpy.ang2vec(0, 42, lonlat=True), 0.1)
    values[pixels] = np.random.default_rng(0).integers(1, levels + 1, len(pixels))
    healpy.write_map(tmp_path / "map.fits", values, dtype=float, fits_IDL=False)
    centres, points = np.column_stack(healpy.pix2vec(100, np.arange(len(values)))), sky_points(50_000)
    assert (weights_at(tmp_path / "map.fits", centres) == values).all()
    assert (load_map(tmp_path / "map.fits").values_at(points, -1) == values[healpy.vec2pix(100, *points.T)]).all()


@pytest.mark.parametrize(
    "columns, cards, cause",
    [
        ({"T": IS_IN * 1.0}, {"NSIDE": NSIDE}, "ORDERING"),
        *(({"T": filled(mark, "f4")}, CARDS, "has the value.*BAD_DATA") for mark in (-9999, -1, 1e20)),
    ],
)
def test_warnings(tmp_path, columns, cards, cause):
    with pytest.warns(MangleWarning, match=cause):
        assert (weights_at(written(tmp_path, columns, cards))[IS_IN] > 0).all()


@pytest.mark.parametrize(
    "columns, cards, cause",
    [
        ({"T": np.ones(100)}, CARDS, "needs 12288 values"),
        ({"PIXEL": RING}, {}, "no card NSIDE"),
        ({"PIXEL": [1, 1], "T": [1.0, 2.0]}, CARDS, "listed twice"),
        ({"PIXEL": [SKY], "T": [1.0]}, CARDS, "outside"),
        ({"PIXEL": [1], "T": [[1.0, 2.0, 3.0]]}, CARDS, "one value for each"),
        ({"PIXEL": [1], "T": [np.inf]}, CARDS, "not finite"),
        ({"PIXEL": [1], "T": [1.0]}, CARDS | {"NEST": True}, "disagree"),
        ({"PIX": [1], "T": [1.0]}, CARDS | {"INDXSCHM": "SPARSE"}, "INDXSCHM is SPARSE"),
        ({"T": np.ones(108)}, {"NSIDE": 3, "ORDERING": "NESTED"}, "power of two"),
        ({"T": np.ones(SKY)}, CARDS | {"COORDSYS": "MARS"}, "MARS"),
        ({"UNIQ": [4, 16], "T": [1.0, 2.0]}, {"ORDERING": "NUNIQ"}, "listed twice"),
        ({"UNIQ": [3]}, {"ORDERING": "NUNIQ"}, "not on the sky"),
        ({"UNIQ": [5]}, {"ORDERING": "NUNIQ", "TIMESYS": "JD"}, "MOC of time"),
        ({"RANGE": [0, 1]}, {"ORDERING": "RANGE29", "MOC": "TIME.SPACE"}, "MOC of time and space"),
    ],
)
def test_refusals(tmp_path, columns, cards, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read(written(tmp_path, columns, cards))
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize("dtype, order", [("i2", 5), ("i4", 13), ("i8", 29)])
def test_ranges_count_in_the_finest_pixels_that_fit(tmp_path, dtype, order):
    mocpy = pytest.importorskip("mocpy")
    ranges = (np.column_stack([NEST, NEST + 1]).ravel() << 2 * (order - 5)).astype(dtype)
    cards = {"MOCVERS": "2.0", "MOCDIM": "SPACE", "ORDERING": "RANGE", "COORDSYS": "C", "MOCORD_S": 5}
    path = written(tmp_path, {"RANGE": ranges}, cards)
    assert (weights_at(path) == IS_IN).all() and load_map(path).is_coverage
    fits.setval(path, "TFORM1", value="1" + fits.getval(path, "TFORM1", 1), ext=1)  # mocpy insists on the count
    assert mocpy.MOC.load(path).sky_fraction == pytest.approx(areas(read(path)[0]).sum() / (4 * np.pi), rel=1e-4)


@pytest.mark.parametrize("format", ["fits", "ascii", "json"])
def test_mocs_of_other_things_are_refused_by_name(tmp_path, format):
    mocpy = pytest.importorskip("mocpy")
    for moc, name in (
        (mocpy.TimeMOC.from_string("31/1-5"), "time"),
        (mocpy.FrequencyMOC.from_string("40/1-5"), "frequency"),
        (mocpy.STMOC.from_string("t61/1 3 s3/1-3"), "time and space"),
    ):
        moc.save(tmp_path / "moc", format, overwrite=True)
        with pytest.raises(InputError, match=f"MOC of .*{name}"):
            read(tmp_path / "moc")


def test_a_text_moc_may_name_its_dimension(tmp_path):
    for text in ("s5/7 9", '{"s": {"5": [7, 9]}}'):
        assert areas(read_text(tmp_path, text)).sum() == pytest.approx(2 * 4 * np.pi / SKY, rel=1e-4)


def test_where_and_column(tmp_path):
    dust, depth = CENTRES[:, 2] ** 2, np.where(CENTRES[:, 0] > 0.9, healpy.UNSEEN, 1 + (CENTRES[:, 1] > 0))
    healpy.write_map(tmp_path / "map.fits", [depth, dust], column_names=["DEPTH", "EBV"], dtype=float)
    path, is_known, is_dusty = tmp_path / "map.fits", depth > 0, dust > 0.9
    assert (weights_at(path, where="ebv > 0.9") == is_dusty).all()
    assert (weights_at(path, where={"EBV": {"min": 0.9}}, column="depth") == is_dusty * depth).all()
    assert (weights_at(path, where="not DEPTH > 1") == (depth == 1)).all()
    assert (weights_at(path, where="isnan(DEPTH)") == ~is_known).all()
    with pytest.raises(InputError, match="did you mean EBV"):
        read(path, column="EBW")

    def counts(**options):
        (batch,) = read_batches(path, values_matter=False, **options)
        return batch.pixel_counts

    assert counts(where="EBV > 0.9")[:3] == (is_dusty.sum(), SKY, SKY) and not counts(where="EBV > 0.9").keeps_all
    assert counts(where="EBV > 2").keeps_none and counts(column="EBV", keep_zero=True).keeps_all
    assert [len(batch.polygons) for batch in read_batches(path, column="EBV", keep_zero=True, batch_size=5000)] == [
        5000,
        5000,
        SKY - 10_000,
    ]


def sparse_map(kind):
    """Return a map of nside 2048 in two coarse pixels, its valid pixels in stored order, and their weights."""
    healsparse = pytest.importorskip("healsparse")
    pixels = np.r_[9_000_000:9_000_300, 4090:4200, 4300]
    values, empty = 1 + pixels // 64 % 3, healsparse.HealSparseMap.make_empty
    if kind == "wide":
        sparse = empty(32, 2048, healsparse.WIDE_MASK, wide_mask_maxbits=80)
        sparse.set_bits_pix(pixels[values == 1], [9])
        sparse.set_bits_pix(pixels[values > 1], [70])
    elif kind == "record":
        dtype = [("flag", "i4"), ("depth", "f4")]
        sparse = empty(32, 2048, dtype, primary="depth")
        sparse[pixels] = np.rec.fromarrays([-values, values], dtype)
    elif kind in ("bool", "packed"):
        sparse = empty(32, 2048, bool, bit_packed=kind == "packed")
        sparse[pixels] = True
    else:
        sparse = empty(32, 2048, np.dtype(kind).type, sentinel={"u2": 7, "f4": -9.9}.get(kind))
        sparse[pixels[:300]], sparse[pixels[300:]] = np.split(values.astype(kind), [300])
    return sparse, pixels, values if kind not in ("wide", "bool", "packed") else np.ones(len(pixels))


AROUND = np.r_[4000:4400, 8_999_900:9_000_400, 0:10]
AROUND_CENTRES = np.column_stack(healpy.pix2vec(2048, AROUND, nest=True))


@pytest.mark.parametrize("kind", ["f4", "f8", "i1", "u2", "i8", "bool", "packed", "wide", "record"])
@pytest.mark.parametrize("form", [{}, {"nocompress": True}, {"format": "parquet"}])
def test_healsparse_maps(tmp_path, kind, form):
    sparse, pixels, values = sparse_map(kind)
    sparse.write(path := str(tmp_path / "map"), **form)
    expected = [dict(zip(pixels, values, strict=True)).get(pixel, 0) for pixel in AROUND]
    assert weights_at(path, AROUND_CENTRES).tolist() == expected
    assert load_map(path).values_at(AROUND_CENTRES, 0.0).tolist() == expected


@pytest.mark.parametrize("kind", ["f4", "i8", "bool", "packed", "record"])
@pytest.mark.parametrize("form", ["fits", "parquet", "hdf5"])
def test_every_form_of_healsparse_s_keeps_its_frame(tmp_path, kind, form):
    sparse, pixels, values = sparse_map(kind)
    sparse.metadata = {"COORDSYS": "G"}
    sparse.write(path := str(tmp_path / "map"), format=form)
    expected = [dict(zip(pixels, values, strict=True)).get(pixel, 0) for pixel in AROUND]
    assert weights_at(path, AROUND_CENTRES).tolist() == expected
    assert read(path)[1].frame == "galactic"


@pytest.mark.parametrize("frame", ["galactic", "fk4"])
def test_our_healsparse_files_state_their_frame(tmp_path, frame):
    healsparse = pytest.importorskip("healsparse")
    with healsparse_writer(path := str(tmp_path / "a.hsp"), 64, frame) as write:
        write(np.array([5, 700]), np.array([0.5, 2.0]))
    sparse = healsparse.HealSparseMap.read(path)
    assert sparse.valid_pixels.tolist() == [5, 700] and sparse.sentinel == healpy.UNSEEN
    assert sparse.metadata["FRAME"] == read(path)[1].frame == frame


@pytest.mark.parametrize(
    "kind, where", [("f4", "value == 1"), ("record", "flag == -1"), ("wide", "value & 1 << 9 and not value_64")]
)
def test_where_on_healsparse_maps(tmp_path, kind, where):
    sparse, pixels, _ = sparse_map(kind)
    sparse.write(path := str(tmp_path / "map"))
    assert (weights_at(path, AROUND_CENTRES, where=where) == np.isin(AROUND, pixels[pixels // 64 % 3 == 0])).all()


def test_a_sparse_map_is_not_spread_over_the_sky(tmp_path):
    healsparse = pytest.importorskip("healsparse")
    sparse = healsparse.HealSparseMap.make_empty(256, 2**19, bool, bit_packed=True)  # 3e12 pixels on the sky
    sparse[np.arange(4**11, 4**11 + 4**9)] = True
    sparse.write(str(tmp_path / "map.hsp"))
    assert len(load_map(tmp_path / "map.hsp").starts) == 1
    assert mc.read(tmp_path / "map.hsp").area == pytest.approx(4 * np.pi / 12 / 4**10, rel=1e-3)


def test_a_moc_as_a_weight_is_zero_outside(tmp_path):
    (tmp_path / "a.moc").write_text("0/4")
    (tmp_path / "two.txt").write_text("circle\n0 0 1\n180 0 1\n")
    (tmp_path / "s.yaml").write_text("name: s\nlayers: [{files: two.txt}]\nweight: {healpix: {file: a.moc}}\n")
    assert mc.build(tmp_path / "s.yaml").weight([0, 180], [0, 0]).tolist() == [1, 0]


@pytest.mark.parametrize(
    "columns, cards",
    [
        ({"PIXEL": RING, "RA": 0 * RING + 40.0, "DEC": 0 * RING + 20.0, "T": 0 * RING + 2}, CARDS),
        ({"ipix_nest": NEST, "T": 0 * NEST + 2}, {"NSIDE": NSIDE}),
        ({"UNIQ": 4 * NSIDE**2 + NEST, "FIELD": ["a"] * len(NEST), "T": 0 * NEST + 2}, {"ORDERING": "NUNIQ"}),
        ({"NPIX": 4 * NSIDE**2 + NEST, "T": 0 * NEST + 2}, {"PIXTYPE": "HEALPIX", "HPXMOC": 5}),
        ({"T": filled(-5, "f4")}, CARDS | {"BAD_DATA": "-5.0"}),
        ({"T": filled(-5, "i4")}, CARDS | {"BLANK": -5}),
    ],
)
def test_the_values_are_told_from_positions_labels_and_blanks(tmp_path, columns, cards):
    assert (weights_at(written(tmp_path, columns, cards)) == 2 * IS_IN).all()


@pytest.mark.parametrize("column", [0, 1, "2"])
def test_a_column_is_not_chosen_by_number(tmp_path, column):
    with pytest.raises(InputError, match=r"by its name.*T, Q"):
        read(written(tmp_path, {"T": IS_IN, "Q": IS_IN}, CARDS), column=column)


def test_wmap_names_its_frame_in_a_card_of_its_own(tmp_path):
    assert read(written(tmp_path, {"T": IS_IN}, CARDS | {"SKYCOORD": "Galactic"}))[1].frame == "galactic"
