"""Telling a surveyor's list of ground points from a scan, which also has trees and roofs."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from models.geometry.grid import as_pairs
from models.terrain.points import spacing_of
from models.terrain.weighting.weighing import SourceStatistics

MAX_SURVEYED_POINTS = 20_000  # weeks of work with a pole
MIN_SURVEYED_SPACING_M = 2
# A point stands on something if it is this high and this steep above one of its neighbours.
MIN_OBJECT_HEIGHT_M = 2
MIN_OBJECT_SLOPE = 1
NEIGHBOURS = 4
# The share of such points that walls may explain: if the points are sparse or labelled, or both.
MAX_STANDING_SHARES = (0.005, 0.1)
CELLS_PER_SPACING = 4  # such points crowd at the edges, which a cell of their spacing would lose
SURVEYED_NOISE_M = 0.05
MAX_SURVEYED_NOISE_M = 0.15  # a larger estimate is the relief between the points


def is_surveyed_ground(xy: np.ndarray, z: np.ndarray, is_labelled: bool) -> bool:
    """Whether these are ground points that were chosen one by one.

    Args:
        xy: The complex positions (n,) of all points of a source, in metres.
        z: Their heights in metres.
        is_labelled: Whether they have names, numbers or codes.
    """
    signs = is_labelled + (spacing_of(xy) >= MIN_SURVEYED_SPACING_M)
    if not signs or len(z) <= NEIGHBOURS:
        return bool(signs)
    positions = as_pairs(xy)
    distances, nearest = KDTree(positions).query(positions, NEIGHBOURS + 1)
    rise = z[:, None] - z[nearest]
    stands = (rise > np.maximum(MIN_OBJECT_HEIGHT_M, MIN_OBJECT_SLOPE * distances)).any(axis=1)
    return bool(stands.mean() <= MAX_STANDING_SHARES[signs - 1])


def surveyed_statistics(estimate: SourceStatistics, cell: float) -> SourceStatistics:
    """An estimate from a grid of `cell` metres, corrected if it took the relief for noise.

    A surveyor measures where the slope changes, so no point is predicted by its neighbours.
    """
    if estimate.noise <= MAX_SURVEYED_NOISE_M:
        return estimate
    curvature = max(estimate.curvature, estimate.noise / cell)
    return replace(estimate, noise=SURVEYED_NOISE_M, curvature=curvature)
