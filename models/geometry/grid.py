"""`Grid`, a window of the global pixel grid, and helpers for positions as complex numbers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

Bounds = tuple[float, float, float, float]  # west, south, east, north

# Bounds this close to a pixel edge lie on it, so that rounding errors add no row or column.
EDGE_TOLERANCE_PX = 1e-6
# Smaller steps come closer to the number of points allowed, and take more rounds.
SQUARE_GROWTH = 1.15


@dataclass(frozen=True)
class Grid:
    """The geometry of a north-up raster with square pixels, without its values.

    All grids of one pixel size are windows of one global grid, which has a pixel corner at the
    origin of the map frame. So two of them never differ by a fraction of a pixel, and a result
    does not depend on how the work was tiled.

    Global rows count southwards, so they are negative where northings are positive:

    >>> grid = Grid.covering((100, 200, 120, 208), 4)
    >>> grid
    Grid(pixel=4, column=25, row=-52, columns=5, rows=2)
    >>> complex(grid.centres()[0, 0])
    (102+206j)

    Attributes:
        pixel: The side of a pixel, in metres.
        column: The global index of the westernmost column.
        row: The global index of the northernmost row.
        columns: The width, in pixels.
        rows: The height, in pixels.
    """

    pixel: float
    column: int
    row: int
    columns: int
    rows: int

    @classmethod
    def covering(cls, bounds: Bounds, pixel: float) -> "Grid":
        """The smallest grid that contains `bounds`. It has at least one pixel."""
        west, south, east, north = (edge / pixel for edge in bounds)
        column = math.floor(west + EDGE_TOLERANCE_PX)
        row = math.floor(-north + EDGE_TOLERANCE_PX)
        columns = math.ceil(east - EDGE_TOLERANCE_PX) - column
        rows = math.ceil(-south - EDGE_TOLERANCE_PX) - row
        return cls(pixel, column, row, max(columns, 1), max(rows, 1))

    @classmethod
    def around(cls, centre: complex, size: int, pixel: float) -> "Grid":
        """The grid of `size` × `size` pixels whose centre is nearest to a ground position."""
        column = round(centre.real / pixel - size / 2)
        row = round(-centre.imag / pixel - size / 2)
        return cls(pixel, column, row, size, size)

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, columns): the shape of an array on this grid."""
        return self.rows, self.columns

    @property
    def bounds(self) -> Bounds:
        """The outer edges of the outermost pixels, in metres."""
        west = self.column * self.pixel
        south = (-self.row - self.rows) * self.pixel
        east = (self.column + self.columns) * self.pixel
        north = -self.row * self.pixel
        return west, south, east, north

    @property
    def centre(self) -> complex:
        """The ground position of the middle of the grid."""
        middle = complex(self.columns, self.rows) / 2
        return complex(self.to_ground(np.array(middle)))

    def to_ground(self, pixels: np.ndarray) -> np.ndarray:
        """Convert column + i·row, counted from the top-left corner, to easting + i·northing."""
        return np.conj(pixels + complex(self.column, self.row)) * self.pixel

    def to_pixel(self, ground: np.ndarray) -> np.ndarray:
        """Convert easting + i·northing to column + i·row. The first centre is at 0.5 + 0.5i."""
        return np.conj(ground) / self.pixel - complex(self.column, self.row)

    def contains_pixels(self, pixels: np.ndarray) -> np.ndarray:
        """Which positions column + i·row lie on this grid. The right and bottom edges do not."""
        in_columns = (pixels.real >= 0) & (pixels.real < self.columns)
        in_rows = (pixels.imag >= 0) & (pixels.imag < self.rows)
        return in_columns & in_rows

    def centres(self) -> np.ndarray:
        """The ground position of each pixel's centre, as a complex array (rows, columns)."""
        east = (self.column + 0.5 + np.arange(self.columns)) * self.pixel
        south = (self.row + 0.5 + np.arange(self.rows)) * self.pixel
        return east - 1j * south[:, None]

    def flat_indices(self, points: np.ndarray) -> np.ndarray:
        """The index in the flattened grid of each ground position's pixel, or of the nearest."""
        pixels = self.to_pixel(points)
        rows = pixels.imag.astype(int).clip(0, self.rows - 1)
        return rows * self.columns + pixels.real.astype(int).clip(0, self.columns - 1)

    def totals(self, points: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Count the ground positions in each pixel, or sum their weights: (rows, columns)."""
        pixels = self.to_pixel(points)
        ranges = [(0, self.rows), (0, self.columns)]
        return np.histogram2d(pixels.imag, pixels.real, self.shape, ranges, weights=weights)[0]

    def padded(self, margin: int) -> "Grid":
        """This grid with `margin` more pixels on each side, or fewer if it is negative."""
        return self.part(-margin, -margin, self.rows + 2 * margin, self.columns + 2 * margin)

    def part(self, top: int, left: int, rows: int, columns: int) -> "Grid":
        """The window that starts at this grid's pixel (`top`, `left`). It is not clipped."""
        return Grid(self.pixel, self.column + left, self.row + top, columns, rows)

    def finer(self, factor: int) -> "Grid":
        """The same ground, with each pixel split into `factor` × `factor`."""
        return Grid(
            pixel=self.pixel / factor,
            column=factor * self.column,
            row=factor * self.row,
            columns=factor * self.columns,
            rows=factor * self.rows,
        )

    def coarser(self, factor: int) -> "Grid":
        """The smallest grid that contains this one, with pixels `factor` times as wide."""
        column = self.column // factor
        row = self.row // factor
        columns = math.ceil((self.column + self.columns) / factor) - column
        rows = math.ceil((self.row + self.rows) / factor) - row
        pixel = self.pixel * factor
        return replace(self, pixel=pixel, column=column, row=row, columns=columns, rows=rows)

    def overlap(self, other: "Grid") -> "Grid | None":
        """The intersection with a grid of the same pixel size, or None if it is empty."""
        column = max(self.column, other.column)
        row = max(self.row, other.row)
        columns = min(self.column + self.columns, other.column + other.columns) - column
        rows = min(self.row + self.rows, other.row + other.rows) - row
        if min(columns, rows) <= 0:
            return None
        return Grid(self.pixel, column, row, columns, rows)

    def within(self, outer: "Grid") -> tuple[slice, slice]:
        """The (row, column) slices that cut this grid from an array on `outer`.

        `outer` must contain this grid and have the same pixel size.
        """
        top = self.row - outer.row
        left = self.column - outer.column
        return slice(top, top + self.rows), slice(left, left + self.columns)

    def blocks(self, size: int) -> Iterator["Grid"]:
        """The whole `size` × `size` tiles of the global grid that overlap this one, row by row."""
        first_row = self.row // size * size
        first_column = self.column // size * size
        for row in range(first_row, self.row + self.rows, size):
            for column in range(first_column, self.column + self.columns, size):
                yield Grid(self.pixel, column, row, size, size)

    def pieces(self, size: int) -> Iterator["Grid"]:
        """The tiles of `blocks`, clipped to this grid. Together they cover it exactly once."""
        for block in self.blocks(size):
            if piece := block.overlap(self):
                yield piece


def as_pairs(points: np.ndarray) -> np.ndarray:
    """Convert complex positions (...) to coordinate pairs (..., 2)."""
    return np.stack([points.real, points.imag], -1)


def as_complex(pairs: np.ndarray) -> np.ndarray:
    """Convert coordinates (..., 2) to complex positions (...). A third coordinate is ignored."""
    return pairs[..., 0] + 1j * pairs[..., 1]


def bounds_of(points: np.ndarray, margin: float = 0.0) -> Bounds:
    """The bounding box of complex positions, widened by `margin`. NaN is ignored."""
    west = np.nanmin(points.real) - margin
    south = np.nanmin(points.imag) - margin
    east = np.nanmax(points.real) + margin
    north = np.nanmax(points.imag) + margin
    return west, south, east, north


def one_per_square(points: np.ndarray, side: float, max_count: int) -> np.ndarray:
    """Thin points evenly, by keeping the first in each square of a lattice.

    Args:
        points: Complex positions (n,), the preferred ones first.
        side: The side of the squares. It grows until few enough points remain.
        max_count: The most points to keep.

    Returns:
        The indices of the kept points, ordered by their squares.
    """
    while True:
        squares = np.floor(points.real / side) + 1j * np.floor(points.imag / side)
        _, kept = np.unique(squares, return_index=True)
        if len(kept) <= max_count:
            return kept
        side *= SQUARE_GROWTH


def block_mean(values: np.ndarray, size: int) -> np.ndarray:
    """Downsample (..., rows, columns) to the float32 mean of each `size` × `size` block.

    `size` must divide the numbers of rows and columns.
    """
    if size == 1:
        return values.astype("float32", copy=False)
    *bands, rows, columns = values.shape
    strips = values.reshape(*bands, rows // size, size, columns).sum(-2, dtype="float32")
    return np.add.reduce([strips[..., k::size] for k in range(size)]) / np.float32(size**2)
