"""The canopy height model: how high trees and roofs stand above the terrain."""

from collections.abc import Sequence

import numpy as np

from models.geometry.grid import Grid
from models.terrain.points import Role, concatenate_points, lowest_per_cell, select
from models.terrain.source_model import SourceModel
from models.terrain.surfaces import idw
from models.terrain.surfaces.bilinear import Bilinear
from models.terrain.weighting.grading import PLAUSIBLE_CANOPY_M, GradingScheme, forest_zone
from models.terrain.weighting.pooling import split_like

SEARCH_RADIUS_SPACINGS = 2.5  # a wider radius closes more gaps, and spreads crowns into them
SIMILAR_SPACING_RATIO = 2  # sources up to this much coarser are interpolated together


def canopy_points(
    source: SourceModel, points: np.ndarray, window: Grid, terrain: np.ndarray, max_height: float
) -> np.ndarray:
    """The highest point of each cell, with its height above the terrain as `z`.

    Args:
        source: The points' source.
        points: Its corrected points of all roles, as an array of `POINT`.
        window: The grid of `terrain`.
        terrain: Heights in metres, of shape `window.shape`.
        max_height: For Bohli's plausibility test (§7.3.1). Matched points above it are errors.
    """
    points = select(points, ~np.isin(points["role"], (Role.NOISE, Role.WATER, Role.WATER_OVER_BED)))
    above = points["z"] - Bilinear.on(window, points["xy"]).interpolate(terrain)
    points["z"] = np.where(points["role"] == Role.GROUND, 0, above)
    points["weight"] = points["weight"].clip(0, 1) * min(source.user_weight, 1)

    plausible = above > PLAUSIBLE_CANOPY_M[0]
    if source.is_matched:
        plausible &= above < max_height
    points = select(points, plausible)
    highest = lowest_per_cell(points["xy"], -points["z"], window.pixel)
    return select(points, np.sort(highest))


def canopy_heights(
    sources: Sequence[SourceModel],
    point_sets: Sequence[np.ndarray],
    grid: Grid,
    grading: GradingScheme | None,
    by_zone: bool,
    gridding: str,
) -> np.ndarray:
    """Interpolate the canopy by inverse distances. Coarser sources only fill the finer ones' gaps.

    Args:
        sources: Those that show the surface, from the best.
        point_sets: The `canopy_points` of each.
        grid: The grid of the result.
        grading: Bohli's grading, if it is to be applied.
        by_zone: Grade forest and open land apart.
        gridding: His preset for the powers of distance and quality.

    Returns:
        Metres above the terrain, of shape `grid.shape`. NaN where no source shows the surface.
    """
    if grading and point_sets:
        forest = forest_zone(concatenate_points(list(point_sets))) if by_zone else None
        graded = grading.grade_surface(
            point_sets[0], concatenate_points(list(point_sets[1:])), forest
        )
        point_sets = split_like(graded, point_sets)

    canopy = np.full(grid.rows * grid.columns, np.nan)
    for spacing in sorted({source.spacing for source in sources}):
        fine_enough = [
            points
            for source, points in zip(sources, point_sets, strict=True)
            if source.spacing <= SIMILAR_SPACING_RATIO * spacing
        ]
        points = concatenate_points(fine_enough)
        if spacing <= grid.pixel:
            # A cell's highest point stands for the whole cell, so it is moved to the centre.
            pixels = grid.to_pixel(points["xy"])
            corners = np.floor(pixels.real) + 1j * np.floor(pixels.imag)
            points["xy"] = grid.to_ground(corners + 0.5 + 0.5j)
        radius = SEARCH_RADIUS_SPACINGS * spacing
        interpolation = idw.InverseDistance(radius, *idw.PRESETS[gridding], grid.pixel / 2)
        gaps = np.flatnonzero(np.isnan(canopy))
        canopy[gaps] = interpolation.interpolate(points, grid.centres().ravel()[gaps])[0]
    return canopy.reshape(grid.shape).clip(0)
