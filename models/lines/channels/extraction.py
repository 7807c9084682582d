"""The channels of one tile: sample beside the routed streams, and refine all axes."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from scipy.spatial import KDTree

from models.geometry.grid import Grid, as_pairs
from models.lines.channels.axes import trace_axes
from models.lines.channels.calibration import Calibration
from models.lines.channels.cleanup import clip_to_tile, close_gaps, prune
from models.lines.channels.energy import Observations, Weights, max_length
from models.lines.channels.forest import Forest, current_edges, empty_forest
from models.lines.channels.graph import NODE_STEP, Graph
from models.lines.channels.pyramid import COARSEST_PX, HEIGHT, LEVELS, MAX_LEVEL_SPAN, build_pyramid
from models.lines.channels.sampler import Cooling, add_graph, anneal, temperatures
from models.lines.channels.sites import MapKind, candidate_edges, find_sites, strongest_sites

HALO_PX = 96  # more than the longest edge of the widest channel
# The first temperature, and the iterations for each node. Growing a graph from nothing takes more
# of both than refining one.
GROWING_TEMPERATURE = 2.0
GROWING_ITERATIONS = 1000
REFINING_TEMPERATURE = 0.3
REFINING_ITERATIONS = 400
MAX_GULLY_SPAN_M = 12.0  # in hills a wider trough is a valley, which may be dry
MIN_SCORE = 0.35  # of a finished spur or tree; banks at the detection threshold give 0.5
MIN_SPUR_GAIN = 4.0  # a higher one trades short side arms for fewer false spurs


@dataclass(frozen=True)
class Settings:
    """The options of `kachel channels` that decide a tile's lines."""

    weights: Weights
    start: Literal["data", "empty"]
    cooling: Cooling
    probability_map: MapKind
    routing: Literal["auto", "always", "never"]
    catchment_m2: float | None
    effort: float  # multiplies the iterations
    seed: int


def window_of(tile: Grid, grid: Grid) -> Grid:
    """A tile with its halo, on whole pixels of the coarsest level, so that all share a pyramid."""
    padded = tile.padded(HALO_PX).overlap(grid)
    assert padded is not None
    top = padded.row % COARSEST_PX
    left = padded.column % COARSEST_PX
    rows = padded.rows + top
    columns = padded.columns + left
    return padded.part(-top, -left, rows + -rows % COARSEST_PX, columns + -columns % COARSEST_PX)


def extract_tile(
    heights: np.ndarray,
    tile: Grid,
    calibration: Calibration,
    settings: Settings,
    earlier: Graph,
    routed: Graph,
) -> Graph:
    """Finds the forest of a tile and its seams.

    Args:
        heights: On `window_of` the tile, with NaN as nodata. Channels are low.
        earlier: A network to start from, which may be empty. Like the result, it is in the pixels
            of the global grid.
        routed: The streams of flow routing within that window, likewise.
    """
    if np.isnan(heights).all():
        return Graph.empty()
    window = window_of(tile, calibration.grid)
    corner = complex(window.column, window.row)
    pyramid = build_pyramid(heights)
    observations = Observations(pyramid, calibration.on(window))

    sites = find_sites(observations, settings.probability_map)
    routed = _with_spans(routed.moved(-corner).densified(NODE_STEP), sites, heights.shape)
    is_hills = calibration.is_hills(window, 1) & (settings.routing != "never")
    is_valley = partial(_is_valley, is_hills, window.pixel)
    sites = sites[_is_clear_of(routed, sites) & ~is_valley(sites)]
    entropy = [settings.seed, tile.row % 2**32, tile.column % 2**32]
    seeds = np.random.SeedSequence(entropy).generate_state(LEVELS + 1).tolist()
    sampled = _as_graph(
        _sample_forest(observations, sites, settings, earlier.moved(-corner), seeds)
    )
    sampled = sampled.among(_is_clear_of(routed, sampled.nodes) & ~is_valley(sampled.nodes))

    graph = close_gaps(Graph.concatenated([sampled, routed]), pyramid).densified(NODE_STEP)
    graph = prune(graph, MIN_SPUR_GAIN, settings.weights.tree)
    filled = np.where(np.isnan(heights), pyramid[0, ..., HEIGHT], heights)
    graph = trace_axes(graph, observations, filled, window.pixel).densified(2 * NODE_STEP)
    graph = prune(graph, 0, settings.weights.tree / 2, MIN_SCORE)
    return clip_to_tile(graph.moved(corner), tile)


def _sample_forest(
    observations: Observations,
    sites: np.ndarray,
    settings: Settings,
    earlier: Graph,
    seeds: list[int],
) -> Forest:
    weights = settings.weights
    shape = observations.pyramid.shape[1:3]
    strongest = strongest_sites(sites, shape)
    earlier = earlier.densified(0.9 * max_length(earlier.nodes["span"][earlier.edges].mean(1)))
    forest = empty_forest(shape, 1000 + 4 * (len(strongest) + len(earlier.nodes)))

    def run(sites: np.ndarray, nodes: int, per_node: int, temperature: float, seed: int) -> None:
        iterations = int(settings.effort * per_node * nodes)
        schedule = temperatures(settings.cooling, temperature, iterations)
        anneal(forest, observations, weights, sites, iterations, schedule, seed)

    add_graph(forest, observations, weights, earlier, np.inf)
    if settings.start == "data":
        add_graph(forest, observations, weights, candidate_edges(strongest), 2 * weights.end)
    elif len(sites) and not len(earlier.edges):
        # Coarse to fine (section 4.4.2). A level takes the ground that it sees best, and is frozen.
        _, nearest = _nearest(strongest, sites)
        best_level = strongest["level"][nearest]
        for level in reversed(range(LEVELS)):
            level_sites = sites[(sites["level"] == level) & (best_level == level)]
            nodes = int((strongest["level"] == level).sum())
            run(level_sites, nodes, GROWING_ITERATIONS, GROWING_TEMPERATURE, seeds[level])
            forest.edges["frozen"] = 1
        forest.edges["frozen"] = 0
    nodes = int(forest.totals["nodes"][0])
    run(sites, nodes, REFINING_ITERATIONS, REFINING_TEMPERATURE, seeds[LEVELS])
    return forest


def _with_spans(routed: Graph, sites: np.ndarray, shape: tuple[int, ...]) -> Graph:
    """Gives the routed streams the span of the banks between which they run, if there are any."""
    if not len(routed.nodes):
        return routed
    banks = strongest_sites(sites[sites["strength"] > 1], shape)
    if not len(banks):
        return routed
    distances, nearest = _nearest(banks, routed.nodes)
    spans = banks["span"][nearest]
    nodes = routed.nodes.copy()
    nodes["span"] = np.where(distances < spans, np.maximum(spans, nodes["span"]), nodes["span"])
    return Graph(nodes, routed.edges)


def _is_valley(is_hills: np.ndarray, pixel: float, records: np.ndarray) -> np.ndarray:
    """Which sites or nodes lie in troughs of the hills that are left to flow routing."""
    rows = np.clip(records["at"].imag.astype(int), 0, is_hills.shape[0] - 1)
    columns = np.clip(records["at"].real.astype(int), 0, is_hills.shape[1] - 1)
    is_wide = records["span"] > max(MAX_GULLY_SPAN_M / pixel, MAX_LEVEL_SPAN)
    return is_hills[rows, columns] & is_wide


def _is_clear_of(routed: Graph, records: np.ndarray) -> np.ndarray:
    """Which sites or nodes lie off the routed streams.

    The sampler would move those streams midway between the slopes, and join their heads.
    """
    if not len(routed.nodes):
        return np.ones(len(records), bool)
    distances, nearest = _nearest(routed.nodes, records)
    return distances > 1 + 0.6 * np.maximum(records["span"], routed.nodes["span"][nearest])


def _nearest(targets: np.ndarray, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return KDTree(as_pairs(targets["at"])).query(as_pairs(records["at"]))


def _as_graph(forest: Forest) -> Graph:
    """A node takes the greatest span and gain of its edges."""
    edges = current_edges(forest)
    ends = np.c_[edges["first"], edges["second"]]
    graph = Graph.of(forest.nodes["at"], 0, ends)
    graph.nodes["gain"] = -1
    for name in ("span", "gain"):
        np.maximum.at(graph.nodes[name], ends, edges[name][:, None])
    return graph.with_edges(ends).densified(NODE_STEP, span=edges["span"], gain=edges["gain"])
