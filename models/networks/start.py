"""A first forest from the data: nodes on the strongest sites, and Kruskal's algorithm between them."""

import numpy as np
from scipy.spatial import KDTree

from models.geometry.grid import as_pairs
from models.networks.compiled import inner, kernel
from models.networks.energy import longest
from models.networks.graph import Graph


def leading_sites(sites: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """About one for each span along a channel, on its axis and from the level that sees it best."""
    ranked = sites[np.argsort(-sites["strength"], kind="stable")]
    chosen = np.zeros(len(ranked), bool)
    _choose(ranked, np.zeros(shape, "uint8"), chosen)
    return ranked[chosen]


@kernel
def _choose(ranked: np.ndarray, claimed: np.ndarray, chosen: np.ndarray) -> None:
    """`claimed` becomes 1 near a chosen site, and 2 on it."""
    for k in range(len(ranked)):
        row, column, span = int(ranked[k].at.imag), int(ranked[k].at.real), ranked[k].span
        if not claimed[row, column] and _claim(claimed, row, column, 0.6 * span, 0) < 2:
            _claim(claimed, row, column, max(3.2, 0.8 * span), 1)
            claimed[row, column], chosen[k] = 2, True


@inner
def _claim(claimed: np.ndarray, row: int, column: int, radius: float, mark: int) -> int:
    """Raises a disc to `mark`, and returns the highest mark in it."""
    highest, reach = 0, int(radius)
    for y in range(max(row - reach, 0), min(row + reach + 1, claimed.shape[0])):
        for x in range(max(column - reach, 0), min(column + reach + 1, claimed.shape[1])):
            if (y - row) ** 2 + (x - column) ** 2 <= radius**2:
                claimed[y, x] = max(claimed[y, x], mark)
                highest = max(highest, claimed[y, x])
    return highest


def candidate_edges(leaders: np.ndarray) -> Graph:
    """Between neighbours, with the strong, short and well aligned ones first."""
    if len(leaders) < 2:
        return Graph.empty()
    points = as_pairs(leaders["at"])
    nearest = KDTree(points).query(points, min(7, len(leaders)))[1][:, 1:]
    pairs = np.c_[np.repeat(np.arange(len(leaders)), nearest.shape[1]), nearest.ravel()]
    pairs = np.unique(np.sort(pairs, 1), axis=0)
    ends = leaders[pairs]
    steps, spans = ends["at"][:, 1] - ends["at"][:, 0], ends["span"].mean(1)
    askew = np.abs((ends["normal"] * np.conj(steps / np.abs(steps))[:, None]).real).mean(1)
    costs = np.abs(steps) / spans * (0.3 + askew) / np.sqrt(np.maximum(ends["strength"].min(1), 0.1))
    order = np.argsort(costs, kind="stable")
    return Graph.of(leaders["at"], leaders["span"], pairs[order[(np.abs(steps) <= longest(spans))[order]]])
