"""From the sampler's rectangles to smooth axes midway between the banks, joined at confluences."""

import numpy as np
from scipy import ndimage
from scipy.linalg import solveh_banded

from models.lines.channels.energy import Observations
from models.lines.channels.graph import NODE_STEP, Graph, Strokes, heading, path_edges
from models.lines.channels.pyramid import (
    EAST,
    HEIGHT,
    MIN_SPAN,
    SOUTH,
    known_at,
    levels_of,
    read_at,
)
from models.lines.channels.scores import bed_scores
from models.lines.channels.sections import measure_sections, outside_channels

ITERATIONS = 3
# The shortest bends of a routed stream. Shorter ones are the pixels' steps, or rough ground.
ROUTED_WAVELENGTH_PX = 5.3
ROUTED_WAVELENGTH_M = 12.0
MAX_ROUTED_SHIFT = 0.12  # spans in one iteration
BED_SEARCH = np.linspace(-0.75, 0.75, 13)  # where a routed stream's bed is sought, in spans
BED_SHARE = 0.3  # of the lower bank's height, up to which a cross-section is the bed
BANK_SEARCH = np.linspace(0, 1.1, 14)  # where a bank is sought, in spans from the axis
PRIOR_WEIGHT = 0.02  # of the sampler's axis, against 1 for each distinct bank
HEAD_SLOPE_SHARE = 0.75  # a channel's head is where its banks have faded to this


def trace_axes(
    graph: Graph, observations: Observations, heights: np.ndarray, pixel: float
) -> Graph:
    """Centres and smooths the lines, measures their cross-sections, and cuts false links.

    `heights` is the raster under the pyramid, with its voids filled. `pixel` is in metres.
    """
    if not len(graph.edges):
        return graph
    pyramid = observations.pyramid
    strokes = Strokes.of(graph)
    nodes = strokes.nodes
    numbers = strokes.numbers
    routed = nodes["routed"]
    ones = np.ones(len(nodes))
    nodes["span"] = _smoothed(
        nodes["span"], ones, numbers, (3 * nodes["span"] / NODE_STEP) ** 2, order=1
    )
    cutoff_wavelength = 5 + 1.7 * nodes["span"]  # a wider channel has longer bends
    routed_wavelength = np.maximum(
        max(ROUTED_WAVELENGTH_PX, ROUTED_WAVELENGTH_M / pixel), 1.7 * nodes["span"]
    )
    cutoff_wavelength = np.where(routed, routed_wavelength, cutoff_wavelength)
    stiffness = (cutoff_wavelength / (2 * np.pi * NODE_STEP)) ** 4
    nodes["at"] = _smoothed(nodes["at"], ones, numbers, stiffness)

    for _ in range(ITERATIONS):
        normals = _normals(nodes["at"], numbers)
        offsets, slopes = _find_banks(pyramid, nodes, normals)
        slopes[:, _is_in_parent(strokes)] = 0
        span_stiffness = (2 * nodes["span"]) ** 2
        usual_slope = np.maximum(
            _smoothed(slopes.mean(0), ones, numbers, span_stiffness, order=1), 1e-12
        )
        bank_weights = np.clip(slopes / usual_slope, 0, 1) ** 3
        # A span changes slowly. So where a tributary takes one bank away, the other gives the axis.
        spans = _smoothed(
            offsets.sum(0), bank_weights.prod(0) + 1e-4, numbers, span_stiffness, order=1
        )
        excess = offsets - spans / 2
        # The further bank is an outlier if it lies well beyond half a span.
        is_further = offsets > offsets[::-1]
        bank_weights /= 1 + np.where(is_further, (np.maximum(excess, 0) / (0.12 * spans)) ** 2, 0)
        weights = np.where(routed, 1, bank_weights.sum(0) + PRIOR_WEIGHT)
        to_middle = (bank_weights * (excess * np.array([[1], [-1]]))).sum(0) / weights
        shift = np.where(routed, _shift_to_bed(nodes, normals, heights), to_middle)
        nodes["at"] = _smoothed(nodes["at"] + normals * shift, weights, numbers, stiffness)
        nodes["span"] = np.clip(spans, 0.8 * nodes["span"], 1.15 * nodes["span"]).clip(MIN_SPAN)

    normals = _normals(nodes["at"], numbers)
    measure_sections(nodes, normals, numbers, bank_weights.prod(0) + 1e-3, heights)
    nodes["score"] = bed_scores(observations, nodes, normals)
    gentler_slope = _find_banks(pyramid, nodes, normals)[1].min(0)
    nodes["gain"][outside_channels(nodes, normals, numbers, gentler_slope, pyramid)] = -np.inf
    traced = _finish_ends(strokes, np.where(routed, 1, gentler_slope), pyramid)
    return traced.among(np.isfinite(traced.nodes["gain"]))


def _smoothed(
    values: np.ndarray,
    weights: np.ndarray,
    numbers: np.ndarray,
    stiffness: np.ndarray,
    order: int = 2,
) -> np.ndarray:
    """Minimises Σ weight·(x − value)² + Σ stiffness·(difference of that order)² on all strokes."""
    stencil = np.diff(np.eye(order + 1), order)[:, 0]
    in_one_stroke = numbers[order:] == numbers[:-order]
    stiffness = np.where(in_one_stroke, (stiffness[order:] + stiffness[:-order]) / 2, 0)
    bands = np.zeros((order + 1, len(values)))
    bands[0] = weights
    for a in range(order + 1):
        for b in range(a, order + 1):
            bands[b - a, a : a + len(stiffness)] += stiffness * stencil[a] * stencil[b]
    return solveh_banded(bands, weights * values, lower=True)


def _normals(positions: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    steps = np.where(numbers[1:] == numbers[:-1], np.diff(positions), 0)
    tangents = np.r_[steps, 0] + np.r_[0, steps]
    return 1j * tangents / np.maximum(np.abs(tangents), 1e-9)


def _find_banks(
    pyramid: np.ndarray, nodes: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distance to the middle of each bank, and its steepest slope, both as (2 sides, nodes)."""
    outward = np.array([normals, -normals])[..., None]
    distances = nodes["span"][:, None] * BANK_SEARCH
    positions = nodes["at"][:, None] + outward * distances
    levels = levels_of(0.7 * nodes["span"])[:, None]
    east = read_at(pyramid, positions, EAST, levels)
    south = read_at(pyramid, positions, SOUTH, levels)
    slopes = east * outward.real + south * outward.imag
    steepest = np.maximum(slopes[..., 2:-3].max(-1), 0)
    # The middle is the centroid of the bank's steep part.
    weights = np.maximum(slopes - 0.4 * steepest[..., None], 0) + 1e-12
    offsets = (weights * distances).sum(-1) / weights.sum(-1)
    has_data = known_at(pyramid, nodes["at"] + outward[..., 0] * (offsets + 1))
    return offsets, np.where(has_data, steepest, 0)


def _shift_to_bed(nodes: np.ndarray, normals: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """A short step towards the middle of the bed. In hills that is seldom midway between slopes."""
    offsets = nodes["span"][:, None] * BED_SEARCH
    across = nodes["at"][:, None] + normals[:, None] * offsets - (0.5 + 0.5j)
    sections = ndimage.map_coordinates(heights, [across.imag, across.real], "float64", 1, "nearest")
    sections -= sections.min(1, keepdims=True)
    lower_bank = np.minimum(sections[:, :1], sections[:, -1:])
    weights = np.maximum(BED_SHARE * lower_bank - sections, 0)
    shift = (weights * offsets).sum(1) / (weights.sum(1) + 1e-9)
    limit = MAX_ROUTED_SHIFT * nodes["span"]
    return np.clip(shift, -limit, limit)


def _mouth(strokes: Strokes, path: np.ndarray, parent: int) -> tuple[int, np.ndarray]:
    """How many of a tributary's nodes lie within its parent's banks, and the parent's there."""
    positions = strokes.nodes["at"]
    span = strokes.nodes["span"][parent]
    reach = int(2 * span / NODE_STEP) + 3
    stroke = strokes.stroke_of(parent)
    near = np.arange(
        max(parent - reach, strokes.firsts[stroke]),
        min(parent + reach + 1, strokes.firsts[stroke + 1]),
    )
    mouth = path[: min(reach, (len(path) + 1) // 2)]
    distances = np.abs(positions[mouth, None] - positions[near]).min(1)
    return _count_leading(distances < 0.6 * span), near


def _is_in_parent(strokes: Strokes) -> np.ndarray:
    """Which nodes lie between the banks of the channel that their stroke joins."""
    is_inside = np.zeros(len(strokes.nodes), bool)
    for stroke, end in np.argwhere(strokes.parents >= 0):
        path = strokes.path(stroke, end)
        count, _ = _mouth(strokes, path, int(strokes.parents[stroke, end]))
        is_inside[path[:count]] = True
    return is_inside


def _finish_ends(strokes: Strokes, bank_slopes: np.ndarray, pyramid: np.ndarray) -> Graph:
    """Runs tributaries straight to their parent's axis. Free ends stop with their banks or data."""
    nodes = strokes.nodes
    is_kept = np.ones(len(nodes), bool)
    mouths = []
    for stroke, end in np.ndindex(strokes.parents.shape):
        path = strokes.path(stroke, end)
        parent = int(strokes.parents[stroke, end])
        if parent >= 0:
            cut, near = _mouth(strokes, path, parent)
            if nodes["routed"][parent]:
                cut = 1
                near = near[np.abs(near - parent) <= 1]
            cut = min(cut, (len(path) - 1) // 2)
            mouths.append((path[cut:], near))
        else:
            cut = _count_faded(nodes[path], bank_slopes[path])
            border = _border_ahead(nodes[path[cut:]], pyramid)
            if border is not None:
                cut = max(cut - 1, 0)
                nodes["at"][path[cut]] = border
                nodes["open"][path[cut]] = True
        is_kept[path[:cut]] = False

    links = []
    for path, near in mouths:
        if not is_kept[near].any():
            near = strokes.path(strokes.stroke_of(near[0]))
        near = near[is_kept[near]]
        # The best node of the parent lies straight ahead, near, and not behind.
        steps = (nodes["at"][near] - nodes["at"][path[0]]) * np.conj(heading(nodes[path]))
        costs = np.abs(steps.imag) + 0.2 * np.abs(steps) - np.minimum(steps.real, 0)
        links.append((path[0], near[np.argmin(costs)]))
    paths = [strokes.path(stroke) for stroke in range(len(strokes.parents))]
    along_strokes = path_edges([path[is_kept[path]] for path in paths])
    edges = np.r_[along_strokes, np.reshape(links, (-1, 2)).astype("int64")]
    return Graph(nodes, edges).with_edges(edges)


def _border_ahead(nodes: np.ndarray, pyramid: np.ndarray) -> complex | None:
    """Where the data end, if the channel runs on to there from its first node without a head."""
    onward = nodes["at"][0] + heading(nodes) * np.arange(0, 5 + 1.5 * nodes["span"][0], 0.5)
    count = _count_leading(known_at(pyramid, onward))
    if count in (0, len(onward)):
        return None
    max_height = np.median(nodes["bed"][:6]) + 0.6 * nodes["depth"][:6].max()
    return (
        onward[count - 1] if read_at(pyramid, onward[:count], HEIGHT).max() < max_height else None
    )


def _count_faded(nodes: np.ndarray, bank_slopes: np.ndarray) -> int:
    """How many nodes at a free end lie beyond the channel's head."""
    limit = min(int(1.2 * nodes["span"][0] / NODE_STEP) + 2, (len(nodes) - 2) // 2)
    full_slope = np.median(bank_slopes[limit : 2 * limit + 1])
    return _count_leading(bank_slopes[:limit] < HEAD_SLOPE_SHARE * full_slope)


def _count_leading(flags: np.ndarray) -> int:
    """How many are true before the first that is false."""
    return int(np.cumprod(flags).sum())
