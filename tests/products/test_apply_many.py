"""`apply` on mocks, on a build's randoms, and on catalogues that come with a description of themselves."""

import io
import logging
from pathlib import Path

import healpy
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits, votable
from astropy.table import Table

import manglecore as mc
from manglecore._runtime import progress
from manglecore.cli.main import main
from manglecore.formats.tables import fits as catalogue_fits
from manglecore.formats.tables import parquet as catalogue_parquet
from manglecore.formats.tables import text as catalogue_text
from manglecore.products.randoms import write_randoms
from manglecore.queries import in_mask

MASK = mc.balkanize(mc.rectangles([10, 20, 30], [20, 30, 40], 0, 10, weights=[0.25, 0.5, 1], frame="icrs"))


@pytest.fixture(autouse=True)
def with_mask(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MASK.write("mask.fits")


def mock(seed, count=20_000):
    rng = np.random.default_rng(seed)
    return Table({"RA": rng.uniform(0, 40, count), "DEC": rng.uniform(0, 10, count), "ROW": np.arange(count)})


def apply(*words):
    return main(["apply", "mask.fits", *map(str, words)])


def test_several_mocks_are_thinned_independently_and_as_each_would_be_alone(monkeypatch):
    mock(1).write("a.fits")
    mock(2).write("b.parquet")
    Table({"RA": np.full(4000, 25.0), "DEC": np.full(4000, 5.0)}).write("c.csv")
    assert apply("a.fits", "b.parquet", "--thin", 7, "c.csv", "out") == 0
    first, second = Table.read("out/a.fits"), Table.read("out/b.parquet")
    counts = np.histogram(first["RA"], [0, 10, 20, 30, 40])[0]
    before = np.histogram(mock(1)["RA"], [0, 10, 20, 30, 40])[0]
    chance = np.array([0, 0.25, 0.5, 1])
    assert (np.abs(counts - chance * before) <= 4 * np.sqrt(before * chance * (1 - chance))).all()
    assert abs(len(Table.read("out/c.csv")) - 2000) < 4 * np.sqrt(1000)
    kept = [np.isin(np.arange(20_000), table["ROW"]) for table in (first, second)]
    assert abs(np.corrcoef(kept)[0, 1]) < 4 / np.sqrt(20_000)

    monkeypatch.setattr(catalogue_fits, "BATCH_ROWS", 3000)
    assert apply("a.fits", "alone.fits", "--thin", 7, "--threads", 2) == 0
    assert Path("alone.fits").read_bytes() == Path("out/a.fits").read_bytes()
    assert apply("a.fits", "out", "--thin", 0) == 0
    assert Path("alone.fits").read_bytes() != Path("out/a.fits").read_bytes()


@pytest.mark.parametrize("name", ["in.fits", "in.csv", "in.parquet"])
def test_looking_up_rows_ahead_changes_no_byte(name, monkeypatch):
    mock(1, 3000).write(name)
    MASK.write("mask.parquet")
    for module in (catalogue_fits, catalogue_parquet, catalogue_text):
        monkeypatch.setattr(module, "BATCH_ROWS", 70)
    assert apply(name, f"plain_{name}", "--inside") == 0
    monkeypatch.setattr(in_mask, "_MANY_CAPS", 0)
    monkeypatch.setattr(in_mask, "_ROWS_AHEAD", 500)
    assert main(["apply", "mask.parquet", name, f"ahead_{name}", "--inside"]) == 0
    assert Path(f"ahead_{name}").read_bytes() == Path(f"plain_{name}").read_bytes()


@pytest.mark.parametrize("weight", [1.5, -0.5])
def test_thinning_refuses_a_weight_that_is_no_probability(weight, capsys):
    mc.rectangles(10, 20, 0, 10, weights=weight).write("mask.fits")
    mock(1, 50).write("a.fits")
    assert apply("a.fits", "b.fits", "--thin", 1) != 0
    assert "from 0 to 1" in capsys.readouterr().err and not Path("b.fits").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("a.fits b.fits c.fits", "go into a folder"),
        ("a.fits b.fits more/a.fits", "go into a folder"),
        ("a.fits more/a.fits out", "two catalogues are named a.fits"),
        ("a.fits b.fits . --thin 1", "is the catalogue itself"),
        ("a.fits bad.fits out", "there is no column RA"),
        ("a.fits flagged.fits out", "already has a column"),
        ("a.fits b.fits --thin -1", "at least 0"),
        ("a.fits b.fits --threads 0", "at least 1"),
    ],
)
def test_a_wrong_command_is_refused_before_any_copy_is_written(words, cause, capsys):
    Path("more").mkdir()
    for name in ("a.fits", "b.fits", "more/a.fits"):
        mock(1, 5).write(name)
    Table({"X": [1.0], "DEC": [1.0]}).write("bad.fits")
    Table({"RA": [1.0], "DEC": [1.0], "POLYGON_ID": [1]}).write("flagged.fits")
    before = {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}
    assert apply(*words.split()) != 0
    assert cause in capsys.readouterr().err
    assert {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")} == before


def test_the_columns_of_a_builds_randoms_get_new_values_in_place():
    sky = mc.circles(136, -55, 20, weights=3)
    write_randoms("randoms.fits", [(sky._polygons, sky.areas)], 500, 1, frame="galactic", uniform=True)
    old = Table.read("randoms.fits")
    positions = SkyCoord(old["RA"], old["DEC"], frame="galactic")
    assert apply("randoms.fits", "all.fits") == apply("randoms.fits", "some.fits", "--inside") == 0
    new, inside = Table.read("all.fits"), Table.read("some.fits")
    assert new.colnames == old.colnames and new.meta == old.meta
    np.testing.assert_array_equal(new["MASK_WEIGHT"], MASK.weight(positions))
    np.testing.assert_array_equal(new["POLYGON_ID"], MASK.polyid(positions))
    assert 0 < len(inside) == MASK.contains(positions).sum() and "DENSITY" not in inside.meta


@pytest.mark.parametrize("is_sound", [True, False])
def test_the_header_of_fits_plus_describes_the_copy(is_sound):
    tables = [Table({"OTHER": [1]}), mock(1, 50)]
    described = [
        f'<TABLE nrows="{len(table)}">\n'
        + "".join(
            f'<FIELD datatype="double" name="{name}"><DESCRIPTION>µ</DESCRIPTION></FIELD>\n' for name in table.colnames
        )
        + "<!-- Dummy VOTable - no DATA element -->\n</TABLE>\n"
        for table in tables[: 1 + is_sound]
    ]
    document = f'<?xml version="1.0"?>\n<VOTABLE version="1.3"><RESOURCE>{"".join(described)}</RESOURCE></VOTABLE>'
    primary = fits.PrimaryHDU(np.frombuffer(document.encode(), np.uint8))
    primary.header.insert("NAXIS1", ("VOTMETA", True), after=True)
    fits.HDUList([primary, *map(fits.table_to_hdu, tables)]).writeto("in.fits", output_verify="ignore")
    assert apply("in.fits", "out.fits", "--inside") == 0
    with fits.open("out.fits") as units:
        assert len(units) == 3 and len(units[2].data) == MASK.contains(tables[1]["RA"], tables[1]["DEC"]).sum()
        if not is_sound:
            assert units[0].data is None and "VOTMETA" not in units[0].header
            return
        assert list(units[0].header)[:5] == list(fits.getheader("in.fits"))[:5]
        found = votable.parse(io.BytesIO(units[0].data.tobytes())).iter_tables()
        for table, unit in zip(found, units[1:], strict=True):
            assert [field.name for field in table.fields] == unit.columns.names and table.nrows == len(unit.data)


def write_hats(folder, table, pixels, kind, **more):
    """Write a catalogue with partitions of order 3, and let hats itself describe it."""
    from hats.catalog import PartitionInfo, TableProperties
    from hats.io.file_io import write_fits_image
    from hats.io.parquet_metadata import write_parquet_metadata
    from hats.io.skymap import write_skymap
    from hats.pixel_math import HealpixPixel

    for pixel in np.unique(pixels):
        file = folder / f"dataset/Norder=3/Dir=0/Npix={pixel}.parquet"
        file.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table({name: table[name][pixels == pixel].data for name in table.colnames}), file)
    write_parquet_metadata(folder, create_thumbnail=True)
    PartitionInfo([HealpixPixel(3, int(pixel)) for pixel in np.unique(pixels)]).write_to_file(catalog_path=folder)
    write_skymap(np.bincount(pixels, minlength=768), folder)
    write_fits_image(np.bincount(pixels, minlength=768), folder / "point_map.fits")
    settings = {"ra_column": "RA", "dec_column": "DEC", "default_columns": ["RA", "DEC"], "skymap_order": 3} | more
    TableProperties(catalog_name=folder.name, catalog_type=kind, total_rows=len(table), **settings).to_properties_file(
        folder
    )


@pytest.mark.parametrize("flags", [[], ["--inside"], ["--thin", 1]])
@pytest.mark.parametrize("source", ["collection", "collection/main"])
def test_hats_opens_the_copy_of_its_catalogue(source, flags, caplog, capsys):
    hats = pytest.importorskip("hats")
    from hats.io.validation import is_valid_catalog

    table = mock(1, 600)
    pixels = healpy.ang2pix(8, table["RA"], table["DEC"], nest=True, lonlat=True)
    write_hats(Path("collection/main"), table, pixels, "object")
    write_hats(
        Path("collection/edge"), table[:90], pixels[:90] ^ 1, "margin", primary_catalog="/old/main", margin_threshold=5
    )
    Path("collection/collection.properties").write_text(
        "obs_collection=all\nhats_primary_table_url=main\nall_margins=edge\ndefault_margin=edge\n"
    )
    assert is_valid_catalog(source, strict=True)
    assert apply(source, "copy", *flags) == 0
    said = capsys.readouterr()
    assert "of 600 rows" in said.out
    with caplog.at_level(logging.WARNING):
        assert is_valid_catalog("copy", strict=True), caplog.text

    opened = hats.read_hats("copy")
    catalogue = getattr(opened, "main_catalog", opened)
    rows = Table.from_pandas(catalogue.read_pixel_to_pandas(catalogue.get_healpix_pixels()[0]))
    assert rows.colnames == catalogue.schema.names == [*table.colnames, "MASK_WEIGHT", "POLYGON_ID"]
    rows = pq.read_table(str(catalogue.catalog_path / "dataset"), partitioning=None)
    assert (
        catalogue.catalog_info.total_rows
        == len(rows)
        == pq.read_metadata(str(catalogue.catalog_path / "dataset/_metadata")).num_rows
    )
    assert "MASK_WEIGHT" in catalogue.catalog_info.default_columns
    assert {pixel.pixel for pixel in catalogue.get_healpix_pixels()} == set(pixels[rows["ROW"].to_numpy()])
    assert (catalogue.catalog_info.skymap_order == 3) == (catalogue.moc is not None) == (not flags)
    if "--thin" not in flags:
        assert len(rows) == (MASK.contains(table["RA"], table["DEC"]).sum() if flags else 600)
    if source == "collection" and "--thin" in flags:
        assert not opened.all_margins and "is without edge" in said.err
    elif source == "collection":
        margin = hats.read_hats("copy/edge")
        assert margin.schema.names == catalogue.schema.names and margin.catalog_info.primary_catalog == "main"


def test_long_work_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE_S", 0)
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    mock(1).write("mock.fits")
    assert apply("mock.fits", "out.fits", "--inside") == 0
    assert "mock.fits, batches of rows" in capsys.readouterr().err
