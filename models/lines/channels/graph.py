"""A network as plain arrays, before and after the sampler: as a graph, and as strokes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from models.geometry.grid import Grid

NODE_STEP = 1.5  # pixels between the nodes of a finished line
JUNCTION_NODES = 20  # of each branch, that decide which two continue each other
POINT = np.dtype(
    [
        ("at", "c16"),
        ("span", "f4"),
        ("gain", "f4"),
        ("width", "f4"),
        ("bed", "f4"),  # the height of the bed
        ("depth", "f4"),
        ("score", "f4"),  # from 0 to 1, how clearly the ground shows a bed here
        ("catchment", "f4"),  # in m², and 0 where no water was routed
        ("open", "?"),  # at the border of the data, beyond which the channel goes on
        ("routed", "?"),  # found by flow routing
    ]
)


@dataclass(frozen=True)
class Graph:
    """`nodes` are `POINT` records, and `edges` (edges, 2) are indices into them."""

    nodes: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray, spans: np.ndarray | float, edges: np.ndarray) -> "Graph":
        """With all other fields of the nodes zero."""
        nodes = np.zeros(len(positions), POINT)
        nodes["at"] = positions
        nodes["span"] = spans
        return cls(nodes, np.reshape(edges, (-1, 2)).astype("int64"))

    @classmethod
    def empty(cls) -> "Graph":
        return cls.of(np.zeros(0), 0, np.zeros(0))

    @classmethod
    def concatenated(cls, graphs: Sequence["Graph"]) -> "Graph":
        """All in one, in their order and not connected."""
        graphs = [cls.empty(), *graphs]
        firsts = np.cumsum([0, *(len(graph.nodes) for graph in graphs[:-1])])
        edges = [graph.edges + first for graph, first in zip(graphs, firsts, strict=True)]
        return cls(np.concatenate([graph.nodes for graph in graphs]), np.concatenate(edges))

    @property
    def lengths(self) -> np.ndarray:
        """Of the edges, in pixels."""
        return np.abs(self.nodes["at"][self.edges[:, 1]] - self.nodes["at"][self.edges[:, 0]])

    @property
    def degrees(self) -> np.ndarray:
        """The number of edges at each node."""
        return np.bincount(self.edges.ravel(), minlength=len(self.nodes))

    def trees(self) -> np.ndarray:
        """The number of each node's tree."""
        matrix = self._matrix(self.edges, np.ones(len(self.edges)))
        return connected_components(matrix, directed=False)[1]

    def with_edges(self, edges: np.ndarray) -> "Graph":
        """With these edges alone, and without the nodes that are then unused."""
        used, renumbered = np.unique(edges, return_inverse=True)
        return Graph(self.nodes[used], renumbered.reshape(-1, 2))

    def among(self, is_kept: np.ndarray) -> "Graph":
        """With only the edges of which both nodes are kept."""
        return self.with_edges(self.edges[is_kept[self.edges].all(1)])

    def within(self, window: Grid) -> "Graph":
        """The part inside a window, of a graph in the pixels of the global grid."""
        at = self.nodes["at"] - complex(window.column, window.row)
        return self.among(
            (at.real >= 0) & (at.real < window.columns) & (at.imag >= 0) & (at.imag < window.rows)
        )

    def moved(self, offset: complex) -> "Graph":
        nodes = self.nodes.copy()
        nodes["at"] += offset
        return Graph(nodes, self.edges)

    def spanning_forest(self, costs: np.ndarray) -> "Graph":
        """Without the costliest edge of each loop. `costs` has one value for each edge."""
        edges = np.sort(self.edges[np.argsort(costs, kind="stable")], 1)
        distinct = np.unique(edges[:, 0] * len(self.nodes) + edges[:, 1], return_index=True)[1]
        distinct = distinct[edges[distinct, 0] != edges[distinct, 1]]
        # Ranks from 1 stand in for the costs, and so name the edges that are kept.
        ranks = minimum_spanning_tree(self._matrix(edges[distinct], distinct + 1.0)).data
        return self.with_edges(edges[np.sort(ranks).astype(int) - 1])

    def densified(self, step: float | np.ndarray, **by_edge: np.ndarray) -> "Graph":
        """With no edge longer than `step`.

        New nodes copy the nearer end of their edge, except for the fields given `by_edge`.
        """
        counts = np.maximum(np.ceil(self.lengths / step).astype(int), 1)
        edge = np.repeat(np.arange(len(counts)), counts)
        part = np.arange(len(edge)) - np.repeat(np.cumsum(counts) - counts, counts)
        first, second = self.edges[edge].T
        share = part / counts[edge]
        is_new = part > 0
        new = self.nodes[np.where(share < 0.5, first, second)[is_new]]
        new["at"] = (self.nodes["at"][first] * (1 - share) + self.nodes["at"][second] * share)[
            is_new
        ]
        for name, values in by_edge.items():
            new[name] = values[edge[is_new]]
        starts = np.where(is_new, len(self.nodes) + np.cumsum(is_new) - 1, first)
        ends = np.where(part == counts[edge] - 1, second, np.roll(starts, -1))
        return Graph(np.concatenate([self.nodes, new]), np.c_[starts, ends])

    def chains(self) -> list[np.ndarray]:
        """The paths from each end or junction to the next, as indices of nodes."""
        degrees = self.degrees
        directed = np.r_[self.edges, self.edges[:, ::-1]]
        # The next node after one of degree two is the sum of its neighbours, less the previous.
        # Memory views are quicker to index than arrays.
        sums = np.bincount(directed[:, 0], directed[:, 1], len(self.nodes)).astype("int64").data
        is_interior = (degrees == 2).data
        done = set()
        chains = []
        for chain in directed[degrees[directed[:, 0]] != 2].tolist():
            if tuple(chain) not in done:
                while is_interior[chain[-1]]:
                    chain.append(sums[chain[-1]] - chain[-2])
                done.add((chain[-1], chain[-2]))
                chains.append(np.array(chain))
        return chains

    def directed_chains(self) -> list[np.ndarray]:
        """Each of the `chains` followed by its reverse, so that k ^ 1 is k reversed."""
        return [path for chain in self.chains() for path in (chain, chain[::-1])]

    def _matrix(self, edges: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
        count = len(self.nodes)
        return sparse.csr_array((weights, tuple(edges.T.astype("int32"))), (count, count))


@dataclass(frozen=True)
class Strokes:
    """Paths that run on through junctions, and that end freely or on another stroke.

    Attributes:
        nodes: The `POINT` records of all strokes, one after the other, `NODE_STEP` apart.
        firsts: (strokes + 1,), where each starts in `nodes`, and where the last one stops.
        parents: (strokes, 2), for both ends the node of another stroke on which it ends, or −1.
    """

    nodes: np.ndarray
    firsts: np.ndarray
    parents: np.ndarray

    @classmethod
    def of(cls, graph: Graph) -> "Strokes":
        """Resamples a graph that has at least one edge."""
        paths = _stroke_paths(graph)
        resampled = []
        new_index: dict[int, int] = {}  # of the graph's nodes in the interior of a stroke
        first = 0
        for path in paths:
            nodes = graph.nodes[path]
            chainage = np.r_[0, np.cumsum(np.abs(np.diff(nodes["at"])))]
            stations = np.linspace(0, chainage[-1], max(round(chainage[-1] / NODE_STEP), 2) + 1)
            even = nodes[np.interp(stations, chainage, np.arange(len(path))).round().astype(int)]
            even["at"] = np.interp(stations, chainage, nodes["at"])
            nearest = first + (chainage[1:-1] / max(stations[1], 1e-9)).round().astype(int)
            new_index.update(zip(path[1:-1].tolist(), nearest.tolist(), strict=True))
            resampled.append(even)
            first += len(even)
        parents = np.array(
            [[new_index.get(path[0], -1), new_index.get(path[-1], -1)] for path in paths]
        )
        return cls(np.concatenate(resampled), np.cumsum([0, *map(len, resampled)]), parents)

    @property
    def numbers(self) -> np.ndarray:
        """The stroke of each node."""
        return np.repeat(np.arange(len(self.parents)), np.diff(self.firsts))

    def stroke_of(self, node: int) -> int:
        return int(np.searchsorted(self.firsts, node, "right")) - 1

    def path(self, stroke: int, end: int = 0) -> np.ndarray:
        """The indices of a stroke's nodes, from its first end (0) or its last (1)."""
        path = np.arange(self.firsts[stroke], self.firsts[stroke + 1])
        return path[::-1] if end else path


def path_edges(paths: Sequence[np.ndarray]) -> np.ndarray:
    """The edges (edges, 2) along paths of node indices."""
    if not len(paths):
        return np.zeros((0, 2), "int64")
    starts = np.concatenate([path[:-1] for path in paths])
    ends = np.concatenate([path[1:] for path in paths])
    return np.c_[starts, ends]


def heading(nodes: np.ndarray) -> complex:
    """The unit direction in which a path of `POINT` records points beyond its first one."""
    behind = min(max(int(nodes["span"][0]), 4), len(nodes) - 1)
    step = nodes["at"][0] - nodes["at"][behind]
    return step / max(abs(step), 1e-9)


def _stroke_paths(graph: Graph) -> list[np.ndarray]:
    """At each junction the two branches that are straightest and widest become one path."""
    chains = graph.directed_chains()
    leaving = defaultdict(list)
    for k, chain in enumerate(chains):
        leaving[chain[0]].append(k)
    continuation = {}
    for branches in leaving.values():
        if len(branches) > 2:
            ends = {k: graph.nodes[chains[k][:JUNCTION_NODES]] for k in branches}
            headings = {k: heading(nodes) for k, nodes in ends.items()}
            log_spans = {k: np.log(nodes["span"].mean()) for k, nodes in ends.items()}
            scores = {
                (a, b): log_spans[a] + log_spans[b] - (headings[a] * np.conj(headings[b])).real
                for a, b in combinations(branches, 2)
            }
            a, b = max(scores, key=scores.__getitem__)
            continuation[a] = b
            continuation[b] = a
    paths = []
    done = set()
    for k in range(len(chains)):
        if k not in continuation and k not in done:
            parts = [chains[k]]
            while k ^ 1 in continuation:
                k = continuation[k ^ 1]
                parts.append(chains[k][1:])
            done.add(k ^ 1)
            paths.append(np.concatenate(parts))
    return paths
