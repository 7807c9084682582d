"""The ends of break lines, and whether the ground bears out an extension of one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from models.geometry.grid import as_pairs, bounds_of
from models.lines.breaklines.finder import Reader
from models.lines.breaklines.lines import BreakLine

MAX_REACH_CELLS = 12.0  # by which an end is extended, or a gap is bridged
REACH_PER_ROUNDING = 4.0  # a rounded edge stops so many σ sooner
END_VERTICES = 7  # that give an end its direction and its gradient
# By how much an extended line's height may be wrong: in cells, for each metre, and as a share of
# its rise.
MAX_STEP_CELLS = 0.2
MAX_STEP_PER_M = 0.06
GRADIENT_ERROR = 0.6
# An extension is compared with the ground in stretches of this many cells. The points up to
# `ON_LINE` cells aside give its height, and those up to `FLANK` cells aside its faces.
STRETCH_CELLS = 3.0
ON_LINE = 1.2
FLANK = 3.5
MIN_FLANK_RISE = 0.08  # cells, of the faces above the line: a bend of 0.09, or a wall's step


@dataclass(frozen=True)
class Ends:
    """Ends 2k and 2k + 1 are the first and the last of line k. `headings` point outwards.

    `kinds` and `shapes` are those of the lines.
    """

    positions: np.ndarray
    heights: np.ndarray
    headings: np.ndarray
    gradients: np.ndarray
    reaches: np.ndarray
    kinds: list[str]
    shapes: shapely.STRtree
    cell: float
    read: Reader

    @classmethod
    def of(cls, lines: Sequence[BreakLine], cell: float, read: Reader) -> "Ends":
        """`cell` is that of the search, and `read` gives the ground."""
        rows = []
        for line in lines:
            is_ring = line.positions[0] == line.positions[-1]
            reach = 0 if is_ring else MAX_REACH_CELLS * cell + REACH_PER_ROUNDING * line.rounding
            inner = min(END_VERTICES, len(line.positions)) - 1
            for tip, behind in ((0, inner), (-1, -1 - inner)):
                step = line.positions[tip] - line.positions[behind]
                length = max(abs(step), 1e-9)
                gradient = (line.heights[tip] - line.heights[behind]) / length
                rows.append(
                    (line.positions[tip], line.heights[tip], step / length, gradient, reach)
                )
        positions, heights, headings, gradients, reaches = map(np.array, zip(*rows, strict=True))
        shapes = shapely.STRtree([shapely.LineString(as_pairs(line.positions)) for line in lines])
        kinds: list[str] = [line.kind for line in lines]
        return cls(positions, heights, headings, gradients, reaches, kinds, shapes, cell, read)

    def extended(self, ends: np.ndarray | int, to: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far these positions lie from the ends, and the heights that the lines reach there."""
        distances = np.abs(to - self.positions[ends])
        return distances, self.heights[ends] + self.gradients[ends] * distances

    def height_errors(self, ends: np.ndarray | int, distances: np.ndarray) -> np.ndarray:
        """By how much the heights of `extended` may be wrong."""
        return (MAX_STEP_PER_M + GRADIENT_ERROR * np.abs(self.gradients[ends])) * distances

    def may_extend(self, end: int, position: complex, height: float) -> bool:
        """Whether the way from an end to this point crosses no line, and follows an edge."""
        start = self.positions[end]
        length = abs(position - start)
        if length <= self.cell:
            return True
        direction = (position - start) / length
        kind = self.kinds[end // 2]
        margin = direction * self.cell / 2
        way = shapely.LineString(as_pairs(np.array([start + margin, position - margin])))
        # A wall's other edge lies in the same place.
        is_wall = kind.startswith("wall")
        if not is_wall and len(self.shapes.query(way, "crosses")):
            return False
        if length <= STRETCH_CELLS * self.cell:
            return True
        positions, heights = self.read(bounds_of(np.array([start, position]), FLANK * self.cell))
        local = (positions - start) / direction
        on_way = np.interp(local.real, [0, length], [self.heights[end], height])
        sign = 1 if kind in ("toe", "wall_foot") else -1
        rises = sign * (heights - on_way)
        return _is_edge(local / self.cell, rises / self.cell, length / self.cell, is_wall)


def _is_edge(local: np.ndarray, rises: np.ndarray, length: float, is_wall: bool) -> bool:
    """Whether a toe runs along the real axis, from 0 to `length`. All is in cells.

    `rises` are the heights of the points at `local` above it.
    """
    is_beside = (local.real > 0) & (local.real < length)
    is_near = is_beside & (np.abs(local.imag) < ON_LINE)
    count = round(length / STRETCH_CELLS)
    stretches = (local.real * count / length).astype(int)
    for stretch in range(count):
        near = rises[is_near & (stretches == stretch)]
        if len(near) and (near.min() > MAX_STEP_CELLS or near.max() < -MAX_STEP_CELLS):
            return False
    has_points_at_tip = (np.abs(local - length) < FLANK).any()
    faces = [
        rises[is_beside & (aside > ON_LINE) & (aside < FLANK)]
        for aside in (local.imag, -local.imag)
    ]
    if not (has_points_at_tip and is_near.any() and all(map(len, faces))):
        return False
    left, right = (face.mean() for face in faces)
    rise = abs(left - right) if is_wall else (left + right) / 2 - rises[is_near].mean()
    return bool(rise > MIN_FLANK_RISE)
