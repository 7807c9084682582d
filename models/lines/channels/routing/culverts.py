"""Culverts: cuts through the embankments that dam a stream, by least-cost breaching.

A terrain model shows a road and not the pipe beneath it. Water that only filled the hollow would
cross the road at its lowest point, which may lie far from the stream.
"""

import heapq

import numba
import numpy as np
from scipy import ndimage

from models.lines.channels.routing.flood import QUEUED, VOID, first_states, flood

MIN_POND_DEPTH_M = 0.25  # a shallower hollow is the ground's roughness, and simply overflows
# The longitudinal section of a cut may be as large as the pond's depth times this length. That
# passes a motorway's embankment, and no hill.
MAX_CUT_LENGTH_M = 100.0
STEP_COST_M = 0.01  # counts as cut at every step, so that of two level ways the shorter wins
CUT_FALL_M = 1e-6  # from cell to cell along a cut


def with_culverts(heights: np.ndarray, is_ground: np.ndarray, cell: float) -> np.ndarray:
    """Heights (rows, columns) with a cut from each deep hollow to lower ground, if one is near.

    `heights` must be finite. They and the side of a `cell` are in metres.
    """
    depths = flood(heights, is_ground).depths
    is_pit = (depths > MIN_POND_DEPTH_M) & (heights <= ndimage.minimum_filter(heights, 3))
    if not is_pit.any():
        return heights
    # One cell stands for a level bottom.
    bottoms = np.pad(ndimage.label(is_pit, np.ones((3, 3)))[0], 1).ravel()
    pits = np.flatnonzero(bottoms)
    pits = pits[np.unique(bottoms[pits], return_index=True)[1]]
    cut = np.pad(heights, 1).astype("float64")
    pits = pits[np.argsort(cut.flat[pits], kind="stable")]
    states = first_states(is_ground).ravel()
    pit_depths = np.pad(depths, 1).flat[pits]
    _breach(cut.ravel(), cut.shape[1], states, pits, pit_depths, MAX_CUT_LENGTH_M / cell)
    return cut[1:-1, 1:-1]


@numba.njit(nogil=True, cache=True)
def _breach(
    heights: np.ndarray,
    columns: int,
    states: np.ndarray,
    pits: np.ndarray,
    depths: np.ndarray,
    max_length: float,
) -> None:
    """Dijkstra's search from each pit to a lower cell. The way is cut in place.

    A way costs its heights above the pit, summed over its length in cells. The border of the data
    ends a way too, where it lies below the pond's surface.
    """
    searched_by = np.full(len(heights), -1, np.int32)
    previous = np.empty(len(heights), np.int32)
    costs = np.empty(len(heights))
    steps = (1, -1, columns, -columns, columns + 1, columns - 1, 1 - columns, -1 - columns)
    for number in range(len(pits)):
        pit = pits[number]
        bottom = heights[pit]
        budget = depths[number] * max_length
        searched_by[pit] = number
        costs[pit] = 0.0
        heap = [(0.0, pit)]
        while heap:
            cost, cell = heapq.heappop(heap)
            if cost > costs[cell]:
                continue
            is_outlet = states[cell] == QUEUED and heights[cell] <= bottom + depths[number]
            if heights[cell] < bottom or is_outlet:
                level = min(heights[cell], bottom)
                while cell != pit:
                    heights[cell] = min(heights[cell], level)
                    level = min(level + CUT_FALL_M, bottom)
                    cell = previous[cell]
                break
            for k in range(8):
                other = cell + steps[k]
                above = max(heights[other] - bottom, 0.0) + STEP_COST_M
                total = cost + above * (1.0 if k < 4 else 1.414)
                is_better = searched_by[other] != number or total < costs[other]
                if is_better and states[other] != VOID and total < budget:
                    searched_by[other] = number
                    costs[other] = total
                    previous[other] = cell
                    heapq.heappush(heap, (total, other))
