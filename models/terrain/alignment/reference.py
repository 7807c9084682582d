"""The reference surface that the better sources form, and a source's warp against it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from models.geometry.grid import Bounds, Grid
from models.terrain.alignment.shift import Overlap, height_differences
from models.terrain.alignment.warp import MAX_WARP_NODES, Warp, fit_warp
from models.terrain.coverage import rasterise_points
from models.terrain.points import cell_means, robust_deviation
from models.terrain.source_model import SourceModel, source_ranks
from models.terrain.surfaces.elastic import gaussian_blur
from models.terrain.surfaces.energies import curvature_terms
from models.terrain.weighting.noise import as_sample

# How far around a point the reference counts as observed, in spacings. A cloud's points are
# irregular, and need more than a raster's to leave no gaps.
RASTER_REACH_SPACINGS = 0.6
CLOUD_REACH_SPACINGS = 1.2

# Height differences are averaged in squares. Larger ones have less noise, and show less detail.
SQUARE_SPACINGS = 8
MIN_SQUARE_M = 16.0

# The ground has changed where over this share of the points lie so far from the reference.
MAX_OUTLIER_SHARE = 0.4
STABLE_SIGMAS = 4
MIN_SMOOTHING_CELLS = 2  # of that share, since a window's points are only a sample
CHANGE_MARGIN_CELLS = 2  # the reference is smoothed across a change's rim
MIN_STABLE_POINTS = 50


def reference_surface(
    window: Grid, points: np.ndarray, sources: Sequence[SourceModel], curvature_sigma: float
) -> np.ndarray:
    """Fit a thin plate to the pooled ground points of some sources.

    Args:
        window: The grid of the result.
        points: An array of `POINT`, weighted by one over the variance.
        sources: Those that gave the points, from the best.
        curvature_sigma: The standard deviation of a second difference on `window`, in metres.

    Returns:
        Heights of shape `window.shape`, with NaN where no point is near.
    """
    sample = replace(as_sample(points, window.pixel), grid=window)
    heights = sample.surface(sample.weight, curvature_terms(), curvature_sigma)
    return np.where(observed_cells(window, points, sources), heights, np.nan)


def observed_cells(window: Grid, points: np.ndarray, sources: Sequence[SourceModel]) -> np.ndarray:
    """Mask the cells near those of the pooled `POINT` records that come from the best sources."""
    ranks = source_ranks(points)
    observed = np.zeros(window.shape, bool)
    for rank, source in enumerate(sources):
        reach = RASTER_REACH_SPACINGS if source.statistics.is_raster else CLOUD_REACH_SPACINGS
        reach_m = max(source.statistics.spacing, window.pixel) * reach
        observed |= rasterise_points(window, points["xy"][ranks == rank], reach_m)
    return observed | ndimage.binary_closing(observed)


def on_stable_ground(
    overlaps: Sequence[Overlap], shift: complex, warp: Warp, spacing: float
) -> list[Overlap]:
    """The overlaps, with the reference blanked where the ground has changed, unless that is all.

    A change reaches beyond the warp's changed squares, so the points' residuals are tested too.
    Dropping those points instead would favour the present `shift`. `spacing` is the source's.
    """
    if warp.changed is None:
        return list(overlaps)
    positions = [overlap.xy + shift for overlap in overlaps]
    residuals = [
        height_differences([overlap], shift) - warp.at(xy)
        for overlap, xy in zip(overlaps, positions, strict=True)
    ]
    elsewhere = np.concatenate(residuals)[~warp.changed.contains(np.concatenate(positions))]
    limit = STABLE_SIGMAS * robust_deviation(elsewhere[np.isfinite(elsewhere)])

    stable = []
    for overlap, xy, residual in zip(overlaps, positions, residuals, strict=True):
        grid = overlap.grid
        cells = max(spacing / grid.pixel, MIN_SMOOTHING_CELLS)
        beyond = gaussian_blur(grid.totals(xy[abs(residual) > limit]), cells)
        is_changed = beyond > MAX_OUTLIER_SHARE * gaussian_blur(grid.totals(xy), cells)
        is_changed |= warp.changed.contains(grid.centres())
        is_changed = ndimage.binary_dilation(is_changed, iterations=CHANGE_MARGIN_CELLS)
        blanked = replace(overlap, heights=np.where(is_changed, np.nan, overlap.heights))
        if np.isfinite(height_differences([blanked], shift)).any():
            stable.append(blanked)
    if stable and np.isfinite(height_differences(stable)).sum() >= MIN_STABLE_POINTS:
        return stable
    return list(overlaps)


def warp_square_side(spacing: float, blocks: Sequence[Grid]) -> float:
    """The side in metres of the squares in which a warp is measured, over these shared blocks."""
    overlap_width = np.sqrt(len(blocks)) * blocks[0].columns * blocks[0].pixel
    return max(SQUARE_SPACINGS * spacing, MIN_SQUARE_M, overlap_width / MAX_WARP_NODES)


def estimate_warp(offsets: np.ndarray, side: float, source_bounds: Bounds) -> Warp:
    """The warp of a source, from its mean height above the reference in squares of `side` metres.

    `offsets` is an array of `POINT`. A square that spans two blocks may have several.
    """
    if not len(offsets):
        return Warp.constant()
    return fit_warp(cell_means(offsets, side), side, source_bounds)
