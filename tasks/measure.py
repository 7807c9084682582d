"""Measuring ties in one block of the map. These calls are what Dask spreads."""

from collections.abc import Sequence

import numpy as np
import shapely

from data_catalog.footprints import Cadastre
from data_catalog.views import Placed
from models.geometry.footprints import Footprints
from models.geometry.grid import Grid, one_per_square
from models.matching.ties import Picture, Reference, Ties
from models.matching.triangles import match_triangles
from models.matching.windows import BUILDINGS, IMAGES, MARGIN_PX, WINDOW_PX, match_windows
from tasks.read import Sighting

BLOCK_PX = 512
PATCH_PX = 128
RICH_PATCH_FOOTPRINTS = 50


def blocks_over(area: shapely.Geometry, pixel: float) -> list[Grid]:
    """Blocks that touch the area, cut to whole windows around their part of it."""
    blocks = []
    for block in [] if area.is_empty else Grid.covering(area.bounds, pixel).blocks(BLOCK_PX):
        part = shapely.clip_by_rect(area, *block.bounds)
        if part.area > 0 and (piece := Grid.covering(part.bounds, pixel * WINDOW_PX).finer(WINDOW_PX)):
            blocks.append(Grid(pixel, piece.column, piece.row, piece.columns, piece.rows))
    return blocks


def patches_over(scene: Placed, sighting: Sighting, cadastre: Cadastre, most: int) -> list[Grid]:
    """An even sample of a large scene: in each square, the patch with most to match in both picture and cadastre."""
    pixel, footprints = scene.scene.working_pixel, cadastre.load()
    patches = Grid.covering(scene.ground.bounds, pixel * PATCH_PX)

    def total(places: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        at = patches.to_pixel(places)
        return np.histogram2d(at.imag, at.real, patches.shape, [(0, side) for side in patches.shape], weights=weights)[
            0
        ]

    corners = footprints.boxes[:2, footprints.near(patches.bounds)]
    mapped = np.minimum(total(corners[0] + 1j * corners[1], None), RICH_PATCH_FOOTPRINTS)
    seen = total(scene.placement.to_target(scene.view.starts(sighting.places)), sighting.buildings)
    merit = (mapped * seen).ravel()
    order = np.argsort(-merit, kind="stable")[: np.count_nonzero(merit)]
    chosen = np.sort(order[one_per_square(patches.centres().ravel()[order], patches.pixel, most)])
    rows, columns = np.divmod(chosen, patches.columns)
    return [
        Grid(pixel, (patches.column + column) * PATCH_PX, (patches.row + row) * PATCH_PX, PATCH_PX, PATCH_PX)
        for row, column in zip(rows.tolist(), columns.tolist(), strict=True)
    ]


def mapped_roofs(footprints: Footprints, grid: Grid) -> Picture:
    return footprints.rasterise(grid), np.ones(grid.shape, bool)


def scenes_reference(scenes: Sequence[Placed]) -> Reference:
    def reference(grid: Grid) -> Picture:
        values, valid = np.zeros(grid.shape, "float32"), np.zeros(grid.shape, bool)
        for scene in scenes:
            for piece in Grid.covering(scene.ground.bounds, grid.pixel).pieces(BLOCK_PX):
                if part := piece.overlap(grid):
                    detail, found = scene.detail(part)
                    np.copyto(values[part.within(grid)], detail, where=found)
                    valid[part.within(grid)] |= found
        return values, valid

    return reference


def tie_blocks(scene: Placed, cadastre: Cadastre, blocks: Sequence[Grid], matcher: str) -> tuple[Ties, int]:
    """The ties to the cadastre, and the number of windows tried."""
    found = [_measure_block(scene, cadastre.load(), block, matcher) for block in blocks]
    measured = Ties.join([ties for ties, _ in found])
    return scene.view.ties_from(measured, scene.placement), sum(tried for _, tried in found)


def _measure_block(scene: Placed, footprints: Footprints, block: Grid, matcher: str) -> tuple[Ties, int]:
    grid = block.padded(MARGIN_PX)
    if not len(footprints.near(block.bounds)):
        return Ties.join([]), 0
    reference, seen = mapped_roofs(footprints, grid), scene.roofs(grid)
    if matcher == "triangles":
        return match_triangles(reference, seen, block), 0
    measured, tried = match_windows(reference, seen, block, BUILDINGS, footprints.rasterise_heights(grid))
    return measured, len(tried)


def link_block(first: Placed, second: Placed, block: Grid) -> Ties:
    """The same places in the start systems of both scenes."""
    grid = block.padded(MARGIN_PX)
    measured = match_windows(second.detail(grid), first.detail(grid), block, IMAGES)[0]
    in_first = first.view.ties_from(measured, first.placement).starts
    return Ties.on_ground(in_first, second.placement.to_start(measured.targets), measured.sigmas)
