"""Tables as archives and astropy write them: masks, several tables, results that were cut off, bits and titles."""

import warnings

import astropy.units as u
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits, votable
from astropy.table import MaskedColumn, QTable, Table
from astropy.utils.masked import Masked

import manglecore as mc
from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.formats.reader import read
from manglecore.formats.tables import text
from manglecore.products.apply import apply_mask

pytestmark = pytest.mark.filterwarnings("error::manglecore.errors.MangleWarning")
CIRCLES = {"shape": "circle", "ra": "ra", "dec": "dec", "radius": "1 deg"}
NUMBERED = CIRCLES | {"ra": 2, "dec": 3}


def longitudes(source, table=CIRCLES, **options):
    """Return the RA of each circle, from its cap."""
    x, y = read(source, table=table, **options)[0].caps[:, :2].T
    return np.degrees(np.arctan2(y, x)).round(9).tolist()


def stars(*ra, **columns):
    return Table({"ra": np.array(ra, float), "dec": np.zeros(len(ra)), **columns})


def written(path, content):
    path.write_text(content)
    return path


@pytest.mark.parametrize("name", ["a.parquet", "a.fits", "a.ecsv", "large.ecsv", "a.hdf5"])
@pytest.mark.parametrize("values", [[0.0, 12.0, 18.0], [0, 12, 18], ["0", "12", "18"], [0, 12, 18] * u.mag])
def test_the_value_under_astropy_s_mask_is_not_used(tmp_path, monkeypatch, name, values):
    table = QTable(stars(10, 20, 30))
    table["G"] = (Masked if hasattr(values, "unit") else MaskedColumn)(values, mask=[True, False, False])
    options = {"hdf5": {"path": "t", "serialize_meta": True}, "parquet": {}}.get(
        name.partition(".")[2], {"serialize_method": "data_mask"}
    )
    if name == "large.ecsv":
        options["delimiter"] = ","
        monkeypatch.setattr(text, "ARROW_BLOCK", 10)
    table.write(path := tmp_path / name, **options)
    with pytest.warns(MangleWarning, match="empty"):
        assert longitudes(path, where="G < 16") == [20]
    assert longitudes(path, where="isnan(g)") == [10]
    with pytest.raises(InputError, match="empty"):
        read(path, table=CIRCLES | {"weight": "G"})


def test_only_a_later_file_of_a_folder_has_a_mask(tmp_path):
    stars(10, G=[12.0]).write(tmp_path / "1.parquet")
    stars(20, 30, G=MaskedColumn([0.0, 12.0], mask=[1, 0])).write(tmp_path / "2.parquet")
    assert longitudes(tmp_path, where="not isnan(G)") == [10, 30]


def test_a_mask_in_memory_and_one_that_means_something_else():
    columns = {"ra": [10.0, 20.0], "dec": [0.0, 0.0], "G": [0, 12]}
    assert longitudes(pa.table(columns | {"G.mask": [True, False]}), where="isnan(G)") == [10]
    with pytest.raises(InputError, match=r"G\.mask should mark"):
        longitudes(columns | {"G.mask": [4, 0]}, where="G < 16")


def test_a_map_with_astropy_s_mask(tmp_path):
    depth = MaskedColumn(np.arange(1.0, 13.0), mask=np.arange(12) < 4)
    Table({"DEPTH": depth}, meta={"NSIDE": 1, "ORDERING": "RING"}).write(
        tmp_path / "a.fits", serialize_method="data_mask"
    )
    assert mc.read(tmp_path / "a.fits").weight([45, 0], [60, 0]).tolist() == [0, 5]


FIELDS = '<FIELD name="ra" datatype="double"/><FIELD name="dec" datatype="double"/>'
VOTABLE = (
    f'<VOTABLE version="1.4"><RESOURCE><INFO name="QUERY_STATUS" value="OK"/><TABLE>{FIELDS}<DATA><TABLEDATA>'
    "<TR><TD>10</TD><TD>0</TD></TR></TABLEDATA></DATA>{}</TABLE>{}</RESOURCE>{}</VOTABLE>"
)
OVERFLOW = '<INFO name="QUERY_STATUS" value="OVERFLOW"/>'


@pytest.mark.parametrize(
    "content",
    [
        VOTABLE.format(OVERFLOW, "", ""),
        VOTABLE.format("", '<INFO value="OVERFLOW" name="QUERY_STATUS">limit</INFO>', ""),
        VOTABLE.format("", "", OVERFLOW),
        VOTABLE.format("", '<INFO name="Warning" value="truncated result (maxtup=1)"/>', ""),
        VOTABLE.format("", '<INFO name="QUERY_STATUS" value="ERROR"/>', ""),
        "ra\tdec\n10\t0\n\n#INFO\tWarning=truncated result (maxtup=1)\n#INFO\tQUERY_STATUS=OVERFLOW\n",
        "# QUERY_STATUS: OVERFLOW\nra,dec\n10,0\n",
        "\\QUERY_STATUS = 'OVERFLOW'\n|    ra|   dec|\n|double|double|\n     10      0\n",
        "a.fits",
        "a.parquet",
    ],
)
def test_a_result_that_the_archive_cut_off(tmp_path, content):
    path = written(tmp_path / "result", content)
    if content == "a.fits":
        Table(stars(10), meta={"HIERARCH QUERY_STATUS": "OVERFLOW"}).write(path, format="fits", overwrite=True)
    elif content == "a.parquet":
        metadata = {"IVOA.VOTable-Parquet.content": VOTABLE.format("", OVERFLOW, "")}
        pq.write_table(pa.table({"ra": [10.0], "dec": [0.0]}, metadata=metadata), path)
    with pytest.warns(MangleWarning, match="rows are missing") as caught:
        assert longitudes(path) == [10]
    assert len(caught) == 1
    assert longitudes(written(path, VOTABLE.format("", "", ""))) == [10]


def write_several(path, form, tables):
    if form == "hdf5":
        for name, table in tables.items():
            table.write(path, format=form, path=name, append=True, serialize_meta=True)
    elif form == "votable":
        document = votable.tree.VOTableFile()
        document.resources.append(resource := votable.tree.Resource())
        for name, table in tables.items():
            resource.tables.append(votable.from_table(table).get_first_table())
            resource.tables[-1].name = name
        document.to_xml(str(path))
    else:
        kinds = [{"A": fits.TableHDU, "B": fits.BinTableHDU}[letter] for letter in form]
        columns = [[fits.Column(name, "D", array=table[name]) for name in table.colnames] for table in tables.values()]
        units = [kind.from_columns(some, name=name) for kind, some, name in zip(kinds, columns, tables, strict=True)]
        fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path)


@pytest.mark.parametrize("form", ["ABAA", "BBBB", "ABAB", "BBBA", "votable", "hdf5"])
def test_one_of_several_tables(tmp_path, form):
    tables = {"a_log": Table({"step": [1.0]}), "b_none": stars(), "c_north": stars(10), "d_south": stars(20, 30)}
    write_several(path := tmp_path / "several", form, tables)
    with pytest.warns(MangleWarning, match=r"(?i)is read: 3 c_north, and not 4 d_south; choose one with `hdu`"):
        assert longitudes(path) == [10]
    assert longitudes(path, hdu=3) == [10]
    assert longitudes(path, hdu=np.int32(4)) == longitudes(path, hdu="D_South") == [20, 30]
    layer = {
        "files": path,
        "table": CIRCLES,
        "hdu": 4,
        "minus": [{"files": path, "table": CIRCLES | {"ra": "2 * ra"}, "hdu": "c_north"}],
    }
    assert mc.build({"name": "a", "layers": [layer]}).contains([10, 20, 30], 0).tolist() == [False, False, True]
    with pytest.raises(InputError, match=r"(?i)no `hdu` 5; the choices are .*1 a_log, 2 b_none"):
        longitudes(path, hdu=5)
    with pytest.raises(InputError, match="there is no column ra"):
        longitudes(path, hdu=1)


@pytest.mark.parametrize("form", ["AA", "votable"])
def test_a_copy_extends_the_table_that_was_read(tmp_path, form):
    write_several(tmp_path / "in", form, {"log": Table({"step": [1.0]}), "stars": stars(10, 20)})
    apply_mask(mc.circles(10, 0, 1), tmp_path / "in", tmp_path / "out")
    assert longitudes(tmp_path / "out", where="MASK_WEIGHT == 1", hdu=2) == [10]


@pytest.mark.parametrize("format", ["ascii.latex", "ascii.html"])
def test_a_page_of_several_tables(tmp_path, format):
    for name, table in (("1", stars(10)), ("2", stars(20))):
        table.write(tmp_path / name, format=format)
    first, second = ((tmp_path / name).read_text() for name in "12")
    path = written(tmp_path / "both", first.partition("</body>")[0] + second.rpartition("<body>")[2])
    with pytest.warns(MangleWarning, match="is read: 1, and not 2"):
        assert longitudes(path) == [10]
    assert longitudes(path, hdu=2) == [20]


@pytest.mark.parametrize("hdu, cause", [(1, "nothing to choose"), (-1, "number from 0"), (1.5, "number from 0")])
@pytest.mark.parametrize("table", [CIRCLES, None])
def test_an_hdu_that_cannot_be_used(tmp_path, hdu, cause, table):
    with pytest.raises(MangleError, match=cause):
        read(written(tmp_path / "a", "ra dec r\n10 0 1\n"), table=table, hdu=hdu)


def test_a_table_without_columns_before_a_catalogue_or_a_map(tmp_path):
    healpix = fits.table_to_hdu(Table({"W": np.full(12, 0.5)}, meta={"NSIDE": 1, "ORDERING": "RING"}))
    for name, unit in (("stars", fits.table_to_hdu(stars(10))), ("map", healpix)):
        fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(), unit]).writeto(tmp_path / name)
    assert longitudes(tmp_path / "stars") == [10]
    assert mc.read(tmp_path / "map").weight(1, 2) == 0.5


def test_a_second_table_of_polygons(tmp_path):
    for ra in (10, 20):
        mc.circles(ra, 0, 1).write(tmp_path / f"{ra}.fits")
    with fits.open(tmp_path / "10.fits") as first, fits.open(tmp_path / "20.fits") as second:
        fits.HDUList([first[0], first[1], second[1]]).writeto(tmp_path / "both.fits")
    with pytest.warns(MangleWarning, match="is read: 1.*, and not 2"):
        assert longitudes(tmp_path / "both.fits", None) == [10]
    assert longitudes(tmp_path / "both.fits", None, hdu=2) == [20]


@pytest.mark.parametrize("count", [1, 3, 8, 13, 64])
def test_bits_are_a_number_written_from_its_highest_bit(tmp_path, count):
    bits = np.random.default_rng(count).random((40, count)) < 0.5
    columns = [*fits.table_to_hdu(stars(*range(40))).columns, fits.Column("flags", f"{count}X", array=bits)]
    fits.BinTableHDU.from_columns(columns).writeto(path := tmp_path / "a.fits")
    assert longitudes(path, where="(flags & 1) != 0") == np.flatnonzero(bits[:, -1]).tolist()
    assert longitudes(path, where=f"flags >> {count - 1} == 0") == np.flatnonzero(~bits[:, 0]).tolist()
    if count == 1:
        assert longitudes(Table.read(path), where="not flags") == np.flatnonzero(~bits).tolist()


@pytest.mark.parametrize(
    "title",
    ["% ID RA Dec", "%ID RA Dec", "%% Fields of 1999\n% ID RA Dec\n%", "! ID RA Dec", "# ID, RA, Dec", "ID;RA;Dec"],
)
@pytest.mark.parametrize("mark", [" ", ",", "\t"])
@pytest.mark.parametrize("table", [CIRCLES, NUMBERED])
def test_titles(tmp_path, title, mark, table):
    path = written(tmp_path / "a", f"{title}\n" + "1 10.0 -20.0\n%second_half\n2 14.0 -20.0\n".replace(" ", mark))
    assert longitudes(path, table) == [10, 14]


def test_a_title_of_more_words_than_columns_and_a_name_that_starts_with_a_per_cent_sign(tmp_path):
    assert longitudes(written(tmp_path / "a", "ID RA Dec Gal Long\n1 10 -20 195\n"), NUMBERED) == [10]
    assert longitudes(written(tmp_path / "a", "%done,ra,dec\n5,10,0\n95,14,0\n"), where="`%done` > 50") == [14]


def test_a_copy_adds_names_as_the_title_parts_them(tmp_path):
    apply_mask(mc.circles(10, 0, 1), written(tmp_path / "in", "# RA, DEC\n10 0\n20 0\n"), tmp_path / "out")
    assert longitudes(tmp_path / "out", where="MASK_WEIGHT == 1") == [10]


@pytest.mark.parametrize(
    "radius, is_decided_by_nan",
    [
        ("where(G < 10, 2, 1)", True),
        ("1 + (G < 10)", True),
        ("max(0.5, where(not G >= 10, 1, 2))", True),
        ("where(ra > 0, where(G < 10, 2, 1), 3)", True),
        ("where(isnan(G), 1, where(G < 10, 2, 1))", False),
        ("where(isnan(G) or G > 10, 1, 2)", False),
        ("where(ra < 15, 1, where(G < 10, 2, 1))", False),
    ],
)
def test_an_empty_cell_that_decides_a_size(tmp_path, radius, is_decided_by_nan):
    path = written(tmp_path / "a.csv", "ra,dec,G\n20,0,5\n10,0,\n")
    with warnings.catch_warnings(record=True, action="always") as caught:
        mask = mc.read(path, table=CIRCLES | {"radius": f"{radius} deg"})
    assert ["a.csv:3: " in str(warning.message) for warning in caught] == [True] * is_decided_by_nan
    assert mask.contains(10, [0.99, 1.01]).tolist() == [True, False]


def test_a_bare_number_beside_numbered_columns(tmp_path):
    path = written(tmp_path / "a", "1 10 0 0.5\n")

    def weight(given):
        return mc.build({"name": "a", "layers": [{"files": path, "table": NUMBERED | {"weight": given}}]}).weight(10, 0)

    with pytest.warns(MangleWarning, match="weight: 4 is a constant, and not column 4"):
        assert weight(4) == 4
    assert [weight(given) for given in (4.0, "`4`", 2, 5)] == [4, 0.5, 2, 5]
    with pytest.warns(MangleWarning, match="id: 1 is a constant"):
        assert mc.read(path, table=NUMBERED | {"id": 1}).ids.tolist() == [1]
    with pytest.raises(InputError, match=r"(?s)from -90 to 90.*id: 1 is a constant"):
        mc.read(written(path, "1 10 95\n"), table=NUMBERED | {"id": 1})
