"""One set of lines from the sharp edges and from the rounded edges of every scale."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from models.geometry.grid import as_pairs
from models.geometry.outlines import runs_of
from models.lines.breaklines.lines import BreakLine

# In σ of a rounded line. Within the first, another line of its sign is the same edge. Within the
# second it covers a sharp line, which may run midway between the two crests of a round crown.
SAME_EDGE = 1.0
COVERED = 1.7
# A sharp line is replaced where lines that are this round, in cells, cover this share of it. A less
# round edge is placed well by the patches, which also follow shorter bends.
MIN_REPLACING_ROUNDING = 1.25
MIN_REPLACED_SHARE = 0.7
MIN_VERTICES = 16  # of what is left of a line


def merged(
    sharp: Sequence[BreakLine], rounded: Sequence[BreakLine], cell: float, drawn: bool
) -> list[BreakLine]:
    """Each edge once. The patches misplace a rounded edge, so there the rounded line is taken.

    Args:
        cell: The finest at which rounded edges were sought, in metres.
        drawn: Whether the sharp lines follow a user's. Rounded ones then only replace them.
    """
    lines = []
    for kinds in (("crest", "wall_top"), ("toe", "wall_foot")):
        of_sign = [line for line in sharp if line.kind in kinds]
        candidates = [line for line in rounded if line.kind in kinds]
        candidates.sort(key=lambda line: -line.length)
        lines += _merged(of_sign, candidates, cell, drawn) if candidates else of_sign
    return lines


def _merged(
    sharp: list[BreakLine], rounded: list[BreakLine], cell: float, drawn: bool
) -> list[BreakLine]:
    """For lines of one sign, with the longest of the rounded ones first."""
    lines = sharp + rounded
    firsts = np.cumsum([0, *(len(line.positions) for line in lines)])
    index = cKDTree(as_pairs(np.concatenate([line.positions for line in lines])))

    def near(line: BreakLine, sigmas: float) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of one of the line's vertices and one of all lines', within so many σ."""
        own = cKDTree(as_pairs(line.positions))
        pairs = own.sparse_distance_matrix(index, sigmas * line.rounding, output_type="ndarray")
        return pairs["i"], pairs["j"]

    is_covered = np.zeros(firsts[-1], bool)
    for line in rounded:
        if line.rounding > MIN_REPLACING_ROUNDING * cell:
            is_covered[near(line, COVERED)[1]] = True

    is_kept = np.zeros(firsts[-1], bool)
    kept = []
    for number, line in enumerate(lines):
        vertices = slice(firsts[number], firsts[number + 1])
        if number < len(sharp):
            is_replaced = is_covered[vertices].mean() >= MIN_REPLACED_SHARE
            is_wanted = ~(is_covered[vertices] & is_replaced) | line.kind.startswith("wall")
        else:
            own, others = near(line, SAME_EDGE)
            is_wanted = np.bincount(own, is_kept[others], len(line.positions)) == 0
            if drawn:
                is_wanted &= np.bincount(own, others < firsts[len(sharp)], len(is_wanted)) > 0
        for part in _long_runs(is_wanted):
            is_kept[vertices][part] = True
            kept.append(replace(line, positions=line.positions[part], heights=line.heights[part]))
    return kept


def _long_runs(flags: np.ndarray) -> list[slice]:
    """The runs of true values that have `MIN_VERTICES`, or are all of the values."""
    runs = runs_of(flags)
    return [
        slice(start, stop) for start, stop in runs if stop - start >= min(MIN_VERTICES, len(flags))
    ]
