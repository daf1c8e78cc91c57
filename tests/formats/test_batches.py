"""Reading in batches, and the options that apply to every format."""

import gzip
import tracemalloc

import numpy as np
import pytest

from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.formats.header import Header
from manglecore.formats.io import sources
from manglecore.formats.reader import read, read_batches
from manglecore.geometry.boundary.area import areas
from manglecore.geometry.polygons import Polygons
from tests.support.reading import assert_same, cover, points_at, read_text

pytestmark = pytest.mark.filterwarnings("error::manglecore.errors.MangleWarning")
FINISHED = "30 polygons\nsnapped\nbalkanized\n" + "".join(f"polygon {i} 2\n0 0 1 1\n1 0 0 0.5\n" for i in range(30))
BAND = "".join(f"{ra} -70\n" for ra in range(0, 351, 2)) + "".join(f"{ra} 40\n" for ra in range(350, -1, -2))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "text, header",
    [
        (FINISHED + "# frame galactic\n", Header(None, True, True, "galactic")),
        (FINISHED + FINISHED, Header()),
        (FINISHED + "circle\n1 2 3\n", Header()),
        (
            "vertices\n0 0\n4 0\n4 2\n2 2\n2 4\n0 4\nrectangle\n0 270 0 1\n" * 9 + "# frame fk4\n",
            Header(frame="fk4"),
        ),
        ("healpix_weight 48\n" + "".join(f"{i}.5\n" for i in range(48)), Header()),
    ],
)
def test_batches_hold_whole_shapes_and_the_final_header(tmp_path, monkeypatch, pack, text, header):
    whole = read_text(tmp_path, pack(text.encode()))
    monkeypatch.setattr(sources, "BLOCK_SIZE", 64)
    batches = list(read_batches(tmp_path / "input.txt", batch_size=4))
    assert len(batches) > 2 and {batch.header for batch in batches} == {header}
    assert not any(batch.polygons.continues_shape[:1].any() for batch in batches)
    assert_same(Polygons.concatenate([batch.polygons for batch in batches]), whole)


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_SIZE", 2**14)
    peaks = []
    for count in (10, 20_000, 200_000):  # the first loads the kernels
        (tmp_path / "a").write_text("circle\n" + "150.25 2.125 0.001\n" * count)
        tracemalloc.start()
        assert sum(len(batch.polygons) for batch in read_batches(tmp_path / "a", batch_size=2000)) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_where_and_columns_on_polygons(tmp_path):
    text = "rectangle 7 1 0.5\n0 270 0 1\ncircle 8 1 0\n1 2 3\ncircle 9007199254740993 1 1\n4 5 6\n"
    assert read_text(tmp_path, text, where="weight > 0").ids.tolist() == [7, 7, 9007199254740993]
    assert read_text(tmp_path, text, where={"id": [8, 9007199254740992]}).ids.tolist() == [8]
    (batch,) = read_batches(tmp_path / "input.txt", where="id < 9", columns=["2 * weight", "id"])
    assert batch.columns["2 * weight"].tolist() == [1, 1, 0] and batch.columns["id"].tolist() == [7, 7, 8]
    with pytest.warns(MangleWarning, match="none of its 4 polygons"):
        read(tmp_path / "input.txt", where="id == 1")
    with pytest.raises(InputError, match=r"(?s)no column MAG.*If it is a table"):
        read(tmp_path / "input.txt", where="MAG < 12")
    with pytest.raises(InputError, match="not a HEALPix map"):
        read(tmp_path / "input.txt", column="weight")


@pytest.mark.parametrize("form", ["{}", "vertices\n{}", "icrs;polygon({})", "Polygon ICRS {}"])
def test_the_side_of_an_outline_that_no_hemisphere_holds(tmp_path, form):
    text = form.format(BAND if form == "{}" else " ".join(BAND.split()))
    points = points_at([100, 100, 100, 355], [-30, 60, -80, 0])
    with pytest.warns(MangleWarning, match="inside"):
        assert cover(read_text(tmp_path, text), points).tolist() == [0, 1, 1, 1]
    assert cover(read_text(tmp_path, text, inside=[100, -30]), points).tolist() == [1, 0, 0, 0]
    assert cover(read_text(tmp_path, text, inside=[100, 60]), points).tolist() == [0, 1, 1, 1]


def test_inside_turns_a_lone_outline_but_not_small_ones_among_others(tmp_path):
    small = "vertices 5 3 0.5\n100 60 101 60 101 61\n"
    turned = read_text(tmp_path, small, inside=[0, 0])
    assert areas(turned).sum() + areas(read_text(tmp_path, small)).sum() == pytest.approx(4 * np.pi, rel=1e-14)
    assert set(turned.ids) == {5} and set(turned.weights) == {0.5} and np.sum(~turned.continues_shape) == 1
    both = read_text(tmp_path, f"{small}vertices\n{BAND}", inside=[100, -30])
    assert cover(both, points_at([100.9, 100, 200], [60.1, -30, 60])).tolist() == [1, 1, 0]
    with pytest.warns(MangleWarning, match="in none of its shapes"):
        read_text(tmp_path, 2 * small, inside=[0, 0])
    with pytest.raises(MangleError, match="declination"):
        read_text(tmp_path, small, inside=[0, 100])
