"""A forest as lines from junction to junction, drawn downstream, with their order."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import shapely

from models.geometry.grid import as_pairs
from models.lines.channels.graph import Graph

END_NODES = 16  # that tell how low and how wide an end is
SIMPLIFY_PX = 0.05  # well below the error of an axis
# Beds in a flat are nearly level. So in choosing the outlet, an end counts as lower by so many
# depths of its channel for each factor of e in width, and for lying at the border of the data.
WIDTH_BONUS = 0.7
BORDER_BONUS = 0.25


@dataclass(frozen=True)
class Streams:
    """The lines of a network. Each attribute has one entry for each line.

    Attributes:
        lines: Shapely lines in metres, each after the one that it flows into.
        width: The median from bank top to bank top, in metres.
        depth: The median, in the unit of the heights.
        order: Strahler's.
        score: The mean of `scores.bed_scores`, from 0 to 1.
        catchment: At the line's middle, in m². NaN where no water was routed.
        tree: From 1, the longest first.
        downstream: The index of the next line, or −1 at an outlet.
        fall: Of the bed, from the first point to the last.
        bearing: The same way, in radians clockwise from grid north.
        routed: Whether flow routing found most of it.
    """

    lines: np.ndarray
    width: np.ndarray
    depth: np.ndarray
    order: np.ndarray
    score: np.ndarray
    catchment: np.ndarray
    tree: np.ndarray
    downstream: np.ndarray
    fall: np.ndarray
    bearing: np.ndarray
    routed: np.ndarray

    @property
    def trees(self) -> int:
        return int(self.tree.max(initial=0))


def as_streams(graph: Graph, pixel: float, has_heights: bool = True) -> Streams:
    """Turns each tree towards its outlet.

    `graph` is in the pixels of the global grid, whose side is `pixel` metres. Without heights,
    as in an image, the outlet is chosen by width alone.
    """
    leaving = defaultdict(list)
    for chain in graph.directed_chains():
        leaving[chain[0]].append(chain)
    paths: list[np.ndarray] = []
    downstream = []
    tree = []
    for number, outlet in enumerate(_outlets(graph, leaving, has_heights), 1):
        waiting = [(leaving[outlet][0], -1)]
        while waiting:
            upward, below = waiting.pop()
            waiting += [
                (chain, len(paths)) for chain in leaving[upward[-1]] if chain[1] != upward[-2]
            ]
            paths.append(upward[::-1])
            downstream.append(below)
            tree.append(number)

    nodes = graph.nodes
    firsts = nodes[[path[0] for path in paths]]
    lasts = nodes[[path[-1] for path in paths]]
    lines = [shapely.linestrings(as_pairs(np.conj(nodes["at"][path]) * pixel)) for path in paths]
    # The node at a junction belongs to the wider channel, and the median passes over it.
    width = np.array([_measured_median(nodes["width"][path], 1) for path in paths], float)
    depth = np.array([_measured_median(nodes["depth"][path], 0) for path in paths], float)
    catchment = np.array([nodes["catchment"][path[(len(path) - 1) // 2]] for path in paths], float)
    return Streams(
        lines=shapely.simplify(np.array(lines, object), SIMPLIFY_PX * pixel),
        width=width * pixel,
        depth=depth,
        order=strahler(downstream),
        score=np.array([nodes["score"][path].mean() for path in paths], float),
        catchment=np.where(catchment > 0, catchment, np.nan),
        tree=np.array(tree, int),
        downstream=np.array(downstream, int),
        fall=(firsts["bed"] - lasts["bed"]).astype(float),
        bearing=np.angle(1j * (lasts["at"] - firsts["at"])),
        routed=np.array([nodes["routed"][path].mean() > 0.5 for path in paths], bool),
    )


def _measured_median(values: np.ndarray, default: float) -> float:
    """The median of the values that are not NaN, as those of a link are."""
    measured = values[np.isfinite(values)]
    return float(np.median(measured)) if len(measured) else default


def strahler(downstream: list[int]) -> np.ndarray:
    """Each line's order, from the index of the line that it flows into, which must come earlier."""
    order = [0] * len(downstream)
    highest_inflow = [0] * len(downstream)
    highest_count = [0] * len(downstream)
    for line in reversed(range(len(downstream))):
        if highest_count[line] > 1:
            order[line] = highest_inflow[line] + 1
        else:
            order[line] = max(highest_inflow[line], 1)
        below = downstream[line]
        if below < 0:
            continue
        if order[line] > highest_inflow[below]:
            highest_inflow[below] = order[line]
            highest_count[below] = 1
        elif order[line] == highest_inflow[below]:
            highest_count[below] += 1
    return np.array(order, int)


def _outlets(graph: Graph, leaving: dict[int, list[np.ndarray]], has_heights: bool) -> list[int]:
    """The end of each tree that has the largest catchment, or else the lowest. Longest first."""
    if not len(graph.edges):
        return []
    trees = graph.trees()
    depths = np.bincount(trees, np.nan_to_num(graph.nodes["depth"])) / np.bincount(trees)
    ends_by_tree = defaultdict(list)
    for node, chains in leaving.items():
        if len(chains) != 1:
            continue
        end = graph.nodes[chains[0][:END_NODES]]
        depth = max(depths[trees[node]], 1e-6)
        if end["routed"][0]:
            level = 0.0
        else:
            level = np.median(end["bed"]) / depth if has_heights else 0
            level -= WIDTH_BONUS * np.log(_measured_median(end["width"], 1))
            level -= np.where(end["open"][0], BORDER_BONUS, 0)
        ends_by_tree[trees[node]].append((-end["catchment"][0], level, node))
    lengths = np.bincount(trees[graph.edges[:, 0]], graph.lengths)
    return [min(ends_by_tree[tree])[-1] for tree in np.argsort(-lengths, kind="stable")]
