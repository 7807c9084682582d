"""Bohli's forest mask (§5.2.3) and error mask (§7.3.1), as rasters of 0 and 1."""

from collections.abc import Sequence

import numpy as np

from models.geometry.grid import Grid
from models.terrain.coverage import rasterise_points
from models.terrain.points import concatenate_points
from models.terrain.source_model import SourceModel
from models.terrain.surfaces.bilinear import Bilinear
from models.terrain.weighting.grading import PLAUSIBLE_CANOPY_M, forest_zone

TESTED_SPACINGS = 1.5  # so far from a matched point, a cell counts as tested


def forest_mask(tops: Sequence[np.ndarray], grid: Grid, canopy: np.ndarray) -> np.ndarray:
    """1 among trees and buildings, 0 on open land, and NaN where no source shows the surface.

    `tops` are each source's `canopy_points`, and `canopy` is their interpolation on `grid`.
    """
    is_forest = forest_zone(concatenate_points(list(tops)))(grid.centres())
    return np.where(is_forest | np.isfinite(canopy), is_forest, np.nan)


def error_mask(
    sources: Sequence[SourceModel],
    point_sets: Sequence[np.ndarray],
    window: Grid,
    terrain: np.ndarray,
    max_height: float,
) -> np.ndarray:
    """1 where a matched source fails the plausibility test, 0 where all pass, and else NaN.

    Args:
        sources: Those that may come from image matching.
        point_sets: The corrected points of each, with its blunders.
        window: The grid of `terrain` and of the result.
        terrain: Heights in metres.
        max_height: Of a plausible canopy, in metres.
    """
    is_tested = np.zeros(window.shape, bool)
    is_error = np.zeros(window.shape, bool)
    for source, points in zip(sources, point_sets, strict=True):
        above = points["z"] - Bilinear.on(window, points["xy"]).interpolate(terrain)
        fails = (above <= PLAUSIBLE_CANOPY_M[0]) | (above >= max_height)
        is_tested |= rasterise_points(window, points["xy"], TESTED_SPACINGS * source.spacing)
        is_error |= rasterise_points(window, points["xy"][fails], source.spacing / 2)
    return np.where(is_tested, is_error, np.nan)
