import base64
import io

import healpy
import numpy as np
import pytest
from matplotlib.image import imread

from manglecore.formats.healpix.write import UNSEEN, map_writer
from manglecore.report import maps
from manglecore.report.views import whole_sky


def written(path, nside, pixels, **values):
    with map_writer(path, nside, ["FRACTION", *values], nest=True, frame="icrs", partial=True) as write:
        write(pixels, [np.full(len(pixels), 0.5), *values.values()])
    return path


def test_a_large_map_is_averaged_in_chunks_and_lands_in_its_place(tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "_ROWS_PER_CHUNK", 5001)
    monkeypatch.setattr(maps, "_MOST_PIXELS", 4000)
    pixels = np.arange(12 * 64**2)
    z = healpy.pix2vec(64, pixels, nest=True)[2]
    names, _, averaged = maps._read(
        written(tmp_path / "maps.fits", 64, pixels, z=z, north=np.where(z > 0, 1.0, UNSEEN))
    )
    assert names == ["z", "north"] and averaged.nside == 16 and (averaged.areas[:, 0] == 0.5).all()
    assert 2 * averaged.integrals[:, 0] == pytest.approx(z.reshape(-1, 16).mean(axis=1))
    (cover, north), (integral, _) = maps._on_screen(averaged, whole_sky(), 100)
    assert (cover[:, 50] == 0.5).all() and (np.diff(integral[:, 50]) > -0.02).all()
    assert not north[:20].any() and (north[30:, 50] == 0.5).all()


def test_each_value_has_a_picture_even_if_it_is_constant_or_unknown(tmp_path):
    ones = np.ones(3)
    path = written(tmp_path / "maps.fits", 1024, np.arange(3), varied=np.arange(3.0), same=ones, unknown=ones * UNSEEN)
    pictures = {name: imread(io.BytesIO(base64.b64decode(uri.split(",")[1]))) for name, uri in maps.draw_maps(path)}
    coloured = {name: (np.ptp(image[..., :3], axis=2) > 0.1).mean() for name, image in pictures.items()}
    assert coloured["varied"] > 0.05 and coloured["same"] > 0.05 and coloured["unknown"] == 0
    assert maps.draw_maps(written(tmp_path / "none.fits", 4, np.arange(0), a=np.ones(0))) == []
