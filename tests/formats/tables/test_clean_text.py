"""Text read through pyarrow gives the results and the messages of text read line by line."""

import random
import warnings

import pytest

from manglecore.errors import MangleError
from manglecore.formats.reader import read
from manglecore.formats.tables import text, text_arrow
from manglecore.mask import Mask
from manglecore.products.apply import apply_mask
from tests.support.skies import box, polygons_of

MASK = Mask(polygons_of(box(10, 20, -5, 5), weights=[0.1]))
TABLE = {"shape": "circle", "ra": "ra", "dec": "dec", "radius": "r / 7 arcsec", "id": "n", "weight": "r"}
CELLS = ["", " ", "nan", "nan(1)", "inf", "0x10", "1_0", "+5", " 7 ", "1D1", "1e400", "\u22121", '"3"', '"1,234"', "91"]
CELLS += ['"a""b"', '"a\nb"', 'a"b', ' "4"', '"4" ', "#", "01:00:00", "\ufeff1", "1\r", "é", "9007199254740993", "1,2"]
LINES = ["", ",,,,", '"","","","",""', "# 1,2,3,4,g", " #x", "1,2", "\x1a", "1,2,3,4,g\r"]


def outcome(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return function(), [str(warning.message) for warning in caught]
        except MangleError as error:
            return str(error)


@pytest.mark.parametrize("ending, mark", [("\n", ","), ("\r\n", ";"), ("\n", "\t")])
def test_pyarrow_changes_nothing(tmp_path, monkeypatch, ending, mark):
    rng, source, blocks = random.Random(0), tmp_path / "in.csv", []
    plain = text_arrow.CleanBlock.of
    monkeypatch.setattr(text_arrow.CleanBlock, "of", lambda *a: blocks.append(plain(*a)) or blocks[-1])

    def as_layer():
        polygons = read(source, table=TABLE, where="band != 'r' and n % 5 != 1")[0]
        return [column.tolist() for column in (polygons.caps, polygons.weights, polygons.ids, polygons.lines)]

    def applied():
        return apply_mask(MASK, source, tmp_path / "out.csv", inside_only=mark == ";"), (
            tmp_path / "out.csv"
        ).read_bytes()

    for defect in [None, *CELLS, *CELLS, *CELLS, *([line] for line in LINES)]:
        rows = [
            [f"{rng.uniform(5, 25):.6f}", f"{rng.uniform(-6, 6)}", "2.5", str(n), rng.choice("gr")] for n in range(12)
        ]
        if isinstance(defect, list):
            rows.insert(6, defect)
        elif defect is not None:
            rows[7][rng.randrange(5)] = defect
        source.write_bytes(ending.join(["ra,dec,r,n,band", *map(",".join, rows), ""]).replace(",", mark).encode())
        results = []
        for size in (100, 10**6):
            monkeypatch.setattr(text, "ARROW_BLOCK", size)
            results.append((outcome(as_layer), outcome(applied)))
        assert results[0] == results[1], defect
    assert sum(block is not None for block in blocks) > 0.8 * len(blocks) > 100
