"""The coarse registration of one scene: with its control, or with neighbours that are placed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import shapely

from data_catalog.cache.scenes import AnalysedScene, PlacedScene
from models.geometry.grid import Grid
from models.mosaic.matching import refusal
from models.mosaic.matching.acceptance import MIN_SITES, failed_search
from models.mosaic.matching.capture import PoseSearch, with_relief_displacement
from models.mosaic.matching.coarse_registration import register_coarsely
from models.mosaic.matching.patches import BLOCK_PX, blocks_over
from models.mosaic.matching.refusal import Refusal
from models.mosaic.matching.triangle_search import register_by_triangles
from models.mosaic.matching.triangles import detected_centroids
from models.mosaic.matching.windows import IMAGE_MATCHING, MARGIN_PX
from models.mosaic.membrane.placement import Placement, Similarity
from models.mosaic.ties import MaskedImage
from tasks.mosaic.matching.controls import Control

OVERLAP_PATCH_PX = 96  # small enough to fit into a narrow overlap
# The overlap is likeliest where the scene claims it. Other sites are tried too, with this weight.
UNCLAIMED_WEIGHT = 0.2


def search_control(
    scene: AnalysedScene,
    control: Control,
    hint: Similarity | None,
    max_shift: float,
    by_triangles: bool = False,
) -> Placement | Refusal:
    """Finds a scene within `max_shift` metres, or around a `hint` however far off that is."""
    content = control.content_at_sites(scene)
    hinted_shift = abs(hint.target - hint.start) if hint else 0
    search = control.search(scene, max_shift + hinted_shift)
    likely = None
    if search and np.count_nonzero(content) >= MIN_SITES:
        usable = content > 0
        sites = scene.geometry.starts(scene.detections.sites[usable])
        wide = _with_relief(search, scene)
        register = register_by_triangles if by_triangles else register_coarsely
        found = register(wide, search, sites, content[usable], scene.outline, max_shift, hint)
        if isinstance(found, Placement):
            return found
        likely = found.likely
    cause = failed_search(likely, scene.outline, scene.cloud_share)
    cause = cause or control.no_match(scene, max_shift)
    return refusal.by_triangles(cause) if by_triangles else cause


def search_neighbours(
    scene: AnalysedScene, neighbours: Sequence[PlacedScene], max_shift: float
) -> Placement | None:
    """Finds a scene by its overlap with placed ones, within `max_shift` metres."""
    ground = shapely.union_all([neighbour.ground for neighbour in neighbours])
    reference = partial(_detail_of, neighbours)
    pixel = scene.working_pixel
    search = PoseSearch(
        scene.detail_at, reference, ground.bounds, pixel, IMAGE_MATCHING, OVERLAP_PATCH_PX
    )
    sites = scene.geometry.starts(scene.detections.sites)
    is_claimed = shapely.contains_xy(ground, sites.real, sites.imag)
    weights = np.where(is_claimed, UNCLAIMED_WEIGHT + 1, UNCLAIMED_WEIGHT)
    content = scene.detections.detail_at_sites * weights
    found = register_coarsely(
        _with_relief(search, scene), search, sites, content, scene.outline, max_shift
    )
    return found if isinstance(found, Placement) else None


def detected_buildings(scene: PlacedScene) -> np.ndarray:
    """The centroids (n,) of all the scene's detected buildings, in the start system."""
    parts = [np.zeros(0, complex)]
    for block in blocks_over(scene.ground, scene.working_pixel):
        grid = block.padded(MARGIN_PX)
        centroids = detected_centroids(scene.roofs(grid), grid)
        parts.append(centroids[block.contains_pixels(block.to_pixel(centroids))])
    return scene.placement.to_start(np.concatenate(parts))


def _detail_of(scenes: Sequence[PlacedScene], grid: Grid) -> MaskedImage:
    values = np.zeros(grid.shape, "float32")
    valid = np.zeros(grid.shape, bool)
    for scene in scenes:
        for piece in Grid.covering(scene.ground.bounds, grid.pixel).pieces(BLOCK_PX):
            if part := piece.overlap(grid):
                detail, found = scene.detail(part)
                np.copyto(values[part.within(grid)], detail, where=found)
                valid[part.within(grid)] |= found
    return values, valid


def _with_relief(search: PoseSearch, scene: AnalysedScene) -> PoseSearch:
    """Until a raw scene is placed its relief cannot be removed, so the control is given it."""
    geometry = scene.geometry
    if geometry.terrain is None:
        return search
    mean_height = geometry.heights(None)
    per_metre = geometry.relief_displacement(scene.middle)

    def displacement(targets: np.ndarray) -> np.ndarray:
        return np.asarray(per_metre * (geometry.heights(targets) - mean_height))

    return replace(search, reference=with_relief_displacement(search.reference, displacement))
