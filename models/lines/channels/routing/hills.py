"""Whether ground is hills that rivers have shaped, and so whether water is routed over it."""

import numpy as np
from scipy import ndimage

from models.lines.channels.pyramid import EAST, HEIGHT, KNOWN, LEVELS, SOUTH
from models.lines.channels.routing.flood import flood

CELL_M = 8.0  # about the cell on which ground is judged: ripples and ditches have faded on it
# Tidal flats and marshes stay below these medians: the height step from one such cell to the next,
# and the distance from the best plane. A plane has no valleys, however steep it is.
MIN_STEP_M = 0.2
MIN_RELIEF_M = 0.4
LEVEL_STEP_M = 1e-3  # below it lies flattened water, which says nothing of the land
# Ground is drained if hardly any of it ponds, or if little does and its closed hills are much
# larger than its closed hollows. Water under half a step deep is a wetland's, and does not count.
NEGLIGIBLE_PONDING = 0.03
MAX_PONDING = 0.1
MIN_HILL_PER_HOLLOW = 2.5
# The hill and the hollow that are compared, so that one dome, lake or quarry decides nothing.
POND_RANK = 4


def is_drained(pyramid: np.ndarray, pixel: float) -> bool:
    """Judges a block by its `build_pyramid`, whose finest `pixel` is in metres.

    Rivers leave closed hills but no closed hollows. Ripples, dunes and noise have as many of both.
    """
    level = int(np.clip(round(np.log2(CELL_M / pixel)), 1, LEVELS - 1))
    plane = pyramid[level, : pyramid.shape[1] >> level, : pyramid.shape[2] >> level]
    heights = plane[..., HEIGHT]
    known = plane[..., KNOWN] > 0.5
    steps = np.hypot(plane[..., EAST], plane[..., SOUTH]) * 2**level
    is_land = known & (steps > LEVEL_STEP_M)
    if not is_land.any():
        return False
    step = float(np.median(steps[is_land]))
    if step < MIN_STEP_M or _relief(heights, is_land) < MIN_RELIEF_M:
        return False
    is_ground = ndimage.binary_fill_holes(known)
    hollows = flood(heights, is_ground).depths * known
    hills = flood(-heights, is_ground).depths * known
    ponding = (hollows > step / 2).sum() / known.sum()
    has_larger_hills = _large_volume(hills) > MIN_HILL_PER_HOLLOW * _large_volume(hollows)
    # A single pond is a lake, or a valley that a road has dammed.
    is_single = _large_volume(hollows, 2) < _large_volume(hollows, 1) / 10
    return bool(
        ponding < NEGLIGIBLE_PONDING or is_single or (ponding < MAX_PONDING and has_larger_hills)
    )


def _relief(heights: np.ndarray, known: np.ndarray) -> float:
    """The median distance of the known heights from their best plane."""
    rows, columns = np.nonzero(known)
    design = np.c_[rows, columns, np.ones(len(rows))]
    plane = design @ np.linalg.lstsq(design, heights[known])[0]
    return float(np.median(np.abs(heights[known] - plane)))


def _large_volume(depths: np.ndarray, rank: int = POND_RANK) -> float:
    """The volume of the pond that has this rank among all."""
    ponds, _ = ndimage.label(depths > 0)
    return float(np.sort(np.bincount(ponds.ravel(), depths.ravel(), rank))[-rank])
