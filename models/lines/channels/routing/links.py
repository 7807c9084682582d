"""Links: the way of the water from a gully or a ditch in the hills down to the next stream."""

import numpy as np
from scipy import ndimage
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from models.geometry.grid import as_pairs
from models.lines.channels.graph import Graph, path_edges
from models.lines.channels.routing.drainage import Drainage

MEETING_PX = 2.0  # from a node, within which a link has met its line; nodes lie 3 px apart at most
SMOOTHING_CELLS = 1.5  # takes the cells' steps out of a link


def with_links(graph: Graph, drainage: Drainage) -> Graph:
    """Continues each tree in the hills that has no routed stream, from its lowest end.

    A link ends on the first line of another tree, or at the border of the data. It has no
    cross-section, so its width and depth are NaN, and its score is 0.
    """
    if not len(graph.edges):
        return graph
    trees = graph.trees()
    has_stream = np.bincount(trees, graph.nodes["routed"]) > 0
    ends = np.flatnonzero((graph.degrees == 1) & ~has_stream[trees])
    ends = ends[np.argsort(graph.nodes["bed"][ends], kind="stable")]
    lowest_ends = ends[np.sort(np.unique(trees[ends], return_index=True)[1])]
    index = KDTree(as_pairs(graph.nodes["at"]))
    connected = DisjointSet(range(len(has_stream)))
    linked: dict[int, tuple[int, int]] = {}  # for a cell on a link, its node and its tree
    parts = [graph.nodes]
    paths = []
    count = len(graph.nodes)
    for end in lowest_ends:
        first_cell = drainage.cell_at(graph.nodes["at"][end])
        if not drainage.is_hills[first_cell]:
            continue
        cells = _way_down(drainage, first_cell, linked)
        nodes = drainage.nodes_at(cells)
        distances, nearest = index.query(as_pairs(nodes["at"]))
        is_met = distances < np.maximum(MEETING_PX, graph.nodes["span"][nearest] / 2)
        is_met[-1] |= drainage.is_stream[cells[-1]]
        met_trees = np.where(is_met, trees[nearest], -1)
        if cells[-1] in linked:
            nearest[-1], met_trees[-1] = linked[cells[-1]]
        is_own = np.isin(met_trees, list(connected.subset(trees[end])))
        others = np.flatnonzero((met_trees >= 0) & ~is_own)
        stop = others[0] if len(others) else len(cells)
        # The water may first run back along its own channel. The link starts where it leaves.
        own = np.flatnonzero(is_own[:stop])
        start = own[-1] + 1 if len(own) else 0
        source = nearest[start - 1] if start > 2 * MEETING_PX else end
        link = _unmeasured(nodes[start:stop])
        numbers = count + np.arange(len(link))
        if len(others):
            connected.merge(trees[end], met_trees[stop])
        elif len(link):
            link["open"][-1] = True
        paths.append(np.r_[source, numbers, nearest[stop : stop + 1]])
        parts.append(link)
        linked |= {
            cell: (k, trees[end]) for cell, k in zip(cells[start:stop], numbers, strict=True)
        }
        count += len(link)
    return Graph(np.concatenate(parts), np.r_[graph.edges, path_edges(paths)])


def _way_down(drainage: Drainage, cell: int, linked: dict[int, tuple[int, int]]) -> np.ndarray:
    """The cells from this one to a stream, an earlier link or the border."""
    cells = [cell]
    while not drainage.is_stream[cell] and cell not in linked and drainage.receivers[cell] >= 0:
        cell = int(drainage.receivers[cell])
        cells.append(cell)
    return np.array(cells)


def _unmeasured(nodes: np.ndarray) -> np.ndarray:
    """Routed nodes as those of a link: smoothed, and without a cross-section."""
    nodes = nodes.copy()
    nodes["at"] = ndimage.gaussian_filter1d(nodes["at"], SMOOTHING_CELLS, mode="nearest")
    nodes["width"] = np.nan
    nodes["depth"] = np.nan
    return nodes
