"""docs/mask-files.md is enough to write a reader. This one follows that page, and uses no library for either format."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import manglecore as mc
from manglecore.cli.mangle import run
from manglecore.formats.header import Header
from manglecore.formats.writer import write
from manglecore.geometry.polygons import Polygons

PAGE = Path(__file__).parents[2] / "docs" / "mask-files.md"


class Polygon(NamedTuple):
    id: int
    weight: float
    pixel: int
    area: float
    caps: list


def read_ply(path):
    lines, keywords, polygons = path.read_bytes().decode("ascii").split("\n"), {}, []
    count = int(re.fullmatch(r"(\d+) polygons", lines.pop(0))[1])
    assert lines.pop(0) == "real 10"
    for key in ("pixelization", "snapped", "balkanized"):
        if lines[0].startswith(key):
            keywords[key] = lines.pop(0).removeprefix(key).strip() or True
    lines = iter(lines)
    for _ in range(count):
        title = re.fullmatch(r"polygon (\S+) \( (\d+) caps, (\S+) weight, (\S+) pixel, (\S+) str\):", next(lines))
        caps = [[float(word) for word in next(lines).split()] for _ in range(int(title[2]))]
        polygons.append(Polygon(int(title[1]), float(title[3]), int(title[4]), float(title[5]), caps))
    if last := "".join(lines):
        keywords["frame"] = re.fullmatch(r"# frame (\w+)", last)[1]
    return polygons, keywords


def fits_units(content):
    """Yield each HDU's cards and rows, by the FITS standard: blocks of 2880 bytes, and cards of 80."""
    at = 0
    while at < len(content):
        cards = {}
        while not content.startswith(b"END     ", at):
            card, at = content[at : at + 80].decode("ascii"), at + 80
            cards[card[:8].strip()] = card[10:].strip(" '")
        at += 80 + -(at + 80) % 2880
        columns = []
        for k in range(1, int(cards.get("TFIELDS", 0)) + 1):
            repeat, letter = int(cards[f"TFORM{k}"][:-1] or 1), cards[f"TFORM{k}"][-1]
            columns.append((cards[f"TTYPE{k}"], {"D": ">f8", "J": ">i4", "K": ">i8"}[letter], (repeat,)))
        rows = np.frombuffer(content, columns, int(cards["NAXIS2"]), at) if columns else np.empty(0)
        at += rows.nbytes + -rows.nbytes % 2880
        yield cards, rows


def read_fits(path):
    _, (cards, rows), *more = fits_units(path.read_bytes())
    assert (cards["EXTNAME"], cards["MCFORMAT"]) == ("POLYGONS", "1")
    assert [other["EXTNAME"] for other, _ in more] in ([], ["MORE_CAPS"])
    surplus, polygons = ([*row["X"], *row["CM"]] for _, table in more for row in table), []
    for row in rows:
        count, room = int(row["NCAPS"][0]), len(row["CMCAPS"])
        caps = np.column_stack([row["XCAPS"].reshape(room, 3), row["CMCAPS"]]).tolist()[:count]
        caps += [next(surplus) for _ in range(count - room)]
        assert int(row["USE_CAPS"][0]) + int(cards.get("TZERO7", 0)) == (2**count - 1 if count < 64 else -1)
        polygons.append(Polygon(row["IFIELD"][0], row["WEIGHT"][0], max(row["PIXEL"][0], 0), row["STR"][0], caps))
    keywords = {"snapped": cards["SNAPPED"] == "T", "balkanized": cards["BALKANIZ"] == "T", "frame": cards.get("FRAME")}
    keywords["pixelization"] = cards.get("PIXRES", "") + cards.get("PIXTYPE", "")
    return polygons, {key: value for key, value in keywords.items() if value}


READERS = {"mask.ply": read_ply, "mask.fits": read_fits}


def direction(ra, dec):
    ra, dec = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def holds(polygon, points):
    inside = np.ones(len(points), bool)
    for *axis, cm in polygon.caps:
        d = 0.5 * ((points - axis) ** 2).sum(axis=1)
        inside &= cm == 2 or (d <= cm if cm > 0 else (d > -cm) & (-2 < cm < 0))
    return inside


def pixel_numbers(points, resolution, scheme):
    if scheme == "s":
        columns, rows, first, axes = 2**resolution, 2**resolution, (4**resolution - 1) // 3, np.eye(3)
    else:
        columns, rows, first = 36 << resolution - 2, 13 << resolution - 2, 1 + 39 * (4 ** (resolution - 1) - 1)
        axes = np.array([direction(185, 33.75), direction(185, 33.75 + 90), direction(275, 0)])
    x, y, sine = axes @ points.T
    return first + columns * np.floor(rows * (1 - sine) / 2) + np.floor(columns * (np.arctan2(y, x) / (2 * np.pi) % 1))


@pytest.fixture(scope="module")
def positions():
    rng = np.random.default_rng(0)
    return rng.uniform(-25, 35, 5000) % 360, rng.uniform(-25, 25, 5000)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    (folder / "fields.txt").write_text("circle\n0 0 15\n12 5 15\n5 -10 9\n")
    (folder / "holes.txt").write_text("circle\n3 3 2\n20 5 0.001\n")
    layers = "[{files: fields.txt, combine: add, weight: 0.1}, {files: holes.txt, combine: veto}]"
    (folder / "survey.yaml").write_text(f"name: spec\nframe: galactic\nlayers: {layers}\n")
    return mc.build(folder / "survey.yaml", verify=False)


@pytest.mark.parametrize("name", READERS)
def test_a_built_mask_is_read_with_its_weights_ids_and_areas(built, positions, tmp_path, name):
    built.write(tmp_path / name)
    polygons, keywords = READERS[name](tmp_path / name)
    assert keywords == {"snapped": True, "balkanized": True, "frame": "galactic"}
    assert [polygon.id for polygon in polygons] == list(range(len(built)))
    assert [polygon.area for polygon in polygons] == built.areas.tolist()
    inside = np.array([holds(polygon, direction(*positions)) for polygon in polygons])
    assert inside.sum(axis=0).max() == 1
    np.testing.assert_array_equal([polygon.weight for polygon in polygons] @ inside, built.weight(*positions))


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize(("resolution", "scheme"), [(4, "s"), (2, "d"), (3, "d")])
def test_a_position_is_found_in_its_pixel(built, positions, tmp_path, name, resolution, scheme):
    built.write(tmp_path / "whole.ply")
    run("pixelize", ["-q", f"-P{scheme}0,{resolution}", str(tmp_path / "whole.ply"), str(tmp_path / name)])
    polygons, keywords = READERS[name](tmp_path / name)
    assert keywords["pixelization"] == f"{resolution}{scheme}"
    points = direction(*positions)
    pixels = pixel_numbers(points, resolution, scheme)
    weights = sum(polygon.weight * (holds(polygon, points) & (pixels == polygon.pixel)) for polygon in polygons)
    np.testing.assert_array_equal(weights, built.weight(*positions))


@pytest.mark.filterwarnings("ignore:.*more than 63 caps")
@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("counts", [[], [0], [1], [32, 2], [33, 0, 63], [64], [900, *[1] * 2500, 70]], ids=len)
def test_every_cap_comes_back_bit_for_bit(tmp_path, name, counts):
    rng, total = np.random.default_rng(1), sum(counts)
    axes = direction(rng.uniform(0, 360, total), rng.uniform(-90, 90, total))
    caps, offsets = np.column_stack([axes, -(10 ** rng.uniform(-14, -7, total))]), np.cumsum([0, *counts])
    given = Polygons.of(caps, offsets, rng.normal(size=len(counts)), rng.integers(-(2**63), 2**63, len(counts)))
    write(tmp_path / name, given, Header())
    polygons, keywords = READERS[name](tmp_path / name)
    assert not keywords
    assert [(polygon.id, polygon.weight) for polygon in polygons] == list(zip(given.ids, given.weights, strict=True))
    whole_sky = [[0, 0, 1, 2]] if name == "mask.ply" else []
    for polygon, start, count in zip(polygons, offsets, counts, strict=False):
        assert polygon.caps == (caps[start : start + count].tolist() or whole_sky)
    assert (b"MORE_CAPS" in (tmp_path / name).read_bytes()) == (name == "mask.fits" and 900 in counts)


def test_the_pages_example_is_what_is_written(tmp_path):
    example = re.search(r"```text\n(.*?)```", PAGE.read_text(), re.DOTALL)[1]
    (tmp_path / "example.ply").write_text(example)
    mc.read(tmp_path / "example.ply").write(tmp_path / "again.ply")
    assert (tmp_path / "again.ply").read_text() == example
