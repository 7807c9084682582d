"""Where the terrain model has heights: the union of its sources, with gaps and voids filled."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from models.geometry.grid import Grid

GAP_SPACINGS = 5  # the radius of the closing, so gaps of twice as many point spacings are closed
MIN_GAP_CELLS = 2
MAX_GAP_CELLS = 40  # bounds the halo that a block needs


def rasterise_points(grid: Grid, xy: np.ndarray, half_side: float) -> np.ndarray:
    """Mask the cells (rows, columns) whose centres lie in a square around any of the points.

    `half_side` is in metres. The cell that holds a point is always marked.
    """
    pixels = grid.to_pixel(xy) - (0.5 + 0.5j)
    reach = max(half_side / grid.pixel, 0.5)
    top = np.ceil(pixels.imag - reach).clip(0, grid.rows).astype(int)
    bottom = np.ceil(pixels.imag + reach).clip(0, grid.rows).astype(int)
    left = np.ceil(pixels.real - reach).clip(0, grid.columns).astype(int)
    right = np.ceil(pixels.real + reach).clip(0, grid.columns).astype(int)

    # ±1 at the corners of each square, summed along both axes, counts the squares over a cell.
    width = grid.columns + 1
    size = (grid.rows + 1) * width
    steps = np.zeros(size, int)
    for row, column, sign in (
        (top, left, 1),
        (top, right, -1),
        (bottom, left, -1),
        (bottom, right, 1),
    ):
        steps += sign * np.bincount(row * width + column, minlength=size)
    counts = steps.reshape(-1, width).cumsum(0).cumsum(1)
    return counts[:-1, :-1] > 0


def close_gaps(mask: np.ndarray, radius: int) -> np.ndarray:
    """Close a mask morphologically, with a square of 2·`radius` + 1 cells."""
    size = 2 * radius + 1
    dilated = ndimage.maximum_filter(np.pad(mask, radius), size, mode="constant")
    return ndimage.minimum_filter(dilated, size, mode="constant")[radius:-radius, radius:-radius]


def gap_cells(spacing: float, pixel: float) -> int:
    """Return the radius in cells for `close_gaps`, from point spacing and cell size in metres."""
    return int(np.clip(GAP_SPACINGS * spacing / pixel, MIN_GAP_CELLS, MAX_GAP_CELLS))


@dataclass(frozen=True)
class Voids:
    """The voids that the data enclose, as a mask on a coarse grid over the whole model."""

    grid: Grid
    cells: np.ndarray  # (rows, columns), true where any void is to be filled

    @classmethod
    def enclosed_by(cls, grid: Grid, occupied: np.ndarray, gap_m: float) -> "Voids":
        """Find the holes in a mask on `grid`. Bays and channels up to 2·`gap_m` wide count too."""
        radius = max(int(gap_m / grid.pixel), 1)
        filled = ndimage.binary_fill_holes(close_gaps(occupied, radius))
        # An occupied cell may hold a single stray point, so all but the outermost are filled.
        interior = ndimage.minimum_filter(filled, 3, mode="constant")
        return cls(grid, (filled & ~occupied) | interior)

    def near(self, window: Grid) -> "Voids":
        """Cut out the part that covers a window, which is small enough to send to a worker."""
        part = Grid.covering(window.bounds, self.grid.pixel).overlap(self.grid)
        if part is None:
            part = self.grid.part(0, 0, 1, 1)
        return Voids(part, self.cells[part.within(self.grid)])

    def on(self, window: Grid) -> np.ndarray:
        """Resample the mask to a window (rows, columns), by nearest neighbour."""
        pixels = self.grid.to_pixel(window.centres()) - (0.5 + 0.5j)
        return ndimage.map_coordinates(
            self.cells, [pixels.imag, pixels.real], order=0, mode="grid-constant"
        )
