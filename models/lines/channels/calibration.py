"""The detection threshold c1: how steep two banks must be to stand out from the ground around them.

Ripples and noise make as many ridges as valleys, and channels make valleys alone. So the bank
response of ridges shows what occurs by chance.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage

from models.geometry.grid import Grid
from models.lines.channels import jitable, kernel
from models.lines.channels.pyramid import (
    COARSEST_PX,
    DIRECTIONS,
    EAST,
    LEVELS,
    SOUTH,
    SPANS,
    bank_response,
    bank_slopes,
    build_pyramid,
    known_at,
    normal_of,
    read_at,
)
from models.lines.channels.routing.hills import is_drained

BLOCK_PX = 256  # a larger block has more samples, a smaller one follows changes of the ground
BLOCK_MARGIN_PX = 64
CELL_PX = 32  # the sampler looks thresholds up in cells of this side
SAMPLES = 3000  # random positions in a block
MIN_PIXELS = 60  # with a value, for a block to be measured
MIN_LEVEL_SAMPLES = 15  # independent ones, for a level to be measured
MIN_DEPTH_M = 0.05  # a shallower channel stays below the threshold, however smooth the ground
# Smoothing reduces noise as fast as it fades a narrow channel, which would then seem as likely to
# be wide. That channel's response falls as span⁻², so the threshold may fall only by this power.
MAX_DECAY = 1.25
UNREACHABLE = 1e30  # the threshold of a level that was measured nowhere


@dataclass(frozen=True)
class Background:
    """What one block shows of ripples and noise.

    Attributes:
        thresholds: (level, span, direction), in height per pixel. NaN with too little ground.
        drained: 1 for hills that rivers have shaped, 0 for other ground, NaN for none.
        pixels: How many have a value.
    """

    thresholds: np.ndarray
    drained: float
    pixels: int


@dataclass(frozen=True)
class Calibration:
    """The backgrounds of a whole raster, a few numbers for each block.

    Attributes:
        thresholds: (block row, block column, level, span, direction), in height per pixel.
        drained: (block row, block column), whether flow routing applies.
    """

    grid: Grid
    thresholds: np.ndarray
    drained: np.ndarray

    @classmethod
    def of(
        cls, grid: Grid, blocks: list[list[Background]], min_depth: float, sensitivity: float
    ) -> "Calibration":
        """Fills in unmeasured blocks, and makes the thresholds consistent across spans.

        Args:
            blocks: In the order of `block_windows`.
            min_depth: Of a channel, in the unit of the heights.
            sensitivity: Divides the measured thresholds.
        """
        measured = np.array([[block.thresholds for block in row] for row in blocks])
        drained = np.array([[block.drained for block in row] for row in blocks])
        for level in range(LEVELS):
            measured[:, :, level] = _filled_from_nearest(measured[:, :, level], UNREACHABLE)
        spans = np.outer(2 ** np.arange(LEVELS), SPANS)[..., None]
        scaled = np.maximum(measured / sensitivity, 2.5 * min_depth / spans) * spans**MAX_DECAY
        scaled[:, :, 1:, 0] = scaled[:, :, :-1, 2]  # a span that belongs to the level before
        by_span = scaled.reshape(*drained.shape, -1, DIRECTIONS)
        scaled = np.maximum.accumulate(by_span, 2).reshape(measured.shape)
        drained_share = ndimage.uniform_filter(_filled_from_nearest(drained, 0), 3, mode="nearest")
        return cls(grid, scaled / spans**MAX_DECAY, drained_share > 0.4)

    def on(self, window: Grid) -> np.ndarray:
        """The thresholds, interpolated from the blocks to a window's cells of `CELL_PX`."""
        rows, columns = (
            first + np.arange(CELL_PX / 2, size + COARSEST_PX + CELL_PX, CELL_PX)
            for first, size in ((window.row, window.rows), (window.column, window.columns))
        )
        return np.ascontiguousarray(self._at(self.thresholds, rows, columns))

    def is_hills(self, cells: Grid, factor: int) -> np.ndarray:
        """Where flow routing applies, on a grid whose cells are `factor` pixels wide."""
        rows = (cells.row + np.arange(cells.rows) + 0.5) * factor
        columns = (cells.column + np.arange(cells.columns) + 0.5) * factor
        return self._at(self.drained.astype(float), rows, columns) >= 0.5

    def _at(self, by_block: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The blocks' values, interpolated to these rows and columns of the global grid."""
        for axis, pixels in enumerate((rows - self.grid.row, columns - self.grid.column)):
            in_blocks = pixels / self.grid.shape[axis] * self.drained.shape[axis] - 0.5
            by_block = _interpolated(by_block, in_blocks, axis)
        return by_block


def block_windows(grid: Grid) -> list[list[Grid]]:
    """Rows of overlapping windows. They divide the raster evenly, and do not depend on tiles."""

    def ranges(size: int) -> list[tuple[int, int]]:
        count = max(round(size / BLOCK_PX), 1)
        cuts = np.linspace(0, size, count + 1).astype(int).tolist()
        return [
            (max(start - BLOCK_MARGIN_PX, 0), min(stop + BLOCK_MARGIN_PX, size))
            for start, stop in pairwise(cuts)
        ]

    return [
        [grid.part(top, left, bottom - top, right - left) for left, right in ranges(grid.columns)]
        for top, bottom in ranges(grid.rows)
    ]


def measure_background(heights: np.ndarray, pixel: float) -> Background:
    """Measures one block of heights (rows, columns), with NaN as nodata. `pixel` is in metres."""
    thresholds = np.full((LEVELS, len(SPANS), DIRECTIONS), np.nan)
    known = np.flatnonzero(np.isfinite(heights))
    if len(known) < MIN_PIXELS:
        return Background(thresholds, np.nan, len(known))
    pyramid = build_pyramid(heights)
    random = np.random.default_rng(0)
    rows, columns = np.unravel_index(random.choice(known, SAMPLES), heights.shape)
    positions = columns + random.random(SAMPLES) + 1j * (rows + random.random(SAMPLES))
    # Flattened water says nothing of the ripples beside it.
    is_sloping = (
        np.hypot(read_at(pyramid, positions, EAST), read_at(pyramid, positions, SOUTH)) > 1e-6
    )
    if is_sloping.mean() > 0.2:
        positions = positions[is_sloping]
    for level in range(LEVELS):
        independent = len(known) / 4**level / 10
        around = positions[:, None] + 2**level * 2 * np.array([1, -1, 1j, -1j])
        interior = positions[known_at(pyramid, around).all(1)]
        if min(independent, len(interior)) < MIN_LEVEL_SAMPLES:
            continue
        safety = 1 + 3 / np.sqrt(independent)  # percentiles of few samples are uncertain
        for k, span in enumerate(SPANS):
            valleys, ridges = np.empty((2, len(interior), DIRECTIONS))
            _sample_responses(pyramid, level, interior, span * 2**level, valleys, ridges)
            thresholds[level, k] = _chance_level(valleys, ridges) * safety
    return Background(thresholds, float(is_drained(pyramid, pixel)), len(known))


@jitable
def threshold_at(
    thresholds: np.ndarray, level: int, at: complex, normal: complex, span: float
) -> float:
    """c1 from the result of `Calibration.on`, interpolated in span and direction."""
    row = min(max(int(at.imag / CELL_PX), 0), thresholds.shape[0] - 1)
    column = min(max(int(at.real / CELL_PX), 0), thresholds.shape[1] - 1)
    level_span = span / (1 << level)
    k = 0
    while k < len(SPANS) - 2 and level_span > SPANS[k + 1]:
        k += 1
    share = min(max((level_span - SPANS[k]) / (SPANS[k + 1] - SPANS[k]), 0.0), 1.0)
    turn = (math.atan2(normal.imag, normal.real) / math.pi + 1) * DIRECTIONS
    threshold = 0.0
    for direction, weight in ((int(turn), 1 - turn % 1), (int(turn) + 1, turn % 1)):
        narrow = thresholds[row, column, level, k, direction % DIRECTIONS]
        wide = thresholds[row, column, level, k + 1, direction % DIRECTIONS]
        threshold += weight * (narrow + share * (wide - narrow))
    return threshold


def _chance_level(valleys: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    """For each direction, a response that chance hardly reaches. Both are (samples, directions).

    Raising the factors trades faint channels for fewer false ones.
    """
    common, rare = np.percentile(ridges.max(1), [90, 99.7]).clip(0)
    # Regular ripples have no long tail, so the rare ridges bound them closely. A dike spoils that
    # bound, but not the other.
    level = min(1.75 * common, 1.14 * rare)
    # Some ripples have sharper troughs than crests.
    level = np.clip(1.42 * np.percentile(valleys.max(1), 80), level, 3 * level)
    # A channel that runs across the ripples need not be steeper than they are.
    return np.clip(1.62 * np.percentile(ridges, 99, axis=0), 0.55 * level, level)


@kernel
def _sample_responses(
    pyramid: np.ndarray,
    level: int,
    positions: np.ndarray,
    span: float,
    valleys: np.ndarray,
    ridges: np.ndarray,
) -> None:
    for k in range(len(positions)):
        for direction in range(DIRECTIONS):
            left, right = bank_slopes(pyramid, level, positions[k], normal_of(direction), span)
            valleys[k, direction] = bank_response(left.real, right.real)
            ridges[k, direction] = bank_response(-left.real, -right.real)


def _interpolated(values: np.ndarray, at: np.ndarray, axis: int) -> np.ndarray:
    at = np.clip(at, 0, values.shape[axis] - 1)
    share = (at % 1).reshape(-1, *[1] * (values.ndim - 1 - axis))
    before = values.take(at.astype(int), axis)
    after = values.take(np.ceil(at).astype(int), axis)
    return before * (1 - share) + after * share


def _filled_from_nearest(values: np.ndarray, default: float) -> np.ndarray:
    """Blocks, along the first two axes, that are NaN take the values of the nearest other."""
    missing = np.isnan(values).reshape(*values.shape[:2], -1)[..., 0]
    if missing.all():
        return np.full(values.shape, float(default))
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return values[tuple(nearest)]
