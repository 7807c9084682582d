"""Synthetic valleys with one stream, which may pass a road, a lake or a wetland."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import shapely
from scipy import ndimage

from models.geometry.grid import Grid

Obstacle = Literal["road", "lake", "void", "wetland"]
LAKE_DEPTH_M = 2.5  # of the water, or of the peat, above the bed at its lower end
ROAD_HEIGHT_M = 4.0  # above the bed
ROAD_GRADIENT = 0.04  # so that water over the road would cross it far from the stream


@dataclass(frozen=True)
class Valley:
    """A scene and its truth. The stream's `bed` is a shapely line in metres, drawn upstream."""

    heights: np.ndarray
    grid: Grid
    bed: shapely.LineString


def valley(
    seed: int,
    size: float = 400,
    pixel: float = 1.0,
    obstacle: Obstacle | None = None,
    depth: float = 1.2,
    width: float = 10.0,
    level_bed: float = 0.0,
    fall: float = 0.015,
    sides: float = 1.0,
) -> Valley:
    """A V-shaped valley that winds from north to south. The seed draws its course and its sides.

    Args:
        obstacle: What the stream passes halfway. A void is a lake without heights.
        depth: Of the stream below the valley's floor, in metres.
        width: Of the stream from bank top to bank top, in metres.
        level_bed: The share of that width which is level.
        fall: The gradient along the valley.
        sides: Multiplies the slopes of its sides, which are 5 to 20 %.
    """
    random = np.random.default_rng([seed, 2])
    corner = 400_000 + 5_900_000j
    grid = Grid.covering((corner.real, corner.imag, corner.real + size, corner.imag + size), pixel)
    positions = grid.centres() - corner
    x, y = positions.real, positions.imag
    swing, phase, drift = random.uniform([10, 0, -0.2], [25, 2 * np.pi, 0.2])

    def axis(north: np.ndarray) -> np.ndarray:
        return size / 2 + swing * np.sin(north / 70 + phase) + drift * (north - size / 2)

    aside = x - axis(y)
    west_side, east_side = sides * random.uniform(0.05, 0.2, 2)
    slopes = np.maximum(-west_side * aside, east_side * aside)
    cut = np.clip((1 - 2 * np.abs(aside) / width) / (1 - level_bed), 0, 1)
    heights = fall * (y - size / 2) + slopes - depth * cut
    lumps = ndimage.gaussian_filter(random.normal(size=grid.shape), 4 / pixel)
    heights += 0.05 * lumps / lumps.std()
    noise = random.normal(0, 0.03, grid.shape)
    if obstacle == "road":
        from_road = np.abs(y - size / 2 + 0.3 * (x - size / 2))
        crown = ROAD_HEIGHT_M - depth + ROAD_GRADIENT * (x - size / 2)
        heights = np.maximum(heights, crown - np.maximum(from_road - 4, 0) / 2)
    elif obstacle:
        # The water stands behind a bar of rock, over which it leaves on the valley's axis.
        level = LAKE_DEPTH_M - depth - fall * size / 8
        bar = level + 0.05 * np.abs(aside) - 0.06 * np.abs(y - 3 * size / 8)
        heights = np.maximum(heights, bar)
        is_water = (heights < level) & (y > 3 * size / 8)
        heights[is_water] = np.nan if obstacle == "void" else level
        noise[is_water] *= obstacle == "wetland"
    north = np.arange(0, size + 0.5)
    bed = shapely.LineString(np.c_[corner.real + axis(north), corner.imag + north])
    return Valley((100 + heights + noise).astype("float32"), grid, bed)
