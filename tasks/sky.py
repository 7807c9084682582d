"""The step that finds cloud in each scene by itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from data_catalog.fingerprints import fingerprint
from data_catalog.footprints import Cadastre
from data_catalog.job import MosaicJob
from data_catalog.plans import BLOCK_CELLS, Plan, blocks_touching, plan_cell
from data_catalog.views import Placed
from infra.workers import spread
from models.compose.clouds import Sky, delivered_sky, find_clouds, shadow_offset
from models.geometry.grid import Grid
from tasks.step import step

SKY_VERSION = 1
HALO_CELLS = 48
SHADOW_SEARCH_CELLS = 768


@dataclass(frozen=True)
class Clouds:
    plan: Plan  # one layer: the Sky of each cell
    shadow_offsets: dict[int, complex | None]  # by scene number


@step("Find clouds")
def find_scene_clouds(job: MosaicJob, scenes: Sequence[Placed], cadastre: Cadastre | None) -> Clouds:
    known = cadastre if job.options.adjust else None  # otherwise they need not lie on the buildings
    key = fingerprint(SKY_VERSION, scenes, known)
    plan = Plan(job.out.work("clouds", key), plan_cell(scenes), 1)

    def find() -> list[complex | None]:
        blocks = [blocks_touching(scene.ground.buffer(2 * plan.cell), plan.cell, BLOCK_CELLS) for scene in scenes]
        calls = [
            partial(_find_in_block, plan, s, block, known)
            for s, own in zip(scenes, blocks, strict=True)
            for block in own
        ]
        counts = iter(spread("Finding clouds", calls))
        cloudiest = [max(own, key=lambda _: next(counts)) for own in blocks]
        return spread(
            "Finding their shadows", [partial(_offset, plan, *pair) for pair in zip(scenes, cloudiest, strict=True)]
        )

    offsets = job.out.remembered("clouds", key, find)
    return Clouds(plan, {scene.number: offset for scene, offset in zip(scenes, offsets, strict=True)})


def _find_in_block(plan: Plan, scene: Placed, block: Grid, cadastre: Cadastre | None) -> int:
    sky = np.full(block.shape, Sky.NOTHING, "uint8")
    grid = block.padded(HALO_CELLS).overlap(Grid.covering(scene.ground.bounds, plan.cell).padded(4))
    if grid and (own := grid.overlap(block)):
        summary, valid = scene.summary(grid)
        if scene.scene.cloud_mask:
            found = delivered_sky(summary, valid)
        else:
            footprints = cadastre.load().rasterise(grid) if cadastre else None
            found = np.select(
                [find_clouds(summary, valid, scene.view.light, footprints), valid], [Sky.CLOUD, Sky.CLEAR], Sky.NOTHING
            )
        sky[own.within(block)] = found[own.within(grid)]
    plan.of(scene).write(block, sky[None])
    return int((sky == Sky.CLOUD).sum())


def _offset(plan: Plan, scene: Placed, cloudiest: Grid) -> complex | None:
    """The sun stands still over a scene, so its cloudiest part tells for all of it."""
    around = Grid.around(cloudiest.centre, SHADOW_SEARCH_CELLS, plan.cell)
    grid = around.overlap(Grid.covering(scene.ground.bounds, plan.cell))
    if scene.scene.cloud_mask or grid is None or not (cloud := plan.of(scene).read(grid)[0] == Sky.CLOUD).any():
        return None
    summary, valid = scene.summary(grid)
    return shadow_offset(cloud, scene.view.light.brightness(summary).mean(0), valid, plan.cell)
