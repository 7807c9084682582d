"""Robust planes through the nearest points of a grid that holds at most one point in a cell.

The fit is that of `weighting.neighbours.local_planes`. With a fixed number of neighbours, many
planes are fitted side by side in the processor's vector registers, which is several times as fast.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from models.terrain.compiled import kernel
from models.terrain.points import MAD_TO_SIGMA

NEIGHBOURS = 12  # if there are fewer within reach, they are repeated
MIN_NEIGHBOURS = 3  # that determine a plane
MAX_REACH_CELLS = 10  # the grid needs a border of so many empty cells
REWEIGHTINGS = 3
ROBUST_SCALE_SIGMAS = 2.5  # at this residual, a neighbour's weight has fallen to a quarter
RIDGE = 0.003  # in cells², on the positions' variances: levels the plane across collinear points
LANES = 128  # planes that are fitted side by side


@dataclass(frozen=True)
class Planes:
    """One plane for each of m points. All is NaN where there are under three neighbours."""

    above: np.ndarray  # (m,) the point's height above its plane, in metres
    slope: np.ndarray  # (m,) east + i·north
    scatter: np.ndarray  # (m,) the neighbours' robust standard deviation about it, in metres
    distance: np.ndarray  # (m,) to the nearest neighbour, in metres
    step: np.ndarray  # (m,) the point's height above that neighbour, in metres
    lowest: np.ndarray  # (m,) the lowest neighbour's height above the plane, in metres


def fit_planes(
    point_in_cell: np.ndarray,
    cells: tuple[np.ndarray, np.ndarray],
    xy: np.ndarray,
    z: np.ndarray,
    side: float,
    tested: np.ndarray,
    reach: int,
) -> Planes:
    """Fit a distance-weighted plane around some of n points, each time without the point itself.

    Args:
        point_in_cell: For each cell (rows, columns), the point that may be a neighbour, or −1.
        cells: The row (n,) and column (n,) of each point.
        xy: Their positions (n,).
        z: Their heights (n,) in metres.
        side: Of a cell, in metres.
        tested: The indices (m,) of the points that get a plane.
        reach: The search radius in cells, up to `MAX_REACH_CELLS`.
    """
    columns = point_in_cell.shape[1]
    own_cells = cells[0][tested] * columns + cells[1][tested]
    steps = _steps_by_distance(reach) @ (columns, 1)
    fits = _fit_planes(point_in_cell.ravel(), steps, own_cells, tested, xy, z, side)
    height, east, north, scatter, distance, nearest, lowest = fits
    return Planes(-height, (east + 1j * north) / side, scatter, distance * side, -nearest, lowest)


@cache
def _steps_by_distance(reach: int) -> np.ndarray:
    """The steps (k, 2) down and right to the cells within reach. Opposite ones come in pairs."""
    down, right = np.mgrid[: reach + 1, -reach : reach + 1].reshape(2, -1)
    distance = np.hypot(down, right)
    half = np.flatnonzero(((down > 0) | (right > 0)) & (distance <= reach))
    half = half[np.argsort(distance[half], kind="stable")]
    steps = np.stack([down[half], right[half]], axis=1)
    return np.stack([steps, -steps], axis=1).reshape(-1, 2)


@kernel
def _fit_planes(
    point_in_cell: np.ndarray,
    steps: np.ndarray,
    own_cells: np.ndarray,
    tested: np.ndarray,
    xy: np.ndarray,
    z: np.ndarray,
    side: float,
) -> np.ndarray:
    """Returns (7, m): height, slopes east and north, scatter, and three of `Planes`."""
    fits = np.full((7, len(tested)), np.nan, np.float32)
    x = np.zeros((NEIGHBOURS, LANES), np.float32)
    y = np.zeros_like(x)
    h = np.zeros_like(x)
    found = np.zeros(NEIGHBOURS + 1, np.int64)
    counts = np.zeros(LANES, np.int64)
    for first in range(0, len(tested), LANES):
        lanes = min(LANES, len(tested) - first)
        for lane in range(lanes):
            count = 0
            for step in steps:
                found[count] = point_in_cell[own_cells[first + lane] + step]
                count += found[count] >= 0
                if count == NEIGHBOURS:
                    break
            counts[lane] = count
            if count < MIN_NEIGHBOURS:
                continue
            k = tested[first + lane]
            for p in range(NEIGHBOURS):
                other = found[p if p < count else p % count]
                x[p, lane] = (xy[other].real - xy[k].real) / side
                y[p, lane] = (xy[other].imag - xy[k].imag) / side
                h[p, lane] = z[other] - z[k]

        planes = _fit_lanes(x, y, h)
        for lane in range(lanes):
            count = counts[lane]
            if count >= MIN_NEIGHBOURS:
                for row in range(7):
                    fits[row, first + lane] = planes[row, lane]
                # The plane's three parameters absorb a part of the scatter.
                fits[3, first + lane] *= np.sqrt(count / max(count - 3, 0.25))
    return fits


@kernel
def _fit_lanes(x: np.ndarray, y: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Reweighted least squares for neighbours (NEIGHBOURS, LANES), from a level median plane."""
    planes = np.zeros((7, LANES), np.float32)
    height = planes[0]
    east = planes[1]
    north = planes[2]
    scatter = planes[3]
    weight = np.empty(LANES, np.float32)
    one = np.float32(1)
    residual = h.copy()
    _median(residual, height, 1.0)

    for iteration in range(REWEIGHTINGS + 1):
        for p in range(NEIGHBOURS):
            for k in range(LANES):
                residual[p, k] = abs(h[p, k] - height[k] - east[k] * x[p, k] - north[k] * y[p, k])
        _median(residual, scatter, MAD_TO_SIGMA)
        if iteration == REWEIGHTINGS:
            break
        sums = np.zeros(9 * LANES, np.float32)
        for p in range(NEIGHBOURS):
            for k in range(LANES):
                misfit = h[p, k] - height[k] - east[k] * x[p, k] - north[k] * y[p, k]
                misfit /= np.float32(ROBUST_SCALE_SIGMAS) * scatter[k] + np.float32(1e-3)
                damping = one + min(misfit * misfit, np.float32(1e6))
                weight[k] = one / ((one + x[p, k] ** 2 + y[p, k] ** 2) * damping * damping)
            _add_moments(sums, weight, x[p], y[p], h[p])
        _solve(sums, planes.ravel())

    nearest = planes[4]
    nearest_height = planes[5]
    lowest = planes[6]
    nearest[:] = 1e9
    lowest[:] = 1e9
    for p in range(NEIGHBOURS):
        for k in range(LANES):
            distance = np.sqrt(x[p, k] ** 2 + y[p, k] ** 2)
            nearest_height[k] = h[p, k] if distance < nearest[k] else nearest_height[k]
            nearest[k] = min(nearest[k], distance)
        for k in range(LANES):
            lowest[k] = min(lowest[k], h[p, k] - height[k] - east[k] * x[p, k] - north[k] * y[p, k])
    return planes


@kernel
def _median(values: np.ndarray, result: np.ndarray, factor: float) -> None:
    """Set `result` to `factor` times each lane's upper median, by a partial bubble sort."""
    middle = NEIGHBOURS // 2
    flat = values.reshape(-1)
    for last in range(NEIGHBOURS - 1, middle - 1, -1):
        for p in range(last):
            pair = flat[p * LANES :]
            for k in range(LANES):
                a = pair[k]
                b = pair[LANES + k]
                pair[k] = a if a < b else b
                pair[LANES + k] = b if a < b else a
    for k in range(LANES):
        result[k] = np.float32(factor) * values[middle, k]


@kernel
def _add_moments(
    sums: np.ndarray, weight: np.ndarray, x: np.ndarray, y: np.ndarray, h: np.ndarray
) -> None:
    """`sums` is flat, so that the compiler sees that its nine rows do not overlap."""
    for k in range(LANES):
        w = weight[k]
        east = x[k]
        north = y[k]
        up = h[k]
        sums[k] += w
        sums[LANES + k] += w * east
        sums[2 * LANES + k] += w * north
        sums[3 * LANES + k] += w * up
        sums[4 * LANES + k] += w * east * east
        sums[5 * LANES + k] += w * east * north
        sums[6 * LANES + k] += w * north * north
        sums[7 * LANES + k] += w * east * up
        sums[8 * LANES + k] += w * north * up


@kernel
def _solve(sums: np.ndarray, planes: np.ndarray) -> None:
    """Set the first three rows of the flat `planes` from the moments."""
    for k in range(LANES):
        scale = 1 / np.float64(sums[k])
        mean_x = sums[LANES + k] * scale
        mean_y = sums[2 * LANES + k] * scale
        mean_h = sums[3 * LANES + k] * scale
        cov_xx = sums[4 * LANES + k] * scale - mean_x * mean_x + RIDGE
        cov_xy = sums[5 * LANES + k] * scale - mean_x * mean_y
        cov_yy = sums[6 * LANES + k] * scale - mean_y * mean_y + RIDGE
        cov_xh = sums[7 * LANES + k] * scale - mean_x * mean_h
        cov_yh = sums[8 * LANES + k] * scale - mean_y * mean_h
        determinant = cov_xx * cov_yy - cov_xy * cov_xy
        east = (cov_yy * cov_xh - cov_xy * cov_yh) / determinant
        north = (cov_xx * cov_yh - cov_xy * cov_xh) / determinant
        planes[k] = mean_h - east * mean_x - north * mean_y
        planes[LANES + k] = east
        planes[2 * LANES + k] = north
