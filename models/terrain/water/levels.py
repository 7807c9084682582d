"""Which voids are water, and at what height.

Water lies in a hollow, and meets its banks at one height. The void under a removed building has
no rising banks, and a gap between strips has no level shore.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import Delaunay

from models.geometry.grid import Grid, as_pairs
from models.terrain.points import Role, concatenate_points, robust_deviation
from models.terrain.water.bodies import WaterBody, WaterSurface
from models.terrain.water.shores import WaterEvidence

MIN_AREA_CELLS = 25
MIN_WATERLINE_CELLS = 12
FRINGE_CELLS = 2
# A lake is no larger than the square of its shore, plus so much for each return from it. A larger
# void is the unsurveyed land between distant tiles.
CELLS_PER_RETURN = 100
# A survey that fills this much of its bounding box is a tile, whose corner may be under water.
MIN_TILE_SHARE = 0.8

# A shore cell is on the waterline within the sum of these. The lowest return lies a little way up
# the bank, so the tolerance grows with the bank's rise.
TOLERANCE_M = 0.12
TOLERANCE_RISES = 0.1
MAX_TOLERANCE_M = 0.5
MIN_RISE_M = 0.05  # 1 % at the finest cell. Flatter banks cannot be told from a void in a plain
MIN_WATERLINE_SHARE = 0.4  # of a shore. The rest may be cliffs, or hidden by reeds and trees
MIN_SHORT_WATERLINE_SHARE = 0.75  # since much of a short shore can be level by chance
SHORT_SHORE_CELLS = 80
MIN_CANDIDATE_SHARE = 0.15  # of any shore, before rivers and gaps are cut off the void
# A waterline is a contour, so its heights scatter by less than the sum of these. The outline of a
# building in a hollow is none. Real lakes have 0.02 to 0.1 of their banks' rise.
MAX_SCATTER_M = 0.02
MAX_SCATTER_RISES = 0.1
MAX_LOW_SHARE = 0.1  # of a shore that may lie below the water, as at a weir
LEVEL_QUANTILE = 0.2  # of the waterline's heights, which all lie above the water but for noise
# The length of the waterline's mean direction: 1 if straight, 0.9 in a tile's corner, 0 if closed.
# A straight one may be the edge of a survey that follows a contour.
MAX_LAKE_FACING = 0.975
MAX_RIVER_FACING = 0.5
MIN_SHORE_TO_MOUTH = 4  # an arm of a void is so much longer in its shore than wide at its mouth

# Returns from within a void give its level if so many agree. Others show a bed, or sparse land.
MIN_CLASSED_RETURNS = 3
MIN_RETURNS = 8
MIN_AGREEING_SHARE = 0.8
MAX_RETURN_OFFSET_M = 0.3

# A surface is inclined if it is long, falls by this much, and so halves the scatter.
MIN_FALL_M = 0.15
MIN_ELONGATION = 2
MAX_RIVER_SLOPE = 0.03
PLANE_ITERATIONS = 12

# The least standard deviations. A shore says nothing of a step down to the water.
MIN_SIGMA_BY_RETURNS_M = 0.02
MIN_SIGMA_BY_SHORE_M = 0.05
MIN_RIVER_SIGMA_M = 0.1


@dataclass(frozen=True)
class _Void:
    """A polygon, and the parts of a `WaterEvidence` that belong to it."""

    outline: shapely.Polygon
    shore: np.ndarray
    returns: np.ndarray
    others: np.ndarray

    def parts(self, region: shapely.Geometry, cell: float) -> list["_Void"]:
        """The connected parts of a region within it that are large enough for a lake."""
        outlines = _large_parts(region, cell)
        shores = _by_polygon(self.shore, self.shore["foot"], outlines)
        returns = _by_polygon(self.returns, self.returns["xy"], outlines)
        others = _by_polygon(self.others, self.others["xy"], outlines)
        return [_Void(*part) for part in zip(outlines, shores, returns, others, strict=True)]

    def shore_offsets(self, surface: WaterSurface) -> np.ndarray:
        """The shore's heights above a surface, in tolerances: −1 to 1 on the waterline."""
        rise = np.nan_to_num(self.shore["rise"]).clip(0)
        tolerance = np.minimum(TOLERANCE_M + TOLERANCE_RISES * rise, MAX_TOLERANCE_M)
        return (self.shore["z"] - surface.at(self.shore["xy"])) / tolerance


def find_water_bodies(blocks: Sequence[Grid], evidence: Sequence[WaterEvidence]) -> list[WaterBody]:
    """Join the voids of all blocks that have points, and return those that are water."""
    cell = blocks[0].pixel
    survey = shapely.GeometryCollection([each.hull for each in evidence]).convex_hull
    if survey.area > MIN_TILE_SHARE * survey.envelope.area:
        survey = survey.envelope
    unread = survey.envelope - shapely.union_all([shapely.box(*block.bounds) for block in blocks])
    voids = shapely.union_all([unread, *(void for each in evidence for void in each.voids)])
    whole = _Void(
        survey,
        np.concatenate([each.shore for each in evidence]),
        concatenate_points([each.returns for each in evidence]),
        concatenate_points([each.others for each in evidence]),
    )

    bodies = []
    pending = whole.parts(voids & survey, cell)
    while pending:
        void = pending.pop()
        surface = _likeliest_surface(void)
        if surface is None:
            continue
        arms = _arms(void, surface, cell)
        parts = [void] if arms.is_empty else void.parts(void.outline - arms, cell)
        found = [body for part in parts if (body := _as_water(part, surface, arms, cell))]
        if found:
            # An arm may be a river, or lead to another lake.
            pending += void.parts(arms, cell)
        bodies += found
    return bodies


def extended_lakes(
    lakes: Sequence[WaterBody], surfaces: Sequence[Sequence[shapely.Polygon]]
) -> list[WaterBody]:
    """Extend each lake over those of its `surfaces_at_levels` that adjoin it.

    Lakes that then touch are one, and take the level that is known best.
    """
    extended = []
    for lake, pieces in zip(lakes, surfaces, strict=True):
        parts = shapely.get_parts(shapely.union_all([lake.outline, *pieces]))
        extended.append(parts[shapely.intersects(parts, lake.outline.point_on_surface())][0])
    first, second = shapely.STRtree(extended).query(extended, "intersects")
    levels = np.array([lake.surface.height for lake in lakes])
    is_same = abs(levels[first] - levels[second]) < TOLERANCE_M
    links = (np.ones(is_same.sum()), (first[is_same], second[is_same]))
    count, group = csgraph.connected_components(sparse.coo_array(links))
    joined = []
    for number in range(count):
        members = np.flatnonzero(group == number).tolist()
        best = min((lakes[index] for index in members), key=lambda lake: lake.sigma)
        outline = shapely.union_all([extended[index] for index in members])
        joined.append(replace(best, wkb=outline.wkb_hex))
    return joined


def _large_parts(region: shapely.Geometry, cell: float) -> np.ndarray:
    parts = shapely.get_parts(region)
    return parts[shapely.area(parts) >= MIN_AREA_CELLS * cell**2]


def _by_polygon(records: np.ndarray, xy: np.ndarray, polygons: np.ndarray) -> list[np.ndarray]:
    """For each polygon, the records whose position it contains."""
    if not len(polygons):
        return []
    owner, index = shapely.STRtree(shapely.points(as_pairs(xy))).query(polygons, "contains")
    order = np.lexsort((index, owner))
    return np.split(records[index[order]], np.searchsorted(owner[order], range(1, len(polygons))))


def _level_of_returns(void: _Void) -> float | None:
    """The height in metres on which the returns from within a void agree, if they do."""
    heights = void.returns["z"][void.returns["role"] == Role.WATER]
    if len(heights) < MIN_CLASSED_RETURNS:
        heights = void.returns["z"]
        if len(heights) < MIN_RETURNS:
            return None
    level = float(np.median(heights))
    return level if np.mean(abs(heights - level) < TOLERANCE_M) >= MIN_AGREEING_SHARE else None


def _likeliest_surface(void: _Void) -> WaterSurface | None:
    """The level or the slope that most of the returns and of the rising banks' feet lie on."""
    banks = void.shore[void.shore["rise"] > MIN_RISE_M]
    xy = np.concatenate([banks["xy"], void.returns["xy"]])
    z = np.concatenate([banks["z"], void.returns["z"]]).astype("f8")
    level = _level_of_returns(void)
    if level is None:
        if len(banks) < MIN_WATERLINE_CELLS:
            return None
        ordered = np.sort(z)
        ends = np.searchsorted(ordered, ordered + 2 * TOLERANCE_M)
        first = int(np.argmax(ends - np.arange(len(z))))
        level = float(np.median(ordered[first : ends[first]]))
    surface = _inclined(xy, z, level) or WaterSurface(0j, level)
    on_waterline = abs(void.shore_offsets(surface)) <= 1
    if _level_of_returns(void) is None and on_waterline.mean() < MIN_CANDIDATE_SHARE:
        return None
    return surface


def _inclined(xy: np.ndarray, z: np.ndarray, level: float) -> WaterSurface | None:
    """A river's plane, grown from the heights at one level. None if it is level."""
    surface = WaterSurface(0j, level)
    is_near = np.zeros(len(z), bool)
    for _ in range(PLANE_ITERATIONS):
        was_near = is_near
        is_near = abs(z - surface.at(xy)) < TOLERANCE_M
        if is_near.sum() < MIN_WATERLINE_CELLS:
            return None
        if np.array_equal(is_near, was_near):
            break
        origin = complex(xy[is_near].mean())
        offsets = xy[is_near] - origin
        height = float(z[is_near].mean())
        east, north = np.linalg.lstsq(as_pairs(offsets), z[is_near] - height)[0]
        surface = WaterSurface(origin, height, complex(east, north))

    axis = np.exp(0.5j * np.angle(np.mean(offsets**2)))
    along = (offsets / axis).real
    slope = (surface.gradient / axis).real
    surface = replace(surface, gradient=complex(slope * axis))
    scatter = np.std(z[is_near] - surface.at(xy[is_near]))
    is_river = (
        abs(slope) < MAX_RIVER_SLOPE
        and abs(slope) * np.ptp(along) > MIN_FALL_M
        and scatter < np.std(z[is_near]) / 2
        and along.std() > MIN_ELONGATION * (offsets / axis).imag.std()
    )
    return surface if is_river else None


def _arms(void: _Void, surface: WaterSurface, cell: float) -> shapely.Geometry:
    """The parts of a void that lead away from a surface, such as a river or a gap between strips.

    They are spanned by shore that is off the waterline on all sides. A bay under a cliff is too,
    but it is shallow in plan, and has no shore below the water.
    """
    offsets = void.shore_offsets(surface)
    is_off = abs(offsets) > 1
    if is_off.sum() < MIN_WATERLINE_CELLS:
        return shapely.Polygon()
    # A return from the water is a vertex too, so that it keeps the void around it.
    is_afloat = abs(void.returns["z"] - surface.at(void.returns["xy"])) < TOLERANCE_M
    xy = np.concatenate([void.shore["xy"], void.returns["xy"][is_afloat]])
    is_off = np.concatenate([is_off, np.zeros(is_afloat.sum(), bool)])
    triangles = Delaunay(as_pairs(xy - xy[0]), qhull_options="QJ").simplices
    spans = shapely.polygons(as_pairs(xy[triangles[is_off[triangles].all(axis=1)]]))
    spanned = shapely.union_all(spans[shapely.area(spans) > 0])
    low = shapely.multipoints(as_pairs(void.shore["foot"][offsets < -1]))

    arms = []
    for part in _large_parts(spanned & void.outline, cell):
        mouth = (part.boundary & spanned.boundary.buffer(cell / 100)).length
        if part.length - mouth > MIN_SHORE_TO_MOUTH * mouth or part.intersects(low):
            arms.append(part)
    return shapely.union_all(arms) if arms else shapely.Polygon()


def _as_water(
    void: _Void, surface: WaterSurface, arms: shapely.Geometry, cell: float
) -> WaterBody | None:
    """The void as a body of water near this surface, unless the evidence is against it."""
    if void.outline.area / cell**2 > len(void.shore) ** 2 + CELLS_PER_RETURN * len(void.returns):
        return None
    is_still = surface.gradient == 0
    level = _level_of_returns(void) if is_still else None
    if level is not None:
        surface = WaterSurface(0j, level)
        if not _holds_returns(void, surface):
            return None
        sigma = np.hypot(robust_deviation(void.returns["z"] - level), MIN_SIGMA_BY_RETURNS_M)
    else:
        if not _has_waterline(void, surface, arms, cell):
            return None
        waterline = void.shore[abs(void.shore_offsets(surface)) <= 1]
        above = waterline["z"] - surface.at(waterline["xy"])
        offset = float(np.quantile(above, LEVEL_QUANTILE))
        surface = WaterSurface(surface.origin, surface.height + offset, surface.gradient)
        least = MIN_SIGMA_BY_SHORE_M if is_still else MIN_RIVER_SIGMA_M
        sigma = np.hypot(robust_deviation(above - offset), least)
    if _is_contradicted(void, surface):
        return None
    return WaterBody(void.outline.wkb_hex, surface, float(sigma), FRINGE_CELLS * cell)


def _holds_returns(void: _Void, surface: WaterSurface) -> bool:
    """Whether level returns lie in a hollow, or were classed as water. Dark asphalt is neither."""
    if np.sum(void.shore_offsets(surface) < -1) > MAX_LOW_SHARE * len(void.shore):
        return False
    if np.sum(void.returns["role"] == Role.WATER) >= MIN_CLASSED_RETURNS:
        return True
    banks = void.shore["z"] + np.nan_to_num(void.shore["rise"])
    return bool(
        len(banks) >= MIN_WATERLINE_CELLS and np.median(banks) > surface.height + MIN_RISE_M
    )


def _has_waterline(void: _Void, surface: WaterSurface, arms: shapely.Geometry, cell: float) -> bool:
    """Whether banks rise from the surface around enough of a void, from which `arms` were cut."""
    offsets = void.shore_offsets(surface)
    waterline = void.shore[abs(offsets) <= 1]
    rises = waterline["rise"][np.isfinite(waterline["rise"])]
    if len(rises) < MIN_WATERLINE_CELLS:
        return False
    mouths = (void.outline.boundary & arms.buffer(cell / 100)).length
    scatter = np.std(waterline["z"] - surface.at(waterline["xy"]))
    min_share = (
        MIN_SHORT_WATERLINE_SHARE if len(offsets) < SHORT_SHORE_CELLS else MIN_WATERLINE_SHARE
    )
    max_facing = MAX_LAKE_FACING if surface.gradient == 0 else MAX_RIVER_FACING
    return bool(
        len(waterline) >= min_share * len(offsets)
        and scatter < MAX_SCATTER_M + MAX_SCATTER_RISES * np.median(rises)
        and np.mean(offsets < -1) <= MAX_LOW_SHARE
        and np.median(rises) > MIN_RISE_M
        and abs(waterline["facing"].mean()) < max_facing
        and len(waterline) * cell > MIN_SHORE_TO_MOUTH * mouths
    )


def _is_contradicted(void: _Void, surface: WaterSurface) -> bool:
    """Whether any source shows a bed or land in the void, rather than this surface."""
    roles = void.returns["role"]
    classed = np.sum(roles == Role.WATER)
    if np.sum(roles == Role.WATER_OVER_BED) >= max(MIN_CLASSED_RETURNS, classed):
        return True
    ground = void.returns[roles == Role.GROUND]
    if len(ground) >= max(MIN_RETURNS, classed):
        offset = np.median(ground["z"] - surface.at(ground["xy"]))
        if abs(offset) > MAX_RETURN_OFFSET_M:
            return True
    if len(void.others) < MIN_RETURNS:
        return False
    offset = np.median(void.others["z"] - surface.at(void.others["xy"]))
    sigma = np.median(void.others["weight"]) ** -0.5
    return bool(abs(offset) > MAX_RETURN_OFFSET_M + 2 * sigma)
