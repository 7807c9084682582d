"""Where the terrain model has heights: the cells that sources cover, and the voids among them."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import shapely

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.writers.output_folder import OutputFolder
from infra.workers import parallel_map
from models.geometry.grid import Grid
from models.terrain.coverage import MAX_GAP_CELLS, Voids, close_gaps, gap_cells, rasterise_points
from models.terrain.points import inside
from models.terrain.water.bodies import WaterBody, bodies_near
from tasks.step import step
from tasks.terrain.fit import BLOCK_CELLS
from tasks.terrain.sources import AlignedSource, blocks_of

EXTENT_VERSION = 2
# Voids are found on one coarse grid over everything, which must fit into memory.
MIN_OVERVIEW_FACTOR = 2
MAX_OVERVIEW_CELLS = 2000  # along a side
# A laser scanner sees nothing on a river, so a cloud's gap of this width is filled even if open.
MAX_WATER_WIDTH_M = 60
# How far around it a point covers the ground, in spacings. A cloud's points are irregular.
RASTER_REACH_SPACINGS = 0.5
CLOUD_REACH_SPACINGS = 2.5


@step("Find the extent")
def find_extent(
    sources: Sequence[AlignedSource], water: Sequence[WaterBody], cell: float, out: OutputFolder
) -> tuple[Grid, list[Grid], Voids]:
    """Lay out a terrain model with cells of `cell` metres.

    Returns:
        A grid around all sources, its blocks that may get heights, and the voids to be filled.
    """
    bounds = shapely.total_bounds([shapely.box(*source.bounds) for source in sources])
    extent = Grid.covering(bounds, cell).padded(2)
    factor = MIN_OVERVIEW_FACTOR
    while max(extent.shape) / factor > MAX_OVERVIEW_CELLS:
        factor *= 2
    overview = Grid.covering(extent.bounds, factor * cell)

    key = fingerprint(EXTENT_VERSION, [source.key for source in sources], water, overview)
    voids = out.cached("voids", key, partial(_find_voids, sources, water, overview, factor))
    with_points = set(blocks_of(sources, cell, BLOCK_CELLS))
    blocks = [
        block
        for block in extent.blocks(BLOCK_CELLS)
        if block in with_points or voids.near(block).cells.any() or bodies_near(water, block)
    ]
    return extent, blocks, voids


def _find_voids(
    sources: Sequence[AlignedSource], water: Sequence[WaterBody], overview: Grid, factor: int
) -> Voids:
    blocks = blocks_of(sources, overview.pixel, max(2 * BLOCK_CELLS // factor, 1))
    pieces = list(filter(None, (block.overlap(overview) for block in blocks)))
    calls = [partial(covered_cells, sources, piece) for piece in pieces]
    covered = np.zeros(overview.shape, bool)
    for piece, mask in zip(pieces, parallel_map("Finding the extent", calls), strict=True):
        covered[piece.within(overview)] = mask
    for body in water:
        if part := body.part_of(overview):
            covered[part.within(overview)] |= body.cells_on(part)
    only_rasters = all(source.statistics.is_raster for source in sources)
    return Voids.enclosed_by(overview, covered, 0.0 if only_rasters else MAX_WATER_WIDTH_M / 2)


def covered_cells(sources: Sequence[AlignedSource], grid: Grid) -> np.ndarray:
    """The cells that any source covers, with small gaps closed: a mask of shape `grid.shape`."""
    covered = np.zeros(grid.shape, bool)
    for source in sources:
        if source.statistics.is_raster:
            reach_m = source.spacing * RASTER_REACH_SPACINGS
            margin = 0.0
        else:
            reach_m = source.spacing * CLOUD_REACH_SPACINGS
            margin = grid.pixel / 2  # so that the cells of the outermost points count
        gap = gap_cells(source.spacing, grid.pixel)
        window = grid.padded(2 * gap)
        xy = source.within(window.padded(int(reach_m / grid.pixel) + 1).bounds)["xy"]
        if not len(xy):
            continue
        near_points = close_gaps(rasterise_points(window, xy, reach_m), min(gap, MAX_GAP_CELLS))
        west, south, east, north = source.bounds
        bounds = (west - margin, south - margin, east + margin, north + margin)
        covered |= near_points[grid.within(window)] & inside(grid.centres(), bounds)
    return covered
