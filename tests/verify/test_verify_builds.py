"""`manglecore verify`, and verification of the real surveys."""

import json

import pytest

import manglecore as mc
from manglecore.cli.main import main
from manglecore.errors import MangleError
from manglecore.stages.in_memory import verify_mask

CONFIG = """name: small
layers:
  - {name: fields, files: fields.txt, combine: add}
  - {name: stars, files: stars.txt, combine: veto}
"""


@pytest.fixture(params=["", "weight: {function: 'weights.py:northern'}\n"], ids=["plain", "weighed"])
def built(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "survey.yaml").write_text(CONFIG + request.param)
    # The third field is an arcsecond from the first, and is snapped onto it.
    (tmp_path / "fields.txt").write_text("circle\n10 0 1\n11 1 1\n10.0003 0 1\n10 -5 1\n")
    (tmp_path / "stars.txt").write_text("circle\n10.2 0.3 0.01\n")
    (tmp_path / "weights.py").write_text("def northern(ra, dec):\n    return (dec > -3) * (2 + dec)\n")
    (tmp_path / "results/small").mkdir(parents=True)
    mask = mc.build("survey.yaml")
    mask.write("results/small/mask.ply")
    return mask


def test_the_command_passes_a_mask_until_a_star_is_added(built, tmp_path, capsys):
    assert main(["verify", "survey.yaml"]) == 0
    assert f"{len(built)} polygons, verified" in capsys.readouterr().out
    with open("stars.txt", "a") as stars:
        stars.write("11.3 1.2 0.001\n")
    assert main(["verify", "survey.yaml", "results/small/mask.ply"]) == 1
    message = capsys.readouterr().err
    assert "fields.txt:3" in message and "stars.txt:3" in message and "should be outside" in message


def test_the_command_balances_areas_against_the_summary(built, tmp_path, capsys):
    for factor, status in ((1.0, 0), (1.000001, 1)):
        summary = {"frame": "icrs", "area_sr": built.area * factor, "weighted_area_sr": built.weighted_area}
        (tmp_path / "results/small/summary.json").write_text(json.dumps(summary))
        assert main(["verify", "survey.yaml"]) == status
    assert "the mask's area is" in capsys.readouterr().err


def test_the_command_says_how_to_get_a_missing_mask(built, tmp_path, capsys):
    (tmp_path / "results/small/mask.ply").unlink()
    assert main(["verify", "survey.yaml"]) == 1
    assert "manglecore run survey.yaml" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["2qz", "2df", "pscz", "sdss", "waves"])
def test_a_real_survey_passes_and_fails_without_its_smallest_piece(surveys, name):
    config = surveys / name / "survey.yaml"
    mask = mc.build(config, verify=False)
    result = verify_mask(config, mask._polygons, areas=(mask.area, mask.weighted_area))
    assert result.sampled_regions == 0
    # A sliver narrower than the probes' offset is beyond the promise; none so thin has this much area.
    smallest = mask.areas[mask.areas > 1e-14].min()
    with pytest.raises(MangleError, match="no polygon there"):
        verify_mask(config, mask._polygons.take(mask.areas != smallest))
