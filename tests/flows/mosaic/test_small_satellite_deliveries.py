"""A picture with its bands apart, delivered in tiles, from the command to the published files."""

import json

import numpy as np
import pytest
import rasterio
from affine import Affine

import kachel
from tests.support import CORNER, landscape, north_up, read_raster, rms, states, write_raster

pytestmark = pytest.mark.usefixtures("server")


def test_fringed_tiles_come_out_whole_and_in_register(tmp_path):
    truth = landscape((400, 400), bands=1)[0].astype("uint16")
    picture = np.stack([truth[21:381, 18:378], truth[20:380, 20:380], truth[20:380, 20:380]])
    claimed = north_up(CORNER + 80 - 80j + 28 + 12j)
    for row, column in np.ndindex(2, 2):
        top = 180 * row
        left = 180 * column
        path = tmp_path / "scenes" / f"x_R{row + 1}C{column + 1}.tif"
        tile = picture[:, top : top + 180, left : left + 180]
        write_raster(path, tile, claimed * Affine.translation(left, top))
    reference = write_raster(tmp_path / "reference.tif", np.stack([truth] * 3))
    inputs = {"reference_image": reference, "max_shift": 100, "out": tmp_path / "out"}
    result = kachel.mosaic(tmp_path / "scenes", **inputs)

    assert [(scene.name, scene.status) for scene in result.scenes] == [("x", "placed")]
    with rasterio.open(result.mosaic) as mosaic:
        top, left = mosaic.index(CORNER.real + 122, CORNER.imag - 122)
    inside = read_raster(result.mosaic)[:, top : top + 340, left : left + 340].astype(float)
    assert inside.all()
    assert rms(inside - truth[30:370, 30:370]) < 15  # a tenth of a pixel costs about that

    (item,) = (tmp_path / "out" / "catalog").glob("x-*.json")
    assets = json.loads(item.read_text())["assets"]
    assert list(assets) == ["image", "image-2", "image-3", "image-4"]
    assert len({asset["file:checksum"] for asset in assets.values()}) == 4

    work = states(tmp_path / "out", ".kachel/work/bands-*/*")
    kachel.mosaic(tmp_path / "scenes", **inputs)
    assert len(work) == 1
    assert states(tmp_path / "out", ".kachel/work/bands-*/*") == work
