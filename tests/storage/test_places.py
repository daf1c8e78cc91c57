"""Apertures, distances and DR on a mask that opens in part are those of the whole, and read few of its tiles."""

import numpy as np
import pytest

import manglecore as mc
from manglecore.formats.parquet import write
from manglecore.formats.parquet.read import MaskFile
from manglecore.storage import tiled
from tests.support.places import telling_positions

QUESTIONS = {
    "fraction": lambda mask, ra, dec: mask.fraction(ra[:, None], dec[:, None], [0, 0.01, 0.4], [0, 0, 0.3], True),
    "fraction_of": lambda mask, ra, dec: mask.fraction_of(mc.boxes(ra, dec, 0.3, 0.1, frame=mask.frame), True),
    "distance": lambda mask, ra, dec: mask.distance(ra, dec, threads=2),
    "dr": lambda mask, ra, dec: mask.dr(ra, dec, [0.01, 0.3]),
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_answers_in_small_groups_are_those_of_the_whole(starry, stored, question, monkeypatch):
    monkeypatch.setattr(tiled, "_PART_CAPS", 8000)
    mask = mc.read(stored / "folder.parquet")
    ra, dec = np.hstack([telling_positions(starry, 40, seed=1), mc.circles(0, 0, 180).randoms(10, seed=1)])
    found, expected = (QUESTIONS[question](some, ra, dec) for some in (mask, starry))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)
    assert isinstance(mask._store, tiled.Tiled)


@pytest.mark.parametrize(
    ("question", "ra", "dec"), [*((question, 3.0, 2.0) for question in QUESTIONS), ("distance", 3.0, -70.0)]
)
def test_one_position_reads_few_tiles_and_only_once(starry, path, question, ra, dec, monkeypatch):
    seen, read = [], MaskFile.tiles
    monkeypatch.setattr(MaskFile, "tiles", lambda file, numbers: seen.extend(numbers) or read(file, numbers))
    mask, position = mc.read(path), np.array([[ra], [dec]])
    found, count = QUESTIONS[question](mask, *position), len(seen)
    np.testing.assert_allclose(found, QUESTIONS[question](starry, *position), rtol=0, atol=1e-10)
    np.testing.assert_array_equal(found, QUESTIONS[question](mask, *position))
    assert 0 < count == len(seen) < (15 if dec > 0 or path.is_dir() else 70)


def test_the_edge_of_what_has_been_read_is_no_border(tmp_path, monkeypatch):
    """The field is many tiles, with no border but its rim."""
    field = mc.circles(0, 0, 10)
    monkeypatch.setattr(write, "TILE_CAPS", 20)
    field.regions(300).write(tmp_path / "field.parquet")
    for ra in 0, 4, 9.9, 12, 170:
        assert mc.read(tmp_path / "field.parquet").distance(ra, 0) == pytest.approx(10 - ra, abs=1e-12)
    assert mc.read(tmp_path / "field.parquet").fraction(0, 0, 9) == 1
