"""Walls, which tell roofs and bridges from dikes and terraces.

A roof or a bridge has walls going down on opposite sides. A terrace has one, and a dike none.
Searching along profiles is Sithole and Vosselman's idea, and so is classifying smooth segments by
their borders.
"""

from dataclasses import dataclass

import numpy as np

from models.terrain.compiled import kernel
from models.terrain.ground.cells import LowestPoints

DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))  # of the profiles, in cells down and right
NO_WALL = 1e9  # the distance to a wall that was not found

# A step of more than MIN_WALL_M + WALL_SLOPE·distance between two points is a wall.
MIN_WALL_M = 0.4
WALL_SLOPE = 0.8
MAX_WALL_RUN_CELLS = 2.5  # caps that distance, so that a gap in the data cannot hide a wall
MAX_HIDDEN_RUN_CELLS = 7.5  # the cap where trees hide the way down, as on a wooded slope
MIN_STOREY_M = 1.5  # a wall's foot lies at least so far below a roof
MAX_ROOF_DESCENT_M = 8  # a profile that descends further without a wall is on a hillside
MAX_WALL_DISTANCE_M = 120  # from a point on a roof. A longer search finds wider halls, more slowly
MIN_ROOF_DIRECTIONS = 3  # of the four, with walls on both sides
MAX_BRIDGE_WIDTH_M = 30  # between its walls, in any one direction

# Two adjacent points are in one segment if both are smooth, and their planes agree.
MAX_SMOOTH_SCATTER_M = 0.65  # in cells of 1 m
MAX_LINK_MISFIT_M = 0.4
MAX_LINK_SLOPE_CHANGE = 1
BORDER_REACH_CELLS = 3  # a segment that resumes within this has only a gap, and no border
BORDER_STEP_M = 1  # a smaller step at a border is gentle


def find_roofs_and_bridges(lowest: LowestPoints) -> tuple[np.ndarray, np.ndarray]:
    """Search the profiles through each point for walls going down on both sides.

    Returns:
        Two masks (n,): the points with such walls in three directions of four, and those with
        walls close together in at least one. A point may be in both.
    """
    min_wall = max(MIN_WALL_M, 4 * lowest.noise)
    points = (lowest.point_in_cell, lowest.xy, lowest.z)
    side = lowest.grid.pixel
    widths = np.array(
        [_widths_between_walls(*points, *step, side, min_wall) for step in DIRECTIONS]
    )
    is_roof = (widths < NO_WALL).sum(axis=0) >= MIN_ROOF_DIRECTIONS
    return is_roof, widths.min(axis=0) < MAX_BRIDGE_WIDTH_M


@dataclass(frozen=True)
class Segments:
    """The m patches into which n points join smoothly, with their borders' lengths in cells."""

    number: np.ndarray  # (n,) each point's segment
    area: np.ndarray  # (m,) in m²
    wall_border: np.ndarray  # (m,) where it ends at a wall going down
    gentle_border: np.ndarray  # (m,) where the terrain continues without a step
    other_border: np.ndarray  # (m,) where something higher stands beside it, or the data end

    @classmethod
    def of(cls, lowest: LowestPoints, is_raised: np.ndarray) -> "Segments":
        """Segment the points. No segment holds points both in and out of the mask `is_raised`."""
        side = lowest.grid.pixel
        is_smooth = lowest.scatter < max(MAX_SMOOTH_SCATTER_M * np.sqrt(side), 3 * lowest.noise)
        max_misfit = max(MAX_LINK_MISFIT_M, 3 * lowest.noise)
        kind = np.where(is_smooth, is_raised, -1)
        number = lowest.segments(kind, max_misfit, MAX_LINK_SLOPE_CHANGE)
        count = number.max() + 1
        borders = _measure_borders(
            lowest.point_in_cell, *lowest.cells, lowest.xy, lowest.z, number, count
        )
        return cls(number, np.bincount(number) * side**2, *borders)


@kernel
def _widths_between_walls(
    point_in_cell: np.ndarray,
    xy: np.ndarray,
    z: np.ndarray,
    down: int,
    right: int,
    side: float,
    min_wall: float,
) -> np.ndarray:
    """For each point, the metres between the walls on its two sides along one direction."""
    rows, columns = point_in_cell.shape
    stride = side * np.hypot(down, right)
    widths = np.zeros(len(z), np.float32)
    profile = np.empty(max(rows, columns), np.int64)
    along = np.empty(len(profile))
    for first_row in range(rows):
        for first_column in range(columns):
            if first_row >= down and 0 <= first_column - right < columns:
                continue  # profiles start on the grid's edge
            count = 0
            row = first_row
            column = first_column
            distance = 0.0
            while row < rows and 0 <= column < columns:
                profile[count] = point_in_cell[row, column]
                along[count] = distance
                count += profile[count] >= 0
                row += down
                column += right
                distance += stride
            for _ in range(2):
                points = profile[:count]
                distances = _wall_distances(along[:count], xy[points], z[points], side, min_wall)
                for k in range(count):
                    widths[points[k]] += distances[k]
                profile[:count] = points[::-1].copy()
                along[:count] = -along[:count][::-1]
    return widths


@kernel
def _wall_distances(
    along: np.ndarray, xy: np.ndarray, z: np.ndarray, side: float, min_wall: float
) -> np.ndarray:
    """Follow the surface from each point of a profile, and measure the way to a wall going down.

    The profile is taken from its end, so that each point can use what was found for the next.
    """
    distances = np.full(len(z), NO_WALL)
    foot = np.full(len(z), -1)  # of the next wall
    lowest_before = z.copy()  # the lowest level on the way to that wall
    for k in range(len(z) - 1, -1, -1):
        for other in range(k + 1, len(z)):
            if along[other] - along[k] > MAX_WALL_DISTANCE_M:
                break
            rise = z[other] - z[k]
            if abs(rise) > min_wall:
                max_run = MAX_WALL_RUN_CELLS * side
                if rise > min_wall + WALL_SLOPE * max_run:
                    continue
                if rise < 0 and other > k + 1:
                    max_run = MAX_HIDDEN_RUN_CELLS * side
                offset = xy[other] - xy[k]
                run = np.sqrt(offset.real**2 + offset.imag**2)
                wall = min_wall + WALL_SLOPE * min(run, max_run)
                if rise > wall:  # a tree or a higher roof, which is skipped
                    continue
                if rise < -wall:
                    foot[k] = other
                    break
            foot[k] = foot[other]
            lowest_before[k] = min(z[k], lowest_before[other])
            break

        here = k
        while foot[here] >= 0 and lowest_before[here] >= z[k] - MAX_ROOF_DESCENT_M:
            here = foot[here]
            if along[here] - along[k] > MAX_WALL_DISTANCE_M:
                break
            if z[here] < z[k] - MIN_STOREY_M:
                distances[k] = along[here] - along[k]
                break
    return distances


@kernel
def _measure_borders(
    point_in_cell: np.ndarray,
    row: np.ndarray,
    column: np.ndarray,
    xy: np.ndarray,
    z: np.ndarray,
    segment: np.ndarray,
    segment_count: int,
) -> np.ndarray:
    """Count the cell edges (3, m) of each segment's border: walls, gentle ones and the others."""
    borders = np.zeros((3, segment_count))
    for k in range(len(z)):
        for down, right in ((0, 1), (1, 0), (0, -1), (-1, 0)):
            continues = is_wall = is_gentle = False
            for n in range(1, BORDER_REACH_CELLS + 1):
                other = point_in_cell[row[k] + n * down, column[k] + n * right]
                if other < 0:
                    continue
                if segment[other] == segment[k]:
                    continues = True
                    break
                rise = z[other] - z[k]
                is_wall |= rise < -BORDER_STEP_M - WALL_SLOPE * abs(xy[other] - xy[k])
                is_gentle |= rise <= BORDER_STEP_M
            if continues:
                continue
            if is_wall:
                borders[0, segment[k]] += 1
            elif is_gentle:
                borders[1, segment[k]] += 1
            else:
                borders[2, segment[k]] += 1
    return borders
