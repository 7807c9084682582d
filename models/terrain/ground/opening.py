"""Seeds of the ground: what survives ever wider morphological openings, as in Pingel's filter (SMRF)."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from models.terrain.ground.cells import LowestPoints

WIDEST_RADIUS_M = 32
RELIEF_RADIUS_M = 12  # the terrain's own slope is taken from an opening of this radius
STEP_M = 0.2


def survives_opening(low: LowestPoints, slope: float) -> np.ndarray:
    """An opening of radius r may take `slope`·r off level ground, and more where the terrain is steep."""
    side, last = low.grid.pixel, low.filled().astype("f4")
    heights = last
    relief = np.hypot(*np.gradient(opened(heights, max(1, int(RELIEF_RADIUS_M / side))), side))
    allowed = slope + 0.5 * ndimage.gaussian_filter(np.minimum(relief, 0.6), 10 / side)
    standing = np.zeros(heights.shape, bool)
    for radius in np.unique(np.geomspace(1, max(WIDEST_RADIUS_M / side, 1), 10).round().astype(int)):
        lower = opened(heights, radius)
        standing |= last - lower > max(STEP_M, 3 * low.noise) + allowed * radius * side
        last = lower
    return ~standing[low.cells]


def opened(heights: np.ndarray, radius: int) -> np.ndarray:
    return _over_octagon(_over_octagon(heights, radius, np.minimum), radius, np.maximum)


def _over_octagon(values: np.ndarray, radius: int, extreme: Callable) -> np.ndarray:
    """An octagon is the sum of four lines, and each line's length trebles with every pass."""
    diagonal = min(round(0.293 * radius), (radius - 1) // 2)
    straight = radius - 2 * diagonal
    values = np.pad(values, radius, "edge")
    for down, right, reach in ((0, 1, straight), (1, 0, straight), (1, 1, diagonal), (1, -1, diagonal)):
        done = 0
        while done < reach:
            step = min(2 * done + 1, reach - done)
            i, j, (rows, columns) = down * step, right * step, values.shape
            before, here, after = (
                values[i + k * i : rows - i + k * i, abs(j) + k * j : columns - abs(j) + k * j] for k in (-1, 0, 1)
            )
            values, done = extreme(here, extreme(before, after)), done + step
    return values
