"""From a stretch of rough line to the 3D edge beside it, with its uncertainty."""

from typing import Literal

import numpy as np

from models.breaklines.cells import Cells
from models.breaklines.intersection import Gap, gap_between, settle, start_point, trace
from models.breaklines.patches import Blend, Patch, Side
from models.breaklines.ribbon import STRIDE, Ribbon, Windows
from models.breaklines.segmentation import EDGE, LEFT, RIGHT, segment
from models.breaklines.walls import Walls

Method = Literal["snake", "trace"]

# One for each station. `rise` leads from a wall's edge to the opposite one, and is zero elsewhere.
VERTEX = np.dtype(
    [("position", "complex128"), ("height", "float64"), ("found", "bool")]
    + [(name, "float32") for name in ("bend", "rise", "sigma_plan", "sigma_height", "closure", "rounding")]
)

FAINTEST = 0.6  # of the least bend
FEWEST = 4.0  # points in a patch
STRAY = 3.0  # cells from the rough line
WALL_SIGMA = 0.2  # cells
TRACING_STEP = 0.5


def refine(
    stations: np.ndarray, sign: int, ground: Cells, edges: Cells, least_bend: float, method: Method
) -> np.ndarray:
    ribbon = Ribbon(stations)
    windows = Windows.of(ribbon, sign, ground, edges)
    sections = segment(windows, sign)
    walls = Walls.of(windows, sections)
    right, left = (Patch.fit(windows, sections, side) for side in (RIGHT, LEFT))
    vertices = np.zeros(len(stations), VERTEX)
    offsets, index = np.zeros(len(stations)), np.arange(len(stations))

    bend = sign * (left.slope - right.slope)[:, STRIDE]
    meeting = sign * (right.level - left.level)[:, STRIDE] / np.maximum(bend, 1e-9)
    creased = (np.minimum(bend, sign * sections.bends[:, EDGE]) >= FAINTEST * least_bend) & ~walls.found
    creased &= (np.minimum(right.support, left.support) >= FEWEST) & (np.abs(meeting) < STRAY)
    creased &= np.sqrt(right.variance + left.variance) < 0.7 * bend
    crease = Blend(windows.centres, creased)
    if creased.any():
        first, second = (Side(crease(patch.level), crease(patch.slope)) for patch in (right, left))
        gap = gap_between(first, second)
        offsets = _by_snake(gap, crease(meeting)) if method == "snake" else _by_tracing(gap, crease(meeting))
        at, steepness = index + 1j * offsets, np.maximum(np.abs(second.slope - first.slope), 1e-3)
        on_right, on_left, variances = first(at), second(at), (crease(right.variance), crease(left.variance))
        # The flatter side knows the height better, since an error in plan does not move it.
        share = (first.slope**2 + 1e-4) / (first.slope**2 + second.slope**2 + 2e-4)
        vertices["height"], vertices["closure"] = on_right + share * (on_left - on_right), np.abs(on_left - on_right)
        vertices["bend"], vertices["sigma_plan"] = steepness, np.sqrt(sum(variances)) / steepness
        vertices["sigma_height"] = np.hypot(second.slope * variances[0] ** 0.5, first.slope * variances[1] ** 0.5)
        vertices["sigma_height"] /= steepness
        vertices["rounding"] = crease(sections.rounding)

    cover, own_right = crease.cover, walls.side == LEFT
    standing = walls.found & (np.where(own_right, right.support, left.support) >= FEWEST)
    if standing.any():
        wall = Blend(windows.centres, standing)
        own = Side(
            wall(np.where(own_right[:, None], right.level, left.level)),
            wall(np.where(own_right[:, None], right.slope, left.slope)),
        )
        cover, share = cover + wall.cover, wall.cover / np.maximum(cover + wall.cover, 1e-9)
        offsets += share * (walls.offsets(ribbon, windows) - offsets)
        vertices["height"] += share * (own(index + 1j * offsets) - vertices["height"])
        mostly = share > 0.5
        vertices["rise"][mostly] = wall(walls.rise)[mostly]
        vertices["sigma_height"][mostly] = wall(np.where(own_right, right.variance, left.variance))[mostly] ** 0.5
        vertices["sigma_plan"][mostly], vertices["closure"][mostly], vertices["bend"][mostly] = WALL_SIGMA, 0, np.nan
    vertices["position"] = ribbon.place(offsets)
    vertices["found"] = (cover > 0.4) & (np.abs(offsets) < STRAY) & _among_points(windows, offsets)
    return vertices


def _by_snake(gap: Gap, start: np.ndarray) -> np.ndarray:
    index = np.arange(len(start))
    line = np.sort(settle(gap, index + 1j * start, beta=0.5, most=8))
    return np.interp(index, line.real, line.imag)


def _by_tracing(gap: Gap, start: np.ndarray) -> np.ndarray:
    """The tracer starts again at each station that it has not passed."""
    count = len(start)
    offsets, passed = start.copy(), np.zeros(count, bool)

    def inside(position: complex) -> bool:
        return -0.5 <= position.real <= count - 0.5 and abs(position.imag) < STRAY

    for station in range(count):
        first = None if passed[station] else start_point(gap, complex(station, -STRAY), complex(station, STRAY))
        line = np.sort(trace(gap, first, TRACING_STEP, inside, most=4 * count)) if first is not None else ()
        if len(line):
            reached = np.arange(max(np.ceil(line[0].real), 0), min(line[-1].real, count - 0.5), dtype=int)
            offsets[reached], passed[reached] = np.interp(reached, np.real(line), np.imag(line)), True
    return offsets


def _among_points(windows: Windows, offsets: np.ndarray) -> np.ndarray:
    """Whether there are points on both sides of each station, and both before and behind it."""
    found, real = np.ones(len(offsets), bool), windows.weights > 0
    aside = (windows.across - offsets[windows.station])[real]
    for side in (aside > 0, aside < 0):
        counts = np.convolve(np.bincount(windows.station[real][side], minlength=len(offsets)), np.ones(7))
        found &= (counts[6:] > 0) & (counts[:-6] > 0) | (counts[3:-3] > 8)
    return found
