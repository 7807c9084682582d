"""Reading one source beside the better ones, window by window."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from infra.workers import parallel_map
from models.geometry.grid import Grid
from models.terrain.alignment.reference import reference_surface
from models.terrain.alignment.shift import MAX_SHIFT_M, Overlap, height_differences
from models.terrain.alignment.stable import ChangedGround
from models.terrain.alignment.warp import robust_cell_means
from models.terrain.points import Role, cell_means, concatenate_points, select
from models.terrain.weighting.noise import CELLS_PER_SPACING
from models.terrain.weighting.relative import MIN_DIFFERENCES
from tasks.terrain.pool import pooled_points
from tasks.terrain.sources import AlignedSource, blocks_of

# The shift is estimated in random windows. More of them, or more points, would be slower.
WINDOW_CELLS = 128
WINDOWS_PER_ROUND = 16
MAX_ROUNDS = 8
ENOUGH_OVERLAPS = 8
POINTS_PER_WINDOW = 5000
POINTS_PER_SQUARE = 100  # in which the warp is measured

MIN_WINDOW_CELLS = 16
MAX_READ_CELLS = 1024  # output cells along the side of what is read at once. It bounds the memory
MAX_CELLS_PER_COARSER_SPACING = 6  # the coarser side could not tell a finer reference
# The reference is fitted beyond a window, and further if the source may still move.
EDGE_MARGIN_CELLS = 6
SHIFT_MARGIN_M = MAX_SHIFT_M / 4
MAX_SHIFT_MARGIN_CELLS = 24
MIN_REFERENCE_POINTS = 3  # a plane needs as many


@dataclass(frozen=True)
class Comparison:
    """A source and its reference, which is the better sources together.

    The two are compared on a grid whose cell is a whole multiple of the terrain model's, and as
    fine as their spacings can resolve.

    Attributes:
        source: Its present shift and warp are applied to all that is read.
        better: The sources of the reference, from the best.
        output_cell: The terrain model's cell, in metres.
        changed: The source's points there are left out.
    """

    source: AlignedSource
    better: Sequence[AlignedSource]
    output_cell: float
    changed: ChangedGround | None = None

    @property
    def reference_spacing(self) -> float:
        """That of the finest better source, in metres."""
        return min(other.statistics.spacing for other in self.better)

    @property
    def coarser_spacing(self) -> float:
        """The source's or the reference's, in metres."""
        return max(self.reference_spacing, self.source.statistics.spacing)

    @property
    def coarsening(self) -> int:
        """The cell of the comparison's grid, in output cells."""
        for_reference = round(self.reference_spacing / CELLS_PER_SPACING / self.output_cell)
        for_coarser = round(self.coarser_spacing / MAX_CELLS_PER_COARSER_SPACING / self.output_cell)
        return max(1, for_reference, for_coarser)

    @property
    def cell(self) -> float:
        """The cell of the comparison's grid, in metres."""
        return self.coarsening * self.output_cell

    @property
    def curvature_sigma(self) -> float:
        """The standard deviation of the terrain's second differences on that grid, in metres."""
        return self.better[0].statistics.curvature * self.coarsening * self.output_cell

    def shared_blocks(self, size: int) -> list[Grid]:
        """The blocks of up to `size` cells that both the source and the reference may reach."""
        size = max(min(size, MAX_READ_CELLS // self.coarsening), MIN_WINDOW_CELLS)
        of_reference = set(blocks_of(self.better, self.cell, size))
        return [block for block in self.source.blocks(self.cell, size) if block in of_reference]

    def reference_points(self, window: Grid) -> np.ndarray:
        """The better sources' ground in a window: an array of `POINT`, weighted in m⁻²."""
        parts = []
        for piece in self._at_output_cell(window).pieces(MAX_READ_CELLS // 2):
            points = pooled_points(self.better, piece)
            parts.append(self._thinned(select(points, points["role"] == Role.GROUND)))
        return concatenate_points(parts)

    def source_points(self, window: Grid, max_points: int | None = None) -> np.ndarray:
        """The source's ground in a window, or a repeatable random part: an array of `POINT`."""
        parts = [
            self._thinned(self.source.within(piece.bounds, Role.GROUND))
            for piece in self._at_output_cell(window).pieces(MAX_READ_CELLS)
        ]
        points = concatenate_points(parts)
        if self.changed:
            points = select(points, ~self.changed.contains(points["xy"]))
        drawn = np.random.default_rng(0).permutation(len(points))[:max_points]
        return select(points, np.sort(drawn))

    def sample_overlaps(self) -> list[Overlap]:
        """Random windows in which the source lies on the reference. None if they hardly overlap."""
        blocks = self.shared_blocks(WINDOW_CELLS)
        order = np.random.default_rng(0).permutation(len(blocks))[: MAX_ROUNDS * WINDOWS_PER_ROUND]
        overlaps: list[Overlap] = []
        for first in range(0, len(order), WINDOWS_PER_ROUND):
            indices = order[first : first + WINDOWS_PER_ROUND]
            calls = [partial(self._sample_overlap, blocks[index]) for index in indices]
            overlaps += filter(None, parallel_map("Comparing the sources", calls))
            if len(overlaps) >= ENOUGH_OVERLAPS:
                break
        if overlaps and np.isfinite(height_differences(overlaps)).sum() >= MIN_DIFFERENCES:
            return overlaps
        return []

    def height_offsets(self, block: Grid, side: float) -> np.ndarray:
        """The source's mean height above the reference in squares of `side` metres, as `POINT`s."""
        max_points = int(POINTS_PER_SQUARE * (block.columns * block.pixel / side + 1) ** 2)
        points = self.source_points(block, max_points)
        overlap = self._overlap(points, block.padded(EDGE_MARGIN_CELLS))
        if overlap is None:
            return concatenate_points([])
        points["z"] = height_differences([overlap])
        points["weight"] = 1
        return robust_cell_means(select(points, np.isfinite(points["z"])), side)

    def _sample_overlap(self, block: Grid) -> Overlap | None:
        margin = int(min(SHIFT_MARGIN_M / block.pixel, MAX_SHIFT_MARGIN_CELLS)) + EDGE_MARGIN_CELLS
        return self._overlap(self.source_points(block, POINTS_PER_WINDOW), block.padded(margin))

    def _overlap(self, points: np.ndarray, window: Grid) -> Overlap | None:
        if not len(points):
            return None
        reference = self.reference_points(window)
        if len(reference) < MIN_REFERENCE_POINTS:
            return None
        heights = reference_surface(window, reference, self.better, self.curvature_sigma)
        overlap = Overlap(window, heights, points["xy"].copy(), points["z"].astype("f8"))
        return overlap if np.isfinite(height_differences([overlap])).any() else None

    def _at_output_cell(self, window: Grid) -> Grid:
        # Dividing the coarse cell might not give the output's to the last bit.
        return replace(window.finer(self.coarsening), pixel=self.output_cell)

    def _thinned(self, points: np.ndarray) -> np.ndarray:
        return cell_means(points, self.cell) if self.coarsening > 1 else points
