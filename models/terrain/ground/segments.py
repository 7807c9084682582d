"""The default ground filter: region growing from morphological seeds.

1. Points that survive a strict morphological opening are seeds.
2. Smooth segments that hold a seed become ground, unless walls mark them as roofs or bridges.
3. Spikes are removed, and points near the planes through the ground around them are added.
"""

from dataclasses import dataclass

import numpy as np

from models.terrain.ground.band import TOLERANCE_M, GroundBand, surface_through
from models.terrain.ground.cells import PLANE_REACH_CELLS, LowestPoints
from models.terrain.ground.matched_canopy import find_raised_canopy
from models.terrain.ground.opening import survives_opening
from models.terrain.ground.planes import MAX_REACH_CELLS
from models.terrain.ground.walls import Segments, find_roofs_and_bridges
from models.terrain.ground.window import FilterWindow

# The crest of a dike has no seeds, and its wooded flanks may cut it off from them. So a large
# segment is ground too if its border is mostly gentle. Borders are counted in cells.
MIN_MOUND_AREA_M2 = 150
MIN_MOUND_GENTLE_BORDER = 10
MAX_MOUND_WALL_RATIO = 0.25  # of its walls to its gentle border
# A segment whose border is mostly walls is a building, even if it holds a seed.
MIN_BUILDING_WALL_BORDER = 5
MIN_BUILDING_WALL_RATIO = 1.5  # of its walls to the rest of its border
# Densification hardly enters a segment with so many walls, or a smooth surface between walls. A
# wooded ridge seems to lie between walls too, but is rough.
MIN_WALLED_RATIO = 0.4  # of its walls to its gentle border
MAX_ROOF_SCATTER_M = 0.3

# A spike lies above the plane through its ground neighbours by the sum of these.
SPIKE_MARGIN_M = 0.1  # beyond the threshold of the densification
SPIKE_SLOPE_SHARE = 0.75  # of the plane's rise per cell
SPIKE_SCATTER_SHARE = 1.0
SPIKE_RADIUS_CELLS = 2  # holds most of a plane's points

# Densification accepts a point that lies above that plane by less than its threshold plus these.
SLOPE_SHARE = 0.55  # of the plane's rise over a cell and over the way to the nearest ground point
MAX_SLOPE = 1.0  # a steeper plane may lean on a facade, and earns no more
SCATTER_SHARE = 0.7
ROOF_TOLERANCE_SHARE = 0.1  # what is left of all that on a roof
# Whatever the plane, a point is not accepted if it is a wall's height above the nearest ground.
MAX_STEP_M = 1.0
MAX_STEP_SLOPE = 1.5
MAX_RETEST_HEIGHT_M = 5.5  # a roof or a tree that was higher above its plane is not tested again
# The first rounds may leap across gaps. Later ones only follow a surface, up to a ridge's crest.
LEAPING_ROUNDS = 4
ROUNDS = 10
MAX_FOLLOWING_STEP_CELLS = 2
MAX_FOLLOWING_SCATTER_M = 1.0  # in cells of 1 m
RETEST_RADIUS_CELLS = 3  # around the points that a round has added
HALO_CELLS = 24  # what the steps after the growing need around the core


@dataclass(frozen=True)
class Settings:
    """The thresholds that the result is sensitive to.

    Raising one loses less ground and keeps more objects. They were chosen on the ISPRS samples,
    and `benchmarks.ground` chooses them anew with each sample left out.
    """

    opening_slope: float = 0.08  # see `survives_opening`
    densification_m: float = 0.3  # a point less than this above the ground's plane becomes ground
    tolerance_m: float = TOLERANCE_M  # of the final band


def filter_by_segments(window: FilterWindow, settings: Settings = Settings()) -> GroundBand:
    """Find the ground among a window's lowest points. The band covers its core."""
    lowest = window.lowest
    is_ground, is_roof = _grow_segments(lowest, settings.opening_slope)
    is_canopy = find_raised_canopy(window, is_ground)
    is_ground &= ~is_canopy
    if not is_ground.any():
        is_ground = lowest.z == lowest.z.min()

    # Only the roofs needed the wide view. A core that is all roof still needs the ground around.
    near_core, kept = lowest.cropped(window.core.padded(HALO_CELLS))
    if is_ground[kept].any():
        lowest = near_core
        is_ground, is_roof, is_canopy = (mask[kept] for mask in (is_ground, is_roof, is_canopy))

    threshold = max(settings.densification_m, 3 * lowest.noise)
    is_ground = _without_spikes(lowest, is_ground, threshold + SPIKE_MARGIN_M)
    is_ground = _densify(lowest, is_ground, is_roof, is_canopy, threshold)
    heights = surface_through(lowest, is_ground)
    return GroundBand.around(heights, lowest, is_ground, window.spacing, settings.tolerance_m)


def _grow_segments(lowest: LowestPoints, opening_slope: float) -> tuple[np.ndarray, np.ndarray]:
    """Return two masks (n,): the seeds with the segments that count as ground, and likely roofs."""
    is_roof, is_bridge = find_roofs_and_bridges(lowest)
    is_raised = is_roof | is_bridge
    is_seed = survives_opening(lowest, opening_slope) & ~is_roof
    segments = Segments.of(lowest, is_raised)
    walls = segments.wall_border
    gentle = segments.gentle_border
    has_seed = np.bincount(segments.number, is_seed) > 0
    is_mound = (
        (segments.area > MIN_MOUND_AREA_M2)
        & (gentle > MIN_MOUND_GENTLE_BORDER)
        & (walls < MAX_MOUND_WALL_RATIO * gentle)
    )
    is_building = walls > MIN_BUILDING_WALL_BORDER
    is_building &= walls > MIN_BUILDING_WALL_RATIO * (gentle + segments.other_border)
    is_grown = (has_seed | is_mound)[segments.number] & ~is_raised
    is_walled = (walls > MIN_BUILDING_WALL_BORDER) & (walls > MIN_WALLED_RATIO * gentle)
    is_likely_roof = is_walled[segments.number] | (is_roof & (lowest.scatter < MAX_ROOF_SCATTER_M))
    return (is_seed | is_grown) & ~is_building[segments.number], is_likely_roof


def _without_spikes(lowest: LowestPoints, is_ground: np.ndarray, min_height: float) -> np.ndarray:
    """Unmark the ground points that lie high above the plane through their ground neighbours."""
    # Among nothing but ground, the plane through all neighbours has settled that already.
    is_beside_object = lowest.near(~is_ground, SPIKE_RADIUS_CELLS)[lowest.cells]
    tested = np.flatnonzero(is_ground & (is_beside_object | (lowest.above > min_height)))
    planes = lowest.planes(is_ground, tested, MAX_REACH_CELLS)
    rise = abs(planes.slope) * lowest.grid.pixel
    threshold = min_height + SPIKE_SLOPE_SHARE * rise + SPIKE_SCATTER_SHARE * planes.scatter
    kept = is_ground.copy()
    kept[tested[planes.above > threshold]] = False  # a point without a plane stays
    return kept if kept.any() else is_ground


def _densify(
    lowest: LowestPoints,
    is_ground: np.ndarray,
    is_roof: np.ndarray,
    is_canopy: np.ndarray,
    threshold: float,
) -> np.ndarray:
    """Add, round by round, the points that lie near the plane through the ground around them."""
    side = lowest.grid.pixel
    share = np.where(is_roof, ROOF_TOLERANCE_SHARE, 1)
    may_follow = ~is_roof & (lowest.scatter < MAX_FOLLOWING_SCATTER_M * np.sqrt(side))
    is_ground = is_ground.copy()
    is_open = ~is_ground & ~is_canopy
    is_due = lowest.near(is_ground, PLANE_REACH_CELLS)[lowest.cells]
    for round_number in range(ROUNDS):
        may_leap = round_number < LEAPING_ROUNDS
        tested = np.flatnonzero(is_open & is_due & (may_leap | may_follow))
        planes = lowest.planes(is_ground, tested)
        rise = abs(planes.slope).clip(0, MAX_SLOPE) * (side + planes.distance)
        tolerance = threshold + SLOPE_SHARE * rise + SCATTER_SHARE * planes.scatter
        is_near = planes.above < share[tested] * tolerance
        is_near &= planes.step < MAX_STEP_M + MAX_STEP_SLOPE * planes.distance
        is_adjacent = planes.distance < MAX_FOLLOWING_STEP_CELLS * side
        is_near &= is_adjacent | (may_leap & ~is_roof[tested])
        if not is_near.any():
            break
        is_added = np.zeros(len(is_ground), bool)
        is_added[tested[is_near]] = True
        is_ground |= is_added
        is_open &= ~is_added
        is_open[tested[(planes.above > MAX_RETEST_HEIGHT_M) & ~may_follow[tested]]] = False
        is_due = lowest.near(is_added, RETEST_RADIUS_CELLS)[lowest.cells]
    return is_ground
