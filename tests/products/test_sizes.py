import shutil
from types import SimpleNamespace

import pytest

from manglecore.config.load import from_mapping
from manglecore.errors import MangleError
from manglecore.products import sizes as map_sizes
from manglecore.products.sizes import check_map_sizes

SKY = {"name": "sky", "rectangle": [0, 360, -90, 90]}
FIELD = {"name": "sky", "circle": [10, 20, 5]}


@pytest.fixture(autouse=True)
def disk_of_100_gb(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100e9))


def check(folder, layers, **sections):
    check_map_sizes(from_mapping({"name": "a", "layers": layers, **sections}, folder), folder / "results" / "a")


def maps(nside):
    return {"layer": "sky", "nside": nside, "values": {"n": {"sum": 1}}}


@pytest.mark.parametrize(
    ("layers", "sections", "cause"),
    [
        ([SKY], {"maps": maps(131072)}, r"41,253 square degrees or so are 2.1e\+11 pixels.*4.9 TB; the limit is"),
        ([SKY], {"maps": maps(16384)}, "maps.fits would have 77.3 GB; making it takes 154.6 GB .* 100.0 GB is free"),
        ([SKY], {"healpix": {"nside": 16384}}, r"3.2e\+09 pixels.*the limit is 1e\+09"),
        ([FIELD], {"healpix": {"nside": 32768, "partial": False}}, "whole sky.*healpix.fits would have 206.2 GB"),
    ],
)
def test_a_map_that_cannot_be_made_is_refused_with_its_size(layers, sections, cause, tmp_path):
    with pytest.raises(MangleError, match=f"nside.*{cause}"):
        check(tmp_path, layers, **sections)


@pytest.mark.parametrize(
    "layers",
    [
        [FIELD],
        [SKY, {"circle": [10, 20, 5], "combine": "intersect"}],
        [SKY, {"circle": [10, 20, 175], "combine": "veto"}],
        [SKY, {"circle": [10, 20, 175], "combine": "multiply", "weight": 0}],
        [SKY | {"minus": [{"circle": [10, 20, 175]}]}],
        [FIELD, {"rectangle": [0, 360, -90, 90], "combine": "add", "at_least": 2}],
    ],
)
def test_a_fine_map_of_a_small_mask_is_accepted(layers, tmp_path):
    check(tmp_path, layers, maps=maps(131072))
    assert not list(tmp_path.iterdir())


def test_ten_weights_of_a_tenth_meet_a_threshold_of_one(tmp_path):
    (tmp_path / "ten.csv").write_text("RA,DEC\n" + "0,90\n" * 10)
    table = {"shape": "circle", "ra": "RA", "dec": "DEC", "radius": "90 deg"}
    layer = {"name": "sky", "files": "ten.csv", "table": table, "weight": 0.1, "combine": "add", "at_least": 1}
    with pytest.raises(MangleError, match="20,626 square degrees"):
        check(tmp_path, [layer], maps=maps(131072))
    check(tmp_path, [layer | {"at_least": 1.001}], maps=maps(131072))


def test_a_density_of_randoms_is_judged_by_the_masks_area_and_the_width_of_a_row(tmp_path):
    def check_randoms(layer, density, **more):
        config = from_mapping({"name": "a", "layers": [layer], "randoms": {"density": density}, **more}, tmp_path)
        map_sizes.check_randoms_size(config, tmp_path / "results" / "a")

    check_randoms(FIELD, 1e6)
    check_randoms(SKY, 4e4)
    with pytest.raises(MangleError, match=r"density: .*41,253 square degrees would take 4.1e\+10 points"):
        check_randoms(SKY, 1e6)
    with pytest.raises(MangleError, match=r"density: randoms.fits would have at least 52.8 GB"):
        check_randoms(SKY, 4e4, columns={"N": {"layer": "sky", "sum": 1}})


def test_nothing_is_read_for_a_map_that_fits_the_whole_sky(tmp_path, monkeypatch):
    monkeypatch.setattr(map_sizes, "_share_of_sky", lambda *_, **__: pytest.fail("the layers were read"))
    check(tmp_path, [SKY], maps=maps(4096), healpix={"nside": 4096})
