"""Fritsch and Düsedau's elastic grid, which with other energies is also Borkowski's flake.

    minimise (Ax − l)ᵀP₁(Ax − l) + (Bx)ᵀP₂(Bx)

x are the heights of the nodes and l those of the points. A interpolates bilinearly, and B takes
finite differences. P₂ is one over the variance s² of those differences, which may vary by node.

Each window is solved by itself. For neighbouring windows to agree, no node may depend on distant
data. So where the data are too weak to determine the surface, as in a void, the solution on a
coarser grid enters as a pseudo-observation of each node.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from models.geometry.grid import Grid
from models.terrain.points import concatenate_points
from models.terrain.surfaces.bilinear import Bilinear
from models.terrain.surfaces.cuts import BreakLineCuts
from models.terrain.surfaces.energies import Term, tension_terms
from models.terrain.surfaces.multigrid import Multigrid, empty_stencil
from models.terrain.surfaces.uncertainty import (
    FAR_RADII,
    MIDDLE_RADII,
    NEAR_RADII,
    approximate_precision,
)

Weights = Literal["adaptive", "constant", "rows"]
Robust = Literal["two-sided", "lower", "upper", "none"]

COARSENING = 4  # the cell size of the next coarser grid, in cells
# A point's influence decays over ℓ = (s²ρ)^−¼ cells, for a weight of ρ per node. The coarser
# solution keeps ℓ below this, and a halo of over 10ℓ makes windows agree to about a millimetre.
MAX_INFLUENCE_CELLS = 4.5
HALO_CELLS = 48
TOLERANCE_M = 2e-4  # of the last solution
REWEIGHTING_TOLERANCE = 0.03  # of the earlier solutions, which only yield weights, as a share of s
REWEIGHTINGS = 3  # twice as many with break lines, and three times with one-sided weights

# Adaptive weights estimate s² under a Gaussian of this σ. A wider one is steadier, but less local.
NEIGHBOURHOOD_CELLS = 4.0
NARROW_NEIGHBOURHOOD_CELLS = 1.2  # caps that estimate beside a cliff
PRIOR_SHARE = 0.05  # the common s² counts as this share of a neighbourhood's usual freedom
# A bilinear mesh cannot follow rough ground between its nodes. That adds this factor times
# s²·(u(1 − u) + v(1 − v))² to a point's variance.
MESH_ERROR = 0.4
CUT_WEIGHT = 1e-4  # of a difference across a break line. Zero could leave a node undetermined
ROW_WEIGHT_SCALE = 0.3  # ε, as a share of s: differences below it all get about the same weight
MIN_ROW_WEIGHT = 1e-4
OUTLIER_SIGMAS = 3  # a residual up to this is plain noise
OUTLIER_FALLOFF_SIGMAS = 1.5  # so much further out, a two-sided weight has fallen to a quarter
# Tension would flatten a slope wherever it ends, so it acts on the departure from the slope that
# is smoothed by a Gaussian of this σ. Waves that the flake is to damp are much shorter.
REGIONAL_SLOPE_CELLS = 12
SHARP_SLOPE_CELLS = 4  # so near a break line, the regional slope is neither side's


@dataclass(frozen=True)
class Smoothing:
    """The stochastic model of the surface on one grid.

    Attributes:
        terms: The energy, whose differences are the rows of B.
        curvature: s, the standard deviation of a second difference, in metres.
        freedom: The degrees of freedom per node that the data usually determine.
        weights: How P₂ varies. "adaptive" estimates s² in each neighbourhood, and "rows" weights
            each difference by one over its own square, as the paper does.
        robust: Which outliers lose weight. "lower" and "upper" fit that envelope of the points.
        is_finest: Whether this is the output's grid, and no coarser level of the pyramid.
        tension: A flake's energy of slopes, which is added to `terms`. A plate has none.
        alpha: Its factor α/β, per square cell.
    """

    terms: Sequence[Term]
    curvature: float
    freedom: float
    weights: Weights = "adaptive"
    robust: Robust = "two-sided"
    is_finest: bool = True
    tension: Sequence[Term] = ()
    alpha: float = 0.0


@dataclass(frozen=True)
class Surface:
    """A fitted surface, as two arrays (rows, columns)."""

    heights: np.ndarray  # in metres
    precision: np.ndarray  # 1/variance, in 1/m². On a coarser grid, only what distant data give

    def finer(self, grid: Grid, window: Grid) -> "Surface":
        """Resample from `grid` to a window whose cells are `COARSENING` times as fine.

        The heights are interpolated cubically, and the precision bilinearly to keep it positive.
        """
        first = grid.to_pixel(window.to_ground(np.array(0.5 + 0.5j))) - (0.5 + 0.5j)
        row_cubic, row_linear = _resampling_matrices(first.imag, window.rows, grid.rows)
        column_cubic, column_linear = _resampling_matrices(first.real, window.columns, grid.columns)
        heights = row_cubic @ self.heights @ column_cubic.T
        precision = row_linear @ self.precision @ column_linear.T
        return Surface(heights, precision)


def fit_surface(
    grid: Grid,
    points: np.ndarray,
    smoothing: Smoothing,
    coarse: Surface | None,
    cuts: BreakLineCuts | None = None,
) -> Surface:
    """Fit the elastic grid to one window, by iteratively reweighted least squares.

    Args:
        grid: The window, with its halo.
        points: `POINT` records, each weighted by one over its variance in m².
        smoothing: The stochastic model of the surface.
        coarse: The coarser solution, resampled to `grid`. None if the window is the whole model.
        cuts: The break lines on `grid`.

    Returns:
        The heights and their precision on `grid`.
    """
    terms = smoothing.terms
    cut_weights: list[np.ndarray | float]
    if cuts:
        points = concatenate_points([points, cuts.as_points()])
        design, usable = cuts.design(points["xy"])
        prior_weights = points["weight"].astype("f8") * usable
        cut_weights = [np.where(cuts.spanned_by(term), CUT_WEIGHT, 1.0) for term in terms]
    else:
        design = Bilinear.on(grid, points["xy"])
        prior_weights = points["weight"].astype("f8")
        cut_weights = [1.0] * len(terms)
    if coarse and not len(points):
        return coarse

    z = points["z"].astype("f8")
    start = coarse.heights if coarse else np.full(grid.shape, np.average(z, weights=prior_weights))
    points_per_node = gaussian_blur(design.density(prior_weights > 0), NEIGHBOURHOOD_CELLS)
    off_node = abs(design.u * (1 - design.u)) + abs(design.v * (1 - design.v))
    mesh_error = MESH_ERROR * off_node.clip(0, 0.5) ** 2
    # Collinear points leave a plate free to tilt about their line, but not a membrane.
    needs_tension = not coarse and _is_collinear(points["xy"], grid.pixel)

    def variance_factor(curvature_variance: np.ndarray) -> np.ndarray:
        """By how much the mesh error multiplies each point's variance."""
        return 1 + prior_weights * mesh_error * design.interpolate(curvature_variance).clip(0)

    heights = start
    curvature_variance = np.full(grid.shape, smoothing.curvature**2, "f4")
    difference_weights = cut_weights
    robust_weights = np.ones(len(z))
    reweightings = _reweighting_count(smoothing, has_cuts=cuts is not None)
    for iteration in range(reweightings + 1):
        weights = prior_weights * robust_weights / variance_factor(curvature_variance)
        stencil = empty_stencil(grid.shape)
        design.add_to(stencil, weights)
        for term, term_weights in zip(terms, difference_weights, strict=True):
            term.add_to(stencil, term_weights * term.at_differences(1 / curvature_variance))
        density = gaussian_blur(design.density(weights), NEIGHBOURHOOD_CELLS / 2)
        coarse_weights = _coarse_weights(density, curvature_variance) if coarse else 0.0
        stencil[:, 0, 2] += coarse_weights
        if needs_tension:
            for term in tension_terms(1.0):
                term.add_to(stencil, smoothing.curvature**-2)

        is_last = iteration == reweightings
        tolerance = (
            TOLERANCE_M
            if is_last
            else max(REWEIGHTING_TOLERANCE * smoothing.curvature, TOLERANCE_M)
        )
        right = design.accumulate(weights * z) + coarse_weights * start
        heights = plate = Multigrid(stencil).solve(right, heights, tolerance)
        if is_last and smoothing.tension:
            right += _add_tension(stencil, smoothing.tension, plate, curvature_variance, cuts)
            heights = Multigrid(stencil).solve(right, plate.copy(), tolerance)
        del stencil  # the largest array, which should not exist twice
        if is_last:
            break

        if smoothing.weights == "adaptive":
            freedom = degrees_of_freedom(density, curvature_variance, points_per_node)
            curvature_variance = _local_curvature_variance(heights, smoothing, cut_weights, freedom)
        elif smoothing.weights == "rows":
            difference_weights = [
                cut * _row_weights(term.apply(heights), smoothing.curvature)
                for term, cut in zip(terms, cut_weights, strict=True)
            ]
        # The points at a sharp edge look like outliers until P₂ has adapted to it.
        if iteration > 0 or smoothing.weights == "constant":
            residuals = z - design.interpolate(heights)
            standardised = residuals * np.sqrt(prior_weights / variance_factor(curvature_variance))
            robust_weights = weights_of_residuals(standardised, smoothing.robust)

    density = design.density(prior_weights * robust_weights)
    radii = slice(NEAR_RADII.start, MIDDLE_RADII.stop) if smoothing.is_finest else MIDDLE_RADII
    local = approximate_precision(density, curvature_variance, radii)
    distant = (
        coarse.precision
        if coarse
        else approximate_precision(density, curvature_variance, FAR_RADII)
    )
    precision = local + distant
    if smoothing.is_finest:
        # The plate is the best estimate, so a flake's distance from it is an error.
        precision /= 1 + precision * (heights - plate) ** 2
    return Surface(heights, precision)


def gaussian_blur(field: np.ndarray, cells: float) -> np.ndarray:
    """Smooth a field (rows, columns) with a Gaussian whose σ is so many cells, into float32."""
    return ndimage.gaussian_filter(field, cells, output="f4", mode="nearest", truncate=3)


def degrees_of_freedom(
    density: np.ndarray, curvature_variance: np.ndarray | float, points_per_node: np.ndarray
) -> np.ndarray:
    """Approximate tr(N⁻¹N₁) per node: how many parameters the data determine there.

    It is s√ρ/8 for an infinite thin plate, but never more than there are points.

    Args:
        density: ρ, the weight of the data per node, in 1/m².
        curvature_variance: s², in m².
        points_per_node: The number of points per node.
    """
    infinite_plate = np.sqrt(density * curvature_variance) / 8
    return infinite_plate * points_per_node / (infinite_plate + points_per_node + 1e-12)


def _add_tension(
    stencil: np.ndarray,
    terms: Sequence[Term],
    plate: np.ndarray,
    curvature_variance: np.ndarray,
    cuts: BreakLineCuts | None,
) -> np.ndarray:
    """Add a flake's tension to the normal matrix, and return its part of the right-hand side.

    α varies from node to node as β does, and is 0 beside a break line (§6.2).
    """
    alpha = 1 / curvature_variance
    if cuts:
        alpha = np.where(cuts.nodes_near(SHARP_SLOPE_CELLS), 0, alpha)
    right = np.zeros(plate.shape)
    for term in terms:
        weights = term.at_differences(alpha)
        term.add_to(stencil, weights)
        slopes = term.apply(plate)
        # A wall is no part of the regional slope.
        counts = np.ones(slopes.shape) if cuts is None else 1e-6 + ~cuts.spanned_by(term)
        regional = gaussian_blur(counts * slopes, REGIONAL_SLOPE_CELLS)
        regional /= gaussian_blur(counts, REGIONAL_SLOPE_CELLS)
        right += term.factor * term.transposed(weights * regional)
    return right


def _resampling_matrices(
    first: float, fine_nodes: int, coarse_nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Keys' cubic and the linear weights (fine, coarse) along one axis, from position `first`."""
    positions = first + np.arange(fine_nodes) / COARSENING
    distance = abs(positions[:, None] - np.arange(coarse_nodes))
    inner = (1.5 * distance - 2.5) * distance * distance + 1
    outer = (distance - 1) * (distance - 2) ** 2 / -2
    cubic = np.select([distance < 1, distance < 2], [inner, outer])
    return cubic, (1 - distance).clip(0)


def _reweighting_count(smoothing: Smoothing, has_cuts: bool) -> int:
    if smoothing.weights == "constant" and smoothing.robust == "none":
        return 0
    if smoothing.robust in ("lower", "upper"):
        return 3 * REWEIGHTINGS
    return 2 * REWEIGHTINGS if has_cuts else REWEIGHTINGS


def _is_collinear(xy: np.ndarray, cell: float) -> bool:
    """Whether the points scatter about their best line by less than about a third of a cell."""
    offsets = xy - xy.mean()
    twice_minor_variance = np.mean(abs(offsets) ** 2) - abs(np.mean(offsets**2))
    return twice_minor_variance < cell**2 / 4


def _coarse_weights(density: np.ndarray, curvature_variance: np.ndarray) -> np.ndarray:
    """The weight that the data lack at each node to keep ℓ below `MAX_INFLUENCE_CELLS`."""
    needed = 1 / (curvature_variance * MAX_INFLUENCE_CELLS**4)
    return (needed - gaussian_blur(density, NEIGHBOURHOOD_CELLS)).clip(0)


def _local_curvature_variance(
    heights: np.ndarray,
    smoothing: Smoothing,
    cut_weights: Sequence[np.ndarray | float],
    freedom: np.ndarray,
) -> np.ndarray:
    """The curvature's variance component xᵀRx / t around each node, where t is `freedom`."""
    bending = np.zeros(heights.shape)
    for term, cut in zip(smoothing.terms, cut_weights, strict=True):
        bending += term.factor * term.at_nodes(cut * term.apply(heights) ** 2)
    common_variance = smoothing.curvature**2
    prior_freedom = PRIOR_SHARE * smoothing.freedom
    prior_bending = prior_freedom * common_variance
    total_freedom = gaussian_blur(freedom, NEIGHBOURHOOD_CELLS) + prior_freedom
    wide = (gaussian_blur(bending, NEIGHBOURHOOD_CELLS) + prior_bending) / total_freedom
    narrow = (gaussian_blur(bending, NARROW_NEIGHBOURHOOD_CELLS) + prior_bending) / total_freedom
    # A cliff must not raise the variance of the smooth ground beside it.
    return np.minimum(wide, 3 * narrow + common_variance / 4)


def _row_weights(differences: np.ndarray, curvature: float) -> np.ndarray:
    """Fritsch and Düsedau's p = 1/c² (eq. 13), as 2/(1 + (c/ε)²) to keep it finite on planes."""
    return np.maximum(2 / (1 + (differences / (ROW_WEIGHT_SCALE * curvature)) ** 2), MIN_ROW_WEIGHT)


def weights_of_residuals(standardised: np.ndarray, robust: Robust) -> np.ndarray:
    """Weights for standardised residuals. The one-sided ones are Borkowski's f(r)/r (6.1-3)."""
    if robust == "two-sided":
        excess = (abs(standardised) - OUTLIER_SIGMAS).clip(0)
        return 1 / (1 + (excess / OUTLIER_FALLOFF_SIGMAS) ** 2) ** 2
    sign = {"lower": 1, "upper": -1, "none": 0}[robust]
    excess = (sign * standardised).clip(0)
    return np.exp(-((excess / OUTLIER_SIGMAS) ** 2)) + 1e-9
