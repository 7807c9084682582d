"""What a ground filter sees of a block and its halo: the lowest points, and a sample of all."""

from dataclasses import dataclass

import numpy as np

from models.geometry.grid import Grid
from models.terrain.ground.cells import MAX_OUTLIERS_PER_CELL, LowestPoints, cell_size
from models.terrain.ground.low_noise import LowNoise
from models.terrain.points import Role, lowest_few_per_cell, select

SAMPLE_POINTS_PER_CELL = 3  # more would measure the vegetation better, and take more memory
GOLDEN_RATIO_BITS = np.uint64(0x9E3779B97F4A7C15)  # scatters consecutive numbers evenly


def may_be_ground(points: np.ndarray) -> np.ndarray:
    """Mask the `POINT` records whose role is for the filter to decide."""
    return (points["role"] == Role.UNKNOWN) | (points["role"] == Role.GROUND)


def thin_for_filter(points: np.ndarray, spacing: float) -> np.ndarray:
    """Keep the `POINT` records that `FilterWindow.of` uses. `spacing` is the cloud's, in metres."""
    kept = _is_sampled(points, spacing)
    if not kept.all():
        candidates = np.flatnonzero(may_be_ground(points))
        xy = points["xy"][candidates]
        z = points["z"][candidates]
        lowest = lowest_few_per_cell(xy, z, cell_size(spacing), MAX_OUTLIERS_PER_CELL + 1)
        kept[candidates[lowest]] = True
    return select(points, kept & (points["role"] != Role.NOISE))


@dataclass(frozen=True)
class FilterWindow:
    """A block of a cloud with its halo, freed of low noise."""

    core: Grid  # the block, for which the result is wanted
    spacing: float  # of the whole cloud, in metres
    lowest: LowestPoints
    sample: np.ndarray  # `POINT` records drawn regardless of their heights, with earlier returns
    low_noise: LowNoise

    @classmethod
    def of(cls, points: np.ndarray, core: Grid, spacing: float) -> "FilterWindow":
        """Prepare the points from `thin_for_filter`, of which at least one may be ground."""
        is_sampled = _is_sampled(points, spacing)
        is_candidate = may_be_ground(points)
        xy = points["xy"][is_candidate]
        z = points["z"][is_candidate]
        low_noise = LowNoise.find(xy, z, is_sampled[is_candidate], cell_size(spacing))
        is_valid = ~low_noise.contains(xy, z)
        lowest = LowestPoints.select(xy[is_valid], z[is_valid], spacing)
        return cls(core, spacing, lowest, select(points, is_sampled), low_noise)


def _is_sampled(points: np.ndarray, spacing: float) -> np.ndarray:
    """Draw points by their indices, so that all blocks draw the same ones."""
    share = SAMPLE_POINTS_PER_CELL * (spacing / cell_size(spacing)) ** 2
    scattered = points["index"].astype("u8") * GOLDEN_RATIO_BITS
    return scattered <= np.uint64(min(int(share * 2**64), 2**64 - 1))
