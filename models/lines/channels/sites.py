"""Where the sampler starts: the probability map (section 4.4), and a first graph.

The map is a list of sites, the likely pixels of each level. The first graph joins the strongest
sites, or comes from an earlier epoch.
"""

from typing import Literal

import numpy as np
import shapely
from scipy.spatial import KDTree

from models.geometry.grid import as_complex, as_pairs
from models.lines.channels import jitable, kernel
from models.lines.channels.calibration import threshold_at
from models.lines.channels.energy import Observations, max_length
from models.lines.channels.graph import Graph
from models.lines.channels.pyramid import (
    DIRECTIONS,
    HEIGHT,
    KNOWN,
    LEVELS,
    MAX_SPAN,
    MIN_SPAN,
    SPANS,
    channel_response,
    normal_of,
)

MapKind = Literal["banks", "curvature", "height"]
# `strength` is the response of a site's best pair of banks, over the detection threshold.
SITE = np.dtype(
    [("at", "c16"), ("normal", "c16"), ("span", "f8"), ("strength", "f8"), ("level", "i8")]
)
MIN_STRENGTH = 0.85  # a little below the threshold, so that faint stretches have sites too
LIKELY_PERCENT = 10  # of the pixels, in the thesis's maps of curvature and height
NEIGHBOURS = 6  # to which a site may be joined in the first graph
SPAN_PER_WIDTH = 0.7  # the banks are steepest inside their tops
DEFAULT_SPAN = 4.0  # of an earlier line without a width
FREE, SUPPRESSED, CHOSEN = range(3)  # a pixel's state in the non-maximum suppression


def find_sites(observations: Observations, kind: MapKind = "banks") -> np.ndarray:
    """The `SITE` records of all levels, each with its best direction and span."""
    pyramid = observations.pyramid
    found = []
    for level in range(LEVELS):
        plane = pyramid[level, : pyramid.shape[1] >> level, : pyramid.shape[2] >> level]
        is_likely = plane[..., KNOWN] > 0.5
        if is_likely.any():
            measure = -plane[..., HEIGHT] if kind == "height" else _curvature(plane[..., HEIGHT])
            if kind == "banks":
                is_likely &= measure > 0  # banks rise only from concave ground
            else:
                is_likely &= measure > np.percentile(measure[is_likely], 100 - LIKELY_PERCENT)
        rows, columns = np.nonzero(is_likely)
        sites = np.zeros(len(rows), SITE)
        sites["at"] = (columns + 0.5 + 1j * (rows + 0.5)) * 2**level
        sites["level"] = level
        _scan(pyramid, observations.thresholds, sites)
        found.append(sites[sites["strength"] > MIN_STRENGTH] if kind == "banks" else sites)
    return np.concatenate(found)


def strongest_sites(sites: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Non-maximum suppression on a raster of this shape.

    It leaves about one site for each span along a channel, on its axis and from the best level.
    """
    ranked = sites[np.argsort(-sites["strength"], kind="stable")]
    is_chosen = np.zeros(len(ranked), bool)
    _suppress(ranked, np.full(shape, FREE, "uint8"), is_chosen)
    return ranked[is_chosen]


def candidate_edges(sites: np.ndarray) -> Graph:
    """Edges between neighbours for Kruskal's algorithm: the strong, short and aligned first."""
    if len(sites) < 2:
        return Graph.empty()
    points = as_pairs(sites["at"])
    nearest = KDTree(points).query(points, min(NEIGHBOURS + 1, len(sites)))[1][:, 1:]
    pairs = np.c_[np.repeat(np.arange(len(sites)), nearest.shape[1]), nearest.ravel()]
    pairs = np.unique(np.sort(pairs, 1), axis=0)
    ends = sites[pairs]
    steps = ends["at"][:, 1] - ends["at"][:, 0]
    lengths = np.abs(steps)
    spans = ends["span"].mean(1)
    obliquity = np.abs((ends["normal"] * np.conj(steps / lengths)[:, None]).real).mean(1)
    strengths = np.maximum(ends["strength"].min(1), 0.1)
    costs = lengths / spans * (0.3 + obliquity) / np.sqrt(strengths)
    order = np.argsort(costs, kind="stable")
    is_short = lengths <= max_length(spans)
    return Graph.of(sites["at"], sites["span"], pairs[order[is_short[order]]])


def graph_from_lines(lines: np.ndarray, widths: np.ndarray, pixel: float) -> Graph:
    """An earlier network in the pixels of the global grid.

    The shapely `lines`, their `widths` and the `pixel` are in metres. A width may be NaN.
    """
    spans = np.nan_to_num(SPAN_PER_WIDTH * widths / pixel, nan=DEFAULT_SPAN)
    spans = np.clip(spans, MIN_SPAN, MAX_SPAN)
    counts = np.ceil(shapely.length(lines) / pixel / (0.6 * max_length(spans))).astype(int) + 1
    line_of = np.repeat(np.arange(len(lines)), counts)
    shares = np.concatenate([np.linspace(0, 1, count) for count in counts])
    points = shapely.line_interpolate_point(lines[line_of], shares, normalized=True)
    positions = np.conj(as_complex(shapely.get_coordinates(points))) / pixel
    # Lines that end on one point share a node.
    _, first, node_of = np.unique(positions.round(2), return_index=True, return_inverse=True)
    edges = np.c_[node_of[:-1], node_of[1:]][line_of[:-1] == line_of[1:]]
    return Graph.of(positions[first], spans[line_of[first]], edges)


def _curvature(heights: np.ndarray) -> np.ndarray:
    """The Hessian's larger eigenvalue.

    Equation 4.20 would be undefined on flats, and zero in a level channel.
    """
    south, east = np.gradient(np.pad(heights, 1, "edge"))
    xx = np.gradient(east, axis=1)
    xy = np.gradient(east, axis=0)
    yy = np.gradient(south, axis=0)
    return ((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy))[1:-1, 1:-1]


@kernel
def _scan(pyramid: np.ndarray, thresholds: np.ndarray, sites: np.ndarray) -> None:
    """Fills in each site's strength, normal and span."""
    for site in sites:
        site.strength = -1.0
        first_span = 1 if site.level else 0  # the narrowest belongs to the level before
        for k in range(first_span, len(SPANS)):
            span = SPANS[k] * (1 << site.level)
            for direction in range(DIRECTIONS):
                normal = normal_of(direction)
                response, _ = channel_response(pyramid, site.level, site.at, normal, span)
                if response > 0 or site.strength < 0:
                    threshold = threshold_at(thresholds, site.level, site.at, normal, span)
                    strength = response / threshold
                    if strength > site.strength:
                        site.strength = strength
                        site.normal = normal
                        site.span = span


@kernel
def _suppress(ranked: np.ndarray, states: np.ndarray, is_chosen: np.ndarray) -> None:
    for k in range(len(ranked)):
        row = int(ranked[k].at.imag)
        column = int(ranked[k].at.real)
        span = ranked[k].span
        if states[row, column] != FREE:
            continue
        # A wide site also yields to a stronger, narrow one between its banks.
        if _raise_disc(states, row, column, 0.6 * span, FREE) < CHOSEN:
            _raise_disc(states, row, column, max(3.2, 0.8 * span), SUPPRESSED)
            states[row, column] = CHOSEN
            is_chosen[k] = True


@jitable
def _raise_disc(states: np.ndarray, row: int, column: int, radius: float, state: int) -> int:
    """Raises the pixels of a disc to at least `state`, and returns the highest state in it."""
    reach = int(radius)
    highest = 0
    for y in range(max(row - reach, 0), min(row + reach + 1, states.shape[0])):
        for x in range(max(column - reach, 0), min(column + reach + 1, states.shape[1])):
            if (y - row) ** 2 + (x - column) ** 2 <= radius**2:
                states[y, x] = max(states[y, x], state)
                highest = max(highest, states[y, x])
    return highest
