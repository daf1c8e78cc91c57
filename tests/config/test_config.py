import math
import subprocess
import sys

import pytest

from manglecore.config.load import load
from manglecore.errors import InputError, MangleWarning

ARCSEC = math.radians(1 / 3600)
PLAIN = "name: a\nlayers:\n  - {name: fields, files: fields.txt}\n"


@pytest.fixture
def write(tmp_path):
    (tmp_path / "fields.txt").write_text("circle\n10 10 1\n")
    (tmp_path / "weights.py").write_text("def completeness(ra, dec):\n    return ra\n")

    def write(text, name="survey.yaml"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return write


def test_defaults(write):
    config = load(write(PLAIN))
    assert (config.frame, config.unify, config.verify, config.shards.max_polygons) == ("icrs", True, True, None)
    assert config.snap is None
    assert load(write(PLAIN + "snap: true")).snap.model_dump() == pytest.approx(
        {"axis": 2 * ARCSEC, "latitude": 2 * ARCSEC, "edge": 2 * ARCSEC, "edge_to_length": 0.01}
    )
    assert config.layers[0].combine == "override"
    assert config.weight is config.harmonics is config.randoms is None


@pytest.mark.parametrize(
    ("extra", "line", "words"),
    [
        ("harmonic: {lmax: 3}", 4, ["`harmonic`", "did you mean `harmonics`"]),
        ("harmonics:\n  l_max: 3", 5, ["`l_max`", "did you mean `lmax`"]),
        ("harmonics:", 4, ["harmonics.lmax", "required"]),
        ("harmonics: {lmax: 3.5}", 4, ["whole number"]),
        ("harmonics: {lmax: 1e9}", 4, ["too large", "20000"]),
        ("harmonics: {lmax:3}", 4, ["colon"]),
        ("frame: galatic", 4, ["did you mean `galactic`"]),
        ("frame: J2000", 4, ["did you mean `icrs`"]),
        ("  - {files: fields.txt, combine: subtract}", 4, ["did you mean `veto`"]),
        ("snap: {edge: 2}", 4, ["snap.edge", "no unit", "2 arcsec"]),
        ("snap: {edge: 2 arcsce}", 4, ["arcsec"]),
        ("snap: {edge: -2 arcsec}", 4, ["too small"]),
        ("snap: {edge_to_length: 0,01}", 4, ["decimal point"]),
        ("snap: flase", 4, ["flase"]),
        ("healpix: {nside: 1000}", 4, ["1024"]),
        ("name: b", 4, ["`name` is given twice", "line 1"]),
        ("  - {files: field.txt}", 4, ["layers[1].files", "nearest is `fields.txt`"]),
        ("  - {files: 'x*.txt'}", 4, ["no file matches"]),
        ("  - files: *.txt", 4, ["needs quotes"]),
        ("  - {files: fields.txt, combine: vetoe}", 4, ["did you mean `veto`"]),
        ("  - {files: fields.txt, weight: .nan}", 4, ["finite"]),
        ("  - {files: fields.txt, unit: degs}", 4, ["`deg`"]),
        ("  - {files: fields.txt, name: fields}", 4, ["two layers"]),
        ("  - {files: fields.txt, table: {shape: circle, ra: A, dec: B, radius: 2}}", 4, ["no unit"]),
        ("  - {files: fields.txt, table: {shape: rectangle, ra: A, dec: B}}", 4, ["[MIN, MAX]"]),
        ("  - {files: fields.txt, where: {MAG: {mx: 3}}}", 4, ["did you mean `max`"]),
        ("  - {files: fields.txt, circle: [1, 2, 3]}", 4, ["in place of `files`"]),
        ("  - {name: empty}", 4, ["layers[1].files", "`rectangle`"]),
        ("  - {circle: [2, 150, 1]}", 4, ["beyond the pole", "[RA, DEC, RADIUS]"]),
        ("  - {circle: [150, 2, 0]}", 4, ["radius"]),
        ("  - {circle: [150, 2, 30], unit: arcsec}", 4, ["`unit`"]),
        ("  - {rectangle: [10, 20, 5, -5]}", 4, ["empty", "DEC_MIN, DEC_MAX"]),
        ("  - {rectangle: [10, 20, 5]}", 4, ["4 numbers"]),
        ("  - {files: fields.txt, column: A, weight: 2}", 4, ["keep one"]),
        ("  - files: fields.txt\n    minus:\n      - files: trail.txt", 6, ["minus[0].files", "no file"]),
        ("  - {files: fields.txt, minus: [{circle: [1, 2, 3], match: ID}]}", 4, ["`match`"]),
        ("  - {files: fields.txt, minus: [{files: fields.txt, mtach: ID}]}", 4, ["did you mean `match`"]),
        ("root: nowhere", 4, ["no folder"]),
        ("\t- {files: fields.txt}", 4, ["tab"]),
        ("weight: {function: weights.py}", 4, ["file.py:function"]),
        ("weight: {function: 'weights.py:completness'}", 4, ["did you mean `completeness`"]),
        ("weight: {function: 'weights.py:completeness', data: depth.npy}", 4, ["depth.npy"]),
        ("weight: {mode: replace}", 4, ["exactly one"]),
        ("weight: {sectors: {file: fields.txt, layer: field}}", 4, ["did you mean `fields`"]),
        ("correlation: {theta: {min: 0 deg, max: 1 deg, count: 3}}", 4, ["log spacing"]),
        ("x: " + "[" * 100_000, 4, ["nest"]),
        ("x: &x [*x]", 4, ["aliases"]),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_an_error_is_named_with_its_line_and_the_nearest_choice(write, extra, line, words):
    with pytest.raises(InputError) as caught:
        load(write(PLAIN + extra + "\n"))
    assert str(caught.value).partition(": ")[0].endswith(f"survey.yaml:{line}")
    assert all(word in str(caught.value) for word in words), caught.value


@pytest.mark.parametrize(
    "text",
    [
        "",
        "- a\n",
        "name: survey <v2>\nlayers: [fields.txt]\n",
        "name: ../up\nlayers: [fields.txt]\n",
        "name: a\nlayers: []\n",
    ],
)
def test_what_is_no_survey_is_refused(write, text):
    with pytest.raises(InputError):
        load(write(text))


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("latin-1"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.rstrip().encode(),
        lambda text: text.replace("-1.5", "\N{MINUS SIGN}15D-1").encode(),
        lambda text: text.replace("2 arcsec", "2\N{NO-BREAK SPACE}arcsec").encode(),
        lambda text: text.replace("fields.txt", "\u201cfields.txt\u201d").replace("add", "ADD").encode(),
        lambda text: text.replace("1000000", "1e6").encode(),
        lambda text: text.replace("1000000", "1,000,000").encode(),
    ],
)
def test_a_config_as_people_save_it_means_the_same(write, save):
    text = (
        "# by Ren\xe9e\nname: 007\nlayers:\n  - files: fields.txt\n    weight: -1.5\n    combine: add\n"
        "    grow: 2 arcsec\nrandoms:\n  count: 1000000\n"
    )
    config = load(write(save(text)))
    layer = config.layers[0]
    assert (config.name, config.randoms.count) == ("007", 1_000_000)
    assert (layer.files, layer.weight, layer.combine) == (["fields.txt"], -1.5, "add")
    assert layer.grow == pytest.approx(2 * ARCSEC)


def test_a_value_in_an_old_encoding_is_not_guessed_silently(write):
    with pytest.warns(MangleWarning, match="survey.yaml:1: .*UTF-8"):
        load(write(PLAIN.replace("name: a", "name: \u043f\u043e\u043b\u0435").encode("cp1251")))


def test_conditions_keep_quoted_text_as_text(write):
    where = "{A: '12', B: 12, C: [NO, 1.5], D: true, E: {min: 1e1}}"
    config = load(write(PLAIN + f"  - {{files: fields.txt, where: {where}}}\n"))
    assert config.layers[1].where == {"A": "12", "B": 12, "C": ["NO", 1.5], "D": True, "E": {"min": 10.0}}


def test_patterns_are_sorted_and_real_names_win(write):
    for name in ("b2.txt", "b10.txt", "b[2].dat"):
        write("", name)
    config = load(write("name: a\nlayers: [{files: ['b*.txt', 'b[2].dat']}]"))
    assert config.matching(config.layers[0].files) == ["b10.txt", "b2.txt", "b[2].dat"]


def test_a_file_read_twice_in_a_layer_is_pointed_out(write):
    with pytest.warns(MangleWarning, match="fields.txt more than once"):
        load(write("name: a\nlayers: [{files: [fields.txt, '*.txt']}]"))


def test_later_files_and_overrides_update_single_keys(write):
    files = write(PLAIN + "randoms: {count: 5, seed: 2}\nharmonics: {lmax: 3}\n"), write("snap: off", "more.yaml")
    config = load(*files, overrides={"randoms": {"count": "7"}, "harmonics": False})
    assert (config.randoms.count, config.randoms.seed, config.harmonics, config.snap) == (7, 2, None, None)
    with pytest.raises(InputError, match=r"--config: randoms.sede: .*`seed`"):
        load(*files, overrides={"randoms": {"sede": "7"}})


def test_the_settings_in_a_summary_are_a_config_again(write):
    config = load(write(PLAIN + "weight: weights.py:completeness\nsnap: {edge: 1 arcmin}\n"))
    again = load(write(config.model_dump_json(), "again.yaml"))
    assert again.model_dump(mode="json") == config.model_dump(mode="json")


def test_help_and_the_snakefile_load_nothing_heavy(write):
    script = f"""
import sys
from manglecore.cli.main import main
import manglecore.weights.function_key
from manglecore.config.load import load
main(["--help"])
load({str(write(PLAIN))!r})
sys.exit(str({{"numpy", "numba", "astropy", "matplotlib"}} & set(sys.modules) or "") or 0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


STARS = "files: fields.txt, table: {shape: circle, ra: A, dec: B, radius: 1 deg}"


@pytest.mark.parametrize(
    ("layers", "file_warnings"),
    [
        ("{files: fields.txt, combine: veto}, {files: fields.txt}", ["`layer1` does nothing"]),
        ("{files: fields.txt, combine: intersect}, {files: fields.txt}", ["`layer1` does nothing"]),
        (f"{{files: fields.txt}}, {{{STARS}}}", ["`layer2` has no `combine`"]),
        (f"{{{STARS}}}, {{{STARS}, combine: override}}, {{{STARS}, weight: 0}}, {{{STARS}, combine: veto}}", []),
    ],
)
def test_a_layer_that_is_likely_wrong_draws_a_warning(write, recwarn, layers, file_warnings):
    load(write(f"name: a\nlayers: [{layers}]\n"))
    assert all(expected in str(heard.message) for expected, heard in zip(file_warnings, recwarn, strict=True))


@pytest.mark.parametrize("of_mask, of_layer, count", [("icrs", "null", 1), ("galactic", "null", 0), ("fk5", "fk5", 0)])
def test_galactic_columns_in_another_frame_draw_a_warning(write, recwarn, of_mask, of_layer, count):
    table = "{shape: circle, ra: GLON, dec: GLAT, radius: 1 deg}"
    load(write(f"name: a\nframe: {of_mask}\nlayers: [{{files: fields.txt, table: {table}, frame: {of_layer}}}]\n"))
    assert ["`frame: galactic`" in str(heard.message) for heard in recwarn] == [True] * count


def test_a_backslash_that_makes_a_zero_byte_is_refused(write):
    with pytest.raises(InputError, match=r":4: root: .*backslash"):
        load(write(PLAIN + 'root: "data\\01"'))
