"""The canopy in a cloud or a raster from image matching, which shows no ground beneath it.

Within the data, a wood is removed like a building. One that runs out over their edge, or is very
wide, looks like a plateau. What gives it away is that even its lowest points are as uneven as
crowns, while nothing stands above them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from models.geometry.grid import Grid
from models.terrain.ground.cells import LowestPoints, cells_of
from models.terrain.ground.window import FilterWindow
from models.terrain.points import Role

CROWN_CELL_M = 4.0  # the roughness is that of the lowest ground point in each such cell
MAX_FILTER_CELL_M = 3.0  # a sparser source does not resolve crowns
NEIGHBOURHOOD_CELLS = 5  # along the side of the square over which the cells are summarised
MAX_EARLIER_RETURNS = 0.01  # a source with a larger share is a laser scan
# A laser without return numbers still sees the ground under points that are so much higher.
MIN_OVERHANG_M = 3
MAX_OVERHUNG_SHARE = 0.1

# The roughness is the median distance of those points from the planes through their neighbours.
MIN_CANOPY_ROUGHNESS_M = 0.2
MAX_OPEN_ROUGHNESS_M = 0.12  # or so many times that of the smoothest tenth, if that is more
OPEN_ROUGHNESS_RATIO = 2.5
MAX_OPEN_MISFIT = 3  # of a single cell, in units of that limit
# A small smooth patch may be a part of the canopy. Between these sizes, it must have that share of
# the largest patch.
MIN_OPEN_CELLS = 25
CERTAINLY_OPEN_CELLS = 300
MIN_OPEN_SHARE = 0.25
# A wood rises from open land in one step, whereas a rough hill goes on rising.
EDGE_ZONE_M = (4, 14)
INNER_ZONE_M = (24, 40)
STEP_HEIGHT_M = (4, 50)
MIN_STEP_SHARE = 0.5  # of its height in the edge zone to that in the inner zone
MIN_RAISED_EDGE_SHARE = 0.6
MIN_CANOPY_HEIGHT_M = 1  # near open land, what is lower within a wood is left to the filter
CLEARING_CELLS = 9  # a clearing lies below the median of a square with this side
# Without a step, it takes more. The doubt begins at the first roughness, and is full at the second.
CROWN_ROUGHNESS_M = (0.3, 0.6)
MIN_CROWN_SCATTER_M = 0.12  # about the planes in cells of 1 m
MIN_CURVED_SHARE = 0.7  # of the points that scatter so much
MIN_JUMP_M = 2  # from such a plane. A laser jumps between twigs and ground, and a matcher does not
MAX_JUMP_SHARE = 0.02
# Rugged land is rougher still in wider cells, and a canopy hardly.
GROVE_CELL_M = 16.0
MAX_RELIEF_RATIO = 2
MIN_NOISE_RATIO = 1.5  # of the roughness to the lowest points' noise, which alone gives 0.6


@dataclass(frozen=True)
class GroundTexture:
    """What the accepted points look like at the scale of crowns, as fields (rows, columns)."""

    coarse: LowestPoints  # the lowest accepted point in each cell of `CROWN_CELL_M`
    heights: np.ndarray  # of the nearest of those, in metres
    roughness: np.ndarray  # in metres
    is_opaque: np.ndarray  # nothing overhangs the points

    @classmethod
    def of(
        cls, window: FilterWindow, lowest: LowestPoints, is_ground: np.ndarray
    ) -> "GroundTexture | None":
        """Measure it for a mask (n,) of `lowest`. None if the source cannot show such a canopy."""
        sample = window.sample
        is_laser = np.sum(sample["role"] == Role.ABOVE) >= MAX_EARLIER_RETURNS * len(sample)
        if is_laser or lowest.grid.pixel > MAX_FILTER_CELL_M or not is_ground.any():
            return None
        xy = lowest.xy[is_ground]
        z = lowest.z[is_ground]
        coarse = LowestPoints.of(xy, z, CROWN_CELL_M)
        nearest = coarse.nearest_point()
        roughness = _roughness(coarse, nearest)

        top = np.full(lowest.grid.shape, -np.inf, "f4")
        numbers = np.ravel_multi_index(cells_of(lowest.grid, sample["xy"]), top.shape)
        np.maximum.at(top.ravel(), numbers, np.ascontiguousarray(sample["z"]))
        is_overhung = top[lowest.cells][is_ground] > z + MIN_OVERHANG_M * lowest.grid.pixel
        overhung = _local_count(coarse.grid, xy[is_overhung])
        is_opaque = overhung <= MAX_OVERHUNG_SHARE * _local_count(coarse.grid, xy) + 1e-6
        return cls(coarse, coarse.z[nearest], roughness, is_opaque)

    def likeness_to_crowns(self, lowest: LowestPoints) -> np.ndarray:
        """From 0 to 1 (rows, columns), where no step from open land can tell.

        A quarry is as rough as a wood, but between its edges `lowest` lie on plane faces.
        """
        least, full = CROWN_ROUGHNESS_M
        if not (self.is_opaque & (self.roughness > least)).any():
            return np.zeros(self.roughness.shape)
        grid = self.coarse.grid
        is_curved = lowest.scatter > MIN_CROWN_SCATTER_M * lowest.grid.pixel
        is_jump = abs(lowest.above) > MIN_JUMP_M * lowest.grid.pixel
        count = _local_count(grid, lowest.xy)
        is_bushy = _local_count(grid, lowest.xy[is_curved]) > MIN_CURVED_SHARE * count
        is_bushy &= _local_count(grid, lowest.xy[is_jump]) < MAX_JUMP_SHARE * count
        groves = LowestPoints.of(self.coarse.xy, self.coarse.z, GROVE_CELL_M)
        relief = _roughness(groves, groves.nearest_point())[cells_of(groves.grid, grid.centres())]
        usual = ndimage.median_filter(self.roughness, CLEARING_CELLS)
        is_bushy &= relief < MAX_RELIEF_RATIO * usual
        is_bushy &= usual > MIN_NOISE_RATIO * lowest.noise
        likeness = ((self.roughness - least) / (full - least)).clip(0, 1)
        wide = ndimage.median_filter(likeness * (is_bushy & self.is_opaque), CLEARING_CELLS)
        return ndimage.grey_closing(wide, CLEARING_CELLS)


def find_raised_canopy(window: FilterWindow, is_ground: np.ndarray) -> np.ndarray:
    """Mask the window's lowest points (n,) on a rough, opaque surface that steps up from open land.

    `is_ground` (n,) marks those that have been accepted so far.
    """
    lowest = window.lowest
    is_canopy = np.zeros(len(lowest.z), bool)
    texture = GroundTexture.of(window, lowest, is_ground)
    if texture is None:
        return is_canopy
    coarse = texture.coarse
    is_occupied = coarse.point_in_cell >= 0
    is_rough = (texture.roughness > MIN_CANOPY_ROUGHNESS_M) & texture.is_opaque
    is_open = _open_land(texture)
    if not (is_rough & is_occupied).any() or not is_open.any():
        return is_canopy

    # Each cell is compared with the plane of the nearest open land.
    distance, nearest = ndimage.distance_transform_edt(~is_open, CROWN_CELL_M, return_indices=True)
    base = coarse.point_in_cell[*nearest]

    def height_above_open_land(points: LowestPoints) -> np.ndarray:
        below = base[cells_of(coarse.grid, points.xy)]
        rise = (coarse.slope[below].conj() * (points.xy - coarse.xy[below])).real
        return points.z - coarse.z[below] - rise

    raised = height_above_open_land(coarse)
    cells = cells_of(coarse.grid, lowest.xy)
    regions, _ = ndimage.label(~is_open & (is_occupied | (_counts(coarse.grid, lowest.xy) > 0)))
    region_of_point = regions[coarse.cells]
    rough_cells = np.bincount(region_of_point, is_rough[coarse.cells])
    is_wooded = rough_cells > np.maximum(np.bincount(region_of_point) / 2, MIN_OPEN_CELLS)
    for region in np.flatnonzero(is_wooded[1:]) + 1:
        within = region_of_point == region
        step = _step_height(raised[within], distance[coarse.cells][within])
        if step:
            # The smooth rim of a wood may have passed for open land, so the region is widened.
            is_inside = ndimage.binary_dilation(regions == region, iterations=2)[cells]
            usual = ndimage.median_filter(texture.heights, CLEARING_CELLS)[cells]
            is_high = height_above_open_land(lowest) > MIN_CANOPY_HEIGHT_M
            is_far = distance[cells] > INNER_ZONE_M[0]
            is_canopy |= is_inside & np.where(is_far, lowest.z > usual - step / 2, is_high)
    return is_canopy


def _open_land(texture: GroundTexture) -> np.ndarray:
    """Mask the cells (rows, columns) of wide, smooth patches."""
    coarse = texture.coarse
    smoothest = np.quantile(texture.roughness[coarse.cells], 0.1)
    limit = max(MAX_OPEN_ROUGHNESS_M, OPEN_ROUGHNESS_RATIO * smoothest)
    limit = min(limit, MIN_CANOPY_ROUGHNESS_M)
    is_smooth = (texture.roughness[coarse.cells] < limit) & (
        abs(coarse.above) < MAX_OPEN_MISFIT * limit
    )
    number = coarse.segments(np.where(is_smooth, 0, -1), 2 * MAX_OPEN_MISFIT * limit, np.inf)
    sizes = np.bincount(number)
    min_size = np.clip(MIN_OPEN_SHARE * sizes.max(), MIN_OPEN_CELLS, CERTAINLY_OPEN_CELLS)
    return coarse.as_grid(sizes[number] >= min_size)


def _step_height(raised: np.ndarray, distance: np.ndarray) -> float:
    """The metres by which a region steps up, or 0 if it does not.

    Its cells (k,) lie `raised` metres above the open land that is `distance` metres away.
    """
    at_edge = raised[(distance > EDGE_ZONE_M[0]) & (distance <= EDGE_ZONE_M[1])]
    inner = raised[(distance > INNER_ZONE_M[0]) & (distance <= INNER_ZONE_M[1])]
    if not len(at_edge):
        at_edge = inner  # the openings have removed the edge
    if not len(at_edge) or np.mean(at_edge > STEP_HEIGHT_M[0]) < MIN_RAISED_EDGE_SHARE:
        return 0.0
    step = float(np.median(at_edge))
    goes_on_rising = len(inner) and step < MIN_STEP_SHARE * np.median(inner)
    return 0.0 if goes_on_rising or step > STEP_HEIGHT_M[1] else step


def _roughness(points: LowestPoints, nearest: np.ndarray) -> np.ndarray:
    """The local median (rows, columns) of the points' distances from their neighbours' planes."""
    return ndimage.median_filter(abs(points.above)[nearest], NEIGHBOURHOOD_CELLS)


def _counts(grid: Grid, xy: np.ndarray) -> np.ndarray:
    """The number of points in each cell (rows, columns)."""
    numbers = np.ravel_multi_index(cells_of(grid, xy), grid.shape)
    return np.bincount(numbers, minlength=grid.rows * grid.columns).reshape(grid.shape)


def _local_count(grid: Grid, xy: np.ndarray) -> np.ndarray:
    """The mean number of points per cell (rows, columns) in each cell's neighbourhood."""
    return ndimage.uniform_filter(_counts(grid, xy).astype(float), NEIGHBOURHOOD_CELLS)
