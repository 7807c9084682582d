"""The terms of equation 4.1 that one edge or one pair of edges decides.

The unit of energy is one pixel of line with no sign of a channel. A pixel whose bank response is
e times the detection threshold gains as much. An `edge` is a `forest.EDGE` record.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from models.lines.channels import jitable
from models.lines.channels.calibration import threshold_at
from models.lines.channels.pyramid import (
    HEIGHT,
    channel_response,
    is_known,
    level_of,
    read,
)

SAMPLE_STEP = 1.5  # along an edge, in pixels of its level
FREE_UNEVENNESS = 0.9  # c2, as a share of the banks' rise
FREE_OVERLAP = 0.05  # the share of the smaller edge that may overlap at no cost (section 6.1.2)
OVERLAP_BASE = 0.3  # what shared ground costs, even where nothing is gained on it
MAX_JUNCTION_COSINE = 0.94  # two edges leave a node at 20° or more (section 6.1.2)
MIN_NODE_DISTANCE = 0.5  # nearer nodes would coincide


class Weights(NamedTuple):
    """The weights of the energy's terms."""

    beta: float = 0.5  # the data's share, against the priors
    homogeneity: float = 0.5  # p_h
    overlap: float = 1.3  # p_o
    tree: float = 14.0  # p_c
    flow: float = 2.0  # p_f, for each pixel that runs uphill
    sink: float = 8.0  # p_f, for each node at which water would part or stand; 0 for images
    end: float = 2.0  # for each free end, which suppresses spurs


class Observations(NamedTuple):
    """A window's `build_pyramid`, and its thresholds from `Calibration.on`."""

    pyramid: np.ndarray
    thresholds: np.ndarray


@jitable
def min_length(span: float) -> float:
    """Of an edge with this span."""
    return max(2.0, 0.3 * span)


@jitable
def max_length(span: float) -> float:
    """Of an edge: the search radius r. It grows with the span, as a meander's length does."""
    return 9.0 + 1.2 * span


@jitable
def evaluate_edge(observations: Observations, weights: Weights, edge: Any) -> None:
    """Fills in an edge's `gain`, `tolerance` and `energy`, from its ends and its span."""
    pyramid = observations.pyramid
    level = level_of(edge.span)
    middle = (edge.start + edge.end) * 0.5
    normal = 1j * (edge.end - edge.start) * (1 / edge.length)
    threshold = threshold_at(observations.thresholds, level, middle, normal, edge.span)
    samples = max(int(edge.length / (SAMPLE_STEP * (1 << level)) + 0.5), 2)
    total_gain = total_response = 0.0
    for k in range(samples):
        at = edge.start + (edge.end - edge.start) * ((k + 0.5) / samples)
        response, banks = channel_response(pyramid, level, at, normal, edge.span)
        if not is_known(pyramid, at):
            response = 0.0
        total_gain += _gain(response / threshold, banks)
        total_response += response
    edge.gain = total_gain / samples

    # ρ allows for the ripples that run across the bed, and for pools in a deep channel.
    ripples = threshold_at(observations.thresholds, level, middle, 1j * normal, edge.span)
    edge.tolerance = 0.3 * edge.span * max(threshold, ripples, 0.5 * total_response / samples)
    uphill = _count_uphill(pyramid, level, edge, samples)

    across = normal * (0.45 * edge.span)  # a cross-section, less 5 % at each end
    sigmas = _section_sigma(pyramid, level, edge.start, across) + _section_sigma(
        pyramid, level, edge.end, across
    )
    bank_rise = max(total_response / samples, threshold) * edge.span / 4
    unevenness = min(max(sigmas / bank_rise - FREE_UNEVENNESS, 0.0), 1.0)
    data = -edge.gain + weights.homogeneity * unevenness  # U_g and U_h
    flow = (1 - weights.beta) * weights.flow * uphill / samples  # of U_f
    edge.energy = 2 * edge.length * (weights.beta * data + flow)


@jitable
def _count_uphill(pyramid: np.ndarray, level: int, edge: Any, samples: int) -> int:
    """n_f2: on the way from the higher end, the samples more than ρ above the lowest so far."""
    first = read(pyramid, level, edge.start, HEIGHT)
    last = read(pyramid, level, edge.end, HEIGHT)
    upper, lower = (edge.start, edge.end) if first > last else (edge.end, edge.start)
    lowest = max(first, last)
    count = 0
    for k in range(samples):
        height = read(pyramid, level, upper + (lower - upper) * ((k + 0.5) / samples), HEIGHT)
        if height > lowest + edge.tolerance:
            count += 1
        lowest = min(lowest, height)
    return count


@jitable
def _gain(strength: float, banks: complex) -> float:
    """Of one pixel of line. The logarithm lets one temperature suit faint and strong channels."""
    if strength <= 1:
        return strength - 1
    # Oblique banks count for less, or a zigzag would gain more than the axis, by being longer.
    return math.log(strength) * banks.real**2 / (banks.real**2 + banks.imag**2)


@jitable
def _section_sigma(pyramid: np.ndarray, level: int, centre: complex, across: complex) -> float:
    """σ of equation 4.4, from five heights."""
    middle = read(pyramid, level, centre, HEIGHT)
    total = squares = 0.0
    for share in (-0.8, -0.4, 0.4, 0.8):
        height = read(pyramid, level, centre + across * share, HEIGHT) - middle
        total += height
        squares += height**2
    return math.sqrt(max(squares / 5 - (total / 5) ** 2, 0.0))


@jitable
def overlap_energy(weights: Weights, one: Any, other: Any) -> float:
    """U_o of one pair: shared ground costs what the weaker edge gained there, and little more.

    So nothing is counted twice, and yet a tributary can cross half of a river to reach its axis.
    """
    is_smaller = (one.length * one.span, one.length) < (other.length * other.span, other.length)
    smaller = one if is_smaller else other
    share = shared_area(one, other) / (smaller.length * smaller.span) - FREE_OVERLAP
    cost = OVERLAP_BASE + max(min(one.gain, other.gain), 0.0)
    return 2 * (1 - weights.beta) * weights.overlap * max(share, 0.0) * smaller.length * cost


@jitable
def shared_area(one: Any, other: Any) -> float:
    """A_ij by Green's theorem: the integral along the other's outline, clamped to one rectangle."""
    # In the coordinates of the first, which then spans ±a by ±b.
    rotation = (one.end - one.start).conjugate() * (1 / one.length)
    middle = (one.start + one.end) * 0.5
    a = one.length / 2
    b = one.span / 2
    start = (other.start - middle) * rotation
    end = (other.end - middle) * rotation
    side = 1j * (end - start) * (other.span / 2 / other.length)
    if (
        min(start.real, end.real) - abs(side.real) >= a
        or max(start.real, end.real) + abs(side.real) <= -a
    ):
        return 0.0
    corners = (start - side, end - side, end + side, start + side, start - side)
    area = 0.0
    for k in range(4):
        area += _area_under(corners[k], corners[k + 1], a, b)
    return abs(area)


@jitable
def _area_under(p: complex, q: complex, a: float, b: float) -> float:
    """The integral of clamp(y, ±b) dx along the part of p → q within |x| < a."""
    x0 = min(max(p.real, -a), a)
    x1 = min(max(q.real, -a), a)
    if abs(x1 - x0) < 1e-12:
        return 0.0
    gradient = (q.imag - p.imag) / (q.real - p.real)
    y0 = p.imag + gradient * (x0 - p.real)
    y1 = p.imag + gradient * (x1 - p.real)
    c0 = min(max(y0, -b), b)
    c1 = min(max(y1, -b), b)
    if abs(y1 - y0) < 1e-7:
        return (x1 - x0) * c0
    return (x1 - x0) * (c1 * (y1 - c1 / 2) - c0 * (y0 - c0 / 2)) / (y1 - y0)


@jitable
def in_conflict(one: Any, other: Any) -> bool:
    """Whether two edges cross, nearly meet at their ends, or leave a node at too small an angle."""
    for node, here, far in ((one.first, one.start, one.end), (one.second, one.end, one.start)):
        if node == other.first or node == other.second:
            other_far = other.end if node == other.first else other.start
            product = ((far - here) * (other_far - here).conjugate()).real
            return product > MAX_JUNCTION_COSINE * one.length * other.length
    for gap in (
        one.start - other.start,
        one.start - other.end,
        one.end - other.start,
        one.end - other.end,
    ):
        if gap.real**2 + gap.imag**2 < MIN_NODE_DISTANCE**2:
            return True
    return _separates(one, other.start, other.end) and _separates(other, one.start, one.end)


@jitable
def _separates(edge: Any, p: complex, q: complex) -> bool:
    """Whether two points lie on opposite sides of an edge's line."""
    along = (edge.end - edge.start).conjugate()
    return ((p - edge.start) * along).imag * ((q - edge.start) * along).imag < 0
