"""Small workspaces. Each date adds its day to the pixels, which shows their source."""

import numpy as np
import pytest

from data_catalog.options.catalog import CatalogOptions
from data_catalog.readers.catalog import search
from data_catalog.workspace.folder import Workspace
from infra.runtime import Runtime
from tests.support import CORNER, landscape, north_up, read_raster, write_raster

GROUND = landscape((256, 900)).round()
UNADJUSTED = "adjust = false\ntile_size = 128\n"
AS_DELIVERED = f"{UNADJUSTED}resampling = 'nearest'\nbalance = false\n"


@pytest.fixture(autouse=True)
def connected(server):
    with Runtime() as runtime, runtime.connected():
        yield


def prepared(folder, settings=AS_DELIVERED):
    workspace = Workspace.prepared(folder)
    workspace.config.write_text(f"settle_seconds = 0\n{settings}")
    return workspace


def deliver(workspace, day, first, last, cloud=None, gain=1):
    path = workspace.inbox / f"202603{day:02}T100000.tif"
    write_raster(
        path,
        (gain * GROUND[..., first:last] + day).astype("uint16"),
        north_up(CORNER + 4 * first),
        nodata=0,
    )
    if cloud:
        mask = np.zeros((256, last - first), "uint8")
        mask[:, cloud[0] - first : cloud[1] - first] = 1
        write_raster(path.with_stem(path.stem + "_cloud"), mask, north_up(CORNER + 4 * first))
    return path


def days(workspace):
    mosaic = read_raster(workspace.mosaic / "mosaic.vrt")[0]
    return mosaic - GROUND[0, :, : mosaic.shape[1]]


def statuses(workspace):
    return sorted(
        (entry.name[6:8], entry.status)
        for entry in search(CatalogOptions(folder=workspace.root))
        if entry.kind == "scene"
    )


def pixels(workspace):
    return read_raster(workspace.mosaic / "mosaic.vrt")
