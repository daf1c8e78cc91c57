"""What the fuzzer needs for files of shapes and for configs: each target's samples, and how to read a file."""

import importlib.util
import io

import numpy as np

from manglecore.config.load import load
from manglecore.formats.reader import MangleOptions, read
from manglecore.formats.text.columns import decoded, read_numbers, read_ragged

MANGLE = [
    "2 polygons\nreal 10\npixelization 1s\nsnapped\npolygon 11 ( 2 caps, 0.5 weight, 1 pixel, 1.57 str):\n"
    " 1 0 0 1\n 0.6 0 0.8 -2.5e-1\npolygon 12 1\n 0 0 -1 0.1\n# frame fk5\n",
    "5 2 0.5 0 1.57\n 0 0 1 0.5\n 1 0 0 1\n6 0\n",
    " 2\n 1 1\n 0 0\n\n Region 4 ( 1 caps, 0 holes):\n 0 0 1 0.5\n\n Region 5 ( 1 caps, 0 holes):\n 1 0 0 0.2\n",
    "Some holes\ncircle 7 1 0.5 3\nra dec r\n10,20,5\n30;20,5;1D0\ncircle\n10 20 5 14 20 -2 star\ncircle 1 0\n",
    "unit h\nskip 4\nend 40\ncircle 1\nF01 01 30 15.5 -00:30:00 1\nrectangle\nF02 23 0 0 1h0m0s -1 30 0 10 15 30\n",
    "rectangle 1\n0 270 10 20\n350 10 -90 90\nunit r\n0 6.283185 0 1.570796\n",
    "vertices\n0 0 20 0 20 10 10 10 10 20 0 20\nr 0 80 120 80 240 80\nvertices 1 3\n1 1 2 1 2 2 7\n",
    "0 0\n20 0\n20 10\n10 10\n10 20\n0 20\n0 0\n\n30 0\n31 0\n31 1\n",
    "edges 1\n10 10 15 10 20 10 20 15 20 20 15 20 10 20 10 15\nedges 3 3 1\n0 60 120 60 240 60\n"
    "edges 6 ( 2 points/edge, 4 edges, 1 weight, 0 70 mid):\n 0 60 90 60 180 60 270 60\n 270 80 180 80 90 80 0 80\n",
    "vertices 2 ( 6 vertices, 1 weight, 1 1 mid):\n0 0 9 0 0 9\n1 1 1 2 2 1\n",
    "# RA in hours, radius in arcsec\ncircle\n1 20 5\nra dec r[arcmin]\nh deg arcsec\n2 3 4\n",
    "healpix_weight 12\n" + "0.5\n" * 12,
]
DS9 = [
    '# Region file format: DS9\nglobal font="a b" include=1\nfk5\ncircle(00:42:00,-20:00:00,18") # text={a;b}\n'
    "annulus(10,20,1,2d);box(1,2,3',4',30)\nellipse 5 6 1 2 10\n",
    "icrs;polygon(0,0,9,0,1,1,0,9)\npoint(1,2)\n-circle(1,1,0.5)\n",
    "galactic\npanda(10,20,0,90,2,1',2',1)\nepanda(1,2,30,300,1,1,2,3,4,1,20) # include=0\n# text(1,2) text={x}\n"
    "circle(5,5,1)&!box(5,5,1,1,0)\nellipse(3,3,1,2,2,4,0) ||\npolygon(0,0,2,2,2,0,0,2)\n",
]
STCS = [
    "Polygon ICRS GEOCENTER 10 10 11 10 11 11 10 11\nCircle FK5 J2000 10 20 30 unit arcmin\nBox 1 2 3 4\n",
    "Union ICRS (Circle 1 2 3 Intersection (Ellipse 1 2 3 2 30 Not (Box 1 2 1 1)))\nRange 10 20 -5 5\n",
    "s_region\nDifference GALACTIC (AllSky Convex 0 0 1 0.5 1 0 0 0)\nPositionInterval 1 2 3 4\n",
    "Polygon 0 0 2 2 2 0 0 2 Polygon 5 0 9 0 9 4 5 4 Not (Circle 7 2 1)\nCIRCLE('ICRS', POINT(1, 2), 3)\n",
]
CRTF = [
    "#CRTFv0\nglobal coord=GALACTIC\ncircle [[10deg, 0deg], 3deg]\n-annulus [[10deg, 0deg], [1deg, 2deg]]\n",
    "#CRTF\nrotbox [[00:40:00, +10.00.00], [2arcmin, 1arcmin], 30deg], coord=ICRS\nbox [[1deg, 2deg], [3deg, 4deg]]\n",
    "#CRTF\npoly [[0deg, 0deg], [1deg, 0deg], [1deg, 1deg]]\nellipse [[1deg, 2deg], [2deg, 1deg], 10deg]\n",
]
CONFIGS = [
    "name: a\nframe: fk4\nlayers:\n  - {name: sky, rectangle: [0, 360, -68, 84]}\n"
    "  - &b {circle: [1, 2, 3 arcmin], combine: veto, grow: 2 arcsec}\n  - {<<: *b, name: c}\nsnap: {edge: 1 arcsec}\n"
    "randoms: {count: 1e3}\nhealpix: {nside: 64}\ncorrelation: {theta: {min: 1 deg, max: 2 deg, count: 3}}\n",
    "name: b\nlayers:\n  - name: ccds\n    files: '*'\n    table: {shape: wcs, border: 15, weight: T}\n"
    "    where: {G: {max: 12}, B: [g, r]}\n    at_least: 2\n    inside: [1, 2]\n"
    "    minus: [{files: '*', table: {shape: circle, ra: a, dec: b, radius: 2 * r arcsec}, match: [N]}]\n"
    "maps:\n  layer: ccds\n  nside: 64\n  values: {t: {mean: T, weight: 1 / V}, d: {formula: log10(t)}}\n",
]
EDGES = [None, None, "flat"]
OPTIONS = [None] * 20 + [MangleOptions(letter, counts) for letter in "psRcverh" for counts in ((), (1,), (3, 2))]


def fits_bytes(*tables):
    from astropy.io import fits
    from astropy.table import Table

    units = [fits.table_to_hdu(Table(columns)) for columns, _ in tables]
    for unit, (_, cards) in zip(units, tables, strict=True):
        unit.header.update(cards)
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(stream := io.BytesIO())
    return stream.getvalue()


def polygon_tables():
    rows = {"XCAPS": [np.eye(3)] * 2, "CMCAPS": [[1, 0.5, -0.1]] * 2, "WEIGHT": [1, 0.5], "PIXEL": [1, -1]}
    more = {"X": np.eye(3)[:1], "CM": [1.0]}, {"EXTNAME": "MORE_CAPS"}
    return [
        fits_bytes((rows | {"NCAPS": [3, 2], "USE_CAPS": np.uint32([7, 1])}, {})),
        fits_bytes((rows | {"NCAPS": [4, 2]}, {"MCFORMAT": 1, "PIXRES": 1, "PIXTYPE": "s"}), more),
    ]


def healpix_files():
    return [
        b"9/1-5 9 10/200\n",
        b'{"8": [1, 2], "9": [20]}',
        fits_bytes(({"UNIQ": 4**10 + np.array([0, 1, 7])}, {"ORDERING": "NUNIQ", "COORDSYS": "C"})),
        fits_bytes(({"RANGE": np.array([0, 3, 9, 10]) << 40}, {"ORDERING": "RANGE", "MOCDIM": "SPACE"})),
        fits_bytes(({"T": np.arange(48.0)}, {"ORDERING": "RING", "NSIDE": 2})),
        fits_bytes(({"PIXEL": [5, 6, 9], "T": [1.0, 1, 2]}, {"ORDERING": "NESTED", "NSIDE": 512})),
    ]


def encoded(texts):
    return [text.encode() for text in texts]


def read_columns(path, rng):
    unit = rng.choice("dddrh")
    values = read_ragged(path, unit)[0] if rng.random() < 0.5 else read_numbers(path, ["number"], unit)
    assert not np.isnan(values).any()
    assert isinstance(decoded(path), str)


def healsparse_files():
    """Maps of nside 8 with one coarse pixel in use: of floats, of bits, and of records."""
    from astropy.io import fits

    def written(sparse, **cards):
        coverage = fits.PrimaryHDU(-64 * np.arange(12) + 64 * (np.arange(12) == 4))
        coverage.header.update(PIXTYPE="HEALSPARSE", NSIDE=1)
        sparse.header.update(PIXTYPE="HEALSPARSE", NSIDE=8, **cards)
        fits.HDUList([coverage, sparse]).writeto(stream := io.BytesIO())
        return stream.getvalue()

    values = np.maximum(np.arange(128) - 100, 0) // 8
    return [
        written(fits.ImageHDU(values.astype(np.float32)), SENTINEL=0.0),
        written(fits.CompImageHDU(values.astype(np.int32)), SENTINEL=0),
        written(fits.ImageHDU(values.astype(np.uint8).repeat(2)), SENTINEL=0, WIDEMASK=True, WWIDTH=2),
        written(fits.BinTableHDU(np.rec.fromarrays([values], names="value")), SENTINEL=0, PRIMARY="value"),
    ]


def region_tables():
    rows = {"SHAPE": ["circle", "!rotbox"], "X": [9.0, 8], "Y": [9.0, 9], "R": [[5.0, 0], [1, 2]], "ROTANG": [0.0, 30]}
    wcs = {"TCTYP2": "RA---TAN", "TCTYP3": "DEC--TAN"} | {
        f"{key}{axis}": 0.01 for key in ("TCRVL", "TCRPX", "TCDLT") for axis in (2, 3)
    }
    rings = {"SHAPE": ["pie", "elliptannulus"], "R": [[1.0, 2, 3, 4]] * 2, "ROTANG": [[10.0, 70]] * 2}
    kinds = {}, {"COMPONENT": [1, 1]}, rings
    return [fits_bytes((rows | more, {"EXTNAME": "REGION"} | wcs)) for more in kinds]


def read_any(path, rng):
    return read(path)


def read_map(path, rng):
    return read(path, **rng.choice([{}] * 6 + [{"where": "T > 1"}, {"column": "value"}, {"keep_zero": True}]))


def read_config(path, rng):
    assert load(path).layers


TARGETS = {
    "mangle": (
        lambda: encoded(MANGLE),
        lambda path, rng: read(path, options=rng.choice(OPTIONS), edges=rng.choice(EDGES)),
    ),
    "numbers": (lambda: encoded(["az el\n1 2 3 4\n5,6\n", "2 points\n1 2 3 -4 5 6\n1:2:3 4:5:6 x\n"]), read_columns),
    "ds9": (lambda: encoded(DS9), lambda path, rng: read(path, format=rng.choice(["ds9", None]))),
    "stcs": (
        lambda: encoded(STCS),
        lambda path, rng: read(path, format=rng.choice(["stcs", None]), edges=rng.choice(EDGES)),
    ),
    "fits-regions": (region_tables, read_any),
    "sdss": (polygon_tables, read_any),
    "healpix": (healpix_files, read_map),
    "healsparse": (healsparse_files, read_map),
    "config": (lambda: encoded(CONFIGS), read_config),
}
if importlib.util.find_spec("regions"):
    TARGETS |= {"crtf": (lambda: encoded(CRTF), read_any)}
