"""False echoes below the ground, which come in clusters where glass or water mirrors the beam.

A cluster supports itself against any test of single points. So hollows are sought on a coarse
grid, whose lowest points are ground even in a forest, and each hollow is judged as a whole. A real
pit or courtyard is open to the sky and has a floor. False echoes lie under an intact surface, or
float far below its rim.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from models.geometry.grid import Grid, as_pairs
from models.terrain.ground.cells import LowestPoints, cells_of
from models.terrain.ground.opening import grey_opening
from models.terrain.ground.planes import MAX_REACH_CELLS
from models.terrain.points import lowest_per_cell

COARSE_CELLS = 4  # filter cells along the side of a coarse cell
# The rim is taken from surfaces of at least so many coarse cells, which no cluster fills.
MIN_SURFACE_CELLS = 40
MAX_LINK_MISFIT_M = 1.0  # within such a surface, for filter cells of 1 m
MAX_LINK_SLOPE = 0.7
MAX_HOLLOW_CELLS = 80  # a wider hollow is a valley
# Roofs are no rim, since a courtyard is no hollow. An opening of this radius finds them.
ROOF_RADIUS_CELLS = 6
MIN_ROOF_HEIGHT_M = 3
MIN_DEPTH_M = 1.0  # of a hollow, below its lowest rim point and the rim's scatter
COVER_TOLERANCE_M = 0.3  # a point within this and twice that scatter of the rim's level is cover

# For cover of density ρ at a distance d from a low point, the median of πρd² is ln 2 if the cover
# is intact, and above 2 if it has an opening of three spacings.
MAX_INTACT_OPENING = 1.5
MIN_COVER_RATIO = 0.25  # of its points to the low ones. Less is a shrub or a railing over a pit
MAX_EVEN_SCATTER_M = 0.5  # within a rougher rim, the sides of a funnel would pass for cover
# A floating cluster has hardly a point above this depth, whereas a funnel has sides.
MIN_FLOATING_DEPTH_CELLS = 3
MAX_FLOATING_SHALLOW_SHARE = 0.15
MAX_FLOOR_MISFIT_M = 0.3  # of a real floor's points from their planes, for filter cells of 1 m
MAX_SHAFT_RATIO = 4  # of depth to width. No sensor sees the floor of a narrower shaft

# Under a closed canopy, the few ground points are hollows too, but they agree in their depths.
MIN_CANOPY_SCATTER_M = 0.15
PEER_HOLLOWS = 6
PEER_RADIUS_CELLS = 30
MIN_AGREEING_PEERS = 2
MAX_PEER_SLOPE = 0.1  # beyond that of the rim


@dataclass(frozen=True)
class LowNoise:
    """For each coarse cell, the plane below which all points are false echoes."""

    grid: Grid
    ceiling: np.ndarray  # (rows, columns) its height at the cell's centre, or −∞ for no noise
    slope: np.ndarray  # (rows, columns) east + i·north

    @classmethod
    def find(cls, xy: np.ndarray, z: np.ndarray, is_sampled: np.ndarray, side: float) -> "LowNoise":
        """Find the false echoes among n points.

        Args:
            xy: Their positions (n,).
            z: Their heights (n,) in metres.
            is_sampled: A mask (n,) of those that were drawn regardless of their heights.
            side: Of the filter's cells, in metres.
        """
        coarse = LowestPoints.of(xy, z, COARSE_CELLS * side)
        rims = _Rims.around_hollows(coarse, side)
        ceiling = np.full(coarse.grid.shape, -np.inf)
        slope = np.zeros(coarse.grid.shape, complex)
        if len(rims.xy):
            is_noise = _judge_hollows(coarse.grid, rims, xy, z, is_sampled, side)
            cells = cells_of(coarse.grid, rims.xy)
            to_centre = coarse.grid.centres()[cells] - rims.xy
            at_centre = rims.height - rims.min_depth + (rims.slope.conj() * to_centre).real
            ceiling[cells] = np.where(is_noise, at_centre, -np.inf)
            slope[cells] = rims.slope
        return cls(coarse.grid, ceiling, slope)

    def contains(self, xy: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Mask the false echoes among any points (n,)."""
        is_noise = np.zeros(len(z), bool)
        if np.isfinite(self.ceiling).any():
            row, column = cells_of(self.grid, xy)
            near = np.flatnonzero(np.isfinite(self.ceiling)[row, column])
            cells = (row[near], column[near])
            rise = (self.slope[cells].conj() * (xy[near] - self.grid.centres()[cells])).real
            is_noise[near] = z[near] < self.ceiling[cells] + rise
        return is_noise


@dataclass(frozen=True)
class _Rims:
    """For each of m sunken coarse cells, the plane through the surfaces around it."""

    xy: np.ndarray  # (m,) of the cell's lowest point
    bottom: np.ndarray  # (m,) that point's height
    height: np.ndarray  # (m,) of the plane there
    slope: np.ndarray
    scatter: np.ndarray
    lowest: np.ndarray  # (m,) the lowest rim point's height above the plane

    @classmethod
    def around_hollows(cls, coarse: LowestPoints, side: float) -> "_Rims":
        """Find the coarse cells that lie far below the wide surfaces and the cells around them."""
        # A plane that leans on a wall would link a surface to anything.
        slope = coarse.slope / np.maximum(abs(coarse.slope) / MAX_LINK_SLOPE, 1)
        max_misfit = MAX_LINK_MISFIT_M * np.sqrt(side)
        number = replace(coarse, slope=slope).segments(np.zeros(len(slope)), max_misfit, np.inf)
        is_surface = np.bincount(number)[number] >= min(MIN_SURFACE_CELLS, len(number) / 3)
        if is_surface.all() or not is_surface.any():
            return cls._below(coarse, is_surface, np.empty(0, int))[0]
        surfaces = coarse.only(is_surface).gridded()
        raised = coarse.z - grey_opening(surfaces, ROOF_RADIUS_CELLS)[coarse.cells]
        is_rim = raised < MIN_ROOF_HEIGHT_M * np.sqrt(side)
        _, sunken = cls._below(coarse, is_surface & is_rim, np.flatnonzero(~is_surface))
        # Distant surfaces say little about rough land, so the adjacent cells must confirm it.
        is_rim[sunken] = False
        return cls._below(coarse, is_rim, sunken)[0]

    @classmethod
    def _below(
        cls, coarse: LowestPoints, is_rim: np.ndarray, tested: np.ndarray
    ) -> tuple["_Rims", np.ndarray]:
        """The rims and the indices of those tested cells that lie far below a mask of cells."""
        planes = coarse.planes(is_rim, tested, MAX_REACH_CELLS)
        bottom = coarse.z[tested]
        fields = (bottom, bottom - planes.above, planes.slope, planes.scatter, planes.lowest)
        is_sunken = -planes.above > cls(coarse.xy[tested], *fields).min_depth
        sunken = tested[is_sunken]
        return cls(coarse.xy[sunken], *(field[is_sunken] for field in fields)), sunken

    @property
    def min_depth(self) -> np.ndarray:
        """How far below the plane (m,) a hollow begins, in metres."""
        return MIN_DEPTH_M + self.scatter - self.lowest


def _judge_hollows(
    grid: Grid, rims: _Rims, xy: np.ndarray, z: np.ndarray, is_sampled: np.ndarray, side: float
) -> np.ndarray:
    """Mask the sunken cells (m,) that hold false echoes. Adjacent ones are judged together."""
    sunken_cells = cells_of(grid, rims.xy)
    rim_in_cell = np.full(grid.shape, -1)
    rim_in_cell[sunken_cells] = np.arange(len(rims.xy))
    labels, count = ndimage.label(rim_in_cell >= 0, np.ones((3, 3)))
    hollow_of_cell = labels[sunken_cells] - 1

    rim = rim_in_cell[cells_of(grid, xy)]
    within = rim >= 0
    rim, xy, z, is_sampled = (values[within] for values in (rim, xy, z, is_sampled))
    hollow = hollow_of_cell[rim]
    depth = rims.height[rim] + (rims.slope[rim].conj() * (xy - rims.xy[rim])).real - z
    is_low = depth > rims.min_depth[rim]
    tolerance = COVER_TOLERANCE_M + 2 * rims.scatter[rim]
    is_level = np.minimum(abs(depth), abs(depth + rims.lowest[rim])) < tolerance
    is_cover = is_sampled & is_level & ~is_low
    low = np.flatnonzero(is_low)
    floor = low[lowest_per_cell(xy[low], z[low], side)]

    def total(selection: np.ndarray) -> np.ndarray:
        return np.bincount(hollow[selection], minlength=count)

    def floor_median(values: np.ndarray) -> np.ndarray:
        return np.asarray(ndimage.median(values, hollow[floor], np.arange(count)))

    to_cover = KDTree(as_pairs(xy[is_cover])).query(as_pairs(xy[floor]))[0].clip(0, 2 * grid.pixel)
    cover_density = total(is_cover) / (np.bincount(hollow_of_cell) * grid.pixel**2)
    is_covered = np.pi * cover_density * floor_median(to_cover) ** 2 < MAX_INTACT_OPENING
    is_covered &= total(is_cover) > MIN_COVER_RATIO * total(is_low & is_sampled) + 1

    fitted = LowestPoints.of(xy[floor], z[floor], side)
    planes = fitted.planes(np.ones(len(floor), bool), np.arange(len(floor)))
    misfit = np.empty(len(floor))
    misfit[fitted.indices] = np.nan_to_num(abs(planes.above), nan=grid.pixel)
    has_floor = floor_median(misfit) < MAX_FLOOR_MISFIT_M * np.sqrt(side)
    is_shaft = floor_median(depth[floor]) > MAX_SHAFT_RATIO * side * np.sqrt(total(floor))
    is_shallow = depth[floor] + rims.lowest[rim[floor]] < MIN_FLOATING_DEPTH_CELLS * side
    is_detached = total(floor[is_shallow]) <= MAX_FLOATING_SHALLOW_SHARE * total(floor)

    has_even_rim = floor_median(rims.scatter[rim[floor]]) < MAX_EVEN_SCATTER_M
    is_noise = np.where(is_detached, is_covered | is_shaft | ~has_floor, is_covered & has_even_rim)
    is_noise &= np.bincount(hollow_of_cell) <= MAX_HOLLOW_CELLS
    return (is_noise & ~_is_forest_floor(rims, hollow_of_cell, side))[hollow_of_cell]


def _is_forest_floor(rims: _Rims, hollow_of_cell: np.ndarray, side: float) -> np.ndarray:
    """Mask the hollows under a rough cover whose bottoms lie level with those around them."""
    order = np.lexsort((rims.bottom, hollow_of_cell))
    deepest = order[np.unique(hollow_of_cell[order], return_index=True)[1]]
    xy = rims.xy[deepest]
    bottom = rims.bottom[deepest]
    distance, peer = KDTree(as_pairs(xy)).query(as_pairs(xy), np.arange(PEER_HOLLOWS) + 2)
    peer = peer.clip(0, len(xy) - 1)
    rise = bottom[peer] - bottom[:, None]
    rim_rise = rims.height[deepest][peer] - rims.height[deepest, None]
    misfit = np.minimum(abs(rise), abs(rise - rim_rise))
    agrees = (distance < PEER_RADIUS_CELLS * side) & (misfit < MAX_PEER_SLOPE * distance)
    is_rough = rims.scatter[deepest] > MIN_CANOPY_SCATTER_M
    return is_rough & (agrees.sum(axis=1) >= MIN_AGREEING_PEERS)
