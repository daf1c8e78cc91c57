import math
from pathlib import Path

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

import manglecore as mc
from manglecore.config.load import from_mapping, load
from manglecore.products.checks import check_columns
from manglecore.products.drawn_columns import read_drawn
from manglecore.products.randoms import join_randoms, write_randoms

MASK = mc.balkanize(mc.rectangles([0, 10, 20], [10, 20, 40], 0, 30, weights=[4, 0.1, -1]))


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(drawn=None, count=4000):
    """Write uniform randoms in two parts, and join them."""
    for name, start, stop in ("a.fits", 0, 1500), ("b.fits", 1500, None), ("whole.fits", 0, None):
        write_randoms(name, [(MASK._polygons, MASK.areas)], count, 5, start=start, stop=stop, uniform=True, drawn=drawn)
    join_randoms("joined.fits", ["a.fits", "b.fits"])
    assert Path("joined.fits").read_bytes() == Path("whole.fits").read_bytes()
    return Table.read("whole.fits", mask_invalid=False)


def drawing(file, *columns):
    randoms = {"count": 1, "draw": {"file": file, "columns": list(columns)}}
    return read_drawn(from_mapping({"name": "a", "layers": [{"circle": [0, 0, 1]}], "randoms": randoms}))


def test_uniform_randoms_ignore_the_weights_and_state_their_density():
    table = written()
    np.testing.assert_array_equal([table["RA"], table["DEC"]], MASK.randoms(4000, 5, uniform=True))
    np.testing.assert_array_equal(table["MASK_WEIGHT"], MASK.weight(table["RA"], table["DEC"]))
    assert (np.abs(np.histogram(table["RA"], [0, 10, 20, 30, 40])[0] - 1000) < 4 * math.sqrt(750)).all()
    strip = 10 * math.degrees(0.5)  # square degrees
    assert [table.meta[key] for key in ("DENSITY", "AREA", "WAREA")] == pytest.approx(
        [1000 / strip, 4 * strip, 2.1 * strip]
    )


@pytest.mark.parametrize("file", ["data.fits", "data.ecsv", "data.parquet"])
def test_drawn_columns_come_from_one_row_and_keep_their_values(file):
    rows = np.arange(10)
    data = Table({"ROW": rows.astype(np.int16), "Z": (rows / 8).astype(np.float32), "ID": 2**62 + rows, "OK": rows > 4})
    data["BAND"], data["N"] = [*"123456789", "Ks"], MaskedColumn(rows, mask=rows == 3)
    data["Z"].unit = "km / s"
    data.write(file)
    table = written(drawing(file, *data.colnames))
    for name in data.colnames[:-1]:
        assert table[name].tolist() == data[name][table["ROW"]].tolist()
    np.testing.assert_array_equal(table["N"], np.where(table["ROW"] == 3, np.nan, table["ROW"]))
    assert table["Z"].unit == "km / s" and table["OK"].dtype == bool
    assert (np.abs(np.bincount(table["ROW"]) - 400) < 4 * math.sqrt(360)).all()


def test_unsigned_ids_are_drawn_whole():
    Table({"ID": np.array([2**64 - 2, 1], np.uint64)}).write("data.fits")
    assert set(written(drawing("data.fits", "ID"))["ID"].tolist()) == {2**64 - 2, 1}


@pytest.mark.parametrize(
    ("randoms", "cause"),
    [
        ("{seed: 2}", "count: this key is required, or else `density`"),
        ("{count: 5, density: 5}", "keep one"),
        ("{density: 0}", "must be above 0"),
        ("{count: 5, draw: {file: date.csv, columns: Z}}", "randoms.draw.file: .*date.csv"),
        ("{count: 5, draw: {file: data.csv, columns: [Z, WEIHGT]}}", r"columns\[1\]: .*did you mean WEIGHT"),
        ("{count: 5, draw: {file: data.csv, columns: [Z, ra]}}", "has a column `ra` already"),
    ],
)
def test_a_wrong_key_is_reported_with_its_line(randoms, cause):
    Path("data.csv").write_text("RA,Z,WEIGHT\n1,2,3\n")
    Path("a.yaml").write_text(f"name: a\nlayers: [{{circle: [0, 0, 1]}}]\nrandoms: {randoms}\n")
    with pytest.raises(mc.MangleError, match=f"a.yaml:3: .*{cause}"):
        check_columns(load("a.yaml"))
