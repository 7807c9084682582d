"""The cells on which water is routed. Each is its lowest pixel, so that narrow beds survive."""

import math

import numpy as np

from models.geometry.grid import Grid

MAX_CELLS = 4_200_000  # that are routed in memory, at about 100 bytes each
MIN_CELL_M = 1.0  # finer cells cost time, and move no stream
# `offset` leads from the cell's corner to the centre of its lowest pixel, in pixels.
CELL = np.dtype([("height", "f4"), ("offset", "c8")])


def cell_factor(grid: Grid) -> int:
    """How many of a raster's pixels lie along the side of a cell."""
    by_count = math.ceil(math.sqrt(grid.rows * grid.columns / MAX_CELLS))
    return max(by_count, int(MIN_CELL_M / grid.pixel))


def lowest_pixels(heights: np.ndarray, factor: int) -> np.ndarray:
    """From heights (factor × rows, factor × columns) to `CELL` records (rows, columns).

    NaN is nodata in both. Of pixels that are equally low, the most central is taken.
    """
    rows, columns = heights.shape[0] // factor, heights.shape[1] // factor
    steps = np.arange(factor) + 0.5
    offsets = (steps + 1j * steps[:, None]).ravel()
    central_first = np.argsort(np.abs(offsets - offsets.mean()), kind="stable")
    by_cell = heights.reshape(rows, factor, columns, factor).swapaxes(1, 2)
    by_cell = by_cell.reshape(rows, columns, -1)[..., central_first]
    lowest = np.nan_to_num(by_cell, nan=np.inf).argmin(-1)
    cells = np.empty((rows, columns), CELL)
    cells["height"] = np.take_along_axis(by_cell, lowest[..., None], -1)[..., 0]
    cells["offset"] = offsets[central_first][lowest]
    return cells
