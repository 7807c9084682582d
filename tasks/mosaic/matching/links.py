"""The step that measures links: tie points between two scenes that overlap."""

from collections.abc import Sequence
from functools import partial
from itertools import chain, islice

import numpy as np
import shapely

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.cache.held_scenes import HeldScene
from data_catalog.cache.scenes import PlacedScene
from data_catalog.jobs.mosaic import MosaicJob
from infra.workers import parallel_map
from models.geometry.grid import Grid
from models.mosaic.matching.acceptance import MAX_LINKS, MIN_LINKS
from models.mosaic.matching.patches import blocks_over
from models.mosaic.matching.triangles import link_triangles
from models.mosaic.matching.windows import IMAGE_MATCHING, MARGIN_PX, match_windows
from models.mosaic.ties import IMAGE_TIE, Links, TiePoints
from tasks.step import step

LINKS_VERSION = 1
# A scene is tied to so many held ones, which bounds the cost of adding it to a mosaic.
MAX_HELD_NEIGHBOURS = 4
MIN_HELD_OVERLAP_PX = 2500  # a smaller overlap holds too few windows to be worth one of them


@step("Tie the scenes to each other")
def link_scenes(
    job: MosaicJob,
    scenes: Sequence[PlacedScene],
    ties: Sequence[TiePoints],
    held: Sequence[HeldScene] = (),
) -> list[Links]:
    """Measures the links in the overlaps.

    They count scenes by their position in `scenes`, followed by `held`. Each scene is tied to the
    first few held ones that it overlaps.
    """
    # The paper's matcher correlates nothing, unless a scene has no `ties` of its own.
    by_triangles = {
        scene.number
        for scene, own in zip(scenes, ties, strict=True)
        if job.options.matcher == "triangles" and len(own)
    }

    def measure() -> list[Links]:
        position = {scene.number: index for index, scene in enumerate(scenes)}
        calls = {
            (position[first.number], position[second.number]): link_calls(
                first, second, {first.number, second.number} <= by_triangles
            )
            for first, second in neighbouring(scenes)
        }
        for first, scene in enumerate(scenes):
            for index in _held_neighbours(scene, held):
                calls[first, len(scenes) + index] = link_calls(scene, held[index].scene)
        results = iter(parallel_map("Tying the overlaps", chain(*calls.values())))
        links = []
        for pair, of_pair in calls.items():
            ties = TiePoints.join(list(islice(results, len(of_pair)))).thinned(MAX_LINKS)
            if len(ties) >= MIN_LINKS:
                links.append(Links(*pair, ties))
        return links

    keys = [scene.key for scene in scenes], [each.scene.key for each in held]
    return job.out.cached("links", fingerprint(LINKS_VERSION, keys, by_triangles), measure)


def _held_neighbours(scene: PlacedScene, held: Sequence[HeldScene]) -> list[int]:
    overlaps = shapely.area(shapely.intersection(scene.ground, [h.scene.ground for h in held]))
    is_large = overlaps >= MIN_HELD_OVERLAP_PX * scene.working_pixel**2
    return np.flatnonzero(is_large)[:MAX_HELD_NEIGHBOURS].tolist()


def neighbouring(
    scenes: Sequence[PlacedScene], distance: float = 0.0
) -> list[tuple[PlacedScene, PlacedScene]]:
    """Each pair of scenes that lie within `distance` metres of each other, once and in order."""
    grounds = np.array([scene.ground for scene in scenes], object)
    pairs = shapely.STRtree(grounds).query(grounds, "dwithin", distance).T
    return [(scenes[i], scenes[j]) for i, j in sorted(pairs.tolist()) if i < j]


def link_calls(
    first: PlacedScene, second: PlacedScene, by_triangles: bool = False
) -> list[partial[TiePoints]]:
    """A call for each block of the overlap. It returns the same places in both start systems."""
    pixel = max(first.working_pixel, second.working_pixel)
    blocks = blocks_over(first.ground & second.ground, pixel)
    return [partial(_link_block, first, second, block, by_triangles) for block in blocks]


def _link_block(
    first: PlacedScene, second: PlacedScene, block: Grid, by_triangles: bool
) -> TiePoints:
    grid = block.padded(MARGIN_PX)
    if by_triangles:
        measured = link_triangles(second.roofs(grid), first.roofs(grid), block)
    else:
        measured, _ = match_windows(second.detail(grid), first.detail(grid), block, IMAGE_MATCHING)
    in_first = first.geometry.in_start_system(measured, first.placement).starts
    in_second = second.placement.to_start(measured.targets)
    return TiePoints.on_ground(in_first, in_second, measured.sigmas, IMAGE_TIE)
