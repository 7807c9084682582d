"""Width from bank top to bank top, depth and bed height, from cross-sections averaged along the channel."""

import numpy as np
from scipy import ndimage

ACROSS = np.linspace(-1.6, 1.6, 49)  # in spans from the axis
ALONG = 15  # nodes that are averaged
BANK_TOP = 0.4  # the share of its steepest slope at which a bank ends


def measure_sections(
    nodes: np.ndarray, normals: np.ndarray, numbers: np.ndarray, weights: np.ndarray, heights: np.ndarray
) -> None:
    """Fills in the nodes. `numbers` says to which stroke each belongs, and `heights` has no voids."""
    places = nodes["at"][:, None] + (normals * nodes["span"])[:, None] * ACROSS - (0.5 + 0.5j)
    sections = ndimage.map_coordinates(heights, [places.imag, places.real], "float64", order=1, mode="nearest")
    middle = len(ACROSS) // 2
    nodes["bed"] = sections[:, middle - 2 : middle + 3].mean(1)
    # The mean of both sides is free of any tilt across the channel.
    sides = (sections[:, middle:] + sections[:, middle::-1]) / 2 - nodes["bed"][:, None]
    totals = np.cumsum(np.r_[np.zeros((1, middle + 2)), np.c_[sides, np.ones(len(nodes))] * weights[:, None]], 0)
    index = np.arange(len(nodes))
    first = np.maximum(index - ALONG // 2, np.searchsorted(numbers, numbers))
    stop = np.minimum(index + ALONG // 2 + 1, np.searchsorted(numbers, numbers, "right"))
    sums = totals[stop] - totals[first]
    profile = sums[:, :-1] / sums[:, -1:]
    slopes = ndimage.uniform_filter1d(np.diff(profile), 3, mode="nearest")
    steepest = slopes[:, : middle // 2].argmax(1)
    over = slopes - BANK_TOP * slopes[index, steepest][:, None]
    beyond = (over <= 0) & (np.arange(middle) > steepest[:, None])
    top = np.where(beyond.any(1), beyond.argmax(1), middle - 1)
    share = np.clip(over[index, top - 1] / np.maximum(over[index, top - 1] - over[index, top], 1e-12), 0, 1)
    nodes["width"] = 2 * (top - 0.5 + share) * (ACROSS[1] - ACROSS[0]) * nodes["span"]
    nodes["width"] = np.maximum(nodes["width"], 1)
    nodes["depth"] = np.maximum(profile[index, top + 1], 0)
