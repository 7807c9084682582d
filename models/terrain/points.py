"""Height points as one record array, and operations on the square cells that they fall into."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.spatial import KDTree

from models.geometry.grid import Bounds, as_pairs
from models.terrain.compiled import kernel

POINT = np.dtype(
    [
        ("xy", "c16"),  # easting + i·northing, in metres
        ("index", "i8"),  # the point's place in its source, which also breaks ties
        ("z", "f4"),  # in metres
        ("weight", "f4"),  # relative, and 1 by default
        ("doubt", "f4"),  # the ground filter's, as a standard deviation in metres
        ("role", "u1"),  # a `Role`
    ]
)
MAD_TO_SIGMA = 1.4826  # from the median absolute deviation to σ, for normal errors
MAX_CELLS_PER_POINT = 16  # with more, sorting the points is cheaper than a table of all cells
SPACING_NEIGHBOURS = 24  # the density is measured in a circle that holds so many points
SPACING_SAMPLES = 500  # around at most so many points


class Role(IntEnum):
    """A point's classification. From ground on, the numbers are those of LAS classes."""

    UNKNOWN = 0
    ABOVE = 1  # a roof, a tree, or any return but the last
    GROUND = 2
    NOISE = 7
    WATER = 9  # a water surface, which stands for the terrain
    WATER_OVER_BED = 41  # a water surface in a survey of the bed, which is the terrain there


@dataclass(frozen=True)
class Batch:
    """What is known of a stored batch of points without reading it."""

    name: str
    count: int
    bounds: Bounds
    bucket: float  # the side of the squares that its points are sorted into, in metres
    roles: list[int]  # how many points have each role, by its number


def as_points(
    xy: np.ndarray, z: np.ndarray, weight: np.ndarray | float = 1.0, role: Role = Role.UNKNOWN
) -> np.ndarray:
    """Make `POINT` records (n,) of complex positions and heights, indexed in the order given."""
    points = np.empty(len(xy), POINT)
    points["xy"] = xy
    points["index"] = np.arange(len(xy))
    points["z"] = z
    points["weight"] = weight
    points["doubt"] = 0
    points["role"] = role
    return points


def select(points: np.ndarray, which: np.ndarray) -> np.ndarray:
    """Copy the records that a mask or an array of indices selects.

    `points[which]` gives the same, but copies field by field and is ten times as slow.
    """
    return points.take(np.flatnonzero(which) if which.dtype == bool else which)


def concatenate_points(parts: list[np.ndarray]) -> np.ndarray:
    """Join arrays of `POINT` records, as bytes for speed. An empty list gives no points."""
    as_bytes = [np.ascontiguousarray(part).view("u1") for part in parts]
    return np.concatenate([np.empty(0, "u1"), *as_bytes]).view(POINT)


def inside(xy: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Mask the positions within the bounds.

    The bounds are half open like a grid's cells, so a point on a shared edge belongs to one side.
    """
    west, south, east, north = bounds
    return (xy.real >= west) & (xy.real < east) & (xy.imag > south) & (xy.imag <= north)


def cell_keys(xy: np.ndarray, side: float) -> np.ndarray:
    """Give each position the int64 key of its cell in the global grid of `side` metres.

    Keys rise from west to east within a row, and from row to row southwards.
    """
    row = np.floor(-xy.imag / side).astype("i8")
    column = np.floor(xy.real / side).astype("i8")
    return (row << 32) + column + 2**31


def spacing_of(xy: np.ndarray) -> float:
    """Estimate the point spacing in metres: one over the root of the median local density.

    Voids and repeated positions do not count. Fewer than two distinct positions give 1 m.
    """
    positions = as_pairs(np.unique(xy))
    if len(positions) < 2:
        return 1.0
    neighbours = min(SPACING_NEIGHBOURS, len(positions) - 1)
    samples = positions[:: len(positions) // SPACING_SAMPLES + 1]
    radii, _ = KDTree(positions, balanced_tree=False).query(samples, [neighbours + 1])
    return float(np.median(radii) * np.sqrt(np.pi / neighbours))


def cell_means(points: np.ndarray, side: float) -> np.ndarray:
    """Thin `POINT` records to one for each occupied cell of `side` metres.

    It has the weighted mean of the cell's positions and heights, the sum of their weights, and
    the index, doubt and role of the cell's first point.
    """
    cell, cell_count = _cell_numbers(points["xy"], side)
    first = np.full(cell_count, len(points))
    np.minimum.at(first, cell, np.arange(len(points)))
    occupied = first < len(points)
    cell = (np.cumsum(occupied) - 1)[cell]
    means = select(points, first[occupied])

    weight = points["weight"].astype("f8")
    total_weight = np.bincount(cell, weight)
    offset = points["xy"] - means["xy"][cell]  # small, so that the sums keep their precision
    east = np.bincount(cell, weight * offset.real) / total_weight
    north = np.bincount(cell, weight * offset.imag) / total_weight
    means["xy"] += east + 1j * north
    means["z"] = np.bincount(cell, weight * points["z"]) / total_weight
    means["weight"] = total_weight
    return means


def lowest_per_cell(xy: np.ndarray, z: np.ndarray, side: float) -> np.ndarray:
    """Return the index of the lowest point in each cell of `side` metres; the first of equals."""
    return lowest_few_per_cell(xy, z, side, 1)


def lowest_few_per_cell(xy: np.ndarray, z: np.ndarray, side: float, count: int) -> np.ndarray:
    """Return the indices of the `count` lowest points in each cell of `side` metres."""
    cell, cell_count = _cell_numbers(xy, side)
    lowest = _lowest_few(cell, z.astype("f8"), cell_count, count).ravel()
    return lowest[lowest >= 0]


@kernel
def _lowest_few(cell: np.ndarray, z: np.ndarray, cell_count: int, count: int) -> np.ndarray:
    """Insert each point into its cell's sorted list (cell_count, count), where −1 is no point."""
    lowest = np.full((cell_count, count), -1)
    for k in range(len(z)):
        point = k
        for rank in range(count):
            other = lowest[cell[k], rank]
            if other < 0 or z[point] < z[other]:
                lowest[cell[k], rank] = point
                point = other
                if point < 0:
                    break
    return lowest


def robust_deviation(values: np.ndarray) -> float:
    """Estimate the standard deviation about zero from the median absolute value; 0 if empty."""
    return MAD_TO_SIGMA * float(np.median(abs(values))) if len(values) else 0.0


def _cell_numbers(xy: np.ndarray, side: float) -> tuple[np.ndarray, int]:
    """Each position's cell as a small number, and the length of a table that they can index."""
    if not len(xy):
        return np.empty(0, int), 0
    row = np.floor(-xy.imag / side).astype(int)
    column = np.floor(xy.real / side).astype(int)
    cell = (row - row.min()) * (np.ptp(column) + 1) + column - column.min()
    if cell.max() > MAX_CELLS_PER_POINT * len(xy):
        cell = np.unique(cell, return_inverse=True)[1]
    return cell, int(cell.max()) + 1
