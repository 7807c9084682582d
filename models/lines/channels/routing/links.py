"""Links between trees, where water passes and the ground shows no channel.

A link has no cross-section, so the width and depth of its nodes are NaN, and their score is 0.
"""

import numpy as np
from scipy import ndimage
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from models.geometry.grid import as_pairs
from models.lines.channels.graph import Graph, heading, path_edges
from models.lines.channels.routing.drainage import Drainage

MEETING_PX = 2.0  # from a node, within which a link has met its line; nodes lie 3 px apart at most
MEETING_SPANS = 0.7  # the same for a wide channel: between its bank tops
SMOOTHING_CELLS = 1.5  # takes the cells' steps out of a link
# On flats, ground is dry above this share of a channel's depth. A link passes lakes and wetlands,
# but no more dry ground than a road has: its crown, and so many metres for each of its height.
DRY_SHARE = 0.5
MAX_CROWN_M = 10.0
MAX_WIDTH_PER_HEIGHT = 10.0
BED_CELLS = 20  # before a link, whose lowest is the channel's bed
MIN_ONWARD_CELLS = 20  # in the other channel, or the water has only passed its mouth
# Two ends are those of a culvert if they point at each other so well, and are about equally wide.
MAX_CULVERT_M = 40.0
MIN_FACING_COSINE = 0.8
MAX_SPAN_RATIO = 2.0
END_NODES = 8  # that count as a line's end


def with_facing_ends_joined(graph: Graph, drainage: Drainage) -> Graph:
    """Joins channels that face each other across a road.

    On flats the water may have no fall by which to find a culvert. Two trees whose water has
    been routed stay apart, since a divide lies between them.
    """
    pixel = drainage.grid.pixel / drainage.factor
    nodes = graph.nodes
    is_free = (graph.degrees == 1) & ~nodes["open"] & ~nodes["routed"]
    paths = [path for path in graph.directed_chains() if is_free[path[0]]]
    if len(paths) < 2:
        return graph
    ends = np.array([path[0] for path in paths])
    headings = np.array([heading(nodes[path]) for path in paths])
    depths = np.array([np.median(nodes["depth"][path[:END_NODES]]) for path in paths])
    log_spans = np.log([np.median(nodes["span"][path[:END_NODES]]) for path in paths])
    index = KDTree(as_pairs(nodes["at"][ends]))
    one, other = index.query_pairs(MAX_CULVERT_M / pixel, output_type="ndarray").T
    steps = nodes["at"][ends[other]] - nodes["at"][ends[one]]
    gaps = np.maximum(np.abs(steps), 1e-9)
    ahead = np.minimum((steps / headings[one]).real, -(steps / headings[other]).real)
    is_alike = np.abs(log_spans[one] - log_spans[other]) < np.log(MAX_SPAN_RATIO)
    is_culvert = (ahead > MIN_FACING_COSINE * gaps) & is_alike
    pairs = np.c_[one, other][is_culvert][np.argsort(gaps[is_culvert], kind="stable")]

    trees = graph.trees()
    trees[np.isin(trees, trees[nodes["routed"]])] = -1
    connected = DisjointSet(np.unique(trees))
    culverts = []
    for pair, depth in zip(ends[pairs], depths[pairs].mean(axis=1), strict=True):
        first, last = nodes["at"][pair]
        way = np.linspace(first, last, int(abs(last - first) / drainage.factor) + 1)
        rises = drainage.heights[[drainage.cell_at(at) for at in way]] - nodes["bed"][pair].max()
        is_dammed = rises.max() > depth  # and not two heads that fade towards a divide
        is_road = is_dammed and _is_passable(rises, depth, drainage.grid.pixel)
        if is_road and is_free[pair].all() and connected.merge(*trees[pair]):
            is_free[pair] = False
            culverts.append(pair)
    return Graph(nodes, np.vstack([graph.edges, *culverts]))


def with_links(graph: Graph, drainage: Drainage) -> Graph:
    """Continues each tree that has no routed stream, from its lowest end along the water's way.

    A link ends on the first line of another tree. In hills it may also end at the data's border.
    """
    if not len(graph.edges):
        return graph
    linker = _Linker(graph, drainage)
    trees = linker.trees
    has_stream = np.bincount(trees, graph.nodes["routed"]) > 0
    ends = np.flatnonzero((graph.degrees == 1) & ~has_stream[trees])
    ends = ends[np.argsort(graph.nodes["bed"][ends], kind="stable")]
    for end in ends:
        if not has_stream[trees[end]]:
            has_stream[trees[end]] = linker.link(int(end))
    return Graph(np.concatenate(linker.nodes), np.r_[graph.edges, path_edges(linker.paths)])


class _Linker:
    """Adds one link after another, so that a later one may end on an earlier one.

    Attributes:
        nodes: The graph's, and then those of each link.
        paths: Of the links, as indices into all of these.
    """

    def __init__(self, graph: Graph, drainage: Drainage) -> None:
        self.trees = graph.trees()
        self.nodes = [graph.nodes]
        self.paths: list[np.ndarray] = []
        self._graph = graph
        self._drainage = drainage
        self._count = len(graph.nodes)
        self._depths = np.bincount(self.trees, graph.nodes["depth"]) / np.bincount(self.trees)
        self._index = KDTree(as_pairs(graph.nodes["at"]))
        self._connected = DisjointSet(range(len(self._depths)))
        self._linked: dict[int, tuple[int, int]] = {}  # for a cell on a link, its node and tree
        # Some of the routed streams have been pruned since.
        cells = np.flatnonzero(drainage.is_stream)
        distances, nearest = self._index.query(as_pairs(drainage.nodes_at(cells)["at"]))
        near = graph.nodes[nearest]
        is_drawn = near["routed"] & (distances < np.maximum(near["span"], drainage.factor))
        self._stream_cells = set(cells[is_drawn].tolist())

    def link(self, end: int) -> bool:
        """Follows the water from this node of the graph. Returns whether that gave a link."""
        tree = self.trees[end]
        cells = self._way_down(self._drainage.cell_at(self._graph.nodes["at"][end]))
        way = self._drainage.nodes_at(cells)
        met_nodes, met_trees = self._lines_met(cells, way)
        is_own = np.isin(met_trees, list(self._connected.subset(tree)))
        on_others = np.flatnonzero((met_trees >= 0) & ~is_own)
        stop = on_others[0] if len(on_others) else len(cells)
        # The water may first run back along its own channel. The link starts where it leaves.
        start = np.flatnonzero(is_own[:stop]).max(initial=-1) + 1
        source = met_nodes[start - 1] if start > END_NODES else end
        if not self._drainage.is_hills[cells[0]]:
            bed = way["bed"][max(start - BED_CELLS, 0) : max(start, 1)].min()
            rises = way["bed"][start:stop] - bed
            joins_stream = self._drainage.receivers[cells[-1]] >= 0 and len(on_others) > 0
            goes_on = joins_stream or len(on_others) >= MIN_ONWARD_CELLS
            if not (goes_on and _is_passable(rises, self._depths[tree], self._drainage.grid.pixel)):
                return False

        link = _unmeasured(way[start:stop])
        numbers = self._count + np.arange(len(link))
        if len(on_others):
            self._connected.merge(tree, met_trees[stop])
        else:
            link["open"][-1:] = True
        self.nodes.append(link)
        self.paths.append(np.r_[source, numbers, met_nodes[stop : stop + 1]])
        self._count += len(link)
        for cell, number in zip(cells[start:stop], numbers, strict=True):
            self._linked[cell] = int(number), tree
        return True

    def _way_down(self, cell: int) -> np.ndarray:
        """The cells from this one to a stream, an earlier link or the border."""
        receivers = self._drainage.receivers
        cells = [cell]
        while not (cell in self._stream_cells or cell in self._linked or receivers[cell] < 0):
            cell = int(receivers[cell])
            cells.append(cell)
        return np.array(cells)

    def _lines_met(self, cells: np.ndarray, way: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each cell of a way the nearest node, and that node's tree if it is met, else −1."""
        distances, nearest = self._index.query(as_pairs(way["at"]))
        is_met = distances < np.maximum(
            MEETING_PX, MEETING_SPANS * self._graph.nodes["span"][nearest]
        )
        is_met[-1] |= cells[-1] in self._stream_cells
        trees = np.where(is_met, self.trees[nearest], -1)
        if cells[-1] in self._linked:
            nearest[-1], trees[-1] = self._linked[cells[-1]]
        return nearest, trees


def _is_passable(rises: np.ndarray, depth: float, cell: float) -> bool:
    """Whether cells that lie so far above a channel's bed are wet, but for a road. In metres."""
    dry_length = (rises > DRY_SHARE * depth).sum() * cell
    road_height = rises.max(initial=depth) - depth
    return bool(dry_length <= MAX_CROWN_M + MAX_WIDTH_PER_HEIGHT * road_height)


def _unmeasured(nodes: np.ndarray) -> np.ndarray:
    """Routed nodes as those of a link: smoothed, and without a cross-section."""
    nodes = nodes.copy()
    nodes["at"] = ndimage.gaussian_filter1d(nodes["at"], SMOOTHING_CELLS, mode="nearest")
    nodes["width"] = np.nan
    nodes["depth"] = np.nan
    return nodes
