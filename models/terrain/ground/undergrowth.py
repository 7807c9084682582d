"""Undergrowth, and the surface at its foot.

The band around a filter's surface must be wide enough for rough ground, so it also holds grass,
ferns and the lower twigs of shrubs. Those are told from rough ground by the layer just above the
band, which is empty over bare land. Where that layer is filled, only the lowest points are ground.
"""

from dataclasses import dataclass, replace

import numpy as np

from models.terrain.ground.band import (
    MAX_TOLERANCE_SPACING_M,
    GroundBand,
    slope_weight,
    surface_through,
)
from models.terrain.ground.planes import MAX_REACH_CELLS
from models.terrain.points import inside
from models.terrain.surfaces.bilinear import Bilinear
from models.terrain.surfaces.elastic import gaussian_blur

NEIGHBOURHOOD_CELLS = 5.0  # the σ of the Gaussian under which points are counted
# Vegetation spreads the points upwards only, so their noise is read from these low quantiles.
BARE_QUANTILES = (0.02, 0.25)
BARE_FACTOR = 1.7  # on their difference, which leads from the quartile to +1.7σ of normal noise
BARE_SIGMAS = 2.8  # of the lowest points' noise, since a sparse cloud's surface follows its points

# The layer of undergrowth begins so far above the surface, at one point per square metre.
LAYER_BOTTOM_M = 0.45
LAYER_SLOPE_M = 1.0  # per unit of slope
LAYER_CURVATURE_SHARE = 0.2
LAYER_THICKNESS_M = 2.0
# The layer's share of the points up to its top, from which it has any effect, and its full effect.
MIN_SHARE = 0.01
FULL_SHARE = 0.19
MIN_POINTS_PER_CELL = 0.02  # with fewer, the share fades to zero
# Cars, hedges and walls fill the layer too, but the ground beside them is sharply defined. It is
# firm up to the first scatter of the accepted points, and soft from the second.
FIRM_SCATTER_M = 0.03
SOFT_SCATTER_M = 0.06
UNKNOWN_SCATTER_M = 0.2  # where those are too few for planes
UNKNOWN_WEIGHT = 1e-4  # of that value, in points per cell
SCATTER_STRIDE = 3  # one point in so many is enough to measure it

# On soft ground under full cover, a lowest point is dropped so far above its neighbours' plane.
FOOT_TOLERANCE_M = 0.1
FOOT_SIGMAS = 0.6  # of the lowest points' noise, if that is more
FOOT_SLOPE_SHARE = 0.3  # of the rise per cell
FOOT_SCATTER_SHARE = 0.5
FOOT_ROUNDS = 3  # more would wear down ridges
RETEST_RADIUS_CELLS = 2  # around the points that a round has dropped
# The band then ends so far above the surface.
NARROW_TOP_SPACINGS = 0.28
# Or by a factor on the top of bare ground: firm ground keeps all its noise, and soft ground half.
NARROW_BARE_FACTORS = (1.5, 0.35)
NARROW_SLOPE_M = 0.8  # per unit of slope, and less in proportion for spacings under 1 m
NARROW_CURVATURE_SHARE = 0.1


@dataclass(frozen=True)
class Undergrowth:
    """The low vegetation over a band's surface."""

    share: np.ndarray  # (rows, columns) of the points in its layer, among those up to its top
    scatter: np.ndarray  # (rows, columns) of the accepted points about their planes, in metres
    bare_top: float  # how far above the surface the points of bare ground mostly reach, in metres

    @classmethod
    def over(cls, band: GroundBand, sample: np.ndarray, spacing: float) -> "Undergrowth":
        """Measure it from `POINT` records that were drawn regardless of their heights."""
        within = inside(sample["xy"], band.grid.padded(-1).bounds)
        design = Bilinear.on(band.grid, sample["xy"][within])
        height = sample["z"][within] - design.interpolate(band.heights)

        def local_sum(values: np.ndarray) -> np.ndarray:
            return gaussian_blur(design.accumulate(values), NEIGHBOURHOOD_CELLS)

        bare_top = band.level_tolerance
        in_band = height[abs(height) < design.interpolate(band.top)]
        if len(in_band):
            lowest, quartile = np.quantile(in_band, BARE_QUANTILES)
            by_spread = quartile + BARE_FACTOR * (quartile - lowest)
            bare_top = min(max(by_spread, BARE_SIGMAS * band.lowest.noise), bare_top)

        level = max(LAYER_BOTTOM_M * np.sqrt(min(spacing, MAX_TOLERANCE_SPACING_M)), bare_top)
        relief = LAYER_SLOPE_M * band.slope + LAYER_CURVATURE_SHARE * band.curvature
        bottom = level + design.interpolate(relief)
        in_layer = local_sum((height > bottom) & (height < bottom + LAYER_THICKNESS_M))
        on_ground = local_sum(abs(height) <= bottom)
        share = in_layer / (in_layer + on_ground + MIN_POINTS_PER_CELL)
        return cls(share, _ground_scatter(band, share > MIN_SHARE), bare_top)

    @property
    def cover(self) -> np.ndarray:
        """How densely it stands (rows, columns), from 0 on bare land to 1."""
        return np.interp(self.share, (MIN_SHARE, FULL_SHARE), (0, 1))

    @property
    def softness(self) -> np.ndarray:
        """From 0 where the lowest points define the ground sharply, to 1 (rows, columns)."""
        return np.interp(self.scatter, (FIRM_SCATTER_M, SOFT_SCATTER_M), (0, 1))


def _ground_scatter(band: GroundBand, is_wanted: np.ndarray) -> np.ndarray:
    """The local geometric mean (rows, columns) of the accepted points' scatter, within a mask."""
    lowest = band.lowest
    row, column = lowest.cells
    is_drawn = (row + lowest.grid.row + column + lowest.grid.column) % SCATTER_STRIDE == 0
    is_tested = band.is_ground & is_drawn & is_wanted[lowest.cells]
    scatter = np.full(len(is_tested), np.nan)
    scatter[is_tested] = lowest.planes(band.is_ground, np.flatnonzero(is_tested)).scatter
    is_known = scatter > 0
    logarithm = np.log(scatter, out=np.zeros(len(scatter)), where=is_known)
    count = gaussian_blur(lowest.as_grid(is_known.astype("f4")), NEIGHBOURHOOD_CELLS)
    total = gaussian_blur(lowest.as_grid(logarithm), NEIGHBOURHOOD_CELLS)
    return np.exp((total + UNKNOWN_WEIGHT * np.log(UNKNOWN_SCATTER_M)) / (count + UNKNOWN_WEIGHT))


def lower_to_foot(band: GroundBand, undergrowth: Undergrowth, spacing: float) -> GroundBand:
    """Drop the lowest points that stand in the undergrowth, and narrow the band there."""
    lowest = band.lowest
    cover = undergrowth.cover
    softness = undergrowth.softness
    point_cover = (cover * softness)[lowest.cells]
    spacing_scale = min(spacing, MAX_TOLERANCE_SPACING_M)
    rise = band.slope[lowest.cells] / slope_weight(spacing) * lowest.grid.pixel
    level = max(FOOT_TOLERANCE_M * np.sqrt(spacing_scale), FOOT_SIGMAS * lowest.noise)
    tolerance = level + FOOT_SLOPE_SHARE * rise

    is_ground = band.is_ground.copy()
    is_due = point_cover > 0
    for _ in range(FOOT_ROUNDS):
        tested = np.flatnonzero(is_ground & is_due)
        planes = lowest.planes(is_ground, tested, MAX_REACH_CELLS)
        limit = tolerance[tested] + FOOT_SCATTER_SHARE * planes.scatter
        is_dropped = np.zeros(len(is_ground), bool)
        is_dropped[tested] = planes.above * point_cover[tested] > limit
        is_ground &= ~is_dropped
        is_due = (point_cover > 0) & lowest.near(is_dropped, RETEST_RADIUS_CELLS)[lowest.cells]

    if is_ground.any() and (is_ground != band.is_ground).any():
        heights = surface_through(lowest, is_ground, band.heights)
        band = GroundBand.with_level_tolerance(
            heights, lowest, is_ground, spacing, band.level_tolerance
        )
    noise_top = undergrowth.bare_top * np.interp(softness, (0, 1), NARROW_BARE_FACTORS)
    narrow = np.maximum(NARROW_TOP_SPACINGS * spacing_scale, noise_top)
    for_slope = NARROW_SLOPE_M * slope_weight(spacing) * band.slope
    narrow = narrow + for_slope + NARROW_CURVATURE_SHARE * band.curvature
    return replace(band, top=band.top - cover * (band.top - narrow).clip(0))
