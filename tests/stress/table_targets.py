"""What the fuzzer needs for tables and formulas: for each target, how to make its samples and how to read a file."""

import io
import tempfile
from pathlib import Path

import numpy as np

from manglecore.formats.reader import read
from manglecore.formulas.formula import Formula
from manglecore.formulas.text_values import TextCells
from manglecore.formulas.where import passing
from manglecore.geometry.polygons import Polygons
from manglecore.mask import Mask
from manglecore.products.apply import Positions, apply_mask

AT = {"ra": "a", "dec": "b"}
TABLES = [
    {"shape": "circle", **AT, "radius": "c", "id": "d", "weight": "e"},
    {"shape": "circle", "ra": "a + 1", "dec": "b", "radius": "2 * c", "id": "d << 3", "weight": "e ** f"},
    {"shape": "rectangle", "ra": ["a", "c"], "dec": ["b", "f"]},
    {"shape": "ellipse", **AT, "a": "c", "b": "c / f arcmin", "pa": "e"},
    {"shape": "box", **AT, "width": "c", "height": "f", "pa": "e"},
    {"shape": "vertices", "ra": ["a", "c", "e"], "dec": ["b", "d", "f"]},
    {"shape": "vertices", **AT, "id": "d"},
    {"shape": "vertices", "ra": "x", "dec": "y"},
    {"shape": "pixels", **AT, "nside": 4},
]
WHERES = [None, None, {"d": [0, 4]}, {"e": {"min": 1}}, "d & 4 or e < f"]
ROWS = np.array([[1, 2, 3, 4, 5, 9], [10, 0, 11, 4, 10.5, 1], [12, 7, 1, 4, 2, 2]])
FORMULAS = [
    "1630 * 1.396 ** -G arcsec",
    "G < 16 and (N & 4) == 0 or not isnan(`G`)",
    "where(B in ('g', \"r\"), clip(U >> 3, 0, 1e3), min(N // 2, N % 3, -T))",
    "sqrt(abs(~N)) + log10(exp(G)) / cos(radians(U ^ 0xff << 2)) >= T != B < '3'",
]
COLUMNS = {
    "G": np.float32([1.5, np.nan, 20]),
    "N": np.ma.masked_equal([-(2**63), 0, 7], 7),
    "U": np.uint64([2**64 - 1, 0, 3]),
    "B": np.array(["g", "", "3"]),
    "T": TextCells(["1", "", "true"]),
}


def _written(columns, format):
    from astropy.table import Table

    with tempfile.TemporaryDirectory() as folder:
        Table(columns).write(str(path := Path(folder, "table")), format=format)
        return path.read_bytes()


def table_samples():
    body = "".join(" ".join(f"{value:g}" for value in row) + "\n" for row in ROWS)
    texts = [
        "a,b,c [arcmin],d,e,f\n" + body.replace(" ", ","),
        "Title\na;b;c;d;e;f\n1:0:0;2;3,5;4;5;9\n",
        "# c in arcsec\n# a b c d e f\n# deg deg arcsec - - -\n" + body,
        ("a b c d e f\nh deg 0.1arcmin   deg\n--- --- --- --- --- ---\n" + body).replace(" ", "\t"),
        "".join(f"# {k + 1} {name} [deg]\n" for k, name in enumerate("abcdef")) + body,
        "% a, b, c, d, e, f\n" + body + "% QUERY_STATUS=OVERFLOW\n",
        "a b c d e f c.mask\n" + body.replace("\n", " False\n", 2)[:-1] + " True\n",
        'x,y,d,e,f\n"[0, 1, 1]","[0, 0, 1]",4,1,2\n',
    ]
    columns = dict(zip("abcdef", ROWS.T, strict=True))
    arrays = {"x": np.array([np.array([0.0, 1, 1]), np.arange(4.0), np.arange(3.0)], object)}
    arrays["y"] = np.array([[0.0, 0, 1]] * 3)
    binary = [_written(columns, "fits"), _written(columns | arrays, "fits"), *_several_tables(columns)]
    return [*(text.encode() for text in texts), *binary]


def _several_tables(columns):
    """Yield FITS files with an empty table, and then a binary one and an ASCII one in either order."""
    from astropy.io import fits

    plain = [fits.Column(name, "D", array=values) for name, values in columns.items()]
    bits = [fits.Column("d", "3X", array=np.eye(3, dtype=bool)), fits.Column("e.mask", "L", array=[0, 0, 1])]
    tables = [fits.BinTableHDU.from_columns([*plain[:3], *plain[4:], *bits]), fits.TableHDU.from_columns(plain)]
    for step in (1, -1):
        fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(), *tables[::step]]).writeto(stream := io.BytesIO())
        yield stream.getvalue()


def catalogue_samples():
    """The formats that astropy or pyarrow parses, in whole or in part."""
    columns = dict(zip("abcdef", ROWS.T, strict=True))
    return [_written(columns, format) for format in ("votable", "ascii.ipac", "ascii.ecsv", "ascii.rdb", "parquet")]


def image_samples():
    names = "CRVAL1,CRVAL2,CRPIX1,CRPIX2,NAXIS1,NAXIS2,CTYPE1,"
    return [
        f"{names}{more}\n0.1,-50,-600,900,2048,4096,RA---{code},{values}\n".encode()
        for code, more, values in [
            ("TPV", "CD1_1,CD1_2,CD2_1,CD2_2,PV1_1,PV1_4,PV2_7", "-7e-5,0,0,7e-5,1.01,0.01,0.02"),
            ("TAN-SIP", "CDELT1,CDELT2,CROTA2,A_ORDER,A_0_2,B_0_3,EQUINOX", "-7e-5,7e-5,30,3,1e-6,1e-10,2000"),
            ("ZPN", "CDELT1,CDELT2,PC001001,PROJP1,PROJP3,EPOCH,RADESYS", "7e-5,7e-5,-1,1,42,1975,FK4"),
            ("TAN", "CD1_2,CD2_1,PV1_3,PV1_4,CROTA1,CTYPE2", "7e-5,7e-5,150,30,5,DEC--TAN"),
            ("ZEA", "CDELT1,CDELT2,CUNIT1,LONPOLE", "-0.01,0.01,deg,180"),
        ]
    ]


def read_formula(path, rng):
    text = path.read_bytes().decode("utf-8", "replace")
    if rng.random() < 0.3:
        passing(text, COLUMNS, path)
    else:
        assert len(Formula(text).bind(list(COLUMNS), path).evaluate(COLUMNS, 3, may_be_text=True)) == 3


def read_table(path, rng):
    return read(path, table=rng.choice(TABLES), where=rng.choice(WHERES), hdu=rng.choice([None] * 8 + [1, 3]))


def apply_whole_sky(path, rng):
    """The catalogue must stay as it is, and its copy must have as many rows."""
    before, copy, sky = path.read_bytes(), path.with_name(f"{path.name}-copy"), Mask(Polygons.of([], [0, 0]))
    applied = apply_mask(sky, path, copy, positions=Positions("a", "b"))
    again = apply_mask(sky, copy, copy.with_name(f"{copy.name}2"), positions=Positions("a", "b"), prefix="NEW_")
    assert path.read_bytes() == before and applied.rows == applied.inside == again.rows


TARGETS = {
    "tables": (table_samples, read_table),
    "catalogues": (catalogue_samples, read_table),
    "apply": (lambda: table_samples() + catalogue_samples(), apply_whole_sky),
    "images": (image_samples, lambda path, rng: read(path, table={"shape": "wcs", "border": rng.choice([0, 15])})),
    "formulas": (lambda: [formula.encode() for formula in FORMULAS], read_formula),
}
