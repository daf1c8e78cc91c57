"""The workflow inside a user's own."""

import json
import math
import sys

import pytest

from tests.support.workflows import Survey, execute

OWN_RULES = """
import manglecore

configfile: "mine.yaml"

rule area:
    input: "{results}/summary.json"
    output: "area.json"
    params: names=sorted(config)
    shell: "cp {{input}} {{output}}; echo {{params.names}} > keys.txt"

rule make_stars:
    input: "radius.txt"
    output: "stars.txt"
    shell: "(echo circle; echo 11 1 $(cat {{input}})) > {{output}}"
"""
MODULE = """
module mask:
    snakefile: manglecore.SNAKEFILE
    config: config["mask"]
    prefix: "masks"

use rule * from mask as mask_*
"""
MASK = {"name": "mine", "layers": [{"circle": [11, 1, 1]}, {"files": "stars.txt", "combine": "veto"}]}


def cap_area(radius):
    return 4 * math.pi * math.sin(math.radians(radius) / 2) ** 2


@pytest.mark.parametrize(
    ("config", "ours", "results"),
    [
        ({"label": "hello", "mask": MASK}, MODULE, "masks/results/mine"),
        (MASK, "include: manglecore.SNAKEFILE\n", "results/mine"),
    ],
    ids=["module", "include"],
)
def test_the_mask_follows_its_config_and_a_file_that_the_users_rule_makes(tmp_path, config, ours, results):
    mine, command = Survey(tmp_path), [sys.executable, "-m", "snakemake", "--cores", 2]
    mine.write("Snakefile", OWN_RULES.format(results=results) + ours)
    mine.write("mine.yaml", json.dumps(config))
    for radius in (0.1, 0.2):
        mine.write("radius.txt", f"{radius}\n")
        execute(command, tmp_path)
        area = json.loads(mine.read("area.json"))["area_sr"]
        assert area == pytest.approx(cap_area(1) - cap_area(radius), rel=1e-12)
    mine.write("mine.yaml", json.dumps(config).replace("[11, 1, 1]", "[11, 1, 2]"))
    execute(command, tmp_path)
    assert json.loads(mine.read("area.json"))["area_sr"] == pytest.approx(cap_area(2) - cap_area(0.2), rel=1e-12)
    assert mine.read("keys.txt").split() == sorted(config)
    assert not execute(command, tmp_path).jobs
