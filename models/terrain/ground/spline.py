"""Borkowski's thin-plate-spline ground filter (§7.3).

Each tile starts from a spline through the lowest points of the tiles around it. Points near the
spline are added to it until no more are.
"""

import numpy as np

from models.geometry.grid import bounds_of
from models.numerics.thin_plate import ThinPlate, smoothing_for
from models.terrain.ground.band import GroundBand
from models.terrain.ground.window import FilterWindow
from models.terrain.points import inside, lowest_per_cell
from models.terrain.surfaces.bilinear import Bilinear

TILE_M = 32  # must be wider than any roof, so that each tile's lowest point is ground
MIN_TILE_CELLS = 4
SEED_RADIUS_TILES = 2.5  # the first spline goes through the seeds of 5 × 5 tiles
HALO_CELLS = 4  # points so far beyond a tile are added too, so that neighbouring tiles agree
THINNING_CELLS = 2  # a spline costs the cube of its points, so it takes one of 2 × 2 cells
WAVELENGTH_CELLS = 4  # the smoothing halves the shortest wave that the thinned points resolve
THRESHOLD_M = 0.4  # §7.3. It is widened with spacing, noise and slope
MAX_ITERATIONS = 30


def filter_by_spline(window: FilterWindow) -> GroundBand:
    """Find the ground among a window's lowest points."""
    lowest = window.lowest
    xy = lowest.xy
    z = lowest.z
    side = lowest.grid.pixel
    tile_cells = max(round(TILE_M / side), MIN_TILE_CELLS)
    all_seeds = lowest_per_cell(xy, z, tile_cells * side)
    thinned = lowest_per_cell(xy, z, THINNING_CELLS * side)
    smoothing = smoothing_for(WAVELENGTH_CELLS * side, density=1 / (THINNING_CELLS * side) ** 2)
    threshold = max(THRESHOLD_M * np.sqrt(side), 3 * lowest.noise)

    heights = lowest.gridded()
    is_ground = np.zeros(len(z), bool)
    is_ground[all_seeds] = True
    for tile in lowest.grid.pieces(tile_cells):
        seed_bounds = bounds_of(np.array([tile.centre]), SEED_RADIUS_TILES * tile_cells * side)
        seeds = all_seeds[inside(xy[all_seeds], seed_bounds)]
        if not len(seeds):
            continue
        nearby = thinned[inside(xy[thinned], tile.padded(HALO_CELLS).bounds)]
        candidates = np.setdiff1d(nearby, seeds)
        spline = ThinPlate.fit(xy[seeds], z[seeds], smoothing)
        for _ in range(MAX_ITERATIONS):
            above = z[candidates] - spline(xy[candidates])
            is_near = above <= threshold + side * abs(spline.gradient(xy[candidates]))
            if not is_near.any():
                break
            accepted = candidates[is_near]
            spline = spline.extended(xy[accepted], z[accepted])
            is_ground[accepted] |= inside(xy[accepted], tile.bounds)
            candidates = candidates[~is_near]
        heights[tile.within(lowest.grid)] = spline(tile.centres().ravel()).reshape(tile.shape)
    # The splines took only the thinned points, and stand for the others too.
    is_ground |= abs(z - Bilinear.on(lowest.grid, xy).interpolate(heights)) < threshold
    return GroundBand.around(heights, lowest, is_ground, window.spacing)
