"""The step that finds cloud in each scene by itself."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from data_catalog.fingerprints import fingerprint
from data_catalog.footprints import Cadastre
from data_catalog.job import MosaicJob
from data_catalog.plans import BLOCK_CELLS, Clouds, blocks_touching
from data_catalog.values import is_remembered
from data_catalog.views import Placed
from infra.workers import spread
from models.compose.clouds import Sky, delivered_sky, find_clouds, shadow_offset
from models.geometry.grid import Grid
from tasks.step import spread_once, step

SKY_VERSION = 1
HALO_CELLS = 48
SHADOW_SEARCH_CELLS = 768


@step("Find clouds")
def find_scene_clouds(job: MosaicJob, scenes: Sequence[Placed], cadastre: Cadastre | None) -> dict[int, Clouds]:
    """By scene number."""
    known = cadastre if job.options.adjust else None  # otherwise they need not lie on the buildings
    stores = [Clouds(job.out.work("clouds", fingerprint(SKY_VERSION, scene.key, job.cell, known))) for scene in scenes]
    work = [
        (s, clouds, blocks_touching(s.ground.buffer(2 * job.cell), job.cell, BLOCK_CELLS))
        for s, clouds in zip(scenes, stores, strict=True)
    ]
    waiting = [
        (scene, clouds, block) for scene, clouds, blocks in work if not is_remembered(clouds.folder) for block in blocks
    ]
    spread("Finding clouds", [partial(_find_in_block, *arguments, known) for arguments in waiting])
    offsets = spread_once("Finding their shadows", [(own[1].folder, partial(_offset, *own)) for own in work])
    return {
        scene.number: Clouds(clouds.folder, offset)
        for scene, clouds, offset in zip(scenes, stores, offsets, strict=True)
    }


def _find_in_block(scene: Placed, clouds: Clouds, block: Grid, cadastre: Cadastre | None) -> None:
    sky = np.full(block.shape, Sky.NOTHING, "uint8")
    grid = block.padded(HALO_CELLS).overlap(Grid.covering(scene.ground.bounds, block.pixel).padded(4))
    if grid and (own := grid.overlap(block)):
        summary, valid = scene.summary(grid)
        if scene.scene.cloud_mask:
            found = delivered_sky(summary, valid)
        else:
            cloud = find_clouds(summary, valid, scene.view.light, cadastre.load().rasterise(grid) if cadastre else None)
            found = np.select([cloud, valid], [Sky.CLOUD, Sky.CLEAR], Sky.NOTHING)
        sky[own.within(block)] = found[own.within(grid)]
    clouds.store.write(block, sky[None])


def _offset(scene: Placed, clouds: Clouds, blocks: Sequence[Grid]) -> complex | None:
    """The sun stands still over a scene, so its cloudiest part tells for all of it."""
    cloudiest = max(blocks, key=lambda block: (clouds.sky(block) == Sky.CLOUD).sum())
    around = Grid.around(cloudiest.centre, SHADOW_SEARCH_CELLS, cloudiest.pixel)
    grid = around.overlap(Grid.covering(scene.ground.bounds, around.pixel))
    if scene.scene.cloud_mask or grid is None or not (cloud := clouds.sky(grid) == Sky.CLOUD).any():
        return None
    summary, valid = scene.summary(grid)
    return shadow_offset(cloud, scene.view.light.brightness(summary).mean(0), valid, grid.pixel)
