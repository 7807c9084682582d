"""Heights at scattered places, as one record array."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.spatial import KDTree

from models.geometry.grid import Bounds, as_pairs

# `index` is the point's place in its source, which also breaks ties. `weight` is relative, and 1 by default.
POINT = np.dtype([("xy", "c16"), ("index", "i8"), ("z", "f4"), ("weight", "f4"), ("role", "u1")])


class Role(IntEnum):
    UNKNOWN = 0
    ABOVE = 1  # a roof, a tree, or any return but the last
    GROUND = 2
    NOISE = 7


def as_points(xy: np.ndarray, z: np.ndarray, weight: np.ndarray | float = 1.0, role: Role = Role.UNKNOWN) -> np.ndarray:
    points = np.empty(len(xy), POINT)
    points["xy"], points["z"], points["weight"], points["role"] = xy, z, weight, role
    points["index"] = np.arange(len(xy))
    return points


def select(points: np.ndarray, which: np.ndarray) -> np.ndarray:
    """`points[which]`, which NumPy does field by field and so ten times as slowly."""
    return points.take(np.flatnonzero(which) if which.dtype == bool else which)


def joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0, "u1"), *(np.ascontiguousarray(part).view("u1") for part in parts)]).view(POINT)


def inside(xy: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Half open like a grid's cells, so that each point lies in one of two neighbours."""
    west, south, east, north = bounds
    return (xy.real >= west) & (xy.real < east) & (xy.imag > south) & (xy.imag <= north)


def cell_keys(xy: np.ndarray, side: float) -> np.ndarray:
    """One number for each square of the global tiling, rising along its rows."""
    return (np.floor(-xy.imag / side).astype("i8") << 32) + np.floor(xy.real / side).astype("i8") + 2**31


def _cell_numbers(xy: np.ndarray, side: float) -> tuple[np.ndarray, int]:
    """Small numbers for the squares, and a bound on them. Sorting is needed only where most squares are empty."""
    if not len(xy):
        return np.empty(0, int), 0
    row, column = np.floor(-xy.imag / side).astype(int), np.floor(xy.real / side).astype(int)
    cell = (row - row.min()) * (np.ptp(column) + 1) + column - column.min()
    if cell.max() > 16 * len(xy):
        cell = np.unique(cell, return_inverse=True)[1]
    return cell, int(cell.max()) + 1


def spacing_of(xy: np.ndarray) -> float:
    """One over the root of the density where there are points. Voids and repeated places do not count."""
    places = as_pairs(np.unique(xy))
    if len(places) < 2:
        return 1.0
    neighbours = min(24, len(places) - 1)
    reach = KDTree(places, balanced_tree=False).query(places[:: len(places) // 500 + 1], [neighbours + 1])[0]
    return float(np.median(reach) * np.sqrt(np.pi / neighbours))


def cell_means(points: np.ndarray, side: float) -> np.ndarray:
    """One point for each square: the centre of gravity of those in it, with their summed weight."""
    cell, count = _cell_numbers(points["xy"], side)
    first = np.full(count, len(points))
    np.minimum.at(first, cell, np.arange(len(points)))
    cell, first = (np.cumsum(first < len(points)) - 1)[cell], first[first < len(points)]
    means = select(points, first)
    weight, offset = points["weight"].astype("f8"), points["xy"] - means["xy"][cell]
    total = np.bincount(cell, weight)
    east, north, z = (np.bincount(cell, weight * v) / total for v in (offset.real, offset.imag, points["z"]))
    means["xy"] += east + 1j * north
    means["z"], means["weight"] = z, total
    return means


def lowest_per_cell(xy: np.ndarray, z: np.ndarray, side: float) -> np.ndarray:
    """Their indices. Of equals, the first is taken."""
    cell, count = _cell_numbers(xy, side)
    lowest, first = np.full(count, np.inf), np.full(count, len(z))
    np.minimum.at(lowest, cell, z.astype("f8"))
    candidates = np.flatnonzero(z == lowest[cell])
    np.minimum.at(first, cell[candidates], candidates)
    return first[first < len(z)]


def lowest_few_per_cell(points: np.ndarray, side: float, few: int) -> np.ndarray:
    taken = np.zeros(len(points), bool)
    for _ in range(few):
        rest = np.flatnonzero(~taken)
        taken[rest[lowest_per_cell(points["xy"][rest], points["z"][rest], side)]] = True
    return select(points, taken)


def robust_deviation(values: np.ndarray) -> float:
    """The standard deviation about zero, from the median."""
    return 1.4826 * float(np.median(abs(values))) if len(values) else 0.0


@dataclass(frozen=True)
class Batch:
    """What is known of a stored batch of points without reading it."""

    name: str
    count: int
    bounds: Bounds
    bucket: float
    roles: list[int]  # how many points have each role, by its number
