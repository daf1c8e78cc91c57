import numpy as np
import pytest

import manglecore as mc
from manglecore.formats.parquet import write
from tests.support.parquet_masks import write_as_folder


@pytest.fixture(scope="package")
def starry():
    """Two overlapping fields and a polar cap, with 30,000 holes."""
    rng = np.random.default_rng(1)
    ra = np.append(rng.uniform(-8, 14, 27_000), rng.uniform(0, 360, 3000))
    dec = np.append(rng.uniform(-8, 8, 27_000), rng.uniform(86, 90, 3000))
    stars = mc.circles(ra, dec, 0.004 * rng.random(len(ra)) ** -0.4)
    fields = mc.circles([0, 6, 0], [0, 1, 90], [7, 7, 3], weights=[1, 0.5, 3])
    layers = [{"files": fields, "combine": "add"}, {"files": stars, "combine": "veto"}]
    return mc.build({"name": "starry", "frame": "galactic", "layers": layers}, verify=False)


@pytest.fixture(scope="package")
def stored(starry, tmp_path_factory):
    """A folder with that mask as `mask.fits`, `file.parquet` and `folder.parquet`, in some sixty tiles."""
    folder = tmp_path_factory.mktemp("stored")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(write, "TILE_CAPS", 600)
        starry.write(folder / "mask.fits")
        starry.write(folder / "file.parquet")
        write_as_folder(starry, folder / "folder.parquet", 5)
    return folder


@pytest.fixture(params=["file.parquet", "folder.parquet"])
def path(stored, request):
    return stored / request.param
