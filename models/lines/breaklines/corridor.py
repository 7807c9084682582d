"""The ground along a rough line, in the line's coordinates s + i·t: along it, and to its left.

In these coordinates the faces of a winding dike are nearly planes, which a stiff spline fits
without bias. An edge's partner is an edge of the opposite sign across a narrow face.
"""

from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from models.lines.breaklines.cells import Cells

HALF_WIDTH = 8  # cells to either side of the line
MAX_PATCH_WIDTH = 6.0  # cells
STRIDE = 8  # stations between windows, each of which reaches to its neighbours' centres
# An opposite edge this close bounds a narrow face, and has pushed the rough line away.
MAX_PARTNER_DISTANCE = 4.5
BEYOND_PARTNER = 4  # cells of ground that are taken there, so that its knot can be fitted too
CLEARANCE = 0.5  # cells between a patch and other rough lines
SAME_LINE = 1.5  # cells within which a station of the same sign belongs to the line itself


@dataclass(frozen=True)
class Corridor:
    """The coordinate system of a line, whose `stations` are positions about a cell apart."""

    stations: np.ndarray

    @cached_property
    def tangents(self) -> np.ndarray:
        steps = np.gradient(self.stations)
        return steps / np.maximum(np.abs(steps), 1e-9)

    def offset_by(self, offsets: np.ndarray) -> np.ndarray:
        """The positions that lie `offsets` cells to the left of the stations."""
        return self.stations + 1j * self.tangents * offsets

    def gather(
        self, cells: Cells, half_width: int = HALF_WIDTH
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nearest station, s + i·t and the value of each cell in the corridor, by station."""
        local = self.stations - cells.corner
        first_row = max(int(local.imag.min()) - half_width, 0)
        first_column = max(int(local.real.min()) - half_width, 0)
        rows = slice(first_row, int(local.imag.max()) + half_width + 1)
        columns = slice(first_column, int(local.real.max()) + half_width + 1)
        positions = np.ascontiguousarray(cells.positions[rows, columns])
        values = np.ascontiguousarray(cells.values[rows, columns])
        corner = cells.corner + complex(first_column, first_row)
        nearest = _nearest_stations(self.stations - corner, positions - corner, values, half_width)
        index = np.flatnonzero(nearest >= 0)
        index = index[np.argsort(nearest.flat[index], kind="stable")]
        station = nearest.flat[index]
        offsets = (positions.flat[index] - self.stations[station]) * self.tangents[station].conj()
        beside = np.abs(offsets.real) < 1.5  # and not beyond an end
        return station[beside], (station + offsets)[beside], values.flat[index][beside]


@dataclass(frozen=True)
class Windows:
    """The points of overlapping stretches of a corridor, as arrays of (windows, points).

    Attributes:
        centres: (windows,), the station in the middle of each.
        station: The nearest station of each point.
        along: s, from the window's centre.
        across: t.
        weights: 1 for a point, and 0 for the padding of a row.
        partners: (windows, 2), the distance of a partner to the right and the left, or NaN.
    """

    centres: np.ndarray
    station: np.ndarray
    along: np.ndarray
    across: np.ndarray
    heights: np.ndarray
    weights: np.ndarray
    partners: np.ndarray

    @classmethod
    def of(
        cls,
        corridor: Corridor,
        sign: int,
        ground: Cells,
        edges: Cells,
        twin: np.ndarray | None = None,
    ) -> "Windows":
        """Takes the ground as far as the next rough line, or just beyond a partner.

        Args:
            edges: The stations of all rough lines, with their signs as values.
            twin: t at each station of one more edge, which `edges` lacks.
        """
        count = len(corridor.stations)
        intervals = -(-(count - 1) // STRIDE)
        centres = np.rint(np.linspace(0, count - 1, intervals + 1)).astype(int)
        partner, limit = _neighbours(corridor, sign, edges)
        if twin is not None:
            side = int(twin.mean() > 0)
            partner[side] = np.nan
            limit[side] = np.abs(twin)

        station, local, heights = corridor.gather(ground)
        kept = np.abs(local.imag) < limit[(local.imag > 0).astype(int), station]
        # One more point, beyond all windows, is their padding.
        station = np.r_[station[kept], count + STRIDE]
        local = np.r_[local[kept], 0]
        heights = np.r_[heights[kept], 0]

        # The first and the last window reach further inwards, so that they hold enough points.
        middles = np.clip(
            centres, min(STRIDE // 2, count // 2), max(count - 1 - STRIDE // 2, count // 2)
        )
        start = np.searchsorted(station, middles - STRIDE)
        stop = np.searchsorted(station, middles + STRIDE, "right")
        index = start[:, None] + np.arange(max((stop - start).max(), 1))
        is_point = index < stop[:, None]
        index = np.where(is_point, index, len(station) - 1)
        return cls(
            centres=centres,
            station=np.minimum(station[index], count - 1),
            along=np.where(is_point, local.real[index] - centres[:, None], 0),
            across=local.imag[index],
            heights=heights[index],
            weights=is_point.astype("float64"),
            partners=_median_partners(partner, middles),
        )


def _median_partners(partner: np.ndarray, middles: np.ndarray) -> np.ndarray:
    """From (2, stations) to (windows, 2). NaN where few of a window's stations have a partner."""
    stations = np.clip(middles[:, None] + np.arange(-STRIDE, STRIDE + 1), 0, partner.shape[1] - 1)
    distances = np.sort(partner[:, stations])
    known = np.isfinite(distances).sum(axis=-1, keepdims=True)
    medians = np.take_along_axis(distances, known // 2, -1)
    return np.where(known > STRIDE // 2, medians, np.nan)[..., 0].T


def _neighbours(corridor: Corridor, sign: int, edges: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The distance of a partner, and up to which points are taken: (right and left, stations)."""
    count = len(corridor.stations)
    station, local, signs = corridor.gather(edges)
    # Each neighbouring station counts at three of ours, which leaves no holes between them.
    station = np.clip(np.r_[station - 1, station, station + 1], 0, count - 1)
    side = np.tile(local.imag > 0, 3).astype(int)
    distance = np.tile(np.abs(local.imag), 3)
    is_opposite = np.tile(signs != sign, 3)
    is_other_line = is_opposite | (distance > SAME_LINE)

    def nearest(chosen: np.ndarray) -> np.ndarray:
        distances = np.full((2, count), np.inf)
        np.minimum.at(distances, (side[chosen], station[chosen]), distance[chosen])
        return distances

    first = nearest(is_other_line)
    second = nearest(is_other_line & (distance > first[side, station] + 1.2))
    has_partner = (nearest(is_opposite) == first) & (first < MAX_PARTNER_DISTANCE)
    limit = np.where(
        has_partner,
        np.minimum(first + BEYOND_PARTNER, second - CLEARANCE),
        np.minimum(MAX_PATCH_WIDTH, first - CLEARANCE),
    )
    return np.where(has_partner, first, np.nan), limit


@numba.njit(nogil=True, cache=True)
def _nearest_stations(
    stations: np.ndarray, positions: np.ndarray, values: np.ndarray, half_width: int
) -> np.ndarray:
    """For each cell with a value, the index of the nearest station in `half_width`, or else −1."""
    nearest = np.full(values.shape, -1)
    min_squares = np.full(values.shape, float(half_width**2))
    for k in range(len(stations)):
        row = int(stations[k].imag)
        column = int(stations[k].real)
        for i in range(max(row - half_width, 0), min(row + half_width + 1, values.shape[0])):
            for j in range(
                max(column - half_width, 0), min(column + half_width + 1, values.shape[1])
            ):
                offset = positions[i, j] - stations[k]
                square = offset.real * offset.real + offset.imag * offset.imag
                if not np.isnan(values[i, j]) and square < min_squares[i, j]:
                    min_squares[i, j] = square
                    nearest[i, j] = k
    return nearest
