"""Measuring ties in one block of the map. These calls are what Dask spreads."""

from collections.abc import Sequence

import numpy as np
import shapely

from data_catalog.footprints import Cadastre
from data_catalog.views import Placed
from models.geometry.footprints import Footprints
from models.geometry.grid import Grid
from models.matching.ties import Picture, Reference, Ties
from models.matching.triangles import match_triangles
from models.matching.windows import BUILDINGS, IMAGES, MARGIN_PX, WINDOW_PX, match_windows

BLOCK_PX = 512


def blocks_over(area: shapely.Geometry, pixel: float) -> list[Grid]:
    """Blocks that touch the area, cut to whole windows around their part of it."""
    blocks = []
    for block in [] if area.is_empty else Grid.covering(area.bounds, pixel).blocks(BLOCK_PX):
        part = shapely.clip_by_rect(area, *block.bounds)
        if part.area > 0 and (piece := Grid.covering(part.bounds, pixel * WINDOW_PX).finer(WINDOW_PX)):
            blocks.append(Grid(pixel, piece.column, piece.row, piece.columns, piece.rows))
    return blocks


def cadastre_reference(footprints: Footprints) -> Reference:
    return lambda grid: (footprints.rasterise(grid), np.ones(grid.shape, bool))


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


def tie_block(scene: Placed, cadastre: Cadastre, block: Grid, matcher: str) -> tuple[Ties, int]:
    """The ties to the cadastre, and the number of windows tried."""
    footprints, grid = cadastre.load(), block.padded(MARGIN_PX)
    if not len(footprints.near(block.bounds)):
        return Ties.join([]), 0
    reference, seen = cadastre_reference(footprints)(grid), scene.roofs(grid)
    if matcher == "triangles":
        return scene.view.ties_from(match_triangles(reference, seen, block), scene.placement), 0
    measured, tried = match_windows(reference, seen, block, BUILDINGS, footprints.rasterise_heights(grid))
    return scene.view.ties_from(measured, scene.placement), len(tried)


def link_block(first: Placed, second: Placed, block: Grid) -> Ties:
    """The same places in the start systems of both scenes."""
    grid = block.padded(MARGIN_PX)
    measured = match_windows(second.detail(grid), first.detail(grid), block, IMAGES)[0]
    in_first = first.view.ties_from(measured, first.placement).starts
    return Ties.on_ground(in_first, second.placement.to_start(measured.targets), measured.sigmas)
