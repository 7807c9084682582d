"""The step that settles each scene's sky against the others, and draws the seams."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from data_catalog.fingerprints import fingerprint
from data_catalog.job import MosaicJob
from data_catalog.plans import BLOCK_CELLS, Plan, scenes_by_block
from data_catalog.views import Placed
from infra.workers import spread
from models.compose.clouds import Sky, find_shadows
from models.compose.disputes import Offer, settle
from models.compose.seams import HALO_CELLS, choose_sources, depth_inside, feather
from models.compose.tone import Tone
from models.detection.survey import COVER, FIRST_BAND, ROOF_SHARE, TEXTURE
from models.geometry.grid import Grid
from tasks.sky import Clouds
from tasks.step import step

SEAMS_VERSION = 1


@dataclass(frozen=True)
class Seams:
    plan: Plan  # two layers: WEIGHT and SKY
    cloud_shares: dict[int, float]  # of cloud and shadow in each scene
    cloud_before: float  # in all scenes together


@step("Draw the seams")
def draw_seams(job: MosaicJob, scenes: Sequence[Placed], clouds: Clouds, tones: dict[int, Tone]) -> Seams:
    key = fingerprint(SEAMS_VERSION, clouds.plan, list(tones.values()))
    plan = Plan(job.out.work("seams", key), clouds.plan.cell, 2)

    def draw() -> np.ndarray:
        blocks = scenes_by_block(scenes, plan.cell, BLOCK_CELLS, HALO_CELLS * plan.cell)
        calls = [
            partial(_draw_block, plan, block, near, clouds, [tones[s.number] for s in near])
            for block, near in blocks.items()
        ]
        counts = np.zeros((len(job.scenes), 2))
        for near, counted in zip(blocks.values(), spread("Drawing seams", calls), strict=True):
            counts[[scene.number for scene in near]] += counted
        return counts

    cloudy, covered = job.out.remembered("seams", key, draw).T
    shares = {scene.number: cloudy[scene.number] / max(covered[scene.number], 1) for scene in scenes}
    return Seams(plan, shares, cloudy.sum() / max(covered.sum(), 1))


def _draw_block(plan: Plan, block: Grid, scenes: Sequence[Placed], clouds: Clouds, tones: Sequence[Tone]) -> np.ndarray:
    """Stores weights and skies, and returns each scene's count of cloudy and of covered cells."""
    whole = np.array([scene.ground.bounds for scene in scenes])
    extent = Grid.covering((*whole[:, :2].min(0), *whole[:, 2:].max(0)), plan.cell).padded(4)
    grid = block.padded(HALO_CELLS).overlap(extent)
    if grid is None or (own := grid.overlap(block)) is None:
        return np.zeros((len(scenes), 2))
    colours = list(scenes[0].scene.bands.colours)
    dark, usual = np.median(
        [
            [
                np.mean(tone.gain[colours] * level + tone.offset[colours])
                for level in (scene.view.light.dark, scene.view.light.usual)
            ]
            for scene, tone in zip(scenes, tones, strict=True)
        ],
        axis=0,
    )
    offers = [_offer(scene, grid, clouds, tone, dark, usual - dark) for scene, tone in zip(scenes, tones, strict=True)]
    skies = settle(offers)
    weights = feather(choose_sources(offers, skies), skies)
    for scene, weight, sky in zip(scenes, weights, skies, strict=True):
        layers = np.zeros((2, *block.shape), "uint8")
        layers[:, *own.within(block)] = np.stack([np.rint(255 * weight), sky])[:, *own.within(grid)]
        plan.of(scene).write(block, layers)
    inner = skies[:, *own.within(grid)]
    return np.stack([np.isin(inner, (Sky.SHADOW, Sky.CLOUD)), inner != Sky.NOTHING], 1).sum((2, 3))


def _offer(scene: Placed, grid: Grid, clouds: Clouds, tone: Tone, dark: float, contrast: float) -> Offer:
    summary, valid = scene.summary(grid)
    store, colours = clouds.plan.of(scene), list(scene.scene.bands.colours)
    sky = np.where(valid, np.maximum(store.read(grid)[0], Sky.CLEAR).clip(max=Sky.CLOUD), Sky.NOTHING).astype("uint8")
    if offset := clouds.shadow_offsets[scene.number]:
        above = grid.part(round(offset.imag / grid.pixel), -round(offset.real / grid.pixel), *grid.shape)
        shadow = find_shadows(store.read(above)[0] == Sky.CLOUD, scene.view.light.brightness(summary).mean(0))
        sky[shadow & (sky == Sky.CLEAR)] = Sky.SHADOW
    sky[(sky == Sky.CLEAR) & ~ndimage.minimum_filter(summary[COVER] > 0.99, 5)] = Sky.DOUBTFUL
    brightness = (tone.apply(summary[FIRST_BAND:])[colours].mean(0) - dark) / contrast
    texture = summary[TEXTURE] * tone.gain[colours].mean() / contrast
    depth = depth_inside(scene.ground, grid.centres())
    return Offer(sky, brightness, texture, summary[ROOF_SHARE], depth, tone.misfit / contrast, scene.scene.cloud_mask is not None)
