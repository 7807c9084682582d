"""Bodies of water, and how they enter the terrain model."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
import shapely
from rasterio import features
from scipy import ndimage

from models.geometry.grid import Grid
from models.geometry.outlines import affine_of
from models.terrain.points import Role, as_points, concatenate_points, select

# An outline stops short of the waterline by up to a cell of the search. So the water spreads over
# the fitted ground beside it, if that lies in this range about its level. Lower ground is beyond
# a weir.
FRINGE_RANGE_M = (-0.5, 0.02)


class WaterClass(IntEnum):
    """The values of the water layer."""

    LAND = 0
    STILL = 1  # levelled
    OTHER = 2  # a river, water above a surveyed bed, or other points that were classed as water


@dataclass(frozen=True)
class WaterSurface:
    """A level or inclined plane."""

    origin: complex
    height: float  # at the origin, in metres
    gradient: complex = 0j  # east + i·north. It is 0 for still water

    def at(self, xy: np.ndarray) -> np.ndarray:
        """The heights in metres at complex positions."""
        return self.height + (np.conj(self.gradient) * (xy - self.origin)).real


@dataclass(frozen=True)
class WaterBody:
    """A lake, or a reach of a river.

    Attributes:
        wkb: Its outline in metres, as hexadecimal well-known binary so that it can be cached.
        surface: Its heights.
        sigma: Their standard deviation, in metres.
        fringe: How far beyond the outline the waterline may lie, in metres.
    """

    wkb: str
    surface: WaterSurface
    sigma: float
    fringe: float

    @cached_property
    def outline(self) -> shapely.Geometry:
        """A polygon whose holes are islands."""
        return shapely.from_wkb(self.wkb)

    @property
    def is_still(self) -> bool:
        """Whether its surface is level."""
        return self.surface.gradient == 0

    def cells_on(self, grid: Grid) -> np.ndarray:
        """Mask the cells (rows, columns) whose centres lie within the outline."""
        part = shapely.clip_by_rect(self.outline, *grid.padded(1).bounds)
        if part.is_empty:
            return np.zeros(grid.shape, bool)
        return features.geometry_mask([part], grid.shape, affine_of(grid), invert=True)

    def part_of(self, grid: Grid) -> Grid | None:
        """The window of a grid that it may reach with its fringe, if any."""
        margin = int(self.fringe / grid.pixel) + 1
        return Grid.covering(self.outline.bounds, grid.pixel).padded(margin).overlap(grid)


def bodies_near(bodies: Sequence[WaterBody], grid: Grid, margin: float = 0.0) -> list[WaterBody]:
    """The bodies whose bounds, with their fringe and `margin` metres, reach a grid."""
    boxes = shapely.envelope(np.array([body.outline for body in bodies], object))
    distances = shapely.distance(boxes, shapely.box(*grid.bounds))
    return [
        body
        for body, distance in zip(bodies, distances, strict=True)
        if distance <= body.fringe + margin
    ]


def with_water_surfaces(points: np.ndarray, bodies: Sequence[WaterBody], grid: Grid) -> np.ndarray:
    """Add a pseudo-observation of the water's surface at each of a grid's nodes on water.

    `points` is an array of `POINT` within the grid, weighted in m⁻². Those on still water are
    dropped. A river keeps its own, since a plane only approximates it.
    """
    bodies = bodies_near(bodies, grid)
    if not bodies:
        return points
    is_still = np.zeros(grid.shape, bool)
    observations = []
    for body in bodies:
        part = body.part_of(grid)
        if part is None:
            continue
        cells = body.cells_on(part)
        xy = part.centres()[cells]
        observations.append(as_points(xy, body.surface.at(xy), body.sigma**-2, Role.GROUND))
        if body.is_still:
            is_still[part.within(grid)] |= cells
    on_land = ~is_still.flat[grid.flat_indices(points["xy"])]
    return concatenate_points([select(points, on_land), *observations])


def level_water(
    bodies: Sequence[WaterBody], grid: Grid, heights: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Give still water its level, and all water at least its own variance, in place.

    Args:
        bodies: Those that reach the grid.
        grid: That of the two arrays.
        heights: The fitted terrain (rows, columns), in metres.
        variance: That of the fit, in m².

    Returns:
        A `WaterClass` for each cell, as uint8.
    """
    classes = np.zeros(grid.shape, "u1")
    for body in bodies:
        part = body.part_of(grid)
        if part is None:
            continue
        within = part.within(grid)
        above = heights[within] - body.surface.at(part.centres())
        is_low = (above > FRINGE_RANGE_M[0]) & (above < FRINGE_RANGE_M[1])
        steps = max(round(body.fringe / grid.pixel), 1)
        cells = ndimage.binary_dilation(body.cells_on(part), np.ones((3, 3)), steps, is_low)
        cells &= classes[within] != WaterClass.STILL
        if body.is_still:
            heights[within][cells] = body.surface.height
            variance[within][cells] = body.sigma**2
            classes[within][cells] = WaterClass.STILL
        else:
            variance[within][cells] = np.maximum(variance[within][cells], body.sigma**2)
            classes[within][cells] = WaterClass.OTHER
    return classes
