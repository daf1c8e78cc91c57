"""Headers with old, unusual and missing cards, against astropy.wcs and astropy.coordinates."""

import warnings

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.utils.data import get_pkg_data_filename
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from manglecore.coordinates.frames import positions
from manglecore.errors import MangleError, MangleWarning
from manglecore.formats.images import projections
from manglecore.formats.images.wcs import ImageWcs
from manglecore.formats.reader import read
from manglecore.formats.shapes import images
from manglecore.formats.text.lines import FileWarnings
from tests.formats.shapes.test_images import CD, SIP, TPV, assert_follows, header_of, table_of
from tests.support.reading import cover, points_at

pytestmark = pytest.mark.filterwarnings("error::manglecore.errors.MangleWarning")
WCS_TABLE = {"shape": "wcs"}
PLAIN = {key: value for key, value in header_of("plain").items() if key not in CD}
STEPS = {"CDELT1": -7e-5, "CDELT2": 6e-5}
PARAMETERS = {"ZPN": {1: 1.0, 3: 42.0}, "SIN": {1: 0.01, 2: 0.2}, "AZP": {1: 2.0}, "COE": {1: 40.0}, "CEA": {1: 0.8}}


def astropy_sky(header, pixels):
    with warnings.catch_warnings(action="ignore"):
        system = WCS(fits.Header(header))
        world = system.all_pix2world(pixels, 1).T
    frame = "barycentricmeanecliptic" if system.wcs.lngtyp == "ELON" else wcs_to_celestial_frame(system)
    return SkyCoord(world[system.wcs.lng], world[system.wcs.lat], unit="deg", frame=frame)


def agrees(polygons, frame, header):
    """Try points 0.3 pixels either side of each edge, in the frame that the reader states."""
    size, along = np.array([header["NAXIS1"], header["NAXIS2"]]), np.linspace(0.02, 0.98, 5)
    edges = [(axis, end, step) for axis in (0, 1) for end in (0, 1) for step in (-0.3, 0.3)]
    pixels = np.repeat([along[:, None] * size], len(edges), axis=0)
    for points, (axis, end, step) in zip(pixels, edges, strict=True):
        points[:, axis] = end * size[axis] + step
    pixels = pixels.reshape(-1, 2)
    on_sky = points_at(*positions(astropy_sky(header, pixels + 0.5), frame))
    return (cover(polygons, on_sky) == ((pixels > 0) & (pixels < size)).all(axis=1)).all()


def random_header(rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def some(cards, share):
        return {name: value for name, value in cards.items() if rng.random() < share}

    code = pick(*["TAN"] * 8, "TPV", "TPV", "TAN-SIP", "TAN-SIP", "TNX", "STG", "CAR", "NCP", "ZEA-SIP", *PARAMETERS)
    axes = pick(*[("RA--", "DEC-")] * 5, ("GLON", "GLAT"), ("ELON", "ELAT"))
    lon, lat = (1, 2) if rng.random() < 0.85 else (2, 1)
    unit, per_degree = pick(*[(None, 1.0)] * 5, ("deg", 1.0), ("degree", 1.0), ("arcsec", 3600.0))
    step, turn = 7e-5 * per_degree, pick(0.0, 90.0, rng.uniform(0, 360), rng.uniform(0, 360))
    header = {"NAXIS1": 900, "NAXIS2": 500, f"CTYPE{lon}": f"{axes[0]}-{code}", f"CTYPE{lat}": f"{axes[1]}-{code}"}
    header |= {f"CRVAL{lon}": rng.uniform(0, 360) * per_degree, f"CRVAL{lat}": rng.uniform(-88, 88) * per_degree}
    header |= some({"CRPIX1": rng.uniform(-2e3, 2e3), "CRPIX2": rng.uniform(-2e3, 2e3)}, 1 if "SIP" in code else 0.95)
    header |= {"CUNIT1": unit, "CUNIT2": unit} if unit else {}
    cosine, sine = np.round([np.cos(np.radians(turn)), np.sin(np.radians(turn))], 12)
    matrix = {(1, 1): -cosine, (1, 2): sine, (2, 1): sine, (2, 2): cosine}
    for kind in pick(["CD"], ["CD"], ["PC"], ["PC"], [], ["CD", "PC"]):
        name = pick("{}{}_{}", "{}{}_{}", "{}00{}00{}", "{}0{}_0{}")
        for (i, j), value in matrix.items():
            if value != (kind == "PC" and i == j) or rng.random() < 0.4:
                header[name.format(kind, i, j)] = value * (step if kind == "CD" else 1.0)
    header |= some({"CDELT1": pick(-step, step), "CDELT2": 0.9 * step}, 0.98)
    header |= some({"CROTA1": turn, "CROTA2": rng.uniform(-180, 180)}, 0.3)
    header |= some({"LONPOLE": pick(180.0, 150.0, 999.0), "LATPOLE": pick(90.0, -30.0), "LONGPOLE": 170.0}, 0.15)
    for number, value in PARAMETERS.get(code, {}).items():
        header[pick(f"PV{lat}_{number}", f"PV0{lat}_0{number}", f"PROJP{number}")] = value
    header |= some({f"PV{lon}_1": 0.0, f"PV{lon}_3": pick(180.0, 120.0), f"PV{lon}_4": 30.0, "PROJP5": 3.0}, 0.1)
    if code == "TPV" or (code.startswith("TAN") and rng.random() < 0.2):
        header |= some(TPV, 0.7) | {"PV1_1": 1.01, "PV2_1": 0.99}
        header |= {f"PV{lon}_3": 0.0, f"PV{lon}_4": 0.01}
        header |= {f"CD{i}_{j}": step * value for (i, j), value in matrix.items()}  # see the test of TPV with CDELT
        header = {name: value for name, value in header.items() if not name.startswith(("PC", "CD0"))}
    if "SIP" in code or rng.random() < 0.1:
        header |= some(SIP, 0.8) | {"A_ORDER": pick(1, 2, 3, 3, 3), "B_ORDER": 3, "A_2_0": 2e-6}
    years = {"EQUINOX": pick(2000.0, 2000.0, 1950.0, 1975.0, 2010.0), "EPOCH": pick(1950.0, 2000.0, 1999.5)}
    return header | some(years | {pick("RADESYS", "RADECSYS"): pick("ICRS", "FK5", "FK4", "FK4-NO-E")}, 0.3)


def test_random_headers_agree_with_astropy_or_are_refused():
    rng, compared = np.random.default_rng(2002), 0
    for _ in range(400):
        header = random_header(rng)
        try:
            with warnings.catch_warnings(action="ignore"):
                polygons, stated = read(table_of(header), table=WCS_TABLE)
            astropy_sky(header, np.ones((1, 2)))
        except ValueError:  # our refusals, and astropy's
            continue
        compared += 1
        assert agrees(polygons, stated.frame, header), header
    assert compared > 280


def test_a_table_of_images_in_many_frames_and_conventions():
    headers = [
        PLAIN | STEPS | {"PC1_1": -1.0, "RADESYS": "FK5"},
        PLAIN | STEPS | {"PC001001": -1.0, "PC002002": 1.0, "EPOCH": 1950.0},
        PLAIN | {"CD1_2": 7e-5, "CD2_1": 7e-5, "EQUINOX": 1900.0},
        PLAIN | CD | {"PV1_3": 150.0, "CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"},
        PLAIN | STEPS | {"CTYPE1": "RA---ZPN", "CTYPE2": "DEC--ZPN", "PROJP1": 1.0, "PROJP3": 42.0},
        PLAIN | STEPS | {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CROTA1": 30.0},
    ]
    polygons, stated = read(table_of(*headers), table=WCS_TABLE)
    assert stated.frame == "fk5"
    for k, header in enumerate(headers):
        assert agrees(polygons.take(polygons.ids == k), "fk5", header)


@pytest.mark.parametrize(
    "cards, cause",
    [
        (STEPS | {"CROTA1": 30.0}, "longitude axis's CROTA was ignored"),
        (STEPS | {"CROTA": 30.0}, "CROTA was ignored"),
        (STEPS | {"CROTA2": 30.0, "PC1_1": 1.0}, "since the image has PC cards"),
        (STEPS | {"LONGPOLE": 150.0}, "LONGPOLE was ignored"),
        (STEPS | CD | {"PC1_1": 1.0}, "CD disagrees"),
        (STEPS | {"PC1_1": 1.0, "PC001001": -1.0}, "old name"),
        (CD | {"CD1_2": None}, "CD matrix is empty"),
        (CD | {"PV2_3": 42.0}, "PV coefficients were ignored"),
        (CD | SIP, "does not end in -SIP"),
        (CD | SIP | {"B_ORDER": 2, "CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"}, "above A_ORDER or B_ORDER"),
        (CD | {"EPOCH": 2012.3}, "EPOCH was taken for the equinox"),
        (CD | {"EQUINOX": 1950.0, "RADESYS": "ICRS"}, "EQUINOX was ignored"),
        (CD | {"WAT1_001": 'wtype=tnx lngcor = "3. 4.'}, "IRAF"),
    ],
)
def test_cards_that_astropy_passes_over_draw_a_warning(cards, cause):
    with pytest.warns(MangleWarning, match=cause):
        polygons, stated = read(table_of(PLAIN | cards), table=WCS_TABLE)
    known = {name: value for name, value in cards.items() if value is not None and not name.startswith("WAT")}
    assert agrees(polygons, stated.frame, PLAIN | known)


def test_astropy_takes_over_if_the_quick_path_disagrees(monkeypatch):
    class Mirrored(projections.TangentPlanes):
        def directions(self, numbers, x, y):
            return super().directions(numbers, -x, y)

    monkeypatch.setattr(images, "TangentPlanes", Mirrored)
    with pytest.warns(MangleWarning, match="astropy places this image differently"):
        assert_follows(read(table_of(header_of("tpv")), table=WCS_TABLE)[0], header_of("tpv"))


@pytest.mark.parametrize("axes", [("RA---TPV", "DEC--TPV"), ("DEC--TPV", "RA---TPV")])
def test_tpv_with_cdelt_means_the_same_as_with_cd(axes):
    """wcslib applies the polynomials to pixels here, and spreads the image over half the sky."""
    plain = PLAIN | STEPS | {"CROTA1": 25.0, "CROTA2": 25.0, "CTYPE1": axes[0], "CTYPE2": axes[1]}
    matrix = WCS(fits.Header(plain | {"CTYPE1": axes[0][:5] + "TAN", "CTYPE2": axes[1][:5] + "TAN"})).pixel_scale_matrix
    with pytest.warns(MangleWarning, match="after CDELT"):
        polygons, _ = read(table_of(plain | TPV), table=WCS_TABLE)
    with_cd = plain | TPV | {f"CD{i + 1}_{j + 1}": matrix[i, j] for i, j in np.ndindex(2, 2)}
    assert agrees(polygons, "icrs", with_cd)
    pixels = np.array([[1.0, 1.0], [2000.0, 4000.0]])
    found = ImageWcs(fits.Header(plain | TPV), [], FileWarnings("image")).directions(pixels)
    assert found == pytest.approx(astropy_sky(with_cd, pixels).cartesian.xyz.value.T, abs=1e-12)


@pytest.mark.parametrize("name", ["dss.14.29.56-62.41.05.fits.gz", "irac_sip.hdr", "tpvonly.hdr", "siponly.hdr"])
def test_real_headers_that_come_with_astropy(name):
    path = get_pkg_data_filename(f"data/{name}", package="astropy.wcs.tests")
    whole = fits.Header.fromfile(path, endcard=False, padding=False) if name.endswith("hdr") else fits.getheader(path)
    header = {"NAXIS1": 256, "NAXIS2": 256} | {
        key: whole[key] for key in whole if key not in ("", "COMMENT", "HISTORY", "SKEW")
    }
    polygons, stated = read(table_of(header), table=WCS_TABLE)
    assert agrees(polygons, stated.frame, header)


def test_ctype2_alone_gives_the_frame_and_the_projection():
    header = header_of("sin") | {"CTYPE1": "GLON-SIN", "CTYPE2": "GLAT-SIN"}
    polygons, stated = read(table_of(header | {"CTYPE1": ""}), table=WCS_TABLE)
    assert stated.frame == "galactic" and agrees(polygons, "galactic", header)


def test_a_distortion_that_cannot_be_read_may_be_waived():
    header = PLAIN | CD | {"CTYPE1": "RA---TNX", "CTYPE2": "DEC--TNX"}
    with pytest.raises(MangleError, match="projection: TAN"):
        read(table_of(header), table=WCS_TABLE)
    assert_follows(read(table_of(header), table=WCS_TABLE | {"projection": "TAN"})[0], PLAIN | CD)
