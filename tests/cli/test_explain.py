from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import manglecore as mc
from manglecore.cli.main import main
from manglecore.config.load import from_mapping
from manglecore.queries import explain as explaining
from manglecore.resolve.modes import COMBINE_MODES

pytestmark = pytest.mark.filterwarnings("ignore::manglecore.errors.MangleWarning")

SURVEY = """name: t
layers:
  - name: ccds
    files: ccds.csv
    table: {shape: circle, ra: RA, dec: DEC, radius: 1 deg, weight: T, id: EXP}
    minus: [{files: trails.csv, table: {shape: circle, ra: RA, dec: DEC, radius: 0.1 deg}, match: EXP}]
    combine: add
    at_least: 100
  - {name: star, circle: [15, -1.5, 0.1], combine: veto}
weight: half.py:f
"""


@pytest.fixture(autouse=True)
def survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ccds.csv").write_text("RA,DEC,T,EXP\n15,-2,90,501\n15.5,-2,60,502\n")
    Path("trails.csv").write_text("RA,DEC,EXP\n15,-2,777\n15,-2,501\n")
    Path("half.py").write_text("def f(ra, dec):\n    return 0 * ra + 0.5\n")
    Path("s.yaml").write_text(SURVEY)


def explained(capsys, *position):
    assert main(["explain", "s.yaml", *position]) == 0
    return capsys.readouterr().out.splitlines()


def test_each_step_is_shown(capsys):
    assert explained(capsys, "15.25", "-2")[1:] == [
        "layer `ccds` (add)",
        "  ccds.csv:2, id 501, weight 90: outside -> 90",
        "  ccds.csv:3, id 502, weight 60: 90 -> 150",
        "  the weights sum to 150, which reaches at_least: 100",
        "layer `star` (veto)",
        "  no shape here",
        "weight stage (half.py:f, multiply)",
        "  gives 0.5 to the piece that holds the point: 150 -> 75",
        "Result: inside the mask, with weight 75.",
    ]
    assert explained(capsys, "15", "-2")[2:5] == [
        "  ccds.csv:2, id 501, weight 90: cut here by trails.csv:3, id 1",
        "  ccds.csv:3, id 502, weight 60: not applied",
        "  the weights sum to 60, short of at_least: 100",
    ]
    assert explained(capsys, "15", "-1.5")[-1] == "Result: outside the mask; layer `star` removes it."


def test_positions_as_people_write_them(capsys):
    galactic = SkyCoord(15.25, -0.5, unit="deg").galactic
    for position in [
        ("01:01:00", "-00:30:00"),
        ("1h01m", "-0d30m"),
        ("15.25", "-5e-1"),
        (str(galactic.l.deg), str(galactic.b.deg), "--frame", "galactic"),
    ]:
        assert explained(capsys, *position)[0] == "RA 15.25, Dec -0.5 (icrs)"
    for position in [("2", "150"), ("x", "2"), ("nan", "2"), ("150:00:00", "2")]:
        assert main(["explain", "s.yaml", *position]) == 1


def test_the_result_is_the_built_masks_for_every_mode():
    rng = np.random.default_rng(1)
    ra, dec = rng.uniform(-2, 2, (2, 25))
    for first in range(len(COMBINE_MODES)):
        layers = [
            {"circle": [*rng.uniform(-1, 1, 2), 2], "weight": rng.integers(-1, 4), "combine": combine}
            for combine in ["add", *np.roll(COMBINE_MODES, first)]
        ]
        content = {"name": "t", "layers": layers}
        found = [explaining.explain(from_mapping(content), *point).weight for point in zip(ra, dec, strict=True)]
        assert found == mc.build(content).weight(ra, dec).tolist()


def test_a_function_is_asked_where_the_build_asks_it(monkeypatch):
    monkeypatch.setattr(explaining, "_CROWDED_CELL", 100)
    rng = np.random.default_rng(2)
    stars = {"RA": rng.uniform(0, 40, 3000), "DEC": rng.uniform(-20, 20, 3000)}
    table = {"shape": "circle", "ra": "RA", "dec": "DEC", "radius": "1 arcmin"}
    Path("slope.py").write_text("def f(ra, dec):\n    return 100 + ra + dec\n")
    layers = [{"rectangle": [0, 40, -20, 20]}, {"files": stars, "table": table, "combine": "veto"}]
    content = {"name": "t", "layers": layers, "weight": "slope.py:f"}
    config, mask = from_mapping(content), mc.build(content, verify=False)
    assert len(explaining._layers_around(config, np.array([[0.96, 0.28, 0]]))[1]["files"][0]) < 1000
    for ra, dec in (16, 0), (3, 17), (33, -8):
        assert explaining.explain(config, ra, dec).weight == pytest.approx(mask.weight(ra, dec), rel=1e-13)
        assert mask.weight(ra, dec) != 100 + ra + dec
