"""The step that settles each scene's sky against the others, and draws the seams."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import shapely
from scipy import ndimage

from data_catalog.fingerprints import fingerprint
from data_catalog.job import MosaicJob
from data_catalog.plans import BLOCK_CELLS, Clouds, SeamPlan, scenes_by_block
from data_catalog.views import Placed
from models.compose.clouds import Sky, find_shadows
from models.compose.disputes import Offer, settle, without_the_outdated
from models.compose.seams import HALO_CELLS, choose_sources, depth_inside, feather
from models.compose.tone import Tone
from models.detection.survey import COVER, FIRST_BAND, ROOF_SHARE, TEXTURE
from models.geometry.grid import Grid
from tasks.step import spread_once, step
from tasks.tone import Comparisons, tones_of

SEAMS_VERSION = 2


@dataclass(frozen=True)
class Seams:
    plan: SeamPlan
    cloud_shares: dict[int, float]  # of cloud and shadow in each scene
    cloud_before: float  # in all scenes together
    chosen: set[int]  # the scenes that have a part in the mosaic


@dataclass(frozen=True)
class Rival:
    scene: Placed
    clouds: Clouds
    tone: Tone
    recency: float


@step("Draw the seams")
def draw_seams(
    job: MosaicJob, scenes: Sequence[Placed], clouds: Mapping[int, Clouds], comparisons: Comparisons
) -> Seams:
    """A block depends on its own scenes alone, their tone included. So a new scene redraws only the blocks under it."""
    blocks = scenes_by_block(scenes, job.cell, BLOCK_CELLS, HALO_CELLS * job.cell)
    plan, calls = SeamPlan(job.cell, {}), []
    for block, near in blocks.items():
        tones = tones_of(near, comparisons)
        rivals = [
            Rival(s, clouds[s.number], tones[s.number], job.recency[s.number] if job.recency else 0) for s in near
        ]
        inputs = [(rival.scene.key, rival.clouds, rival.tone, rival.recency) for rival in rivals]
        folder = plan.folders[block] = job.out.work("seams", fingerprint(SEAMS_VERSION, block, inputs))
        calls.append((folder, partial(_draw_block, SeamPlan(job.cell, {block: folder}), block, rivals)))
    counts = np.zeros((len(job.scenes), 3))
    for near, counted in zip(blocks.values(), spread_once("Drawing seams", calls), strict=True):
        counts[[scene.number for scene in near]] += counted
    cloudy, covered, chosen = counts.T
    shares = {scene.number: cloudy[scene.number] / max(covered[scene.number], 1) for scene in scenes}
    return Seams(plan, shares, cloudy.sum() / max(covered.sum(), 1), set(np.flatnonzero(chosen).tolist()))


def _draw_block(plan: SeamPlan, block: Grid, rivals: Sequence[Rival]) -> np.ndarray:
    """Stores weights and skies, and returns each scene's count of cloudy, covered and chosen cells."""
    extent = Grid.covering(shapely.total_bounds([rival.scene.ground for rival in rivals]), plan.cell).padded(4)
    grid = block.padded(HALO_CELLS).overlap(extent)
    if grid is None or (own := grid.overlap(block)) is None:
        return np.zeros((len(rivals), 3))
    dark, usual = np.median([_levels(rival) for rival in rivals], axis=0)
    offers = without_the_outdated([_offer(rival, grid, dark, usual - dark) for rival in rivals])
    skies = settle(offers)
    layers = np.stack([np.rint(255 * feather(choose_sources(offers, skies), skies)), skies], 1)[..., *own.within(grid)]
    for rival, own_layers in zip(rivals, layers, strict=True):
        whole = np.zeros((2, *block.shape), "uint8")
        whole[:, *own.within(block)] = own_layers
        plan.write(rival.scene, block, whole)
    weights, skies = layers.swapaxes(0, 1)
    return np.stack([np.isin(skies, (Sky.SHADOW, Sky.CLOUD)), skies != Sky.NOTHING, weights > 0], 1).sum((2, 3))


def _levels(rival: Rival) -> np.ndarray:
    """The scene's dark and usual brightness, on the scale that its rivals share."""
    light = rival.scene.view.light
    gain, offset = rival.tone.gain[list(light.colours)], rival.tone.offset[list(light.colours)]
    return (np.array([light.dark, light.usual]) * gain + offset).mean(1)


def _offer(rival: Rival, grid: Grid, dark: float, contrast: float) -> Offer:
    scene, tone, colours = rival.scene, rival.tone, list(rival.scene.scene.bands.colours)
    summary, valid = scene.summary(grid)
    sky = np.where(valid, rival.clouds.sky(grid), Sky.NOTHING).astype("uint8")
    sky[valid & ((sky == 0) | (sky == Sky.NOTHING))] = Sky.CLEAR
    if offset := rival.clouds.shadow_offset:
        above = grid.part(round(offset.imag / grid.pixel), -round(offset.real / grid.pixel), *grid.shape)
        shadow = find_shadows(rival.clouds.sky(above) == Sky.CLOUD, scene.view.light.brightness(summary).mean(0))
        sky[shadow & (sky == Sky.CLEAR)] = Sky.SHADOW
    sky[(sky == Sky.CLEAR) & ~ndimage.minimum_filter(summary[COVER] > 0.99, 3)] = Sky.DOUBTFUL
    return Offer(
        sky,
        brightness=(tone.apply(summary[FIRST_BAND:])[colours].mean(0) - dark) / contrast,
        texture=summary[TEXTURE] * tone.gain[colours].mean() / contrast,
        roofs=summary[ROOF_SHARE],
        depth=depth_inside(scene.ground, grid.centres()),
        misfit=tone.misfit / contrast,
        trusted=scene.scene.cloud_mask is not None,
        recency=rival.recency,
    )
