"""Ground points thinned to one per cell, and the conversion between metres and cells.

A window of cells is a `Grid` with a pixel of 1, so that its bounds are in cells too.
"""

from dataclasses import dataclass
from typing import TypeVar

import numba
import numpy as np

from models.geometry.grid import Bounds, Grid

# In cells. With this shift of the lattice, no raster's pixel centres lie on the cells' borders.
LATTICE_OFFSET = 0.27 + 0.27j
# Heights this near to a cell's median are averaged. The others are outliers, or beyond a wall.
MAX_FROM_MEDIAN = 0.6
# A spike lies this far above or below nearly all cells of its 5 × 5 neighbourhood.
SPIKE_HEIGHT = 0.3

Position = TypeVar("Position", np.ndarray, complex)


@dataclass(frozen=True)
class Cells:
    """At most one point in each cell of a window.

    Attributes:
        positions: (rows, columns), in cells. Unlike in a raster, row 0 is the southernmost.
        values: (rows, columns). NaN in an empty cell.
    """

    window: Grid
    positions: np.ndarray
    values: np.ndarray

    @classmethod
    def of_ground(
        cls, positions: np.ndarray, heights: np.ndarray, cell: float, window: Grid
    ) -> "Cells":
        """The centroid of each cell's points, without outliers and spikes.

        `positions`, `heights` and the side of a `cell` are in metres.
        """
        cells = cls.of_centroids(positions, heights, cell, window)
        return cls(window, cells.positions, _without_spikes(cells.values))

    @classmethod
    def of_centroids(
        cls, positions: np.ndarray, heights: np.ndarray, cell: float, window: Grid
    ) -> "Cells":
        """Like `of_ground`, but with the spikes. So no cell depends on another."""
        positions = to_cells(positions, cell)
        kept = contains(window, positions) & np.isfinite(heights)
        positions = positions[kept]
        heights = np.asarray(heights[kept], "float64") / cell
        index = _flat_index(positions, window)
        size = window.rows * window.columns
        outliers = _outliers(index, heights, size)
        if len(outliers):
            positions = np.delete(positions, outliers)
            heights = np.delete(heights, outliers)
            index = np.delete(index, outliers)
        counts = np.bincount(index, minlength=size)
        shares = np.where(counts > 0, 1 / np.maximum(counts, 1), np.nan)
        x, y, z = (
            (np.bincount(index, coordinate, size) * shares).reshape(window.shape)
            for coordinate in (positions.real, positions.imag, heights)
        )
        return cls(window, x + 1j * y, z)

    @classmethod
    def of_values(cls, positions: np.ndarray, values: np.ndarray, window: Grid) -> "Cells":
        """Values at positions in cells. Of several in one cell, the last is kept."""
        kept = contains(window, positions)
        cells = cls(window, np.zeros(window.shape, "complex128"), np.full(window.shape, np.nan))
        index = _flat_index(positions[kept], window)
        cells.positions.flat[index] = positions[kept]
        cells.values.flat[index] = values[kept]
        return cells

    @property
    def corner(self) -> complex:
        """The south-west corner, in cells."""
        return complex(*self.window.bounds[:2])


def to_cells(metres: Position, cell: float) -> Position:
    """Map positions in metres, as positions on the lattice of cells with this side."""
    return metres * (1 / cell) - LATTICE_OFFSET


def to_metres(cells: Position, cell: float) -> Position:
    """The inverse of `to_cells`."""
    return (cells + LATTICE_OFFSET) * cell


def bounds_in_metres(window: Grid, cell: float) -> Bounds:
    """Where a window of cells lies on the map."""
    west, south, east, north = window.bounds
    low = to_metres(complex(west, south), cell)
    high = to_metres(complex(east, north), cell)
    return low.real, low.imag, high.real, high.imag


def window_around(positions: np.ndarray) -> Grid:
    """The smallest window that `contains` these positions in cells."""
    x = np.floor(positions.real)
    y = np.floor(positions.imag)
    return Grid(1, int(x.min()), -int(y.max()) - 1, int(np.ptp(x)) + 1, int(np.ptp(y)) + 1)


def contains(window: Grid, positions: np.ndarray) -> np.ndarray:
    """Which positions lie in a window. A cell includes its western and southern border."""
    west, south, east, north = window.bounds
    x, y = positions.real, positions.imag
    return (x >= west) & (x < east) & (y >= south) & (y < north)


def _flat_index(positions: np.ndarray, window: Grid) -> np.ndarray:
    west, south, _, _ = window.bounds
    rows = np.floor(positions.imag) - south
    columns = np.floor(positions.real) - west
    return (rows * window.columns + columns).astype("int64")


def _outliers(index: np.ndarray, heights: np.ndarray, size: int) -> np.ndarray:
    """The points too far from their cell's median. Only cells that can hold one are sorted."""
    any_height = np.empty(size)
    any_height[index] = heights
    is_uneven = np.zeros(size, bool)
    is_uneven[index[np.abs(heights - any_height[index]) >= MAX_FROM_MEDIAN / 2]] = True
    order = np.flatnonzero(is_uneven[index])
    order = order[np.lexsort((heights[order], index[order]))]
    _, first, counts = np.unique(index[order], return_index=True, return_counts=True)
    medians = heights[order[first + (counts - 1) // 2]]
    return order[np.abs(heights[order] - np.repeat(medians, counts)) >= MAX_FROM_MEDIAN]


@numba.njit(nogil=True, cache=True)
def _without_spikes(heights: np.ndarray) -> np.ndarray:
    """A spike has at most one neighbour near its height. Points on a wall or a ridge have more."""
    result = heights.copy()
    rows, columns = heights.shape
    for row in range(rows):
        for column in range(columns):
            height = heights[row, column]
            filled = as_high = as_low = 0  # each counts the cell itself
            for i in range(max(row - 2, 0), min(row + 3, rows)):
                for j in range(max(column - 2, 0), min(column + 3, columns)):
                    filled += not np.isnan(heights[i, j])
                    as_high += heights[i, j] > height - SPIKE_HEIGHT
                    as_low += heights[i, j] < height + SPIKE_HEIGHT
            if filled > 8 and min(as_high, as_low) <= 2:
                result[row, column] = np.nan
    return result
