"""Where the terrain model exists: the union of its sources, with their gaps and enclosed voids."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from models.geometry.grid import Grid

GAP_SPACINGS = 5  # a gap of twice as many spacings is closed
WIDEST_GAP_CELLS = 40


def painted(grid: Grid, xy: np.ndarray, half: float) -> np.ndarray:
    """The cells whose centres lie in a square of side 2·`half` around a point, and at least the point's own."""
    at, reach = grid.to_pixel(xy) - (0.5 + 0.5j), max(half / grid.pixel, 0.5)
    top, bottom = (np.ceil(at.imag + way * reach).clip(0, grid.rows).astype(int) for way in (-1, 1))
    left, right = (np.ceil(at.real + way * reach).clip(0, grid.columns).astype(int) for way in (-1, 1))
    width, size = grid.columns + 1, (grid.rows + 1) * (grid.columns + 1)
    corners = ((top, left, 1), (top, right, -1), (bottom, left, -1), (bottom, right, 1))
    steps = sum(sign * np.bincount(row * width + column, minlength=size) for row, column, sign in corners)
    return np.reshape(steps, (-1, width)).cumsum(0).cumsum(1)[:-1, :-1] > 0


def closed(mask: np.ndarray, cells: int) -> np.ndarray:
    grown = ndimage.maximum_filter(np.pad(mask, cells), 2 * cells + 1, mode="constant")
    return ndimage.minimum_filter(grown, 2 * cells + 1, mode="constant")[cells:-cells, cells:-cells]


def gap_cells(spacing: float, pixel: float) -> int:
    return int(np.clip(GAP_SPACINGS * spacing / pixel, 2, WIDEST_GAP_CELLS))


@dataclass(frozen=True)
class Voids:
    """Those among the data, on a coarse grid over everything."""

    grid: Grid
    cells: np.ndarray

    @classmethod
    def enclosed_by(cls, grid: Grid, occupied: np.ndarray, gap_m: float) -> "Voids":
        """Bays and channels up to twice `gap_m` wide count as enclosed."""
        filled = ndimage.binary_fill_holes(closed(occupied, max(int(gap_m / grid.pixel), 1)))
        # The cells on a void's shore are only partly covered by points.
        shore = ndimage.maximum_filter(filled & ~occupied, 3) & ndimage.minimum_filter(filled, 3, mode="constant")
        return cls(grid, (filled & ~occupied) | shore)

    def near(self, window: Grid) -> "Voids":
        part = Grid.covering(window.bounds, self.grid.pixel).overlap(self.grid) or self.grid.part(0, 0, 1, 1)
        return Voids(part, self.cells[part.within(self.grid)])

    def on(self, window: Grid) -> np.ndarray:
        at = self.grid.to_pixel(window.centres()) - (0.5 + 0.5j)
        return ndimage.map_coordinates(self.cells, [at.imag, at.real], order=0, mode="grid-constant")
