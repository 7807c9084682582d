"""The two methods that replace the grid's heights, and the uncertainty of whichever is published.

Gaussian flakes and inverse distances both rest on the elastic grid's solution: in voids, and for
 their standard deviation.
"""

import numpy as np

from models.geometry.grid import Grid
from models.terrain.coverage import rasterise_points
from models.terrain.source_model import SourceModel
from models.terrain.surfaces.cuts import BreakLineCuts
from models.terrain.surfaces.elastic import Smoothing, Surface
from models.terrain.surfaces.gaussian import gaussian_flake

# σ of the Gaussians, in spacings and in the length ℓ over which the flake smooths. Narrower ones
# sag between irregular points, or make patches that are shorter than the waves to be damped.
BELL_SPACINGS = 1.3
BELL_INFLUENCES = 0.8
MAX_INFLUENCE_CELLS = 10  # with more, the patches would not fit into a block's halo
# In those widths: how far from the points the flake holds, and how far an edge makes it ring.
REACH_WIDTHS = 2
EDGE_WIDTHS = 4

# Bohli's search radii (§7.3), in spacings: in general, and in the two zones of his local recipe.
IDW_RADIUS_SPACINGS = 5
FOREST_RADIUS_SPACINGS = 12
OPEN_LAND_RADIUS_SPACINGS = 3

# Real ground is smoother within a few cells than a thin plate of its curvature, so errors are that
# much smaller. The factor was chosen on the terrain of Fort Bragg.
SIGMA_CALIBRATION = 0.86
MIN_PRECISION = 1e-6  # in m⁻². It keeps the variance finite far from all data


def gaussian_flake_heights(
    window: Grid,
    core: Grid,
    points: np.ndarray,
    grid_heights: np.ndarray,
    smoothing: Smoothing,
    spacing: float,
    cuts: BreakLineCuts | None,
) -> np.ndarray:
    """Borkowski's Gaussian flake, wherever Gaussians can form the surface.

    Args:
        window: The grid of `grid_heights` and of the result.
        core: The part of it in which the flake is wanted.
        points: An array of `POINT`, weighted by one over the variance.
        grid_heights: The grid's flake. It stays in voids, which no Gaussian reaches, and beside
            break lines, since Gaussians cannot form an edge. It also stays if it smooths over more
            than `MAX_INFLUENCE_CELLS`.
        smoothing: That with which it was fitted, and which gives α, β and the robust weights.
        spacing: Of the finest source, in metres.
        cuts: The break lines, if there are any.
    """
    influence_cells = (8 * smoothing.freedom) ** -0.5  # ℓ
    if influence_cells > MAX_INFLUENCE_CELLS:
        return grid_heights
    width = max(
        BELL_SPACINGS * max(spacing, window.pixel), BELL_INFLUENCES * influence_cells * window.pixel
    )
    beta = (window.pixel / smoothing.curvature) ** 2
    alpha = smoothing.alpha / window.pixel**2 * beta
    heights = np.full(window.shape, np.nan)
    heights[core.within(window)] = gaussian_flake(
        core, points, width, alpha, beta, smoothing.robust
    )
    is_formed = np.isfinite(heights) & rasterise_points(window, points["xy"], REACH_WIDTHS * width)
    if cuts:
        is_formed &= ~cuts.nodes_near(int(EDGE_WIDTHS * width / window.pixel))
    return np.where(is_formed, heights, grid_heights)


def weights_as_qualities(weights: np.ndarray, best: SourceModel) -> np.ndarray:
    """Bohli's quality from weights in m⁻². It is 1 for a faultless point of the best source."""
    return np.sqrt(weights / best.user_weight) * best.accuracy.deviation


def total_variance(heights: np.ndarray, surface: Surface, systematic: np.ndarray) -> np.ndarray:
    """The variance in m² of the published heights.

    It is that of the grid's `surface`, plus the sources' `systematic` variance, plus the squared
    distance of another method's heights from the grid's, which are the best estimate.
    """
    of_fit = SIGMA_CALIBRATION**2 / surface.precision.clip(MIN_PRECISION)
    return of_fit + systematic + (heights - surface.heights) ** 2
