"""Each shape of a table, against its definition evaluated point by point."""

import astropy.units as u
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, QTable, Table

from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.formats.reader import read, read_batches
from manglecore.formats.tables import fits, memory, parquet, text
from manglecore.formulas.formula import FormulaError
from tests.support.reading import assert_same, cover, points_at, read_text

pytestmark = pytest.mark.filterwarnings("error::manglecore.errors.MangleWarning")
AT = {"ra": "ra", "dec": "dec"}
CIRCLES = {"shape": "circle", **AT, "radius": "1 deg"}
OUTLINES = {"shape": "vertices", **AT, "id": "n"}
CENTRES = [(150.0, 30.0), (0.1, -20.0), (40.0, 89.8), (10.0, -90.0)]
RINGS = [([359, 2, 0, 359], [0, 0, 1, 3]), ([0, 120, 240], [88, 88.5, 88.2]), ([10, 12, 12, 11, 10], [0, 0, 2, 1, 2])]


@pytest.fixture
def small_batches(monkeypatch):
    for module in (fits, memory, parquet, text):
        monkeypatch.setattr(module, "BATCH_ROWS", 2)


@pytest.mark.parametrize("ra, dec", CENTRES)
@pytest.mark.parametrize("shape", ["ellipse", "box"])
def test_ellipses_and_boxes(shape, ra, dec):
    sizes = {"a": "p arcmin", "b": "p * q arcmin"} if shape == "ellipse" else {"height": "2 * p arcmin", "width": "48'"}
    row = {"ra": [ra], "dec": [dec], "p": [60], "q": [0.4], "t": [np.radians(25)] * u.rad}
    polygons, _ = read(row, table={"shape": shape, **AT, **sizes, "pa": "t"})
    bearing, distance = np.random.default_rng(0).uniform(0, [2 * np.pi, 0.022], (3000, 2)).T
    places = SkyCoord(ra, dec, unit="deg").directional_offset_by(bearing * u.rad, distance * u.rad)
    along = np.tan(distance) * np.cos(bearing - np.radians(25)) / np.tan(np.radians(1.0))
    across = np.tan(distance) * np.sin(bearing - np.radians(25)) / np.tan(np.radians(0.4))
    level = np.hypot(along, across) if shape == "ellipse" else np.maximum(abs(along), abs(across))
    is_clear = abs(level - 1) > (0.0025 if shape == "ellipse" else 1e-9)
    assert (cover(polygons, points_at(places.ra.deg, places.dec.deg)) == (level < 1))[is_clear].all()


def rings_as_text(tmp_path, ids):
    rows = (" ".join(f"{x} {y}" for x, y in zip(*ring, strict=True)) for ring in RINGS)
    return read_text(tmp_path, "".join(f"vertices {n}\n{row}\n" for n, row in zip(ids, rows, strict=True)))


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("format", ["fits", "csv", "parquet", None])
@pytest.mark.parametrize("names, ids", [([7, 2**53 + 1, 7], [7, 2**53 + 1, 7]), (["a", "b c", "d"], [0, 1, 2])])
def test_a_vertex_to_a_row_across_batches(tmp_path, format, names, ids):
    source = Table({"ra": np.hstack([ra for ra, _ in RINGS]), "dec": np.hstack([dec for _, dec in RINGS])})
    source["n"], source["w"] = np.repeat(names, [4, 3, 5]), np.repeat([1, 2, 3], [4, 3, 5])
    if format:
        source.write(tmp_path / "r", format=format)
        source = tmp_path / "r"
    expected = rings_as_text(tmp_path, ids)
    assert_same(read(source, table=OUTLINES)[0], expected)
    batches = list(read_batches(source, table=OUTLINES, where="w != 2", columns=["10 * w"]))
    assert [set(batch.columns["10 * w"].tolist()) for batch in batches] == [{10}, {30}]


@pytest.mark.parametrize("format", ["fits", "padded", "parquet", "ecsv", "csv", "votable", None])
def test_an_array_to_a_row(tmp_path, format):
    columns = {name: [np.array(ring[k], float) for ring in RINGS] for k, name in enumerate(("ra", "dec"))}
    source = tmp_path / "rings"
    if format == "parquet":
        pq.write_table(pa.table(columns), source)
    elif format == "csv":
        source.write_text("ra,dec\n" + "".join(f'"{ra}","{dec}"\n' for ra, dec in RINGS))
    elif format == "padded":
        pad = [[np.pad(row, (0, 5 - len(row)), constant_values=np.nan) for row in rows] for rows in columns.values()]
        Table(list(map(np.array, pad)), names=list(columns)).write(source, format="fits")
    elif format:
        ragged = {name: np.array(rows, object) for name, rows in columns.items()}
        Table(ragged).write(source, format={"ecsv": "ascii.ecsv"}.get(format, format))
    for ra in ("ra", "ra + 0"):
        polygons, _ = read(source if format else columns, table={"shape": "vertices", "ra": ra, "dec": "dec"})
        assert_same(polygons, rings_as_text(tmp_path, range(3)))


def test_stcs_rows(tmp_path):
    rows = 's_region,t\n"Circle ICRS 0 0 1",5\n"Union ICRS (Circle 0 89 2 Circle 180 89 2)",7\n'
    polygons = read_text(tmp_path, rows, table={"shape": "stcs", "column": "s_region", "weight": "t"})
    assert cover(polygons, points_at([359.5, 0, 180, 90], [0, 90, 88, 0]), weighted=True).tolist() == [5, 7, 7, 0]


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("nside", [1, 16, 1024])
def test_occupied_pixels(nside):
    healpy, rng = pytest.importorskip("healpy"), np.random.default_rng(nside)
    ra, dec = np.array([*CENTRES, (359.99, -20.0), (150.0, 30.0)]).T
    polygons, _ = read({"ra": ra, "dec": dec}, table={"shape": "pixels", **AT, "nside": nside, "weight": 2})
    points = np.repeat(points_at(ra, dec), 300, axis=0) + rng.normal(0, 0.7 / nside, (1800, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    expected = np.isin(healpy.vec2pix(nside, *points.T), healpy.ang2pix(nside, ra, dec, lonlat=True))
    steps = np.radians(0.18 / 3600) * np.vstack([np.eye(3), -np.eye(3)])  # one crosses any border within 0.1 arcsec
    is_clear = np.ptp([healpy.vec2pix(nside, *(points + step).T) for step in steps], axis=0) == 0
    assert (cover(polygons, points, weighted=True) == 2 * expected)[is_clear].all() and is_clear.mean() > 0.99
    assert np.count_nonzero(~polygons.continues_shape) == 1


@pytest.mark.parametrize(
    "table",
    [
        {"shape": "ellipse", **AT, "a": "r", "b": "r"},
        {"shape": "box", **AT, "width": "r", "height": "r"},
        {"shape": "pixels", **AT, "nside": 8},
        {"shape": "stcs", "column": "r"},
        OUTLINES,
    ],
)
def test_empty_tables_and_nan_cells(tmp_path, table):
    (tmp_path / "t.csv").write_text("ra,dec,r,n\n")
    with pytest.warns(MangleWarning, match="no rows"):
        (batch,) = read_batches(tmp_path / "t.csv", table=table, columns=["1"])
    assert len(batch.polygons) == len(batch.columns["1"]) == 0
    with pytest.raises(InputError, match=r":2: .*empty"):
        read_text(tmp_path, "ra,dec,r,n\n1,nan,,1\n", table=table)


@pytest.mark.parametrize(
    "rows, table, cause",
    [
        ("1,2,4,1\n1,2,-1,1", CIRCLES | {"radius": "sqrt(r) deg"}, r":3: `sqrt\(r\) deg` gives NaN, where r is '-1'"),
        ("1,2,1,1", CIRCLES | {"dec": "dec * 50"}, ":2: `dec . 50` gives 100, where dec is '2'"),
        ("1,2,1,1", CIRCLES | {"id": "n / 2"}, ":2: .*whole number"),
        ("1,2,1,1", CIRCLES | {"weight": "r deg"}, "table.weight: this is not an angle"),
        ("1,2,1,1", CIRCLES | {"pa": "r"}, "takes no `pa`"),
        ("1,2,1,1", CIRCLES | {"radius": "5 arcsek"}, "did you mean `arcsec`"),
        ("1,2,-1,1", {"shape": "ellipse", **AT, "a": "r", "b": "r"}, ":2: r is '-1', but must be an angle from 0"),
        ("1,2,1,-999", {"shape": "box", **AT, "width": "r", "height": "r", "pa": "n"}, ":2: n is '-999'"),
        ("1,2,1,1", {"shape": "ellipse", **AT, "a": "r"}, "needs `b`"),
        ("1,2,1,1", {"shape": "pixels", **AT, "nside": 100}, "power of 2"),
        ("1,2,1,1", {"shape": "pixels", **AT, "nside": 4, "weight": "r"}, "cannot depend on a row"),
        ("1,2,1,1", {"shape": "vertices", **AT}, "`id` must name"),
        ("0,0,1,1\n1,0,1,2\n1,1,1,1", OUTLINES, ":2: this outline has fewer than three"),
        ("0,0,1,1\n1,0,1,1\n1,1,2,1", OUTLINES | {"weight": "r"}, ":4: the weight changes"),
        ("0,0,1,1\n1,0,1,\n1,1,1,1", OUTLINES, ":3: n is empty"),
    ],
)
def test_errors(tmp_path, rows, table, cause):
    with pytest.raises(MangleError, match=cause):
        read_text(tmp_path, f"ra,dec,r,n\n{rows}\n", table=table)


def test_a_misspelt_column_carries_its_key(tmp_path):
    with pytest.raises(FormulaError, match="did you mean Gmag") as caught:
        read_text(tmp_path, "ra,dec,Gmag\n1,2,3\n", table=CIRCLES | {"radius": "2 ** -gmg deg"})
    assert caught.value.key == ("table", "radius")


def test_a_row_that_is_left_out_may_be_nan(tmp_path):
    rows, table = "ra,dec,r\n1,2,\n3,4,5\n", CIRCLES | {"radius": "2 * r arcsec"}
    assert read_text(tmp_path, rows, table=table, where="not isnan(r)").ids.tolist() == [1]


@pytest.mark.parametrize("kind", ["astropy", "quantities", "pandas", "arrow", "lists", "fits", "parquet"])
def test_ids_stay_exact_beside_empty_cells(tmp_path, kind):
    lists = {"ra": [1.0, 2.0], "dec": [0, 0], "n": [None, 2**62 + 1], "band": ["g", "r"]}
    source = masked = Table(lists | {"n": MaskedColumn([0, 2**62 + 1], mask=[True, False])})
    if kind == "pandas":
        source = pytest.importorskip("pandas").DataFrame(lists | {"n": [0, 2**62 + 1]}).astype({"n": "Int64"})
        source.loc[0, "n"] = None
    elif kind == "fits":
        masked.write(source := tmp_path / "t.fits")
    elif kind == "parquet":
        pq.write_table(pa.table(lists), source := tmp_path / "t.parquet")
    elif kind != "astropy":
        source = {"quantities": QTable(masked, units={"ra": "deg"}), "arrow": pa.table(lists), "lists": lists}[kind]
    (batch,) = read_batches(source, table=CIRCLES | {"id": "n"}, where="band == 'r'", columns=["n - 1", "band"])
    assert batch.polygons.ids.tolist() == [2**62 + 1]
    assert [values.tolist() for values in batch.columns.values()] == [[2**62], ["r"]]
    with pytest.raises(InputError, match="row 1: n is empty"):
        read(source, table=CIRCLES | {"id": "n"})


def test_a_folder_is_one_table_and_only_its_used_columns_are_read(tmp_path, monkeypatch):
    rows = {"ra": [1.0, 2.0, 3.0], "dec": [0.0, 0.0, 95.0], "Norder": [0, 1, 2], "unused": [{"a": 1}] * 3}
    pq.write_to_dataset(pa.table(rows), tmp_path / "stars/dataset", ["Norder"])
    pq.write_table(pa.table(rows), tmp_path / "stars/dataset/data_thumbnail.parquet")
    asked, plain = [], pq.ParquetFile.iter_batches
    monkeypatch.setattr(pq.ParquetFile, "iter_batches", lambda *a, **k: asked.append(k["columns"]) or plain(*a, **k))
    polygons, _ = read(tmp_path / "stars", table=CIRCLES | {"weight": "Norder + 1"}, where="Norder < 2")
    assert (polygons.ids.tolist(), polygons.weights.tolist()) == ([0, 1], [1, 2])
    assert asked == [["ra", "dec"]] * 3
    with pytest.raises(InputError, match=r"Norder=2.*row 1: dec is '95"):
        read(tmp_path / "stars", table=CIRCLES)
