import gzip

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

from manglecore.cli.main import main
from manglecore.errors import MangleError, MangleWarning
from manglecore.formats.tables import fits as catalogue_fits
from manglecore.formats.tables import parquet as catalogue_parquet
from manglecore.formats.tables import text as catalogue_text
from manglecore.mask import Mask
from manglecore.measure.lookup.index import PolygonIndex
from manglecore.products.apply import ConfigColumns, Positions, apply_mask
from tests.support.skies import box, cap, polygons_of

# A field, a hole of weight 0 over it, and a second field.
POLYGONS = polygons_of(box(10, 20, -5, 5), [cap(15, 0, 1)], [cap(200, -40, 3)], weights=[0.5, 0, 2]).replace(
    ids=[7, 8, 2**53 + 1]
)
MASK = Mask(POLYGONS)
RA, DEC = np.array([12.5, 15.25, 200.5, 100.0]), np.array([-0.5, 0.25, -40.75, 0.0])
WEIGHTS, IDS = [0.5, 0, 2, 0], [7, 8, 2**53 + 1, -1]
CSV = "name,RA,DEC\na,12.5,-0.5\nb,15.25,0.25\nc,200.5,-40.75\nd,100,0\n"


@pytest.fixture(autouse=True)
def small_batches(monkeypatch, tmp_path):
    for module in (catalogue_fits, catalogue_parquet, catalogue_text):
        monkeypatch.setattr(module, "BATCH_ROWS", 3)
    monkeypatch.chdir(tmp_path)


def hole_named(name):
    return ConfigColumns([name], {}, lambda points, threads: [PolygonIndex(POLYGONS.take([1])).first(points) >= 0])


def applied_to_text(tmp_path, content, **options):
    (tmp_path / "in.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    apply_mask(MASK, "in.csv", "out.csv", **options)
    return (tmp_path / "out.csv").read_bytes()


@pytest.mark.parametrize("inside_only", [False, True])
@pytest.mark.parametrize("suffix", [".fits", ".fits.gz"])
def test_fits_keeps_every_kind_of_column_and_the_other_extensions(inside_only, suffix):
    columns = [
        fits.Column("bits", "11X", array=np.arange(44).reshape(4, 11) % 3 == 0),
        fits.Column("spectrum", "PJ()", array=[np.arange(n) for n in (3, 1, 500, 2)]),
        fits.Column("ra", "D", unit="rad", array=np.radians(RA)),
        fits.Column("count", "I", bzero=32768, array=np.array([0, 1, 65535, 9], np.uint16)),
        fits.Column("flux", "6E", dim="(3,2)", array=np.arange(24.0).reshape(4, 2, 3)),
        fits.Column("Dec", "E", array=DEC),
        fits.Column("name", "5A", array=["a", "bb", "", "ddddd"]),
    ]
    table = fits.BinTableHDU.from_columns(columns, fits.Header({"SURVEY": "mine"}))
    hdus = [fits.PrimaryHDU(np.eye(3)), table, fits.ImageHDU(np.arange(5), name="AFTER")]
    fits.HDUList(hdus).writeto("in" + suffix, checksum=True)
    result = apply_mask(MASK, "in" + suffix, "out" + suffix, inside_only=inside_only)
    assert result[:3] == (4, 2, 0)
    rows = [0, 2] if inside_only else [0, 1, 2, 3]
    with fits.open("in" + suffix) as old, fits.open("out" + suffix, checksum=True) as new:
        new.verify("exception")
        assert len(new[1].data) == len(rows)
        for name in old[1].columns.names:
            for k, row in enumerate(rows):
                np.testing.assert_array_equal(new[1].data[name][k], old[1].data[name][row])
        assert new[1].data["MASK_WEIGHT"].tolist() == [WEIGHTS[row] for row in rows]
        assert new[1].data["POLYGON_ID"].tolist() == [IDS[row] for row in rows]
        assert new[1].header["SURVEY"] == "mine"
        assert new[0].data.tolist() == np.eye(3).tolist()
        assert new["AFTER"].data.tolist() == [0, 1, 2, 3, 4]


def test_fits_scaled_and_sexagesimal_positions():
    hours = ["00:50:00", "01 01 00.0", "13h22m00s", "6:40:0"]
    table = fits.BinTableHDU(Table({"RA": hours, "DEC": (4 * DEC - 8).astype(np.int16)}))
    table.writeto("in.fits")
    fits.setval("in.fits", "TSCAL2", value=0.25, ext=1)
    fits.setval("in.fits", "TZERO2", value=2, ext=1)
    apply_mask(MASK, "in.fits", "out.fits")
    assert fits.getdata("out.fits")["POLYGON_ID"].tolist() == IDS


def test_a_cut_fits_file_leaves_nothing(tmp_path):
    Table({"RA": np.zeros(900), "DEC": np.zeros(900)}).write("in.fits")
    (tmp_path / "in.fits").write_bytes((tmp_path / "in.fits").read_bytes()[:9000])
    with pytest.raises(MangleError, match="ends before its table does"):
        apply_mask(MASK, "in.fits", "out.fits")
    assert [path.name for path in tmp_path.iterdir()] == ["in.fits"]


@pytest.mark.parametrize("inside_only", [False, True])
def test_parquet_keeps_types_nulls_and_metadata(inside_only):
    kinds = pa.array(["x", None, "y", "x"]).dictionary_encode()
    columns = {"ra": RA, "dec": DEC.astype("f4"), "list": [[1], None, [], [2, 3]], "kind": kinds}
    pq.write_table(pa.table(columns, metadata={"survey": "mine"}), "in.parquet")
    apply_mask(MASK, "in.parquet", "out.parquet", inside_only=inside_only, extra=hole_named("the hole"))
    old, new = pq.read_table("in.parquet"), pq.read_table("out.parquet")
    rows = [0, 2] if inside_only else [0, 1, 2, 3]
    assert new.select(old.column_names).schema == old.schema
    assert new.select(old.column_names).to_pylist() == old.take(rows).to_pylist()
    assert new["POLYGON_ID"].to_pylist() == [IDS[row] for row in rows]
    assert new["IN_THE_HOLE"].to_pylist() == [row == 1 for row in rows]
    assert new.schema.metadata[b"survey"] == b"mine"


@pytest.mark.parametrize("suffix", [".ecsv", ".fits"])
def test_astropy_tables_keep_and_use_their_units(suffix):
    table = Table({"RA": RA / 15, "DEC": DEC * 60, "note": ["a b", "", 'c "d"', "e"]}, meta={"SURVEY": "mine"})
    table["RA"].unit, table["DEC"].unit = "h", "arcmin"
    table.write("in" + suffix)
    apply_mask(MASK, "in" + suffix, "out" + suffix, extra=hole_named("hole"))
    new = Table.read("out" + suffix)
    assert new["MASK_WEIGHT"].tolist() == WEIGHTS
    assert new["IN_HOLE"].tolist() == [False, True, False, False]
    assert (new["DEC"].unit, new.meta["SURVEY"], new["note"][2]) == ("arcmin", "mine", 'c "d"')


def test_parquet_from_astropy_has_units():
    Table({"RA": np.radians(RA), "DEC": DEC}, units={"RA": "rad"}).write("in.parquet")
    apply_mask(MASK, "in.parquet", "out.parquet")
    assert pq.read_table("out.parquet")["POLYGON_ID"].to_pylist() == IDS


def test_text_is_copied_byte_for_byte(tmp_path):
    head = b"\xef\xbb\xbfGalaxies, by RA and DEC\r\n\r\n# caf\xe9\r\nname,ra,Dec,z"
    rows = [b'"a, ""b""\r\nc",12.50,-.5,', b"007, 1.525D1 ,0.25,1e400", b"\xe9,200.5,\xe2\x88\x9240.75,NaN"]
    content = b"\r\n".join([head, rows[0], b",,,", rows[1], b"# end", rows[2]])
    tails = [b",MASK_WEIGHT,POLYGON_ID", b",0.5,7", b",0.0,8", b",2.0,9007199254740993\n"]
    head, *rows = map(bytes.__add__, [head, *rows], tails)
    assert applied_to_text(tmp_path, content) == b"\r\n".join([head, rows[0], b",,,", rows[1], b"# end", rows[2]])


@pytest.mark.parametrize(
    ("encoding", "mark", "point", "start"),
    [
        ("utf-16-le", "\t", ".", "\ufeff"),
        ("utf-16-be", "|", ".", ""),
        ("utf-8", ";", ",", "sep=;\n"),
        ("ascii", " ", ".", "# "),
    ],
)
def test_text_keeps_its_dialect(tmp_path, encoding, mark, point, start):
    def saved(text):
        return (start + text.replace(",", mark).replace(".", point)).encode(encoding)

    expected = "name,RA,DEC,MASK_WEIGHT,POLYGON_ID\na,12.5,-0.5,0.5,7\nc,200.5,-40.75,2.0,9007199254740993\n"
    assert applied_to_text(tmp_path, gzip.compress(saved(CSV)), inside_only=True) == saved(expected)


def test_text_without_names_is_read_as_mangle_reads_it(tmp_path):
    with pytest.warns(MangleWarning, match="column 1 as RA and column 2 as DEC"):
        assert applied_to_text(tmp_path, "12.5  -0.5 a b\n100 0 c\n") == b"12.5  -0.5 a b 0.5 7\n100 0 c 0.0 -1\n"
    assert applied_to_text(tmp_path, "1,-0.5,12.5\n", positions=Positions("3", "2")) == b"1,-0.5,12.5,0.5,7\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV + "e,1,91\n", r"in.csv:6: DEC is '91', but must be an angle from -90 to 90"),
        (CSV + "e,-999,0\n", r"in.csv:6: RA is '-999'"),
        (CSV + "e,,0\n", r"in.csv:6: RA is empty"),
        (CSV + "e,north,0\n", r"in.csv:6: RA is 'north', but must be an angle"),
        (CSV + "e,1_0,0\n", r"in.csv:6: RA is '1_0'"),
        (CSV + "e,25:00:00,0\n", r"in.csv:6: RA is '25:00:00'"),
        (CSV + "e,f,1,2\n", r"in.csv:6: there are 3 columns, but this row has 4"),
        (CSV + '"e,1,2\nf,3,4\n', r"in.csv:6: a quoted field is not closed"),
        ("z,1,2\n" + CSV, r"in.csv:1: this looks like data"),
        (CSV.replace("RA", "RAJ2000"), r"no column RA; did you mean RAJ2000"),
        ("# alpha delta\n1 2\n", r"no column RA.*alpha, delta"),
        (CSV.replace("RA", "RA [mag]"), r"'mag', is not an angle"),
        (CSV.replace("name", "mask_weight"), r"already has a column mask_weight"),
        ("", r"no rows"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", r"not a FITS, Parquet or text"),
    ],
)
def test_bad_text_is_named_and_leaves_nothing(tmp_path, content, message):
    with pytest.raises(MangleError, match=message):
        applied_to_text(tmp_path, content)
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]


def test_rows_without_a_position_may_count_as_outside(tmp_path):
    copy = applied_to_text(
        tmp_path, "RA,DEC,z\n,,1\n12,nan,2\n12,0,3\n", positions=Positions(allow_missing=True), prefix="S_"
    )
    assert copy == b"RA,DEC,z,S_MASK_WEIGHT,S_POLYGON_ID\n,,1,0.0,-1\n12,nan,2,0.0,-1\n12,0,3,0.5,7\n"


def test_the_format_cannot_change(tmp_path):
    (tmp_path / "in.csv").write_text(CSV)
    with pytest.raises(MangleError, match=r"is text.*end out\.fits in \.csv"):
        apply_mask(MASK, "in.csv", "out.fits")


def test_positions_in_another_frame():
    galactic = SkyCoord(RA, DEC, unit="deg").galactic
    Table({"l": galactic.l.deg, "b": galactic.b.deg}).write("in.fits")
    apply_mask(MASK, "in.fits", "out.fits", positions=Positions("l", "b", "galactic"))
    assert Table.read("out.fits")["POLYGON_ID"].tolist() == IDS


def test_the_command_says_which_layer_removed_a_row(tmp_path, capsys):
    (tmp_path / "in.csv").write_text(CSV)
    (tmp_path / "field.txt").write_text("rectangle\n10 20 -5 5\n")
    (tmp_path / "stars.txt").write_text("circle\n15 0 1\n100 0 1\n")
    layers = "[{name: field, files: field.txt}, {name: bright stars, files: stars.txt, combine: veto}]"
    (tmp_path / "survey.yaml").write_text(f"name: small\nlayers: {layers}\n")
    assert main(["apply", "survey.yaml", "in.csv", "out.csv"]) == 0
    assert "1 of 4 rows are inside" in capsys.readouterr().out
    table = Table.read("out.csv")
    assert table["MASK_WEIGHT"].tolist() == [1, 0, 0, 0]
    assert table["IN_FIELD"].tolist() == [1, 1, 0, 0]
    assert table["IN_BRIGHT_STARS"].tolist() == [0, 1, 0, 1]

    assert main(["apply", "field.txt", "in.csv", "-", "--inside", "--config", "survey.yaml"]) == 0
    assert capsys.readouterr().out.splitlines()[1:] == ["a,12.5,-0.5,1.0,0,1,0", "b,15.25,0.25,1.0,0,1,1"]
