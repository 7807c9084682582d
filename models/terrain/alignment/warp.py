"""Co-registration in height: a source's offset, tilt and dome, as one smooth correction surface."""

from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy import ndimage

from models.geometry.grid import Bounds, Grid, as_pairs, bounds_of
from models.terrain.alignment.stable import (
    MIN_CHANGE_M,
    ChangedGround,
    local_departures,
    stable_region,
)
from models.terrain.points import cell_keys, cell_means, robust_deviation, select
from models.terrain.surfaces.bilinear import Bilinear
from models.terrain.surfaces.energies import curvature_terms, tension_terms
from models.terrain.surfaces.uncertainty import approximate_precision
from models.terrain.weighting.components import (
    SampleWindow,
    VarianceComponents,
    estimate_components,
)

MIN_WARP_CELLS = 12  # fewer cell means give only a constant offset
MAX_WARP_NODES = 160  # along the overlap's longer side, which bounds the cost of the fit
POINT_OUTLIER_SIGMAS = 3  # from the median of its cell
REWEIGHTINGS = 4
ROBUST_SCALE_SIGMAS = 4  # at this residual, a cell's weight is halved
MIN_ROBUST_WEIGHT = 0.2  # a cell with less is left out of the variance components and the fit
MAX_CURVATURE_TO_NOISE = 2  # a more flexible surface would follow the single cells
MIN_SQUARE_WEIGHT = 0.25  # a square with few points left is doubtful, but not to any degree
FADE_SQUARES = 4  # beyond its evidence, a warp fades over this distance. At once it would be a step


@dataclass(frozen=True)
class Warp:
    """A source's height error against the reference, as a smooth field on a coarse grid."""

    grid: Grid
    heights: np.ndarray  # (rows, columns) in metres, to subtract from the source's
    variance: np.ndarray  # (rows, columns) of those, in m²
    changed: ChangedGround | None = None  # what was left out of its estimate

    @classmethod
    def constant(cls, height: float = 0.0) -> "Warp":
        """Make a warp that is one offset in metres everywhere, with no variance."""
        return cls(Grid(1.0, 0, 0, 2, 2), np.full((2, 2), height), np.zeros((2, 2)))

    def at(self, xy: np.ndarray, field: np.ndarray | None = None) -> np.ndarray:
        """Interpolate `heights`, or another field on the grid, at positions (n,).

        Beyond the grid, the value at its edge holds.
        """
        design = Bilinear.on(self.grid, xy).clamped()
        return design.interpolate(self.heights if field is None else field)


def robust_cell_means(points: np.ndarray, side: float) -> np.ndarray:
    """Like `cell_means`, but without the points that lie far from their cell's median height."""
    if not len(points):
        return points
    keys = cell_keys(points["xy"], side)
    order = np.lexsort((points["z"], keys))
    _, first, cell, count = np.unique(
        keys[order], return_index=True, return_inverse=True, return_counts=True
    )
    points = select(points, order)
    medians = points["z"][first + count // 2]
    residual = points["z"] - medians[cell]
    is_inlier = abs(residual) <= POINT_OUTLIER_SIGMAS * robust_deviation(residual)
    return cell_means(select(points, is_inlier), side)


def fit_warp(differences: np.ndarray, side: float, extent: Bounds) -> Warp:
    """Fit a thin plate to a source's height differences from the reference on stable ground.

    Variance components choose its stiffness, so that a plain offset gives a constant. The plate
    is fitted to `stable_region` first, and then also to the other squares that it predicts.

    Args:
        differences: `POINT` records from `robust_cell_means`, with the differences in `z`.
        side: The size of those cells in metres.
        extent: The bounds of the whole source, which may reach beyond the overlap.
    """
    xy = differences["xy"]
    is_stable = stable_region(differences, side)
    median = float(np.median(differences["z"][is_stable]))
    if len(differences) < MIN_WARP_CELLS:
        return Warp.constant(median)

    # The grid covers the source as far beyond the overlap as the warp takes to fade.
    west, south, east, north = bounds_of(xy)
    width = max(east - west, north - south, side)
    pixel = max(side, width / MAX_WARP_NODES)
    margin = (FADE_SQUARES + 1) * pixel
    lower = (west - margin, south - margin, east, north)
    upper = (west, south, east + margin, north + margin)
    grid = Grid.covering(tuple(np.clip(extent, lower, upper)), pixel).padded(1)
    terms = curvature_terms() + tension_terms((pixel / width) ** 2)
    design = Bilinear.on(grid, xy)

    z = differences["z"].astype("f8") - median
    relative_weights = differences["weight"] / np.median(differences["weight"])
    weights = relative_weights.clip(0, 1.0).astype("f8")
    spread = robust_deviation(z[is_stable]) + 0.003
    components = VarianceComponents(np.array([spread / 2]), spread / 8)
    may_be_stable = ~local_departures(differences, is_stable)
    robust_weights = 1.0 * (is_stable & may_be_stable)
    for _ in range(REWEIGHTINGS):
        kept = robust_weights > MIN_ROBUST_WEIGHT
        window = SampleWindow(
            grid, xy[kept], z[kept], (weights * robust_weights)[kept], np.zeros(kept.sum(), int)
        )
        components = estimate_components(
            [window], terms, components, np.zeros(1), np.full(1, np.inf)
        )
        noise = components.noise[0]
        curvature = min(components.curvature, MAX_CURVATURE_TO_NOISE * noise)
        heights = window.surface(window.weight / noise**2, terms, curvature)
        density = window.design.density(window.weight / noise**2)
        precision = approximate_precision(density, np.full(grid.shape, curvature**2), slice(None))

        residual = z - design.interpolate(heights)
        scatter = robust_deviation((residual * np.sqrt(weights))[kept])
        # A square that was left out is predicted, and so also has the plate's error.
        of_plate = np.where(kept, 0, design.interpolate(1 / precision).clip(0))
        sigma = np.sqrt(scatter**2 / weights.clip(MIN_SQUARE_WEIGHT) + of_plate)
        robust_weights = may_be_stable / (
            1 + (residual / (ROBUST_SCALE_SIGMAS * sigma + 0.01)) ** 4
        )

    is_changed = (robust_weights <= MIN_ROBUST_WEIGHT) & (abs(residual) > MIN_CHANGE_M)
    changed = ChangedGround(side, cell_keys(xy[is_changed], side), float(is_changed.mean()))
    return _faded(Warp(grid, heights + median, 1 / precision, changed), xy[kept])


def _faded(warp: Warp, evidence: np.ndarray) -> Warp:
    """The warp within the convex hull of these positions, and a constant offset beyond it.

    The offset is the median along the hull's rim. The source's error goes on varying out there as
    it does within, so that variance is added.
    """
    grid = warp.grid
    hull = shapely.multipoints(as_pairs(evidence)).convex_hull
    nodes = grid.centres()
    # The nodes around the outermost squares still belong to those.
    is_inside = shapely.contains_xy(hull.buffer(1.5 * grid.pixel), nodes.real, nodes.imag)
    is_rim = is_inside & ~ndimage.binary_erosion(is_inside)
    offset = np.median(warp.heights[is_rim])
    distance, nearest = ndimage.distance_transform_edt(~is_inside, return_indices=True)
    kept_share = (1 - distance / FADE_SQUARES).clip(0)
    heights = offset + kept_share * (warp.heights[*nearest] - offset)
    of_rim = np.median(warp.variance[is_rim])
    beyond = of_rim + np.mean((warp.heights[is_inside] - offset) ** 2)
    variance = kept_share * warp.variance[*nearest] + (1 - kept_share) * beyond
    return replace(warp, heights=heights, variance=variance)
