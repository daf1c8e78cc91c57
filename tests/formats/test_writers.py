import gzip
import math
import subprocess
from decimal import ROUND_HALF_UP, Decimal

import numpy as np
import pytest

from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.formats.header import Header
from manglecore.formats.reader import read
from manglecore.formats.sdss import write as sdss_output
from manglecore.formats.text.angles import Style
from manglecore.formats.text.printing import printed
from manglecore.formats.writer import WRITTEN_FORMATS, write
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.polygons import Polygons
from manglecore.products.harmonics import read_alm, write_alm, write_spectrum
from tests.support.pointwise import circle, inside, polygons_of, sky_points, to_degrees

HEADER = Header((-1, "s"), True, True, "galactic")


def lines(template, *columns):
    return printed(template + "\n", *columns).characters.tobytes().decode().splitlines()


def awkward_floats():
    rng = np.random.default_rng(1)
    powers = np.concatenate([2.0 ** np.arange(-1074, 1024), 10.0 ** np.arange(-323, 309)])
    values = [rng.integers(0, 2**64, 100_000, np.uint64).view(float), rng.normal(size=50_000), [0.0, -0.0]]
    values = np.concatenate([*values, powers, np.nextafter(powers, 0), np.nextafter(powers, np.inf)])
    return values[np.isfinite(values)]


def test_floats_read_back_to_the_same_bits():
    values = awkward_floats()
    words = lines("{}", values)
    assert np.array([float(word) for word in words]).tobytes() == values.tobytes()
    assert max(map(len, words)) <= 24  # pymangle's limit


def test_floats_have_the_fewest_digits():
    values = np.append(np.random.default_rng(2).normal(size=20_000), [0.1, 0.9, 1e-5, 1.5e-4, 120.0, 1e22, -7.0])
    assert lines("{}", values) == [repr(float(value)).removesuffix(".0") for value in values]


@pytest.mark.parametrize("decimals", [0, 3, 12, 18])
def test_fixed_decimals_are_correctly_rounded(decimals):
    values = np.append(np.random.default_rng(3).normal(size=2000) * 400, [359.99999999999994, 0.9999])
    exact = [Decimal(value).quantize(Decimal(1).scaleb(-decimals), ROUND_HALF_UP) + 0 for value in values]
    assert lines(f"{{:24.{decimals}f}}", values) == [f"{value:24f}" for value in exact]


def test_integers_and_significant_digits():
    numbers = np.array([0, 7, -12, 10**12, 2**53 + 1, 2**63 - 1, -(2**63)])
    assert lines("{:3}|{:04}", numbers, np.arange(7)) == [f"{n:3}|{k:04}" for k, n in enumerate(numbers)]
    values = np.array([0.999999999996, 1 / 3, 12345.678912345, -2.5e-7])
    assert lines("{:17.10g}", values) == [f"{value:17.10g}" for value in values]


def test_sexagesimal_angles_never_show_sixty_seconds_or_lose_their_sign():
    text = Style("h").positions(np.radians([99.99999999999999, 15.0]), np.radians([-29.99999999999999, -0.5]))
    assert text.characters.tobytes().decode().split() == (
        "06 40 00.00000000 -30 00 00.00000000 01 00 00.00000000 -00 30 00.00000000".split()
    )


def perforated(holes, ra=40.0):
    """A disc with a spiral of holes."""
    spiral = [circle(ra + k / holes * 8 * math.cos(k), k / holes * 8 * math.sin(k), -0.4) for k in range(holes)]
    return [circle(ra, 0, 10), *spiral]


def random_polygons(count=3000):
    rng = np.random.default_rng(4)
    offsets = np.append(0, np.cumsum(rng.integers(1, 12, count)))
    caps = np.column_stack([sky_points(offsets[-1], 5), rng.uniform(-2, 2, offsets[-1]) ** 5 / 16])
    ids = rng.integers(-(2**63), 2**63, count)
    return Polygons.of(caps, offsets, rng.normal(size=count), ids, pixels=rng.integers(0, 2**30, count))


def assert_same_bits(found, expected):
    for name in ("caps", "offsets", "weights", "ids", "pixels"):
        assert getattr(found, name).tobytes() == getattr(expected, name).tobytes(), name


@pytest.mark.parametrize(("name", "format"), [("a.ply", None), ("a.pol.gz", None), ("a", "spolygon"), ("a.fits", None)])
def test_lossless_formats_round_trip_bit_for_bit(tmp_path, name, format):
    polygons = random_polygons()
    write(tmp_path / name, polygons, HEADER, format=format)
    found, header = read(tmp_path / name)
    assert_same_bits(found, polygons)
    assert header == HEADER


@pytest.mark.parametrize("name", ["a.ply.gz", "a.fits"])
def test_the_bytes_depend_on_the_polygons_alone(tmp_path, name):
    polygons = random_polygons()
    write(tmp_path / name, polygons, HEADER)
    write(tmp_path / f"b{name}", polygons, HEADER, areas=areas(polygons), threads=2)
    assert (tmp_path / name).read_bytes() == (tmp_path / f"b{name}").read_bytes()
    assert name.endswith("fits") or gzip.decompress((tmp_path / name).read_bytes()).startswith(b"3000 polygons\n")


@pytest.mark.parametrize("format", WRITTEN_FORMATS)
def test_an_empty_mask_is_written(tmp_path, format):
    write(tmp_path / "a", Polygons.of([], [0]), Header(), format=format)
    if format in ("polygon", "spolygon", "circle", "fits", "parquet"):
        assert len(read(tmp_path / "a")[0]) == 0
    else:
        assert len((tmp_path / "a").read_text().splitlines()) <= 2


@pytest.mark.filterwarnings("ignore::manglecore.errors.MangleWarning")
@pytest.mark.parametrize("unit", "drmsh")
@pytest.mark.parametrize("format", ["circle", "edges", "region", "rectangle", "vertices"])
def test_lossy_formats_keep_the_shapes_that_they_can_hold(tmp_path, format, unit):
    text = "vertices 1\n350 -40 10 -40 0 -20\n" * (format != "rectangle")
    if format != "vertices":
        text += "rectangle 2\n350 10 -90 5\n200 220 -0.5 20\n0 360 10 20\n0 180 -90 90\n0 360 -90 -80\n"
    if format not in ("vertices", "rectangle"):
        text += "circle 3\n200 -30 12 204 -30 -4\n10 10 130\n"
    (tmp_path / "in").write_text(text)
    polygons = read(tmp_path / "in")[0]
    write(tmp_path / "out", polygons, Header(), format=format, style=Style(unit))
    found, points = read(tmp_path / "out")[0], sky_points(20_000, 6)
    assert inside(found, points).sum(axis=0).tolist() == inside(polygons, points).sum(axis=0).tolist()
    assert areas(found).sum() == pytest.approx(areas(polygons).sum(), abs=1e-12)


def test_formats_that_lose_shapes_say_so(tmp_path):
    for format, message in [("vertices", "curved edges"), ("rectangle", "1 of the 1 polygons are not rectangles")]:
        with pytest.warns(MangleWarning, match=message):
            write(tmp_path / "a", polygons_of([circle(1, 2, 3)]), Header(), format=format)


def test_a_boundary_format_says_that_it_loses_the_whole_sky(tmp_path):
    with pytest.warns(MangleWarning, match="whole sky has no boundary"):
        write(tmp_path / "a", polygons_of([circle(1, 2, 3)], []), Header(), format="edges")


def test_bad_targets_are_named_and_nothing_is_left(tmp_path):
    polygons = polygons_of([circle(1, 2, 3)])
    for name, format, message in [("a.txt", None, "cannot tell"), ("a", "svg", "svg"), ("b/a.ply", None, "no folder")]:
        with pytest.raises(MangleError, match=message):
            write(tmp_path / name, polygons, Header(), format=format)
    assert not list(tmp_path.iterdir())


def peer_mask(holes):
    """First match wins in pymangle and pydl, so the two ways of writing the whole sky come last."""
    return polygons_of(perforated(holes), [circle(200, 30, 25)], [(0, 0, 1, 3.0), circle(0, 0, 100)], []).replace(
        weights=[0.9, 1 / 3, 2.5e-7, -4.0], ids=[3, 2**40, 0, 5]
    )


def peer_points():
    return np.vstack([sky_points(500, 7), sky_points(2000, 8, (40, 0), 11)])


def test_pymangle_and_pydl_give_the_same_weights(tmp_path):
    pymangle, pydl = pytest.importorskip("pymangle"), pytest.importorskip("pydl.pydlutils.mangle")
    mask, points = peer_mask(80), peer_points()
    write(tmp_path / "a.ply", mask, Header(None, True, True, "fk4"))
    rows = inside(mask, points).argmax(axis=0)
    ids, weights = pymangle.Mangle(str(tmp_path / "a.ply")).polyid_and_weight(*to_degrees(points))
    assert ids.tolist() == mask.ids[rows].tolist()
    assert weights.astype(float).tolist() == mask.weights[rows].tolist()
    theirs = pydl.read_mangle_polygons(tmp_path / "a.ply")
    assert pydl.is_in_window(theirs, points)[1].tolist() == rows.tolist()
    assert [polygon.weight for polygon in theirs] == mask.weights.tolist()


@pytest.mark.parametrize("format", ["polygon", "spolygon", "circle"])
def test_mangle_gives_the_same_weights(tmp_path, mangle_bin, format):
    mask, points = peer_mask(20), peer_points()
    write(tmp_path / "a", mask, Header(None, True, False, "fk4"), format=format)
    np.savetxt(tmp_path / "points", np.column_stack(to_degrees(points)))
    command = [mangle_bin / "polyid", "-q", "-W", "a", "points", "-"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True, timeout=60).stdout
    found = [sorted(map(float, line.split()[2:])) for line in output.splitlines()[1:]]
    for theirs, holders in zip(found, inside(mask, points).T, strict=True):
        assert theirs == pytest.approx(sorted(mask.weights[holders]), rel=1e-5)


@pytest.mark.parametrize(
    ("holes", "convert"), [(0, False), (31, False), (32, True), (62, False), (62, True), (80, True)]
)
def test_pydl_uses_every_cap_of_the_fits_table(tmp_path, holes, convert):
    pydl = pytest.importorskip("pydl.pydlutils.mangle")
    mask, points = peer_mask(holes) if holes else polygons_of([circle(40, 0, 9)], []), peer_points()
    write(tmp_path / "a.fits", mask, Header())
    theirs = pydl.read_fits_polygons(tmp_path / "a.fits", convert=convert)
    assert pydl.is_in_window(theirs, points)[1].tolist() == inside(mask, points).argmax(axis=0).tolist()


def test_the_fits_table_is_valid_and_says_what_it_is(tmp_path):
    from astropy.io import fits

    mask = peer_mask(3)
    write(tmp_path / "a.fits", mask, HEADER)
    with fits.open(tmp_path / "a.fits") as file:
        file.verify("exception")
        assert (file[1].header["MCFORMAT"], file[1].header["FRAME"]) == (1, "galactic")
        assert file[1].data["USE_CAPS"].tolist() == [15, 1, 3, 0]
        assert file[1].data["IFIELD"].tolist() == mask.ids.tolist()
        assert file[1].data["STR"][3] == 4 * math.pi


@pytest.mark.parametrize("convert", [False, True])
def test_a_rare_long_polygon_does_not_pad_every_row_and_fails_loudly_in_pydl(tmp_path, monkeypatch, convert):
    pydl = pytest.importorskip("pydl.pydlutils.mangle")
    monkeypatch.setattr(sdss_output, "_HARMLESS_SLOTS", 100)
    mask = polygons_of(perforated(300), *[[circle(k, 60, 0.1)] for k in range(50)], perforated(70, 100))
    with pytest.warns(MangleWarning, match="2 polygons have more than 63 caps"):
        write(tmp_path / "a.fits", mask, Header())
    assert (tmp_path / "a.fits").stat().st_size < len(mask) * 100 * 32
    assert_same_bits(read(tmp_path / "a.fits")[0], mask)
    with pytest.raises((IndexError, OverflowError)):
        pydl.is_in_window(pydl.read_fits_polygons(tmp_path / "a.fits", convert=convert), peer_points())


@pytest.mark.parametrize("lmax", [0, 70])
def test_harmonics_files_agree_with_healpy(tmp_path, lmax):
    from astropy.table import Table

    healpy = pytest.importorskip("healpy")
    alm = np.random.default_rng(9).normal(size=healpy.Alm.getsize(lmax) * 2).view(complex)
    alm[: lmax + 1] = alm[: lmax + 1].real
    for name in ("a.fits", "a.wlm"):
        write_alm(tmp_path / name, alm)
        assert np.array_equal(read_alm(tmp_path / name), alm)
    assert np.array_equal(healpy.read_alm(tmp_path / "a.fits"), alm)
    healpy.write_alm(tmp_path / "theirs.fits", alm)
    assert np.array_equal(read_alm(tmp_path / "theirs.fits"), alm)
    write_spectrum(tmp_path / "a.ecsv", alm)
    table = Table.read(tmp_path / "a.ecsv")
    assert table["l"].tolist() == list(range(lmax + 1))
    np.testing.assert_allclose(table["C_l"], healpy.alm2cl(alm), rtol=1e-13)


@pytest.mark.parametrize(
    ("text", "message"), [("1 2 3\n1 0\n2 0\n", "needs 3 harmonics"), ("0.5 1\n", "expected lmax"), ("", "expected")]
)
def test_a_bad_harmonics_file_is_refused(tmp_path, text, message):
    (tmp_path / "a.wlm").write_text(text)
    with pytest.raises(InputError, match=message):
        read_alm(tmp_path / "a.wlm")
