"""Reducing one source to what the output's cells can use, with its blunders marked."""

import numpy as np

from models.terrain.points import Role, cell_means, concatenate_points, lowest_per_cell, select
from models.terrain.weighting.screening import BLUNDER_SIGMAS, find_blunders, highest_points

MAX_INDEPENDENT_POINTS = 16  # more points than this in one cell share their errors
# Bohli's grading replaces the blunder test, and needs only a gate against gross errors before it.
GROSS_ERROR_SIGMAS = 10


def blunder_threshold(is_graded: bool, is_robust: bool) -> float:
    """The residual, in standard deviations, beyond which a ground point is a blunder."""
    if not is_robust:
        return np.inf
    return GROSS_ERROR_SIGMAS if is_graded else BLUNDER_SIGMAS


def screen_and_thin(
    points: np.ndarray,
    cell: float,
    spacing: float,
    ground_spacing: float,
    threshold: float,
    is_graded: bool,
) -> np.ndarray:
    """Mark the blunders among classified points, and thin each role to the cells.

    Args:
        points: An array of `POINT`.
        cell: The side of the cells, in metres.
        spacing: Of all points, in metres.
        ground_spacing: Of the ground points, in metres.
        threshold: From `blunder_threshold`.
        is_graded: Bohli's grading follows, for which a cell's mean must weigh as one point.

    Returns:
        An array of `POINT`: the ground, as cell means if it is denser than the cells; the lowest
        noise point or blunder of each cell; and the highest of each cell's other points.
    """
    ground = select(points, (points["role"] == Role.GROUND) | (points["role"] == Role.WATER))
    ground["role"] = Role.GROUND
    noise = select(points, points["role"] == Role.NOISE)
    if len(ground) and np.isfinite(threshold):
        is_blunder = find_blunders(ground, ground_spacing, threshold)
        noise = concatenate_points([noise, select(ground, is_blunder)])
        noise["role"] = Role.NOISE
        ground = select(ground, ~is_blunder)
    if len(ground) and ground_spacing < cell:
        ground = _weighted_means(ground, cell, 1 if is_graded else MAX_INDEPENDENT_POINTS)

    parts = [ground, select(noise, lowest_per_cell(noise["xy"], noise["z"], cell))]
    above = select(points, (points["role"] == Role.ABOVE) | (points["role"] == Role.UNKNOWN))
    if len(above):
        parts.append(
            highest_points(above, ground, cell, max(ground_spacing, cell), max(spacing, cell))
        )
    return concatenate_points(parts)


def _weighted_means(ground: np.ndarray, cell: float, max_count: int) -> np.ndarray:
    """Cell means, each with the weight of at most `max_count` of its points."""
    unweighted = ground.copy()
    unweighted["weight"] = 1
    count = cell_means(unweighted, cell)["weight"]
    means = cell_means(ground, cell)
    means["weight"] *= np.minimum(count, max_count) / count
    return means
