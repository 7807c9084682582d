"""Building footprints as flat arrays, and their exact rasterisation."""

import math
from dataclasses import dataclass

import numba
import numpy as np
import shapely

from models.geometry.grid import Bounds, Grid, as_complex, as_pairs


def likely_height(area: np.ndarray) -> np.ndarray:
    """In metres: 6 for a house of 120 m², less for sheds and more for blocks. Only its trend with size matters."""
    return np.clip(6 * np.sqrt(area / 120), 3.5, 15)


@dataclass(frozen=True)
class Footprints:
    """Closed rings, outer ones anticlockwise and holes clockwise, sorted by their southern edge."""

    vertices: np.ndarray
    spans: np.ndarray  # (rings, 2): each ring's first vertex and the one after its last
    boxes: np.ndarray  # (4, rings): west, south, east, north
    heights: np.ndarray  # of each ring's building, as guessed from its size
    reach: np.ndarray  # (rings,): the northernmost edge of all rings up to this one, for binary search

    @classmethod
    def from_polygons(cls, polygons: np.ndarray) -> "Footprints":
        rings, owners = shapely.get_rings(shapely.orient_polygons(polygons), return_index=True)
        boxes = shapely.bounds(rings).reshape(-1, 4)
        order = np.argsort(boxes[:, 1], kind="stable")
        rings, boxes = rings[order], boxes[order]
        counts = shapely.get_num_coordinates(rings).astype("int64")
        spans = np.stack([np.cumsum(counts) - counts, np.cumsum(counts)], 1)
        heights = likely_height(shapely.area(polygons))[owners[order]]
        vertices = as_complex(shapely.get_coordinates(rings))
        return cls(vertices, spans, boxes.T.copy(), heights, np.maximum.accumulate(boxes[:, 3]))

    def __len__(self) -> int:
        return len(self.spans)

    def near(self, bounds: Bounds) -> np.ndarray:
        """The rings whose boxes touch `bounds`."""
        west, south, east, north = bounds
        first, last = np.searchsorted(self.reach, south), np.searchsorted(self.boxes[1], north)
        boxes = self.boxes[:, first:last]
        return first + np.flatnonzero((boxes[2] > west) & (boxes[0] < east) & (boxes[3] > south))

    def polygons(self, rings: np.ndarray) -> list[shapely.Polygon]:
        return [shapely.Polygon(as_pairs(self.vertices[first:end])) for first, end in self.spans[rings]]

    def rasterise(self, grid: Grid) -> np.ndarray:
        """The share of each pixel that lies under a roof. Being exact, it carries sub-pixel positions."""
        return self._integrate(grid, by_height=False)

    def rasterise_heights(self, grid: Grid) -> np.ndarray:
        """That share times the roof's likely height."""
        return self._integrate(grid, by_height=True)

    def _integrate(self, grid: Grid, by_height: bool) -> np.ndarray:
        rings = self.near(grid.bounds)
        spans = self.spans[rings]
        counts = spans[:, 1] - spans[:, 0] - 1
        tails = np.arange(counts.sum()) + np.repeat(spans[:, 0] - np.cumsum(counts) + counts, counts)
        values = np.repeat(self.heights[rings], counts) if by_height else np.ones(len(tails))
        steps = np.zeros((grid.rows, grid.columns + 1), "float32")
        _add_edges(grid.to_pixel(self.vertices[tails]), grid.to_pixel(self.vertices[tails + 1]), values, steps)
        sums = np.empty(grid.shape, "float32")
        _sum_rows(steps, np.float32(np.inf if by_height else 1), sums)
        return sums


@numba.njit(nogil=True, cache=True)
def _sum_rows(steps: np.ndarray, most: np.float32, sums: np.ndarray) -> None:
    """What rounding leaves behind a roof is dropped, and where footprints overlap the sum stops at `most`."""
    for row in range(len(sums)):
        line, total = sums[row], np.float32(0)
        for column in range(len(line)):
            total += steps[row, column]
            line[column] = total
        for column in range(len(line)):
            line[column] = min(line[column], most) if line[column] > 1e-4 else np.float32(0)


@numba.njit(nogil=True, cache=True)
def _add_edges(tails: np.ndarray, heads: np.ndarray, values: np.ndarray, steps: np.ndarray) -> None:
    """Green's theorem: each edge adds the signed area to its right, as steps that sum along the row."""
    rows, columns = steps.shape[0], steps.shape[1] - 1
    for k in range(len(tails)):
        a, b = tails[k], heads[k]
        if a.imag == b.imag:
            continue
        value = values[k] if b.imag > a.imag else -values[k]
        slope = (b.real - a.real) / (b.imag - a.imag)
        top, bottom = max(min(a.imag, b.imag), 0.0), min(max(a.imag, b.imag), float(rows))
        for row in range(int(top), math.ceil(bottom) if bottom > top else 0):
            y0, y1 = max(top, row), min(bottom, row + 1)
            x0, x1 = a.real + slope * (y0 - a.imag), a.real + slope * (y1 - a.imag)
            left, right = min(x0, x1), max(x0, x1) + 1e-7
            height_per_x = value * (y1 - y0) / (right - left)
            if left < 0:
                steps[row, 0] += height_per_x * (min(right, 0.0) - left)
            for column in range(max(math.floor(left), 0), min(math.ceil(right), columns)):
                start, end = max(left, column), min(right, column + 1)
                height, middle = height_per_x * (end - start), (start + end) / 2 - column
                steps[row, column] += height * (1 - middle)
                steps[row, column + 1] += height * middle
