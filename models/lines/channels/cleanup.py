"""What the sampler's small moves cannot do: close wide gaps, prune whole spurs, and join tiles."""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from models.geometry.grid import Grid, as_pairs
from models.lines.channels.graph import Graph, heading, path_edges
from models.lines.channels.pyramid import HEIGHT, MAX_SPAN, known_at, read_at

MAX_VOID_PX = 40  # of nodata that is bridged between two free ends
END_NODES = 8  # that give a free end its span, bed and banks
MIN_AHEAD_COSINE = 0.4  # between a free end's heading and its target, unless that is very near
MAX_RISE_M = 0.2  # from a channel's mean bed to the routed stream that it joins
MIN_ROUTED_SPUR_PX = 2.5  # a routed head that is shorter is pruned
MIN_TRIBUTARY_SCORE = 0.1  # banks of 0.4 times the detection threshold, as rough ground has
CHANCE_GAIN = 0.08  # the deepest of many ripples gains this much per pixel, however long it is
# A wider channel must gain more, since chance makes longer troughs at coarser levels.
REFERENCE_SPAN = 5.0
# Both neighbours keep their lines this far across a seam, so that a line along it stays whole.
SEAM_PX = 6
MIN_STITCHED_TREE_GAIN = 2  # below it, a tree is a remnant of the overlap


def close_gaps(graph: Graph, pyramid: np.ndarray) -> Graph:
    """Joins each free end to another tree that lies ahead of it, if no sill stands between them.

    At a confluence the banks are missing, so there the low ground is the only sign of the channel.
    """
    if not len(graph.edges):
        return graph
    nodes = graph.nodes
    is_end = graph.degrees == 1
    trees = graph.trees()
    trees[nodes["routed"]] = -1  # divides keep routed trees apart, so nothing may join two of them
    index = KDTree(as_pairs(nodes["at"]))
    candidates = []
    for path in graph.directed_chains():
        if not is_end[path[0]] or nodes["routed"][path[0]]:
            continue
        end = nodes[path[:END_NODES]]
        tip = end["at"][0]
        span = float(np.median(end["span"]))
        radius = MAX_SPAN + MAX_VOID_PX / 4
        near = np.array(index.query_ball_point((tip.real, tip.imag), radius, return_sorted=True))
        near = near[trees[near] != trees[path[0]]]
        steps = nodes["at"][near] - tip
        distances = np.maximum(np.abs(steps), 1e-6)
        cosines = (steps / distances * np.conj(heading(nodes[path]))).real
        max_gaps = 5 + 2 * span + 1.2 * nodes["span"][near]
        in_reach = distances < max_gaps + np.where(is_end[near], MAX_VOID_PX, 0)
        is_possible = in_reach & ((cosines > MIN_AHEAD_COSINE) | (distances < max_gaps / 3))
        # A ditch that starts beside a stream and falls away from it is not its tributary.
        levels = read_at(pyramid, nodes["at"][near], HEIGHT)
        is_above = levels > read_at(pyramid, nodes["at"][path], HEIGHT).mean() + MAX_RISE_M
        is_possible &= ~(nodes["routed"][near] & is_above)
        costs = distances * (2 - cosines)
        ranked = np.flatnonzero(is_possible)[np.argsort(costs[is_possible], kind="stable")]
        for k in ranked[:8:3]:  # targets next in rank are mostly neighbours, with the same sill
            if _is_passable(pyramid, end, nodes["at"][near[k]], span, max_gaps[k]):
                candidates.append((costs[k], path[0], near[k]))
                break
    connected = DisjointSet(np.unique(trees))
    bridges = []
    for _, start, target in sorted(candidates):
        if connected.merge(trees[start], trees[target]):
            bridges.append((start, target))
    return Graph(nodes, np.r_[graph.edges, np.reshape(bridges, (-1, 2)).astype("int64")])


def _is_passable(
    pyramid: np.ndarray, end: np.ndarray, target: complex, span: float, max_gap: float
) -> bool:
    """Whether the way from an end to the target stays below half the height of the end's banks."""
    way = np.linspace(end["at"][0], target, 24)
    known = known_at(pyramid, way)
    if known.mean() * abs(target - way[0]) > max_gap:  # nodata does not count towards the gap
        return False
    heights = read_at(pyramid, way, HEIGHT)
    beds = read_at(pyramid, end["at"], HEIGHT)
    banks = read_at(pyramid, end["at"] + 1j * heading(end) * span * np.array([[1], [-1]]), HEIGHT)
    depth = max(np.median(banks.mean(0) - beds), 0)
    return bool((heights[known] <= max(np.median(beds), heights[-1]) + depth / 2).all())


def prune(graph: Graph, min_spur_gain: float, min_tree_gain: float, min_score: float = 0) -> Graph:
    """Removes spurs that hardly leave their parent, and spurs and trees that gain too little.

    Those of the sampler also go if their mean score is below `min_score`.
    """
    while len(graph.edges):
        nodes = graph.nodes
        degrees = graph.degrees
        chains = graph.chains()
        net_gains = (nodes["gain"] - CHANCE_GAIN) / np.maximum(nodes["span"] / REFERENCE_SPAN, 1)
        scores = np.where(nodes["routed"], 1, nodes["score"])
        # Only the worst spur at each junction goes in one round. The other may be the true end.
        worst: dict[int, tuple[float, int]] = {}
        for k, chain in enumerate(chains):
            if degrees[chain[0]] <= 2:
                chain = chain[::-1]
            if degrees[chain[0]] > 2 and degrees[chain[-1]] == 1:
                margin = _spur_margin(nodes, chain, net_gains, min_spur_gain)
                if scores[chain[1:]].mean() < min_score:
                    margin = min(margin, -1)
                if margin < 0:
                    worst[chain[0]] = min(worst.get(chain[0], (0, k)), (margin, k))
        if not worst:
            trees = graph.trees()[graph.edges[:, 0]]
            tree_gains = np.bincount(trees, graph.lengths * net_gains[graph.edges].mean(1))
            is_clear = np.bincount(trees, scores[graph.edges].mean(1) - min_score) >= 0
            is_kept = (tree_gains >= min_tree_gain) & is_clear
            return graph.with_edges(graph.edges[is_kept[trees]])
        removed = {k for _, k in worst.values()}
        graph = graph.with_edges(
            path_edges([chain for k, chain in enumerate(chains) if k not in removed])
        )
    return graph


def _spur_margin(
    nodes: np.ndarray, spur: np.ndarray, net_gains: np.ndarray, min_gain: float
) -> float:
    """Negative if a chain from a junction to a free end is too short, or gains too little."""
    length = float(np.abs(np.diff(nodes["at"][spur])).sum())
    if nodes["routed"][spur[-1]]:
        return np.inf if nodes["open"][spur[-1]] else length - MIN_ROUTED_SPUR_PX
    parent_span = nodes["span"][spur[0]]
    in_parent = int(parent_span / 2) + 1  # between its parent's banks, a spur gains nothing
    gain = net_gains[spur[in_parent:]].sum() * length / len(spur)
    return min(length - 2 - 1.2 * parent_span, gain - min_gain)


def without_bedless_tributaries(graph: Graph, max_length: float) -> Graph:
    """Removes routed spurs that show no bed, and are shorter than `max_length` pixels.

    Such water runs down the even side of a larger stream's valley.
    """
    degrees = graph.degrees
    kept = []
    for chain in graph.chains():
        tip, root = sorted(chain[[0, -1]], key=degrees.__getitem__)
        nodes = graph.nodes[chain]
        is_spur = degrees[tip] == 1 and degrees[root] > 2 and not graph.nodes["open"][tip]
        is_short = np.abs(np.diff(nodes["at"])).sum() < max_length
        is_bedless = graph.nodes["routed"][tip] and np.median(nodes["score"]) < MIN_TRIBUTARY_SCORE
        if not (is_spur and is_short and is_bedless):
            kept.append(chain)
    return graph.with_edges(path_edges(kept))


def clip_to_tile(graph: Graph, tile: Grid) -> Graph:
    """The edges that reach into a tile or its seam. The graph is in the global grid's pixels."""
    is_inside = _distance_inside(graph.nodes["at"], tile) > -SEAM_PX
    return graph.with_edges(graph.edges[is_inside[graph.edges].any(1)])


def stitch(parts: Sequence[Graph], tiles: Sequence[Grid]) -> Graph:
    """One forest from each tile's `clip_to_tile`.

    Near a seam, a node is merged into the nearest one of an earlier tile. Loops are then cut at
    their weakest edge.
    """
    whole = Graph.concatenated(parts)
    if len(parts) < 2 or not len(whole.edges):
        return whole
    nodes = whole.nodes
    tile_of = np.repeat(np.arange(len(parts)), [len(part.nodes) for part in parts])
    inside = np.concatenate(
        [_distance_inside(part.nodes["at"], tile) for part, tile in zip(parts, tiles, strict=True)]
    )
    on_seam = np.flatnonzero(inside < 2 * SEAM_PX)
    index = KDTree(as_pairs(nodes["at"][on_seam]))
    pairs = on_seam[index.query_pairs(2 * SEAM_PX, output_type="ndarray")]
    pairs = pairs[tile_of[pairs[:, 0]] < tile_of[pairs[:, 1]]]
    distances = np.abs(np.diff(nodes["at"][pairs])[:, 0])
    spans = nodes["span"][pairs].max(1)

    coincide = distances < 1.5 + 0.2 * spans
    earlier, later = pairs[coincide][np.argsort(distances[coincide], kind="stable")].T
    later, nearest = np.unique(later, return_index=True)
    merged_into = np.arange(len(nodes))
    merged_into[later] = earlier[nearest]
    for _ in range(2):  # four tiles meet at a corner
        merged_into = merged_into[merged_into]

    # Where tiles disagree on a faint stretch, a clipped line may also reach the other's free end.
    are_ends = (whole.degrees[pairs] == 1).all(1)
    is_clipped = inside[pairs].min(1) <= -SEAM_PX
    is_bridge = are_ends & is_clipped & (distances < 2 * spans)
    # Loops are cut at a bridge first, then at a duplicated edge, and then at the weakest.
    merged_ends = (merged_into[whole.edges] != whole.edges).sum(1)
    costs = np.r_[10 * merged_ends - nodes["gain"][whole.edges].mean(1), 100 + distances[is_bridge]]
    forest = Graph(nodes, merged_into[np.r_[whole.edges, pairs[is_bridge]]]).spanning_forest(costs)
    return prune(forest, 0, MIN_STITCHED_TREE_GAIN)


def _distance_inside(positions: np.ndarray, tile: Grid) -> np.ndarray:
    """From the tile's nearest border, and negative outside."""
    x = positions.real - tile.column
    y = positions.imag - tile.row
    return np.minimum(np.minimum(x, tile.columns - x), np.minimum(y, tile.rows - y))
