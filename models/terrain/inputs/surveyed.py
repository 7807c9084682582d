"""Telling a surveyor's list of ground points from a scan, which also has trees and roofs."""

import numpy as np
from scipy.spatial import KDTree

from models.geometry.grid import as_pairs
from models.terrain.points import spacing_of

MAX_SURVEYED_POINTS = 20_000  # weeks of work with a pole
MIN_SURVEYED_SPACING_M = 2
# A point stands on something if it is this high and this steep above one of its neighbours.
MIN_OBJECT_HEIGHT_M = 2
MIN_OBJECT_SLOPE = 1
NEIGHBOURS = 4
# The share of such points that walls may explain: if the points are sparse or labelled, or both.
MAX_STANDING_SHARES = (0.005, 0.1)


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
