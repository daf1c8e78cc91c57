"""`apply` takes every kind of table, and never loses an input."""

import os
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import votable
from astropy.table import Table

import manglecore as mc
from manglecore.cli.main import main

CSV = "RA,DEC\n12.123456789012,0\n15,0\n100,0\n"
CONFIG = """name: small
layers:
  - {name: field, files: field.txt, weight: 2}
  - {name: stars, files: stars.txt, combine: veto}
"""


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"in.csv": CSV, "field.txt": "rectangle\n10 20 -5 5\n", "stars.txt": "circle\n15 0 1\n", "s.yaml": CONFIG}
    for name, content in files.items():
        Path(name).write_text(content)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ("field.txt in.csv in.csv --inside", "would lose the rows"),
        ("field.txt in.csv soft.csv --inside", "would lose the rows"),
        ("field.txt soft.csv in.csv --inside", "would lose the rows"),
        ("field.txt in.csv hard.csv --inside", "would lose the rows"),
        ("field.txt in.csv ./field.txt", "is the mask"),
        ("s.yaml in.csv s.yaml", "is the config"),
        ("s.yaml in.csv stars.txt", "one of the config's inputs"),
        ("field.txt in.csv stars.txt --config s.yaml", "one of the config's inputs"),
        ("field.txt in.csv locked.csv", "read-only"),
        ("field.txt in.xml in.xml", "cannot be changed in place"),
        ("field.txt in.csv out.csv.xz", "only with gzip"),
    ],
)
def test_no_input_is_lost(arguments, cause, capsys):
    os.symlink("in.csv", "soft.csv")
    os.link("in.csv", "hard.csv")
    Path("locked.csv").touch(0o444)
    Table.read("in.csv").write("in.xml", format="votable")
    before = contents()
    assert main(["apply", *arguments.split()]) != 0
    assert cause in capsys.readouterr().err and contents() == before


def test_columns_may_be_added_in_place_and_the_mode_stays():
    os.chmod("in.csv", 0o600)
    assert main(["apply", "field.txt", "in.csv", "in.csv"]) == 0
    assert Table.read("in.csv")["MASK_WEIGHT"].tolist() == [1, 1, 0] and os.stat("in.csv").st_mode & 0o777 == 0o600


@pytest.mark.parametrize("format", ["votable", "ascii.ipac", "ascii.rdb", "ascii.latex", "ascii.mrt"])
def test_tables_that_astropy_loads(format):
    table = Table.read("in.csv")
    table["name"] = ["a", "b", "c"]
    table.write("in.tbl", format=format)
    assert main(["apply", "field.txt", "in.tbl", "out.tbl", "--inside", "--config", "s.yaml"]) == 0
    copy = Table.read("out.tbl", format=format)
    assert copy["RA"].tolist() == [12.123456789012, 15] and copy["name"].tolist() == ["a", "b"]
    assert copy["MASK_WEIGHT"].tolist() == [1, 1] and copy["IN_STARS"].tolist() == [0, 1]


def test_a_votable_keeps_its_parameters_and_digits():
    fields = '<FIELD name="RA" ID="c1" datatype="double" precision="2"/><FIELD name="DEC" ID="c2" datatype="double"/>'
    Path("in.xml").write_text(
        '<VOTABLE version="1.3"><RESOURCE><PARAM name="survey" datatype="int" value="7"/><TABLE>'
        f"{fields}<DATA><TABLEDATA><TR><TD>12.3456789</TD><TD>0</TD></TR></TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>"
    )
    assert main(["apply", "field.txt", "in.xml", "out.xml"]) == 0
    copy = votable.parse("out.xml")
    assert copy.resources[0].params[0].value == 7 and copy.get_first_table().array.tolist() == [(12.3456789, 0, 1, 0)]


@pytest.mark.parametrize(
    "content, expected",
    [
        (
            "RA\tDEC\nh\tdeg\n---\t---\n1\t0\n",
            "RA\tDEC\tMASK_WEIGHT\tPOLYGON_ID\nh\tdeg\t\t\n---\t---\t-----------\t----------\n1\t0\t1.0\t0\n",
        ),
        ("#   1 RA [h]\n#   2 DEC\n1 0\n", "#   1 RA [h]\n#   2 DEC\n#   3 MASK_WEIGHT\n#   4 POLYGON_ID\n1 0 1.0 0\n"),
    ],
)
def test_headers_of_several_lines_gain_the_columns(content, expected):
    Path("in.txt").write_text(content)
    assert main(["apply", "field.txt", "in.txt", "out.txt"]) == 0
    assert Path("out.txt").read_text() == expected


def test_a_folder_is_copied_to_a_new_folder(capsys):
    pq.write_to_dataset(pa.table({"RA": [15.0, 100.0, 12.0], "DEC": [0.0] * 3, "k": [1, 1, 2]}), "in", ["k"])
    assert main(["apply", "field.txt", "in", "out", "--inside"]) == 0
    assert "2 of 3 rows" in capsys.readouterr().out
    assert pq.read_table("out").select(["RA", "k"]).to_pydict() == {"RA": [15, 12], "k": [1, 2]}
    before = contents()
    assert all(main(["apply", "field.txt", "in", output]) != 0 for output in ("in", "in/more", "out"))
    assert contents() == before


@pytest.mark.parametrize(
    "file, old, new",
    [
        ("s.yaml", "", ""),
        ("s.yaml", "2", "3"),
        ("stars.txt", "0 1", "0 1.0001"),
        ("stars.txt", "0 1\n", "0 1\n11 4 1e-3\n"),
    ],
)
def test_a_mask_that_is_not_the_configs_draws_a_warning(file, old, new, capsys, recwarn):
    mc.build("s.yaml").write("mask.ply")
    Path(file).write_text(Path(file).read_text().replace(old, new))
    assert main(["apply", "mask.ply", "in.csv", "out.csv", "--config", "s.yaml"]) == 0
    said = capsys.readouterr().err + " ".join(str(warning.message) for warning in recwarn)
    assert ("is not the mask of s.yaml" in said) == (old != new)


def test_flags_obey_minus_and_at_least(capsys, recwarn):
    Path("fields.csv").write_text("ra,dec,n\n12,0,1\n14,0,2\n")
    Path("holes.csv").write_text("ra,dec,n\n15,0,1\n12,0,7\n")
    circles = "shape: circle, ra: ra, dec: dec, radius:"
    Path("s.yaml").write_text(
        f"name: small\nlayers:\n- name: deep\n  files: fields.csv\n  table: {{{circles} 4 deg}}\n  combine: add\n"
        f"  at_least: 2\n  minus: [{{files: holes.csv, table: {{{circles} 0.5 deg}}, match: n}}]\n"
    )
    mc.build("s.yaml").write("mask.ply")
    assert main(["apply", "mask.ply", "in.csv", "out.csv", "--config", "s.yaml"]) == 0
    assert np.array(Table.read("out.csv")["MASK_WEIGHT", "IN_DEEP"]).tolist() == [(2, 1), (0, 0), (0, 0)]
    assert "is not the mask" not in capsys.readouterr().err + " ".join(str(warning.message) for warning in recwarn)


@pytest.mark.parametrize("format", ["parquet", "parquet.votable"])
def test_astropy_reads_the_copy_of_its_own_parquet(format):
    table = Table({"RA": [12.0, 100.0], "DEC": [0.0, 0.0]}, units={"RA": "deg"}, meta={"OBSERVER": "me"})
    described = {"metadata": {name: {"unit": "deg"} for name in table.colnames}} if "votable" in format else {}
    table.write("in.parquet", format=format, **described)
    assert main(["apply", "s.yaml", "in.parquet", "out.parquet"]) == 0
    copy = Table.read("out.parquet", format=format)
    assert copy["MASK_WEIGHT"].tolist() == [2, 0] and copy["IN_FIELD"].tolist() == [1, 0] and copy["RA"].unit == "deg"


def test_parquet_keeps_its_compression_and_a_damaged_one_is_refused(capsys):
    pq.write_table(pa.table({"RA": [12.0], "DEC": [0.0]}), "in.parquet", compression="snappy")
    assert main(["apply", "field.txt", "in.parquet", "out.parquet"]) == 0
    assert pq.read_metadata("out.parquet").row_group(0).column(0).compression == "SNAPPY"
    # In the footer, the number of a column's codec follows its name.
    Path("in.parquet").write_bytes(Path("in.parquet").read_bytes().replace(b"\x02RA\x15\x02", b"\x02RA\x15\x30"))
    before = contents()
    assert main(["apply", "field.txt", "in.parquet", "out.parquet"]) == 1
    assert "in.parquet: cannot read it as Parquet" in capsys.readouterr().err and contents() == before


def test_damage_that_only_the_copy_meets_is_refused(capsys):
    Path("in.csv").write_bytes(CSV.replace("\n", ",x\n").encode("utf-16")[:-2] + b"\xc4")
    Table({"RA": [12.0], "DEC": [0.0]}, meta={"NOTE": 7}).write("in.fits")
    card = b"NOTE    =" + b"7".rjust(21)
    Path("in.fits").write_bytes(Path("in.fits").read_bytes().replace(card, card.replace(b"7", b"\0")))
    before = contents()
    for suffix, cause in (("csv", "not valid utf-16"), ("fits", "a damaged card")):
        assert main(["apply", "field.txt", f"in.{suffix}", f"out.{suffix}"]) == 1
        assert cause in capsys.readouterr().err and contents() == before


def test_the_copy_of_a_private_catalogue_is_private():
    os.chmod("in.csv", 0o400)
    assert main(["apply", "field.txt", "in.csv", "out.csv"]) == 0
    assert os.stat("out.csv").st_mode & 0o777 == 0o600


def test_a_module_of_the_weight_function_is_not_overwritten(capsys):
    Path("weights.py").write_text("from scale import K\n\ndef f(ra, dec):\n    return K + 0 * ra\n")
    Path("scale.py").write_text("K = 1\n")
    Path("s.yaml").write_text(CONFIG + "weight: weights.py:f\n")
    assert main(["apply", "s.yaml", "in.csv", "scale.py"]) == 1
    assert Path("scale.py").read_text() == "K = 1\n" and "one of the config's inputs" in capsys.readouterr().err


@pytest.mark.parametrize("flags, warns", [([], True), (["--frame", "galactic"], False)])
def test_galactic_columns_in_another_frame_draw_a_warning(capsys, flags, warns):
    Path("in.csv").write_text("GLON,GLAT\n12,0\n")
    assert main(["apply", "s.yaml", "in.csv", "out.csv", "--ra", "GLON", "--dec", "GLAT", *flags]) == 0
    assert ("say --frame galactic" in capsys.readouterr().err) == warns
