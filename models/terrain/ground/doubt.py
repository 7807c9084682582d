"""The filter's own doubt: how far the points that it accepts may lie above the true ground.

Neighbouring points share this error, so no fit averages it out or sees it in its residuals. Each
ground point carries its doubt, and `doubt_variance` adds that to the terrain's uncertainty.
"""

import numpy as np
from scipy import ndimage

from models.geometry.grid import Grid
from models.terrain.ground.band import GroundBand
from models.terrain.ground.cells import cells_of
from models.terrain.ground.matched_canopy import GroundTexture
from models.terrain.ground.undergrowth import MIN_SHARE, Undergrowth
from models.terrain.ground.window import FilterWindow
from models.terrain.surfaces.bilinear import Bilinear
from models.terrain.surfaces.elastic import gaussian_blur

# In undergrowth, the doubt is this factor times the accepted points' scatter, times the root of the
# odds that a low point is vegetation. It was chosen on real forests.
SCATTER_FACTOR = 1.2
SLOPE_SCATTER_M = 0.2  # per unit of slope, which widens the band for plants too
MAX_SCATTER_M = 0.18  # more is relief
MAX_UNDERGROWTH_SHARE = 0.9
CANOPY_DOUBT_M = 12  # where only crowns were seen. Two of these are the height of a grown wood
SPREAD_CELLS = 4.0  # the σ of the Gaussian that spreads the points' doubt over the terrain's cells
MIN_WEIGHT = 1e-30  # only avoids a division by zero


def filter_doubt(window: FilterWindow, band: GroundBand, undergrowth: Undergrowth) -> np.ndarray:
    """Return a standard deviation in metres for each cell (rows, columns) of the band's grid."""
    share = (undergrowth.share - MIN_SHARE).clip(0, MAX_UNDERGROWTH_SHARE)
    scatter = (undergrowth.scatter + SLOPE_SCATTER_M * band.slope).clip(0, MAX_SCATTER_M)
    doubt = SCATTER_FACTOR * scatter * np.sqrt(share / (1 - share))

    texture = GroundTexture.of(window, band.lowest, band.is_ground)
    if texture is None:
        return doubt
    likeness = texture.likeness_to_crowns(band.lowest)
    if not likeness.any():
        return doubt
    in_cells = likeness[cells_of(texture.coarse.grid, band.grid.centres())]
    return np.hypot(doubt, CANOPY_DOUBT_M * in_cells)


def doubt_variance(points: np.ndarray, window: Grid) -> np.ndarray | float:
    """The variance in m² that the doubt of weighted `POINT` records gives a window's cells."""
    if not points["doubt"].any():
        return 0.0
    design = Bilinear.on(window, points["xy"])
    weights = gaussian_blur(design.density(points["weight"]), SPREAD_CELLS)
    doubts = gaussian_blur(design.density(points["weight"] * points["doubt"]), SPREAD_CELLS)
    # A void is bridged from the points around it, and so inherits their doubt.
    nearest = ndimage.distance_transform_edt(
        weights <= 0, return_distances=False, return_indices=True
    )
    return (doubts / weights.clip(MIN_WEIGHT))[*nearest] ** 2
