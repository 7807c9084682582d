"""Finished break lines, cut from the refined vertices at gaps and where their kind changes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
import shapely

from models.lines.breaklines.cells import to_metres
from models.lines.breaklines.rough import MIN_LENGTH, RoughLine

Kind = Literal["crest", "toe", "wall_top", "wall_foot"]
# By the sign of the curvature, and by whether the edge is a wall's.
KINDS: dict[tuple[int, bool], Kind] = {
    (-1, False): "crest",
    (1, False): "toe",
    (-1, True): "wall_top",
    (1, True): "wall_foot",
}
# Ground that a polynomial fits so much better than a polyline is a smooth ridge or valley.
MAX_ROUNDING = 0.25
MAX_GAP = 10  # stations without an edge that a line runs across
# A line is a duplicate if this share of it lies within so many cells of a longer one.
DUPLICATE_SHARE = 0.8
DUPLICATE_DISTANCE = 0.7


@dataclass(frozen=True)
class BreakLine:
    """A 3D edge of the terrain. Everything is in metres.

    Attributes:
        positions: (vertices,), easting + i·northing.
        heights: (vertices,).
        sigma_plan: One standard deviation, as the root mean square along the line.
        sigma_height: The same in height.
        bend: The mean change of slope. NaN on a wall.
        step: A wall's mean height. NaN elsewhere.
        closure: The mean of |f₂ − f₁|, the gap in height between the two patches. NaN without any.
        rounding: The σ of the Gaussian that would round a sharp edge so. 0 for a sharp one.
    """

    positions: np.ndarray
    heights: np.ndarray
    kind: Kind
    sigma_plan: float
    sigma_height: float
    bend: float
    step: float
    closure: float
    rounding: float = 0.0

    @property
    def length(self) -> float:
        """In plan."""
        return float(np.abs(np.diff(self.positions)).sum())

    @property
    def vertices(self) -> np.ndarray:
        """Rows of x, y, z."""
        return np.c_[self.positions.real, self.positions.imag, self.heights]


def cut_lines(
    rough: RoughLine, vertices: np.ndarray, cell: float, min_bend: float
) -> list[BreakLine]:
    """The break lines along a rough line, from a `refinement.VERTEX` for each of its stations."""
    found = np.flatnonzero(vertices["found"])
    if len(found) == 0:
        return []
    if rough.closed:
        # Start after the widest gap, so that the ring's seam cuts no line.
        lap = len(vertices) - 1
        found = np.unique(found % lap)
        gaps = np.diff(found, prepend=found[-1] - lap)
        start = int(gaps.argmax())
        stop = start + 1 if gaps[start] <= MAX_GAP else start  # a whole ring repeats its start
        found = np.r_[found[start:], found[:stop] + lap]
        vertices = np.tile(vertices[:lap], 2)
    lines = []
    for run in np.split(found, np.flatnonzero(np.diff(found) > MAX_GAP) + 1):
        stretch = vertices[run]
        if len(run) < MIN_LENGTH or not (rough.drawn or _is_sharp(stretch, min_bend)):
            continue
        for part, is_wall in _split_by_kind(stretch):
            line = _as_line(part, rough.sign, is_wall, cell)
            lines.append(line)
            if is_wall and rough.drawn:  # one hint stands for both the top and the foot
                has_rise = part["rise"] != 0
                rises = np.where(has_rise, part["rise"], part["rise"][has_rise].mean())
                heights = line.heights + cell * rises
                lines.append(replace(line, heights=heights, kind=KINDS[-rough.sign, True]))
    return lines


def without_duplicates(lines: list[BreakLine], cell: float) -> list[BreakLine]:
    """Drops lines that repeat a longer one of their kind, as when two hints lead to one edge.

    An end that repeats one is cut off, so that the two can be joined.
    """
    distance = DUPLICATE_DISTANCE * cell
    shapes = np.array([shapely.LineString(line.vertices) for line in lines], object)
    tree = shapely.STRtree(shapes)
    kept = {}
    for number in sorted(range(len(lines)), key=lambda number: -lines[number].length):
        line = lines[number]
        near = tree.query(shapes[number], "dwithin", distance)
        longer = [other for other in near if other in kept and lines[other].kind == line.kind]
        if longer:
            others = shapely.multilinestrings(shapes[longer])
            shapely.prepare(others)
            is_repeated = shapely.dwithin(others, shapely.points(line.vertices), distance)
            if is_repeated.mean() >= DUPLICATE_SHARE:
                continue
            line = _without_repeated_ends(line, is_repeated)
            if len(line.positions) < MIN_LENGTH:
                continue
        kept[number] = line
    return [kept[number] for number in sorted(kept)]


def _without_repeated_ends(line: BreakLine, is_repeated: np.ndarray) -> BreakLine:
    """Of a run of repeated vertices at either end, only the innermost stays. A ring has no ends."""
    if line.positions[0] == line.positions[-1]:
        return line
    new = np.flatnonzero(~is_repeated)
    part = slice(max(new[0] - 1, 0), new[-1] + 2)
    return replace(line, positions=line.positions[part], heights=line.heights[part])


def as_shapes(lines: Sequence[BreakLine]) -> np.ndarray:
    """Shapely lines in metres for a terrain model: 3D, but those of walls in plan only.

    A wall's top and foot lie within centimetres in plan, so it is not certain to which side of
    the line a height belongs.
    """
    vertices = [
        line.vertices[:, :2] if line.kind.startswith("wall") else line.vertices for line in lines
    ]
    return np.array([shapely.LineString(rows) for rows in vertices], object)


def _is_sharp(vertices: np.ndarray, min_bend: float) -> bool:
    bends = np.nan_to_num(vertices["bend"], nan=np.inf)  # NaN marks a wall
    return (bends >= min_bend).sum() >= MIN_LENGTH / 2 and vertices[
        "rounding"
    ].mean() < MAX_ROUNDING


def _split_by_kind(vertices: np.ndarray) -> list[tuple[np.ndarray, bool]]:
    """Stretches, and whether each is a wall. Neighbours share a vertex, and absorb short ones."""
    is_wall = vertices["rise"] != 0
    while True:
        cuts = np.r_[0, np.flatnonzero(np.diff(is_wall)) + 1, len(is_wall)]
        lengths = np.diff(cuts)
        shortest = int(lengths.argmin())
        if len(lengths) == 1 or lengths[shortest] >= MIN_LENGTH:
            return [
                (vertices[start : stop + 1], bool(is_wall[start])) for start, stop in pairwise(cuts)
            ]
        is_wall[cuts[shortest] : cuts[shortest + 1]] ^= True


def _as_line(vertices: np.ndarray, sign: int, is_wall: bool, cell: float) -> BreakLine:
    of_kind = vertices[(vertices["rise"] != 0) == is_wall]
    return BreakLine(
        positions=to_metres(vertices["position"], cell),
        heights=vertices["height"] * cell,
        kind=KINDS[sign, is_wall],
        sigma_plan=float(np.mean(vertices["sigma_plan"] ** 2) ** 0.5 * cell),
        sigma_height=float(np.mean(vertices["sigma_height"] ** 2) ** 0.5 * cell),
        bend=np.nan if is_wall else float(of_kind["bend"].mean()),
        step=float(np.abs(of_kind["rise"]).mean() * cell) if is_wall else np.nan,
        closure=float(vertices["closure"].mean() * cell),
    )
