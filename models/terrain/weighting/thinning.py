"""Reducing one source to what the output's cells can use, with its blunders marked."""

import numpy as np
from scipy.spatial import KDTree

from models.geometry.grid import as_pairs
from models.terrain.points import Role, cell_means, concatenate_points, lowest_per_cell, select
from models.terrain.weighting.envelope import Envelope, off_envelope
from models.terrain.weighting.screening import BLUNDER_SIGMAS, find_blunders, highest_points

MAX_INDEPENDENT_POINTS = 16  # more points than this in one cell share their errors
# Bohli's grading replaces the blunder test, and needs only a gate against gross errors before it.
GROSS_ERROR_SIGMAS = 10
BED_REACH_SPACINGS = 3
MIN_DEPTH_M = 0.2  # ground that lies less far below water may be another return from its surface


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
    envelope: Envelope | None = None,
) -> np.ndarray:
    """Mark the blunders among classified points, and thin each role to the cells.

    Args:
        points: An array of `POINT`.
        cell: The side of the cells, in metres.
        spacing: Of all points, in metres.
        ground_spacing: Of the ground points, in metres.
        threshold: From `blunder_threshold`.
        is_graded: Bohli's grading follows, for which a cell's mean must weigh as one point.
        envelope: If given, only the ground points on it stay ground.

    Returns:
        An array of `POINT`: the ground, as cell means if it is denser than the cells; the lowest
        noise point or blunder of each cell; and the highest of each cell's other points. Water
        is listed under its own role, and with the ground too unless a bed was surveyed beneath it.
    """
    points = _with_water_over_bed(points, ground_spacing)
    if envelope:
        points = _with_ground_on_envelope(points, ground_spacing, envelope)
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
    for role in (Role.WATER, Role.WATER_OVER_BED):
        water = select(points, points["role"] == role)
        parts.append(cell_means(water, cell) if ground_spacing < cell else water)
    return concatenate_points(parts)


def _with_ground_on_envelope(points: np.ndarray, spacing: float, envelope: Envelope) -> np.ndarray:
    """The points, with ground above a lower envelope as `ABOVE`, and other outliers as `NOISE`."""
    ground = np.flatnonzero(points["role"] == Role.GROUND)
    if not len(ground):
        return points
    is_off, is_isolated = off_envelope(select(points, ground), spacing, envelope)
    points = points.copy()
    points["role"][ground[is_off]] = Role.ABOVE if envelope == "lower" else Role.NOISE
    points["role"][ground[is_isolated]] = Role.NOISE
    return points


def _with_water_over_bed(points: np.ndarray, ground_spacing: float) -> np.ndarray:
    """The points, with the role `WATER_OVER_BED` for water that has surveyed ground beneath it."""
    water = np.flatnonzero(points["role"] == Role.WATER)
    if not len(water):
        return points
    ground = select(points, points["role"] == Role.GROUND)
    _, nearest = KDTree(as_pairs(ground["xy"]), balanced_tree=False).query(
        as_pairs(points["xy"][water]), distance_upper_bound=BED_REACH_SPACINGS * ground_spacing
    )
    # The tree gives a missing neighbour the index n, which here is an infinitely high point.
    depth = points["z"][water] - np.append(ground["z"], np.inf)[nearest]
    points = points.copy()
    points["role"][water[depth > MIN_DEPTH_M]] = Role.WATER_OVER_BED
    return points


def _weighted_means(ground: np.ndarray, cell: float, max_count: int) -> np.ndarray:
    """Cell means, each with the weight of at most `max_count` of its points."""
    unweighted = ground.copy()
    unweighted["weight"] = 1
    count = cell_means(unweighted, cell)["weight"]
    means = cell_means(ground, cell)
    means["weight"] *= np.minimum(count, max_count) / count
    return means
