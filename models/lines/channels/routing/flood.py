"""The priority flood, which gives each cell a receiver, also in hollows and on level ground."""

import heapq
from typing import NamedTuple

import numba
import numpy as np
from scipy import ndimage

VOID, GROUND, QUEUED, DONE = range(4)  # a cell's state in the priority flood


class Flood(NamedTuple):
    """Where water runs and stands.

    Attributes:
        order: The cells of the ground, each after its receiver.
        receivers: For each padded cell, or −1 at the border of the data and beyond it.
        depths: (rows, columns), of the water that would stand in hollows.
    """

    order: np.ndarray
    receivers: np.ndarray
    depths: np.ndarray


def flood(heights: np.ndarray, is_ground: np.ndarray) -> Flood:
    """Drains heights (rows, columns), which must be finite, to the border of `is_ground`."""
    padded = np.pad(heights, 1).astype("float64")
    order, receivers, water_levels = _priority_flood(
        padded.ravel(), padded.shape[1], first_states(is_ground).ravel()
    )
    depths = water_levels.reshape(padded.shape) - padded
    return Flood(order, receivers, depths[1:-1, 1:-1])


def first_states(is_ground: np.ndarray) -> np.ndarray:
    """The states of the padded cells, with those along the border of the ground `QUEUED`."""
    is_ground = np.pad(is_ground, 1)
    states = np.full(is_ground.shape, VOID, "uint8")
    states[is_ground] = QUEUED
    states[ndimage.minimum_filter(is_ground, 3)] = GROUND
    return states


@numba.njit(nogil=True, cache=True)
def _priority_flood(
    heights: np.ndarray, columns: int, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Searches uphill from the `QUEUED` outlets, so that water crosses a hollow along its bottom.

    Returns:
        The cells in the order of the search, each cell's receiver or −1, and the level to which
        water would stand on it.
    """
    order = np.empty(len(heights), np.int64)
    receivers = np.full(len(heights), -1)
    water_levels = heights.copy()
    # The middle entry breaks ties, first in first out.
    heap = [(heights[cell], cell, cell) for cell in range(len(states)) if states[cell] == QUEUED]
    heapq.heapify(heap)
    steps = (1, -1, columns, -columns, columns + 1, columns - 1, 1 - columns, -1 - columns)
    count = 0
    while heap:
        cell = heapq.heappop(heap)[2]
        states[cell] = DONE
        order[count] = cell
        count += 1
        steepest = 0.0
        for k in range(8):
            other = cell + steps[k]
            if states[other] == GROUND:
                states[other] = QUEUED
                receivers[other] = cell
                water_levels[other] = max(heights[other], water_levels[cell])
                heapq.heappush(heap, (heights[other], len(states) + count, other))
            elif states[other] == DONE and receivers[cell] >= 0:  # never along the border
                slope = (heights[cell] - heights[other]) * (1.0 if k < 4 else 0.707)
                if slope > steepest:
                    steepest = slope
                    receivers[cell] = other
    return order[:count], receivers, water_levels


@numba.njit(nogil=True, cache=True)
def accumulate(order: np.ndarray, receivers: np.ndarray, amounts: np.ndarray) -> None:
    """Adds to each cell's amount those of all cells upstream."""
    for k in range(len(order) - 1, -1, -1):
        if receivers[order[k]] >= 0:
            amounts[receivers[order[k]]] += amounts[order[k]]
