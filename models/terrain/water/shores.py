"""The evidence of water in one block: its voids, their shores, and the few heights within them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from scipy import ndimage

from models.geometry.grid import Grid, as_pairs
from models.geometry.outlines import affine_of, polygons_of
from models.terrain.coverage import rasterise_points
from models.terrain.points import Role, cell_means, concatenate_points, inside, select
from models.terrain.source_model import SourceModel

# A cell of the search holds about four points, so that few are empty by chance.
CELL_SPACINGS = 2
MIN_CELL_M = 2
# Returns are stray where a square of so many spacings holds under this share of the usual number.
DENSITY_SPACINGS = 6
MIN_LAND_DENSITY = 0.14
MIN_VOID_CELLS = 3  # across. Narrower gaps are chance, shadows or brooks
# A bank's rise is measured from the cells at the void to those at this distance, in cells.
SHORE_CELLS = 1.5
BANK_CELLS = (2.5, 5)
HALO_CELLS = 12  # holds the banks of a block's shores, and the voids that those border
# A cell shows nothing but a water surface if its mean and its highest point are so near the level.
MAX_SURFACE_OFFSET_M = 0.05
MAX_SURFACE_TOP_M = 0.15

SHORE = np.dtype(
    [
        ("xy", "c16"),  # the centre of a cell of land
        ("foot", "c16"),  # that of the void's cell beside it
        ("facing", "c8"),  # the unit vector towards the void
        ("z", "f4"),  # the lowest ground around it, in metres
        ("rise", "f4"),  # of the bank behind it, in metres. NaN where it shows no ground
    ]
)


@dataclass(frozen=True)
class WaterEvidence:
    """What a block, or a whole survey, shows of water.

    Attributes:
        voids: Polygons in metres, where returns are absent, stray or classed as water.
        hull: The convex hull of all returns.
        shore: `SHORE` records.
        returns: `POINT` records of each void cell's mean height. The role is `GROUND`, `WATER` or
            `WATER_OVER_BED`.
        others: The same of the remaining sources, weighted by one over their variance.
    """

    voids: list[shapely.Polygon]
    hull: shapely.Geometry
    shore: np.ndarray
    returns: np.ndarray
    others: np.ndarray


def search_cell(sources: Sequence[SourceModel]) -> float:
    """The cell of the search in whole metres, so that the blocks' outlines meet exactly."""
    return float(max(round(CELL_SPACINGS * min(source.spacing for source in sources)), MIN_CELL_M))


def find_evidence(
    block: Grid,
    point_sets: Sequence[np.ndarray],
    spacings: Sequence[float],
    has_strays: Sequence[bool],
    others: np.ndarray,
) -> WaterEvidence:
    """Find a block's voids and measure their shores.

    Args:
        block: On the grid of `search_cell`.
        point_sets: The screened points of each searched source, within `HALO_CELLS` of the block.
        spacings: Of those sources, in metres.
        has_strays: Which of them are clouds. A raster's lone pixels are islands.
        others: The ground of the remaining sources in the block, weighted by one over the variance.
    """
    window = block.padded(HALO_CELLS)
    core = block.within(window)
    is_land = np.zeros(window.shape, bool)
    for points, spacing, is_cloud in zip(point_sets, spacings, has_strays, strict=True):
        xy = points["xy"][points["role"] != Role.NOISE]
        if is_cloud:
            is_land |= _densely_covered(window, xy, spacing)
        else:
            is_land |= rasterise_points(window, xy, spacing / 2)
    points = concatenate_points(list(point_sets))
    hull = _hull(block, _sums(window, points["xy"][points["role"] != Role.NOISE])[core] > 0)

    # The ground includes the points that were classed as water.
    ground = select(points, points["role"] == Role.GROUND)
    water = select(points, points["role"] == Role.WATER)
    water_count = _sums(window, water["xy"])
    is_land &= (water_count == 0) | (water_count < _sums(window, ground["xy"]))
    is_void = ndimage.maximum_filter(
        ndimage.minimum_filter(~is_land, MIN_VOID_CELLS), MIN_VOID_CELLS
    )
    if not is_void[block.padded(1).within(window)].any():
        return WaterEvidence([], hull, np.empty(0, SHORE), points[:0].copy(), others[:0].copy())

    def means_in_voids(points: np.ndarray) -> np.ndarray:
        points = select(points, inside(points["xy"], block.bounds))
        return cell_means(
            select(points, is_void.flat[window.flat_indices(points["xy"])]), block.pixel
        )

    unclassed = select(ground, water_count.flat[window.flat_indices(ground["xy"])] == 0)
    over_bed = select(points, points["role"] == Role.WATER_OVER_BED)
    returns = concatenate_points([means_in_voids(each) for each in (unclassed, water, over_bed)])
    shore = _shore(
        window, is_void, select(ground, ~is_void.flat[window.flat_indices(ground["xy"])])
    )
    shore = shore[inside(shore["xy"], block.bounds)]
    voids = polygons_of(is_void[core], affine_of(block))
    return WaterEvidence(voids, hull, shore, returns, means_in_voids(others))


def surfaces_at_levels(
    block: Grid, points: np.ndarray, levels: Sequence[float]
) -> list[list[shapely.Polygon]]:
    """For each level in metres, the parts of a block in which all returns lie on it.

    Beneath the aircraft, water returns as many pulses as land does. `points` are the screened ones
    within `HALO_CELLS` of the block.
    """
    window = block.padded(HALO_CELLS)
    points = select(points, points["role"] != Role.NOISE)
    count = _sums(window, points["xy"])
    mean = _sums(window, points["xy"], points["z"]) / count.clip(1)
    top = np.full(window.shape, -np.inf)
    np.maximum.at(top.ravel(), window.flat_indices(points["xy"]), points["z"].astype("f8"))
    outlines = []
    for level in levels:
        is_on_level = (abs(mean - level) < MAX_SURFACE_OFFSET_M) & (top < level + MAX_SURFACE_TOP_M)
        # Single cells are empty, or off the level, by chance.
        is_surface = ndimage.binary_closing(is_on_level, np.ones((3, 3)))
        is_surface &= top < level + 2 * MAX_SURFACE_TOP_M
        is_surface = ndimage.binary_opening(is_surface, np.ones((MIN_VOID_CELLS, MIN_VOID_CELLS)))
        outlines.append(polygons_of(is_surface[block.within(window)], affine_of(block)))
    return outlines


def _sums(grid: Grid, xy: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
    """The sum of the values in each cell (rows, columns), or the number of positions."""
    return np.bincount(grid.flat_indices(xy), values, grid.rows * grid.columns).reshape(grid.shape)


def _densely_covered(grid: Grid, xy: np.ndarray, spacing: float) -> np.ndarray:
    """Mask the cells that a source covers with more than stray returns."""
    size = max(2 * int(DENSITY_SPACINGS * spacing / grid.pixel / 2) + 1, 3)
    count = _sums(grid, xy)
    density = ndimage.uniform_filter(count.astype("f4"), size) * (spacing / grid.pixel) ** 2
    if spacing > grid.pixel:
        return rasterise_points(
            grid, xy[density.flat[grid.flat_indices(xy)] > MIN_LAND_DENSITY], spacing
        )
    return (count > 0) & (density > MIN_LAND_DENSITY)


def _hull(grid: Grid, mask: np.ndarray) -> shapely.Geometry:
    """The convex hull of a mask's cells, from the ends of its rows."""
    rows = np.flatnonzero(mask.any(axis=1))
    first = mask[rows].argmax(axis=1)
    beyond = grid.columns - mask[rows, ::-1].argmax(axis=1)
    corners = [column + 1j * row for column in (first, beyond) for row in (rows, rows + 1)]
    return shapely.multipoints(as_pairs(grid.to_ground(np.concatenate(corners)))).convex_hull


def _shore(grid: Grid, is_void: np.ndarray, ground: np.ndarray) -> np.ndarray:
    """`SHORE` records of the cells beside a void that have ground around them."""
    distance, nearest = ndimage.distance_transform_edt(~is_void, return_indices=True)
    lowest = np.full(grid.shape, np.inf)
    np.minimum.at(lowest.ravel(), grid.flat_indices(ground["xy"]), ground["z"].astype("f8"))
    lowest = ndimage.minimum_filter(lowest, 3)
    is_shore = (distance == 1) & np.isfinite(lowest)

    count = _sums(grid, ground["xy"])
    total = _sums(grid, ground["xy"], ground["z"])

    def mean_height(belt: np.ndarray) -> np.ndarray:
        size = 2 * int(BANK_CELLS[1]) + 1
        points = ndimage.uniform_filter(1.0 * count * belt, size)[is_shore]
        heights = ndimage.uniform_filter(total * belt, size)[is_shore]
        return heights / np.where(points > 0.5 / size**2, points, np.nan)

    smooth = ndimage.gaussian_filter(is_void.astype("f4"), 2)
    south, east = np.gradient(smooth)
    centres = grid.centres()
    shore = np.empty(is_shore.sum(), SHORE)
    shore["xy"] = centres[is_shore]
    shore["foot"] = centres[*nearest[:, is_shore]]
    shore["facing"] = np.exp(1j * np.arctan2(-south[is_shore], east[is_shore]))
    shore["z"] = lowest[is_shore]
    bank = (distance > BANK_CELLS[0]) & (distance <= BANK_CELLS[1])
    shore["rise"] = mean_height(bank) - mean_height(distance <= SHORE_CELLS)
    return shore
