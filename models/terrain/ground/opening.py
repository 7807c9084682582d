"""Ground seeds: points that survive ever wider morphological openings, as in Pingel's SMRF."""

import numpy as np
from scipy import ndimage

from models.terrain.ground.cells import LowestPoints

MAX_RADIUS_M = 32  # removes buildings up to twice as wide. A larger one also removes more hills
RADIUS_STEPS = 10  # in geometric progression
MIN_OBJECT_HEIGHT_M = 0.2
# The threshold grows with the terrain's own slope, which is taken from one opening and smoothed.
TERRAIN_RADIUS_M = 12
TERRAIN_BLUR_M = 10
MAX_TERRAIN_SLOPE = 0.6  # so that the walls left by that opening do not count as terrain
TERRAIN_SLOPE_SHARE = 0.5
OCTAGON_DIAGONAL = 0.293  # 1 − 1/√2 of the radius makes an octagon regular


def survives_opening(lowest: LowestPoints, slope: float) -> np.ndarray:
    """Mask the points (n,) that no opening lowers by more than a threshold.

    For an opening of radius r, the threshold grows by `slope`·r on level ground, and by more where
    the terrain is steep.
    """
    side = lowest.grid.pixel
    heights = lowest.gridded().astype("f4")
    terrain = grey_opening(heights, max(1, int(TERRAIN_RADIUS_M / side)))
    terrain_slope = np.minimum(np.hypot(*np.gradient(terrain, side)), MAX_TERRAIN_SLOPE)
    box = 2 * round(TERRAIN_BLUR_M / side) + 1
    for _ in range(3):  # as good as a Gaussian, and faster
        terrain_slope = ndimage.uniform_filter(terrain_slope, box)
    max_slope = slope + TERRAIN_SLOPE_SHARE * terrain_slope
    min_height = max(MIN_OBJECT_HEIGHT_M, 3 * lowest.noise)

    radii = np.geomspace(1, max(MAX_RADIUS_M / side, 1), RADIUS_STEPS)
    is_object = np.zeros(heights.shape, bool)
    previous = heights
    for radius in np.unique(radii.round().astype(int)):
        opened = grey_opening(heights, radius)
        is_object |= previous - opened > min_height + max_slope * radius * side
        previous = opened
    return ~is_object[lowest.cells]


def grey_opening(heights: np.ndarray, radius: int) -> np.ndarray:
    """Open heights (rows, columns) with a flat octagon whose `radius` is in cells."""
    eroded = _filter_over_octagon(heights, radius, np.minimum)
    return _filter_over_octagon(eroded, radius, np.maximum)


def _filter_over_octagon(values: np.ndarray, radius: int, extreme: np.ufunc) -> np.ndarray:
    """An octagon is the Minkowski sum of four lines, and each pass trebles a line's length."""
    diagonal = min(round(OCTAGON_DIAGONAL * radius), (radius - 1) // 2)
    straight = radius - 2 * diagonal
    lines = ((0, 1, straight), (1, 0, straight), (1, 1, diagonal), (1, -1, diagonal))
    values = np.pad(values, radius, "edge")  # the passes crop this again
    for down, right, half_length in lines:
        covered = 0
        while covered < half_length:
            step = min(2 * covered + 1, half_length - covered)
            i = down * step
            j = right * step
            rows, columns = values.shape
            before, here, after = (
                values[i + k * i : rows - i + k * i, abs(j) + k * j : columns - abs(j) + k * j]
                for k in (-1, 0, 1)
            )
            values = extreme(before, after)
            extreme(values, here, out=values)
            covered += step
    return values
