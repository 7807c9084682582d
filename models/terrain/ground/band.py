"""A ground filter's result: a surface, and the band around it in which points are ground."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from models.geometry.grid import Grid
from models.terrain.ground.cells import LowestPoints, cells_of
from models.terrain.points import Role
from models.terrain.surfaces.bilinear import Bilinear
from models.terrain.surfaces.energies import curvature_terms, scaled_terms, tension_terms
from models.terrain.surfaces.multigrid import Multigrid, empty_stencil

# The band's height on level ground at one point per square metre. Denser clouds resolve the ground
# better, and get less. A wider band loses less ground, and keeps more low vegetation.
TOLERANCE_M = 0.4
MAX_TOLERANCE_SPACING_M = 1.2  # sparser clouds get no wider band
SLOPE_TOLERANCE_M = 1.0  # per unit of slope, for errors in plan and the roughness of slopes
CURVATURE_TOLERANCE = 0.5  # of a second difference: the share of an edge that the grid rounds off
MIN_WALL_CURVATURE_M = 1.5  # a second difference that only a wall makes
DEPTH_FACTOR = 2  # the band reaches so many times as far down as up
# Below a rounded edge lies the foot of a wall, so only what is this far under the band is noise.
MIN_NOISE_DEPTH_M = 1
GROUND_REACH_CELLS = 4  # further from an accepted point, the surface is a guess and accepts none

# The surface's tension and rigidity are low, so that it keeps dikes and edges.
ALPHA = 0.01
BETA = 0.1
SOLVER_TOLERANCE_M = 0.03


def slope_weight(spacing: float) -> float:
    """How much a slope widens the band, for a spacing in metres. A dense cloud resolves it."""
    return min(np.sqrt(spacing), 1)


def surface_through(
    lowest: LowestPoints, is_ground: np.ndarray, start: np.ndarray | None = None
) -> np.ndarray:
    """Fit weakly smoothed heights (rows, columns) to the points of a mask (n,), from `start`."""
    stencil = empty_stencil(lowest.grid.shape)
    for term in scaled_terms(curvature_terms(), BETA) + tension_terms(ALPHA):
        term.add_to(stencil, 1.0)
    design = Bilinear.on(lowest.grid, lowest.xy[is_ground])
    design.add_to(stencil, np.ones(is_ground.sum()))
    right = design.accumulate(lowest.z[is_ground])
    return Multigrid(stencil).solve(right, start, SOLVER_TOLERANCE_M)


@dataclass(frozen=True)
class GroundBand:
    """The filtered surface of a window, with the tolerance within which a point is ground."""

    grid: Grid
    heights: np.ndarray  # (rows, columns) in metres
    slope: np.ndarray  # (rows, columns) times `slope_weight`
    curvature: np.ndarray  # (rows, columns) the size of the second differences, in metres
    level_tolerance: float  # on level ground, in metres
    top: np.ndarray  # (rows, columns) of the band above the surface, in metres
    depth: np.ndarray  # (rows, columns) of the band below it
    lowest: LowestPoints
    is_ground: np.ndarray  # for each of the lowest points, whether the filter accepted it

    @classmethod
    def around(
        cls,
        heights: np.ndarray,
        lowest: LowestPoints,
        is_ground: np.ndarray,
        spacing: float,
        tolerance: float = TOLERANCE_M,
    ) -> "GroundBand":
        """Lay a band around a surface. It widens with spacing, noise, slope and curvature.

        Args:
            heights: The surface on `lowest.grid`, in metres.
            lowest: The points that the filter worked on.
            is_ground: A mask of those that it accepted.
            spacing: The spacing of the whole cloud, in metres.
            tolerance: In metres, on level ground at one point per square metre.
        """
        cell = lowest.grid.pixel
        # The lowest of a cell's n points scatters less than they do, and lies below their mean.
        log_n = 2 * np.log(cell / spacing)
        point_noise = lowest.noise * np.sqrt(1 + 0.9 * log_n)
        noise_tolerance = point_noise * (3.5 + 0.8 * np.sqrt(2 * log_n))
        spacing_tolerance = tolerance * np.sqrt(min(spacing, MAX_TOLERANCE_SPACING_M))
        level_tolerance = max(spacing_tolerance, noise_tolerance)
        return cls.with_level_tolerance(heights, lowest, is_ground, spacing, level_tolerance)

    @classmethod
    def with_level_tolerance(
        cls,
        heights: np.ndarray,
        lowest: LowestPoints,
        is_ground: np.ndarray,
        spacing: float,
        level_tolerance: float,
    ) -> "GroundBand":
        """Like `around`, for a band whose top on level ground is known, in metres."""
        south, east = np.gradient(heights, lowest.grid.pixel)
        slope = np.sqrt(south**2 + east**2) * slope_weight(spacing)
        curvature = abs(ndimage.laplace(heights))
        top = level_tolerance + SLOPE_TOLERANCE_M * slope + CURVATURE_TOLERANCE * curvature
        limits = (level_tolerance, top, DEPTH_FACTOR * top)
        return cls(lowest.grid, heights, slope, curvature, *limits, lowest, is_ground)

    @cached_property
    def _is_near_ground(self) -> np.ndarray:
        return self.lowest.near(self.is_ground, GROUND_REACH_CELLS)

    def classify(self, xy: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Give each point (n,) its `Role` as uint8: `GROUND`, `ABOVE`, or `NOISE` far below."""
        design = Bilinear.on(self.grid, xy)
        cells = cells_of(self.grid, xy)
        height = z - design.interpolate(self.heights)
        bottom = -design.interpolate(self.depth)
        is_inside = (height >= bottom) & (height <= design.interpolate(self.top))
        own = self.lowest.point_in_cell[cells]
        is_accepted = (own >= 0) & self.is_ground[own] & (z == self.lowest.z[own])
        roles = np.full(len(z), Role.ABOVE, "u1")
        roles[height < bottom - MIN_NOISE_DEPTH_M] = Role.NOISE
        roles[is_accepted | (is_inside & self._is_near_ground[cells])] = Role.GROUND

        # The surface rounds off the rim of a terrace, whose points then fall outside the band.
        curvature = design.interpolate(self.curvature)
        at_wall = np.flatnonzero((roles != Role.GROUND) & (curvature > MIN_WALL_CURVATURE_M))
        continues_ground = self._is_level_with_ground(xy[at_wall], z[at_wall])
        roles[at_wall[continues_ground]] = Role.GROUND
        return roles

    def _is_level_with_ground(self, xy: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Mask the points that have an accepted one at their height in the 3 × 3 cells around."""
        pixels = self.grid.to_pixel(xy)
        found = np.zeros(len(xy), bool)
        for down, right in np.ndindex(3, 3):
            row = (pixels.imag + down - 1).clip(0, self.grid.rows - 1).astype(int)
            column = (pixels.real + right - 1).clip(0, self.grid.columns - 1).astype(int)
            neighbour = self.lowest.point_in_cell[row, column]
            is_level = abs(z - self.lowest.z[neighbour]) < self.level_tolerance / 2
            found |= (neighbour >= 0) & self.is_ground[neighbour] & is_level
        return found
