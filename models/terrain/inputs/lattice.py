"""Recognising the cells of a raster in a list of points, whatever their order."""

import math

import numpy as np

MIN_POINTS = 9
MAX_OFFSET = 0.02  # of a step. Degrees are rounded when they are written
MAX_ASPECT = 4  # of a cell in degrees near a pole. Beyond it, the points are cross-sections
MIN_OCCUPANCY = 0.25  # the share of the nodes that hold a point
# Rounded positions of a cloud lie on a lattice too, but share a node a quarter as often as they
# are neighbours.
MAX_REPEATED_PER_NEIGHBOUR = 0.02
MIN_NEIGHBOURS = 5  # along each axis
MAX_ROUNDING_STEP = 0.1  # a power of ten up to this may be the last digit that was written


def lattice_steps(xy: np.ndarray, z: np.ndarray, count: float) -> tuple[float, float] | None:
    """The steps in x and y of the grid that some points fill, or None if they are a cloud.

    Args:
        xy: Complex positions (n,) in any unit: runs of consecutive points from all over a file.
        z: Their heights.
        count: About how many points the whole file holds.
    """
    xy = np.unique(np.stack([xy, np.nan_to_num(z)], axis=1), axis=0)[:, 0]
    step_x = _step(xy.real)
    step_y = _step(xy.imag)
    if len(xy) < MIN_POINTS or not step_x or not step_y:
        return None
    finer = min(step_x, step_y)
    # The sample of a wide grid may hold no two adjacent rows.
    for steps in ((finer, finer), (step_x, step_y)):
        if max(steps) <= MAX_ASPECT * finer and _is_filled(xy, steps, count):
            return steps
    return None


def _step(values: np.ndarray) -> float | None:
    """The smallest distance between distinct values, refined over all that are this close."""
    gaps = np.diff(np.unique(values))
    if not len(gaps):
        return None
    return float(f"{gaps[gaps < 1.5 * gaps.min()].mean():.7g}")


def _nodes(values: np.ndarray, step: float) -> np.ndarray | None:
    """Each value's number on a lattice with about this step, or None if some lie beside it."""
    distinct, inverse = np.unique(values, return_inverse=True)
    # Counted gap by gap, so that an error of the step does not add up.
    numbers = np.append(0, np.cumsum(np.round(np.diff(distinct) / step)))
    if not 0 < numbers[-1] < 2**31:
        return None
    exact_step = np.ptp(distinct) / numbers[-1]
    offsets = (distinct - distinct[0]) / exact_step - numbers
    is_regular = max(abs(offsets).max(), abs(exact_step / step - 1)) <= MAX_OFFSET
    return numbers[inverse].astype("i8") if is_regular else None


def _is_filled(xy: np.ndarray, steps: tuple[float, float], count: float) -> bool:
    columns = _nodes(xy.real, steps[0])
    rows = _nodes(xy.imag, steps[1])
    if columns is None or rows is None:
        return False
    keys = np.unique((rows << 32) + columns)
    neighbours = [np.isin(keys + offset, keys).sum() for offset in (1, 1 << 32)]
    if len(xy) - len(keys) > MAX_REPEATED_PER_NEIGHBOUR * sum(neighbours):
        return False
    occupancy = count / ((columns.max() + 1.0) * (rows.max() + 1.0))
    if occupancy >= MIN_OCCUPANCY:
        return max(neighbours) >= MIN_NEIGHBOURS and (min(neighbours) > 0 or count > len(xy))

    # A corridor fills little of its box. In any order, the sample has its share of the neighbours.
    exponent = math.log10(steps[0])
    may_be_rounding = steps[0] <= MAX_ROUNDING_STEP and math.isclose(exponent, round(exponent))
    expected = len(keys) * min(len(keys) / count, 1)
    return not may_be_rounding and min(neighbours) >= max(MIN_OCCUPANCY * expected, MIN_NEIGHBOURS)
