"""The streams of a whole raster: where they start, and their way down to the border of the data."""

from dataclasses import dataclass

import numba
import numpy as np
from scipy import ndimage

from models.geometry.grid import Grid
from models.geometry.voids import fill_voids
from models.lines.channels.graph import Graph
from models.lines.channels.pyramid import SMOOTHING
from models.lines.channels.routing.culverts import with_culverts
from models.lines.channels.routing.flood import Flood, accumulate, flood

# The catchment at which a stream usually starts, unless the user gives one, and its least size.
DEFAULT_CATCHMENT_M2 = 25_000
MIN_CATCHMENT_CELLS = 20
MIN_CONCAVITY_M = 0.1  # the least that counts as a valley's, however even the ground is
VALLEY_SIZE_CELLS = 2, 100  # the limits of the σ over which concavity is measured
STREAM_SPAN = 2.5  # pixels, until the cross-section is measured
# Water is level to this much within five cells. It is made to fall by a trifle for each cell from
# its shore, so that streams keep to its middle.
LEVEL_RANGE_M = 0.002
FALL_FROM_SHORE_M = 1e-4


@dataclass(frozen=True)
class Drainage:
    """Where water runs. The arrays have one entry for each padded cell.

    Attributes:
        grid: Of the cells.
        factor: The pixels along a cell's side.
        offsets: From a cell's corner to its lowest pixel, in pixels.
        receivers: −1 at the border of the data.
        catchments: In m².
        is_hills: Whether a stream may start in the cell.
        head_size: The side of the square at whose area a stream usually starts, in pixels.
    """

    grid: Grid
    factor: int
    offsets: np.ndarray
    heights: np.ndarray
    receivers: np.ndarray
    catchments: np.ndarray
    is_hills: np.ndarray
    is_stream: np.ndarray
    head_size: float

    @classmethod
    def of(
        cls,
        cells: np.ndarray,
        grid: Grid,
        factor: int,
        is_hills: np.ndarray,
        catchment_m2: float | None,
    ) -> "Drainage":
        """Routes water over `cells.CELL` records (rows, columns), of which one has a height.

        A stream starts in the hills, at about `catchment_m2`. From there it runs on through
        culverts, lakes, voids and flats.
        """
        known = np.isfinite(cells["height"])
        is_ground = ndimage.binary_fill_holes(known)
        heights = _with_water(cells["height"], is_ground)
        flow = flood(with_culverts(heights, is_ground, grid.pixel), is_ground)
        areas = np.pad(is_ground, 1).ravel().astype("float64")
        accumulate(flow.order, flow.receivers, areas)
        if catchment_m2:
            catchment = catchment_m2 / grid.pixel**2
        else:
            catchment = max(DEFAULT_CATCHMENT_M2 / grid.pixel**2, MIN_CATCHMENT_CELLS)
        return cls(
            grid=grid,
            factor=factor,
            offsets=np.pad(cells["offset"], 1).ravel(),
            heights=np.pad(heights, 1).astype("float32").ravel(),
            receivers=flow.receivers,
            catchments=(areas * grid.pixel**2).astype("float32"),
            is_hills=np.pad(is_hills, 1).ravel(),
            is_stream=_stream_cells(heights, flow, areas, is_hills & known, catchment),
            head_size=factor * catchment**0.5,
        )

    def streams(self) -> Graph:
        """The streams from cell to cell, in the pixels of the global grid."""
        receivers = self.receivers
        cells = np.flatnonzero(self.is_stream)
        # Each stream that reaches the border gets an outlet of its own, so that every root is a
        # free end. These are numbered after the cells.
        count = len(receivers)
        targets = np.where(receivers[receivers[cells]] < 0, count + cells, receivers[cells])
        node_cells, edges = np.unique(np.c_[cells, targets], return_inverse=True)
        is_outlet = node_cells >= count
        node_cells[is_outlet] = receivers[node_cells[is_outlet] - count]
        nodes = self.nodes_at(node_cells)
        nodes["open"] = is_outlet
        return Graph(nodes, edges.reshape(-1, 2))

    def nodes_at(self, cells: np.ndarray) -> np.ndarray:
        """A `graph.POINT` record on the lowest pixel of each of these cells."""
        rows, columns = np.divmod(cells, self.grid.columns + 2)
        corners = (columns - 1 + self.grid.column + 1j * (rows - 1 + self.grid.row)) * self.factor
        nodes = Graph.of(corners + self.offsets[cells], STREAM_SPAN, np.zeros(0)).nodes
        nodes["gain"] = 1  # so that no stream is pruned for want of banks
        nodes["routed"] = True
        nodes["bed"] = self.heights[cells]
        nodes["catchment"] = self.catchments[cells]
        return nodes

    def cell_at(self, position: complex) -> int:
        """The cell of a position in the pixels of the global grid."""
        row = int(position.imag // self.factor) - self.grid.row
        column = int(position.real // self.factor) - self.grid.column
        row = min(max(row, 0), self.grid.rows - 1)
        column = min(max(column, 0), self.grid.columns - 1)
        return (row + 1) * (self.grid.columns + 2) + column + 1


def _with_water(heights: np.ndarray, is_ground: np.ndarray) -> np.ndarray:
    """Finite heights, in which inner voids are lakes, and level water falls towards its middle."""
    is_void = np.isnan(heights) & is_ground
    filled = fill_voids(heights).astype("float64")
    if is_void.any():
        lakes, count = ndimage.label(is_void)
        shores = ndimage.minimum_filter(np.nan_to_num(heights, nan=np.inf), 3)
        levels = np.full(count + 1, np.inf)
        np.minimum.at(levels, lakes[is_void], shores[is_void])
        filled[is_void] = levels[lakes[is_void]]
    is_level = ndimage.morphological_gradient(filled, 5) < LEVEL_RANGE_M
    is_level &= is_ground
    if is_level.any():
        filled -= FALL_FROM_SHORE_M * ndimage.distance_transform_edt(is_level)
    return filled


def _stream_cells(
    heights: np.ndarray, flow: Flood, areas: np.ndarray, may_start: np.ndarray, catchment: float
) -> np.ndarray:
    """Which padded cells carry a stream. `areas` and `catchment` are in cells.

    A stream starts where enough water has gathered on concave ground: sooner in a sharp valley,
    and never on a plane.
    """
    if not may_start.any():
        return np.zeros(len(areas), bool)
    valley_size = float(np.clip(np.sqrt(catchment) / 3, *VALLEY_SIZE_CELLS))
    smooth = ndimage.gaussian_filter(heights, SMOOTHING, mode="nearest")
    concavity = _blurred(smooth, valley_size) - smooth
    concavity /= max(np.percentile(np.abs(concavity[may_start]), 75), MIN_CONCAVITY_M)
    weights = np.clip(concavity, 0, 2) ** 2 * may_start
    is_head = areas * np.pad(weights, 1).ravel() > catchment
    # No head lies next to a much larger stream, or a second line would run a cell beside it.
    largest_beside = ndimage.maximum_filter(areas.reshape(len(heights) + 2, -1), 3).ravel()
    is_head &= largest_beside <= 2 * areas
    # Any slope is concave so near to a valley's bottom. A shorter tributary has no valley itself.
    return _long_branches(flow.order, flow.receivers, is_head, valley_size)


def _blurred(heights: np.ndarray, sigma: float) -> np.ndarray:
    """About a Gaussian of `sigma` cells, by three running means. A plane stays as it is."""
    side = 2 * round(sigma - 0.5) + 1
    margin = 3 * (side // 2)
    blurred = np.pad(heights, margin, "reflect", reflect_type="odd")
    for _ in range(3):
        blurred = ndimage.uniform_filter(blurred, side)
    return blurred[margin:-margin, margin:-margin]


@numba.njit(nogil=True, cache=True)
def _long_branches(
    order: np.ndarray, receivers: np.ndarray, is_head: np.ndarray, min_cells: float
) -> np.ndarray:
    """The cells below the heads, without the tributaries that have fewer than `min_cells`."""
    lengths = is_head.astype(np.int32)  # of the longest stream that ends in each cell
    for k in range(len(order) - 1, -1, -1):
        cell = order[k]
        if lengths[cell] and receivers[cell] >= 0:
            lengths[receivers[cell]] = max(lengths[receivers[cell]], lengths[cell] + 1)
    is_kept = np.zeros(len(is_head), np.bool_)
    for cell in order:
        below = receivers[cell]
        if lengths[cell] and below >= 0:
            is_main = is_kept[below] and lengths[cell] + 1 == lengths[below]
            is_kept[cell] = is_main or lengths[cell] >= min_cells
    return is_kept
