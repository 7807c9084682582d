"""Stable ground: where two sources differ only by the smooth error of one of them.

A new survey may be of little but a quarry, so the stable ground need not be the greater part, and
no robust mean finds it. It is told from the rest by the steps in the differences at a change's rim.
"""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse import csgraph

from models.geometry.grid import as_pairs
from models.terrain.points import cell_keys, robust_deviation

NEIGHBOUR_KEYS = (1, 2**32)  # added to a square's key, they give the next one east and south
# Two adjacent squares belong together unless the step between them is so many times the lower
# quartile of all steps. That is 3σ of plain noise, and holds if most of the ground has changed.
MAX_STEP_QUARTILES = 10
MIN_STEP_LIMIT_M = 0.05
MAX_WARP_SLOPE = 0.05  # a steeper difference is no sensor's error
# Most sources share their datum. So a region where they agree within this counts so many times.
SAME_DATUM_M = 0.5
SAME_DATUM_FACTOR = 3
MAX_REGIONS = 8  # only the largest are weighed
MAX_WARP_DEVIATIONS = 3.5  # a dome's corners lie 3 robust deviations from its plane
PLANE_ITERATIONS = 5
MIN_CHANGE_M = 0.1  # a square that is off by less may be an outlier, but spoils no estimate


@dataclass(frozen=True)
class ChangedGround:
    """The squares in which a source is not to be compared with its reference."""

    side: float  # in metres
    keys: np.ndarray  # from `cell_keys`
    share: float  # of all squares that the two have in common

    def contains(self, xy: np.ndarray) -> np.ndarray:
        """Mask the positions (n,) that lie in them."""
        return np.isin(cell_keys(xy, self.side), self.keys)


def stable_region(squares: np.ndarray, side: float) -> np.ndarray:
    """Mask the region without steps that most likely has not changed, in each part of an overlap.

    It is the one that spans the largest area, since stable ground surrounds a pit or a heap.

    Args:
        squares: `POINT` records (n,), one for each square of `side` metres, with the mean
            difference in `z`.
        side: In metres.
    """
    first, second, steps = _steps(squares, side)
    if not len(steps):
        return np.ones(len(squares), bool)
    limit = MAX_STEP_QUARTILES * np.quantile(steps, 0.25)
    is_smooth = steps <= np.clip(limit, MIN_STEP_LIMIT_M, MAX_WARP_SLOPE * side)
    region = _components(first[is_smooth], second[is_smooth], len(squares))
    part = _components(first, second, len(squares))

    def score(number: int) -> float:
        members = squares[region == number]
        area = shapely.multipoints(as_pairs(members["xy"])).convex_hull.buffer(side / 2).area
        has_same_datum = abs(np.median(members["z"])) < SAME_DATUM_M
        return area * SAME_DATUM_FACTOR if has_same_datum else area

    chosen = []
    for number in range(part.max() + 1):
        regions, sizes = np.unique(region[part == number], return_counts=True)
        largest = regions[np.argsort(-sizes, kind="stable")[:MAX_REGIONS]]
        chosen.append(max(largest, key=score) if len(largest) > 1 else largest[0])
    return np.isin(region, chosen)


def local_departures(squares: np.ndarray, is_stable: np.ndarray) -> np.ndarray:
    """Mask the squares that lie far further from a plane than those of `stable_region` usually do.

    A sensor bends its whole model. A hollow in an otherwise plane difference is subsidence,
    however smooth it is.
    """
    offsets = squares["xy"] - squares["xy"].mean()
    design = np.column_stack([np.ones(len(squares)), as_pairs(offsets)])
    z = squares["z"].astype("f8")
    fitted = is_stable
    for _ in range(PLANE_ITERATIONS):
        residual = z - design @ np.linalg.lstsq(design[fitted], z[fitted])[0]
        deviation = robust_deviation(residual[is_stable])
        fitted = is_stable & (abs(residual) <= 2 * deviation)
    return abs(residual) > max(MAX_WARP_DEVIATIONS * deviation, MIN_CHANGE_M)


def _components(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """Number the groups into which links between these indices join `count` squares."""
    links = sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
    return csgraph.connected_components(links)[1]


def _steps(squares: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indices of adjacent squares, and the step in metres between them, less any tilt."""
    keys = cell_keys(squares["xy"], side)
    firsts = []
    seconds = []
    steps = []
    for offset in NEIGHBOUR_KEYS:
        _, first, second = np.intersect1d(keys + offset, keys, return_indices=True)
        step = squares["z"][second] - squares["z"][first]
        firsts.append(first)
        seconds.append(second)
        steps.append(abs(step - np.median(step)) if len(step) else step)
    return np.concatenate(firsts), np.concatenate(seconds), np.concatenate(steps)
