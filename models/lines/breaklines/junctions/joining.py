"""Which ends meet each other, and which end on another line."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from models.geometry.grid import as_pairs
from models.lines.breaklines.finder import Reader
from models.lines.breaklines.junctions.ends import MAX_STEP_CELLS, Ends
from models.lines.breaklines.lines import BreakLine

NEAR_CELLS = 1.5  # within which an end meets what lies beside or behind it too
MIN_FACING_COSINE = 0.85  # between a gap and both of its ends
MIN_CROSSING_SINE = 0.4  # lines that meet at under 24° run beside each other, as a crown's do
MIN_AHEAD_COSINE = 0.8  # between an end and the vertex of another line that it is led to


def joined(lines: Sequence[BreakLine], cell: float, read: Reader) -> list[BreakLine]:
    """Lines that meet share a vertex. Two of one kind that meet end to end become one.

    `cell` is that of the search, and `read` gives the ground.
    """
    if not lines:
        return []
    lines, shared = _joined_end_to_end(lines, Ends.of(lines, cell, read))
    return _led_to_others(lines, Ends.of(lines, cell, read), shared)


def _joined_end_to_end(
    lines: Sequence[BreakLine], ends: Ends
) -> tuple[list[BreakLine], set[complex]]:
    """The lines, and the positions at which ends of different kinds now meet."""
    partners = np.full(len(ends.positions), -1)
    tips: dict[int, tuple[complex, float]] = {}
    shared = set()
    for one, other, position, height in zip(*_meetings(ends), strict=True):
        first, second = lines[one // 2], lines[other // 2]
        is_tiny_ring = first is second and first.length < 4 * ends.reaches[one]
        if one in tips or other in tips or is_tiny_ring:
            continue
        if not all(ends.may_extend(end, position, height) for end in (one, other)):
            continue
        tips[one] = tips[other] = position, height
        if first.kind == second.kind:
            partners[[one, other]] = other, one
        else:
            shared.add(position)
    lines = [_with_tips(line, tips.get(2 * k), tips.get(2 * k + 1)) for k, line in enumerate(lines)]

    chains = []
    done = np.zeros(len(lines), bool)
    # Open lines are taken from their free ends. The lines that are left then form rings.
    for end in (*np.flatnonzero(partners < 0), *range(0, len(partners), 2)):
        parts = []
        while end >= 0 and not done[end // 2]:
            done[end // 2] = True
            parts.append((lines[end // 2], -1 if end % 2 else 1))
            end = partners[end ^ 1]
        if parts:
            chains.append(_as_one(parts))
    return chains, shared


def _meetings(ends: Ends) -> tuple[np.ndarray, ...]:
    """Pairs of ends that may be joined, the nearest first, and the position and height of that."""
    cell = ends.cell
    index = cKDTree(as_pairs(ends.positions))
    one, other = index.query_pairs(2 * ends.reaches.max(), output_type="ndarray").T
    step = ends.positions[other] - ends.positions[one]
    # Each end as the other sees it: the real part is ahead, the imaginary part aside.
    from_one = step * ends.headings[one].conj()
    from_other = -step * ends.headings[other].conj()
    turn = -ends.headings[other] * ends.headings[one].conj()
    is_ahead = np.minimum(from_one.real, from_other.real) > MIN_FACING_COSINE * np.abs(step)
    is_ahead &= np.abs(step) < np.minimum(ends.reaches[one], ends.reaches[other])
    is_facing = is_ahead | ((np.abs(step) < NEAR_CELLS * cell) & (turn.real > 0))
    is_crossing = np.abs(turn.imag) > MIN_CROSSING_SINE
    sine = np.where(is_crossing, turn.imag, 1)
    to_corner = np.array([-from_other.imag, from_one.imag]) / sine
    is_corner = is_crossing & (to_corner.min(axis=0) > -cell / 2)
    corners = ends.positions[one] + to_corner[0] * ends.headings[one]
    positions = np.where(is_corner, corners, ends.positions[one] + step / 2)

    first_length, first_height = ends.extended(one, positions)
    second_length, second_height = ends.extended(other, positions)
    lengths = first_length + second_length
    in_reach = (first_length < ends.reaches[one]) & (second_length < ends.reaches[other])
    errors = ends.height_errors(one, first_length) + ends.height_errors(other, second_length)
    agree = np.abs(first_height - second_height) < MAX_STEP_CELLS * cell + errors
    chosen = np.flatnonzero((is_facing | is_corner) & in_reach & agree)
    chosen = chosen[np.argsort(lengths[chosen], kind="stable")]
    heights = (first_height + second_height) / 2
    return one[chosen], other[chosen], positions[chosen], heights[chosen]


def _led_to_others(lines: list[BreakLine], ends: Ends, shared: set[complex]) -> list[BreakLine]:
    """Extends each free end to a vertex of a line that crosses its way, at its height."""
    cell = ends.cell
    positions = np.concatenate([line.positions for line in lines])
    heights = np.concatenate([line.heights for line in lines])
    tangents = np.concatenate([np.gradient(line.positions) for line in lines])
    tangents /= np.maximum(np.abs(tangents), 1e-9)
    owners = np.repeat(np.arange(len(lines)), [len(line.positions) for line in lines])
    index = cKDTree(as_pairs(positions))
    nearby = index.query_ball_point(as_pairs(ends.positions), ends.reaches, return_sorted=True)
    tips = {}
    for end, near in enumerate(map(np.array, nearby)):
        if not ends.reaches[end] or ends.positions[end] in shared:
            continue
        lengths, reached = ends.extended(end, positions[near])
        steps = (positions[near] - ends.positions[end]) * ends.headings[end].conj()
        is_ahead = (steps.real > MIN_AHEAD_COSINE * lengths) | (lengths < NEAR_CELLS * cell)
        crosses = np.abs((tangents[near] * ends.headings[end].conj()).imag) > MIN_CROSSING_SINE
        errors = ends.height_errors(end, lengths)
        agree = np.abs(reached - heights[near]) < MAX_STEP_CELLS * cell + errors
        allowed = is_ahead & crosses & agree & (owners[near] != end // 2)
        if allowed.any():
            target = near[allowed][(lengths + 2 * np.abs(steps.imag))[allowed].argmin()]
            if ends.may_extend(end, positions[target], heights[target]):
                tips[end] = positions[target], heights[target]
    return [_with_tips(line, tips.get(2 * k), tips.get(2 * k + 1)) for k, line in enumerate(lines)]


def _with_tips(
    line: BreakLine, first: tuple[complex, float] | None, last: tuple[complex, float] | None
) -> BreakLine:
    """With a position and a height before and after its vertices, where these are given and new."""
    positions, heights = line.positions, line.heights
    if first and first[0] != positions[0]:
        positions = np.r_[first[0], positions]
        heights = np.r_[first[1], heights]
    if last and last[0] != positions[-1]:
        positions = np.r_[positions, last[0]]
        heights = np.r_[heights, last[1]]
    return replace(line, positions=positions, heights=heights)


def _as_one(parts: list[tuple[BreakLine, int]]) -> BreakLine:
    """From lines that share their ends, each with 1 to run forwards or −1 to run backwards."""
    first, direction = parts[0]
    positions = [first.positions[::direction][:1]]
    heights = [first.heights[::direction][:1]]
    for line, direction in parts:
        positions.append(line.positions[::direction][1:])
        heights.append(line.heights[::direction][1:])
    lengths = np.array([line.length for line, _ in parts])

    def mean(name: str, power: int = 1) -> float:
        values = np.array([getattr(line, name) for line, _ in parts])
        known = np.isfinite(values)
        if not known.any():
            return np.nan
        return float(np.average(values[known] ** power, weights=lengths[known]) ** (1 / power))

    return BreakLine(
        positions=np.concatenate(positions),
        heights=np.concatenate(heights),
        kind=first.kind,
        sigma_plan=mean("sigma_plan", 2),
        sigma_height=mean("sigma_height", 2),
        bend=mean("bend"),
        step=mean("step"),
        closure=mean("closure"),
        rounding=mean("rounding"),
    )
