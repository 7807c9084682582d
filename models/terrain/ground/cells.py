"""What all ground filters work on: the lowest point of each cell, without the low outliers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from models.geometry.grid import Grid, bounds_of
from models.terrain.compiled import kernel
from models.terrain.ground.planes import MAX_REACH_CELLS, Planes, fit_planes
from models.terrain.points import inside, lowest_per_cell

MIN_CELL_M = 1.0  # smaller cells cost more, and fewer of them hold a ground point
EMPTY = 1e9  # the height of a cell without a point, in the kernels
PLANE_REACH_CELLS = 6  # the usual radius in which a plane's points are sought

# The noise is taken from the smoothest tenth of the cells, which are bare ground or roofs.
NOISE_QUANTILE = 0.1
QUANTILE_TO_SIGMA = 1.9
# More scatter than the larger of these two is not noise, but vegetation or relief.
MAX_NOISE_PER_SPACING = 0.4
MAX_DENSE_NOISE_M = 0.05
MIN_CANOPY_SCATTER_M = 0.25  # if it also exceeds this, the canopy is closed

MAX_OUTLIERS_PER_CELL = 2  # a cell with more low outliers stays empty
# A low point with so many at its level, itself included, lies in a ditch or an alley.
MIN_NEIGHBOURS = 4
# A pit lies below the plane through its neighbours by both of these.
MIN_PIT_DEPTH_M = 0.5
MIN_PIT_SIGMAS = 5
PIT_RADIUS_CELLS = 4  # of the search for points at its level
MAX_PIT_TOLERANCE_M = 0.5  # "at its level" is within a quarter of its depth, and within this
# Under vegetation no plane fits. There, an outlier has too few points below a wide, flat cone.
CONE_RADIUS_CELLS = 7
CONE_OFFSET_M = 1  # of the cone's apex above the point
CONE_SLOPE = 0.3
MIN_CONE_CELLS = 30  # occupied ones. At the fringe of the data, few neighbours prove nothing


def cell_size(spacing: float) -> float:
    """Return the size of the ground filters' cells for a point spacing, both in metres."""
    return max(spacing, MIN_CELL_M)


@dataclass(frozen=True)
class LowestPoints:
    """The lowest point of each of n occupied cells."""

    grid: Grid  # with a border of empty cells, so that the kernels need not check their indices
    indices: np.ndarray  # (n,) among the points that were given
    xy: np.ndarray
    z: np.ndarray
    above: np.ndarray  # (n,) each one's height above the plane through its neighbours, in metres
    slope: np.ndarray  # (n,) of that plane, east + i·north
    scatter: np.ndarray  # (n,) of the neighbours about that plane, in metres
    noise: float  # the standard deviation of these points on smooth ground, in metres

    @classmethod
    def select(cls, xy: np.ndarray, z: np.ndarray, spacing: float) -> "LowestPoints":
        """Select the lowest points of a cloud, whose `spacing` is in metres.

        Where even the smoothest cells are too rough for noise, the canopy is closed. Cells twice
        as large are then used, which are more likely to hold a gap in it.
        """
        side = cell_size(spacing)
        max_noise = max(MAX_NOISE_PER_SPACING * spacing, MAX_DENSE_NOISE_M)
        lowest = cls.of(xy, z, side)
        if lowest.noise > max(max_noise, MIN_CANOPY_SCATTER_M):
            lowest = cls.of(xy, z, 2 * side)
        return replace(lowest, noise=min(lowest.noise, max_noise))._without_outliers(xy, z)

    @classmethod
    def of(cls, xy: np.ndarray, z: np.ndarray, side: float) -> "LowestPoints":
        """Select the lowest point in each cell of `side` metres, even if it is an outlier."""
        indices = lowest_per_cell(xy, z, side)
        grid = Grid.covering(bounds_of(xy[indices]), side).padded(MAX_REACH_CELLS + 1)
        zeros = np.zeros(len(indices))
        lowest = cls(grid, indices, xy[indices], z[indices].astype("f8"), zeros, zeros, zeros, 0.0)
        planes = lowest.planes(np.ones(len(indices), bool), np.arange(len(indices)))
        scatter = np.nan_to_num(planes.scatter)
        return replace(
            lowest,
            above=np.nan_to_num(planes.above),
            slope=np.nan_to_num(planes.slope),
            scatter=scatter,
            noise=QUANTILE_TO_SIGMA * float(np.quantile(scatter, NOISE_QUANTILE)),
        )

    def _without_outliers(self, xy: np.ndarray, z: np.ndarray) -> "LowestPoints":
        """Replace each low outlier by the next point of its cell. `xy` and `z` are all points."""
        lowest = self
        side = self.grid.pixel
        for removed in range(MAX_OUTLIERS_PER_CELL + 1):
            heights = np.full(self.grid.shape, EMPTY)
            heights[lowest.cells] = lowest.z
            depth = -lowest.above
            significant = np.maximum(MIN_PIT_DEPTH_M, MIN_PIT_SIGMAS * lowest.scatter)
            pit_depth = np.where(depth > significant, depth, 0)
            row, column = lowest.cells
            rise_per_cell = lowest.slope * side
            outliers = np.flatnonzero(
                _is_low_outlier(heights, row, column, pit_depth, rise_per_cell, side)
            )
            if len(outliers) in (0, len(lowest.z)):
                break

            # The plane that was fitted for a cell's first point tests the next.
            floor = np.full(self.grid.shape, np.inf)
            if removed < MAX_OUTLIERS_PER_CELL:
                floor[lowest.cells[0][outliers], lowest.cells[1][outliers]] = lowest.z[outliers]
            rest = np.flatnonzero(z > floor[cells_of(self.grid, xy)])
            successors = rest[lowest_per_cell(xy[rest], z[rest], side)]
            indices = lowest.indices.copy()
            indices[outliers] = -1
            indices[lowest.point_in_cell[cells_of(self.grid, xy[successors])]] = successors
            above = lowest.above + (z[indices] - lowest.z)
            lowest = replace(
                lowest, indices=indices, xy=xy[indices], z=z[indices].astype("f8"), above=above
            ).only(indices >= 0)
        return lowest

    def only(self, kept: np.ndarray) -> "LowestPoints":
        """The points of a mask (n,), on the same grid."""
        names = ("indices", "xy", "z", "above", "slope", "scatter")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def cropped(self, window: Grid) -> tuple["LowestPoints", np.ndarray]:
        """The points within a window's bounds on a grid of their own, and their mask (n,)."""
        kept = inside(self.xy, window.bounds)
        if kept.all() or not kept.any():
            return self, np.ones(len(kept), bool)
        grid = Grid.covering(bounds_of(self.xy[kept]), self.grid.pixel).padded(MAX_REACH_CELLS + 1)
        return replace(self.only(kept), grid=grid), kept

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Each point's row and column in the grid."""
        return cells_of(self.grid, self.xy)

    @cached_property
    def point_in_cell(self) -> np.ndarray:
        """The number of each cell's point (rows, columns), or −1 for an empty cell."""
        numbers = np.full(self.grid.shape, -1, "i4")
        numbers[self.cells] = np.arange(len(self.z))
        return numbers

    def as_grid(self, values: np.ndarray) -> np.ndarray:
        """Put the points' values (n,) into their cells (rows, columns). Empty cells get zero."""
        field = np.zeros(self.grid.shape, values.dtype)
        field[self.cells] = values
        return field

    def near(self, marked: np.ndarray, radius: int) -> np.ndarray:
        """Mask the cells (rows, columns) within `radius` cells of the points of a mask (n,)."""
        return dilate(self.as_grid(marked), radius)

    def segments(self, kind: np.ndarray, max_misfit: float, max_slope_change: float) -> np.ndarray:
        """Number (n,) the patches of adjacent points whose planes agree.

        Args:
            kind: Only points of one kind (n,) are joined, and those of kind −1 to none.
            max_misfit: Of one point against their mean slope from the other, in metres.
            max_slope_change: Between their planes.
        """
        points = (self.point_in_cell, *self.cells, self.xy, self.z, self.slope)
        return _number_segments(*points, kind.astype("i1"), max_misfit, max_slope_change)

    def planes(
        self, through: np.ndarray, tested: np.ndarray, reach: int = PLANE_REACH_CELLS
    ) -> Planes:
        """Fit planes through the points of a mask (n,), around those with the indices `tested`."""
        usable = np.where(self.as_grid(through), self.point_in_cell, -1)
        return fit_planes(usable, self.cells, self.xy, self.z, self.grid.pixel, tested, reach)

    def nearest_point(self) -> np.ndarray:
        """Return the number of the point in each cell (rows, columns), or of the nearest one."""
        is_empty = self.point_in_cell < 0
        nearest = ndimage.distance_transform_edt(
            is_empty, return_distances=False, return_indices=True
        )
        return self.point_in_cell[*nearest]

    def gridded(self) -> np.ndarray:
        """Return heights (rows, columns), with that of the nearest point in each empty cell."""
        return self.z[self.nearest_point()]


def cells_of(grid: Grid, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return rows and columns (n,), rounded exactly as in `lowest_per_cell`. They are clipped."""
    row = np.floor(-xy.imag / grid.pixel) - grid.row
    column = np.floor(xy.real / grid.pixel) - grid.column
    return row.clip(0, grid.rows - 1).astype(int), column.clip(0, grid.columns - 1).astype(int)


def dilate(mask: np.ndarray, radius: int) -> np.ndarray:
    """Widen a mask (rows, columns) by `radius` cells, into squares. Shifts beat SciPy's filter."""
    mask = mask.copy()
    for view in (mask, mask.T):
        for _ in range(radius):
            view[1:] |= view[:-1]
            view[:-1] |= view[1:]
    return mask


@kernel
def _number_segments(
    point_in_cell: np.ndarray,
    row: np.ndarray,
    column: np.ndarray,
    xy: np.ndarray,
    z: np.ndarray,
    slope: np.ndarray,
    kind: np.ndarray,
    max_misfit: float,
    max_slope_change: float,
) -> np.ndarray:
    """Flood each segment from its first point."""
    number = np.full(len(z), -1)
    stack = np.empty(len(z), np.int64)
    count = 0
    for first in range(len(z)):
        if number[first] >= 0:
            continue
        number[first] = count
        stack[0] = first
        waiting = 1 if kind[first] >= 0 else 0
        while waiting:
            waiting -= 1
            a = stack[waiting]
            for down in range(-1, 2):
                for right in range(-1, 2):
                    b = point_in_cell[row[a] + down, column[a] + right]
                    if b < 0 or number[b] >= 0 or kind[b] != kind[a]:
                        continue
                    rise = ((slope[a] + slope[b]).conjugate() * (xy[b] - xy[a])).real / 2
                    change = slope[a] - slope[b]
                    is_kinked = change.real**2 + change.imag**2 >= max_slope_change**2
                    if abs(z[b] - z[a] - rise) < max_misfit and not is_kinked:
                        number[b] = count
                        stack[waiting] = b
                        waiting += 1
        count += 1
    return number


@kernel
def _is_low_outlier(
    heights: np.ndarray,
    row: np.ndarray,
    column: np.ndarray,
    pit_depth: np.ndarray,
    rise_per_cell: np.ndarray,
    side: float,
) -> np.ndarray:
    """Mask the pits with too few points at their level, and points with too few below the cone."""
    is_outlier = np.zeros(len(row), np.bool_)
    for k in range(len(row)):
        r = row[k]
        c = column[k]
        if pit_depth[k] > 0:
            tolerance = min(pit_depth[k] / 4, MAX_PIT_TOLERANCE_M)
            at_level = 0
            for i in range(-PIT_RADIUS_CELLS, PIT_RADIUS_CELLS + 1):
                for j in range(-PIT_RADIUS_CELLS, PIT_RADIUS_CELLS + 1):
                    # A ditch is either level or follows the slope.
                    rise = heights[r + i, c + j] - heights[r, c]
                    plane_rise = rise_per_cell[k].real * j - rise_per_cell[k].imag * i
                    at_level += min(abs(rise), abs(rise - plane_rise)) < tolerance
            is_outlier[k] = at_level < MIN_NEIGHBOURS

        below_cone = occupied = 0
        for radius in (1, 2, CONE_RADIUS_CELLS):  # the nearest cells settle most points
            below_cone = occupied = 0
            for i in range(-radius, radius + 1):
                for j in range(-radius, radius + 1):
                    cone = CONE_OFFSET_M + CONE_SLOPE * side * max(abs(i), abs(j))
                    occupied += heights[r + i, c + j] < EMPTY
                    below_cone += heights[r + i, c + j] - heights[r, c] < cone
            if below_cone > MIN_NEIGHBOURS:
                break
        is_outlier[k] |= below_cone <= MIN_NEIGHBOURS and occupied > MIN_CONE_CELLS
    return is_outlier
