"""Filling the voids of a height raster."""

import numpy as np
from scipy import ndimage

from models.geometry.grid import block_mean


def fill_voids(heights: np.ndarray) -> np.ndarray:
    """Each NaN relaxes to the mean of its neighbours, from coarse to fine. Needs at least one height."""
    void = np.isnan(heights)
    if not void.any():
        return heights
    rows, columns = heights.shape
    even = np.pad(heights, ((0, rows % 2), (0, columns % 2)), "edge")
    with np.errstate(invalid="ignore"):
        coarse = fill_voids(block_mean(np.nan_to_num(even), 2) / block_mean(np.isfinite(even), 2))
    filled = np.where(void, coarse.repeat(2, 0).repeat(2, 1)[:rows, :columns], heights)
    for _ in range(12):
        filled = np.where(void, ndimage.uniform_filter(filled, 3, mode="nearest"), heights)
    return filled
