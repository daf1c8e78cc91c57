import healpy
import numpy as np
import pytest
from astropy.io import fits

import manglecore as mc
from manglecore.config.load import load
from manglecore.config.sources import sources_of
from manglecore.products.property_maps import write_maps, write_part
from manglecore.stages.ingest import read_source


def test_the_maps_of_a_des_tile_agree_with_the_published_ones(surveys, tmp_path):
    from healsparse import HealSparseMap

    folder = surveys.parent / "recipes" / "des"
    if not folder.is_dir():
        pytest.skip(f"{folder} not found")
    config = load(folder / "maps.yaml")
    [batch] = read_source(config, sources_of(config)[0], verify=False)
    mask = mc.build(folder / "maps.yaml", verify=False)
    write_part(tmp_path / "part", config.maps, mask._polygons, batch.polygons, batch.columns)
    write_maps(tmp_path / "maps.fits", config.maps, [tmp_path / "part"], frame="icrs")
    table = fits.getdata(tmp_path / "maps.fits")
    total = table["exptime"] @ table["FRACTION"] * healpy.nside2pixarea(4096)
    assert total == pytest.approx(mc.Mask(batch.polygons).areas @ batch.columns["EXPTIME"], rel=1e-9, abs=0)

    ra, dec = healpy.pix2ang(4096, table["PIXEL"].astype(int), nest=True, lonlat=True)
    table = table[(ra > 0.2) & (ra < 1.38) & (dec > -55.29) & (dec < -54.61)]  # well inside the tile
    for name, share in ("exptime", 0.92), ("fwhm", 0.85):  # the tables do not give all that DES used
        ratio = table[name] / HealSparseMap.read(str(folder / f"published_{name}.hsp"))[table["PIXEL"].astype(int)]
        assert np.median(ratio) == pytest.approx(1, abs=2e-4) and np.mean(np.abs(ratio - 1) < 0.05) > share
