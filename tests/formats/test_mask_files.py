"""docs/mask-files.md is enough to write a reader. These follow that page, with no library but pyarrow."""

import json
import math
import re
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq
import pytest

import manglecore as mc
from manglecore.cli.mangle import run
from manglecore.formats.header import Header
from manglecore.formats.parquet import write as parquet
from manglecore.formats.writer import write
from manglecore.geometry.polygons import Polygons
from tests.support.parquet_masks import write_as_folder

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


def description(text):
    found = json.loads(text)
    assert (found["version"], found["crc32"]) == (1, zlib.crc32(text.partition(b"\n")[2]))
    return found


def whole_cap(x, y, z_sign, z_rest, cm):
    return [x, y, z_sign * math.sqrt(max(1 - (x * x + y * y), 0)) + z_rest if z_sign else z_rest, cm]


def parquet_rows(path, part):
    """Yield a file's polygons, each with its row and the balls of its file, its tile and itself."""
    file = pq.ParquetFile(path)
    about = description(file.metadata.metadata[b"manglecore.mask"])
    assert (about["crc32"], about["polygons"]) == (part["crc32"], part["polygons"])
    for number, tile in enumerate(about["tiles"]):
        rows = file.read_row_group(number).to_pylist()
        caps = [[whole_cap(**cap) for cap in row["caps"]] for row in rows]
        balls = [[row["ball"][key] for key in ("x", "y", "z", "radius")] for row in rows]
        arrays = [(kind, [row[name] for row in rows]) for name, kind in PLAIN_COLUMNS.items()]
        arrays += [("f", np.ravel(balls)), ("i", [*map(len, caps)]), ("d", [x for own in caps for c in own for x in c])]
        assert tile["crc32"] == zlib.crc32(b"".join(struct.pack(f"<{len(v)}{kind}", *v) for kind, v in arrays))
        assert tile["caps"] == sum(map(len, caps))
        for row, own, ball in zip(rows, caps, balls, strict=True):
            polygon = Polygon(part["first_id"] + row["id"], row["weight"], row["pixel"], row["area"], own)
            yield part["first_id"] + row["row"], polygon, [part["ball"], tile["ball"], ball]


def parquet_content(path):
    if path.is_dir():
        about = description((path / "_index.json").read_bytes())
        return sorted(row for part in about["parts"] for row in parquet_rows(path / part["file"], part)), about
    about = description(pq.read_metadata(path).metadata[b"manglecore.mask"])
    return sorted(parquet_rows(path, about | {"first_id": 0, "ball": [0, 0, 0, 2]})), about


def read_parquet(path):
    rows, about = parquet_content(path)
    assert [row for row, _, _ in rows] == list(range(about["polygons"]))
    facts = {key: about[key] for key in ("snapped", "balkanized", "frame", "pixelization") if about[key]}
    return [polygon for _, polygon, _ in rows], facts


PLAIN_COLUMNS = {"row": "q", "id": "q", "weight": "d", "area": "d", "pixel": "i"}
READERS = {"mask.ply": read_ply, "mask.fits": read_fits, "mask.parquet": read_parquet}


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


def test_a_folder_is_read_with_its_totals_and_its_balls(built, positions, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "TILE_CAPS", 5)
    write_as_folder(built, tmp_path / "folder", 3)
    built.write(tmp_path / "mask.fits")
    assert read_parquet(tmp_path / "folder") == read_fits(tmp_path / "mask.fits")
    (rows, about), points = parquet_content(tmp_path / "folder"), direction(*positions)
    for _, polygon, balls in rows:
        for *centre, radius in balls:
            assert (np.linalg.norm(points[holds(polygon, points)] - centre, axis=1) <= radius).all()
    weights, areas = built.weights, built.areas
    totals = {"area": areas.sum(), "weighted_area": areas @ weights, "least_weight": 0.1, "greatest_weight": 0.3}
    totals |= {"caps": sum(len(polygon.caps) for _, polygon, _ in rows), "zero_weights": 0}
    assert {key: about[key] for key in totals} == pytest.approx(totals, rel=1e-14, abs=0)


def test_the_pages_query_gives_the_weights(built, positions, tmp_path):
    duckdb = pytest.importorskip("duckdb")
    query = re.search(r'QUERY = """(.*?)"""', PAGE.read_text(), re.DOTALL)[1]
    files = [str(file) for file in write_as_folder(built, tmp_path / "folder", 3)]
    ra, dec = np.append(positions[0][:60], [3, 20]), np.append(positions[1][:60], [3, 5])
    for (x, y, z), weight in zip(direction(ra, dec).tolist(), built.weight(ra, dec), strict=True):
        assert (
            duckdb.execute(query, {"files": files, "x": x, "y": y, "z": z}).fetchall()
            == [(weight,)] * (weight > 0).item()
        )


def test_the_pages_example_is_what_is_written(tmp_path):
    example = re.search(r"```text\n(.*?)```", PAGE.read_text(), re.DOTALL)[1]
    (tmp_path / "example.ply").write_text(example)
    mc.read(tmp_path / "example.ply").write(tmp_path / "again.ply")
    assert (tmp_path / "again.ply").read_text() == example
