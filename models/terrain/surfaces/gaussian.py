"""Borkowski's Gaussian flakes (§5.3.2): one Gaussian basis function on every point.

The flake's energy is integrated in closed form, so it needs no grid.
"""

import numpy as np
from scipy import linalg

from models.geometry.grid import Grid
from models.terrain.points import cell_means, inside, robust_deviation, select
from models.terrain.surfaces.elastic import Robust, weights_of_residuals

# The system is dense, so it is solved patch by patch. Both sizes are in widths of a Gaussian.
PATCH_WIDTHS = 10
HALO_WIDTHS = 6
CELLS_PER_WIDTH = 3  # denser points are averaged, which bounds the size of L
RIDGE = 1e-8  # relative, on the diagonal: overlapping Gaussians are nearly dependent
MIN_PATCH_POINTS = 12  # twice the parameters of its trend
TREND_RIDGE = 1e-6  # levels the trend across points that lie on a line
MAX_REWEIGHTINGS = 6
SETTLED_WEIGHT = 0.3  # the reweighting ends when no robust weight changes by more


def gaussian_flake(
    grid: Grid,
    points: np.ndarray,
    width: float,
    alpha: float,
    beta: float,
    robust: Robust = "none",
) -> np.ndarray:
    """Fit a Gaussian flake to the points' heights, by (A + LᵀPL)c = LᵀPw (5.3-54).

    Gaussians cannot sum to a constant, so each patch's quadric is estimated along with them.

    Args:
        grid: Where to evaluate it.
        points: `POINT` records, each weighted by one over its variance in m².
        width: σ of the Gaussians in metres, near the point spacing.
        alpha: The weight of the squared slope.
        beta: The weight of the squared curvature.
        robust: Which outliers lose weight in P. The thesis has that only for grids.

    Returns:
        Heights (rows, columns) in metres, with NaN in patches that have too few points.
    """
    points = cell_means(points, width / CELLS_PER_WIDTH)
    heights = np.full(grid.shape, np.nan)
    halo = round(HALO_WIDTHS * width / grid.pixel)
    for patch in grid.pieces(round(PATCH_WIDTHS * width / grid.pixel)):
        near = select(points, inside(points["xy"], patch.padded(halo).bounds))
        if len(near) >= MIN_PATCH_POINTS:
            values = _fit_patch(near, patch.centres().ravel(), width, alpha, beta, robust)
            heights[patch.within(grid)] = values.reshape(patch.shape)
    return heights


def _fit_patch(
    points: np.ndarray, at: np.ndarray, width: float, alpha: float, beta: float, robust: Robust
) -> np.ndarray:
    """The flake's heights at the positions `at`, by iteratively reweighted least squares."""
    centres = cell_means(points, width)["xy"]
    count = len(centres)
    origin = centres.mean()

    def basis(xy: np.ndarray) -> np.ndarray:
        local = (xy - origin) / (PATCH_WIDTHS * width)
        east = local.real
        north = local.imag
        quadric = [np.ones(len(xy)), east, north, east**2, east * north, north**2]
        return np.column_stack([_gaussians(xy, centres, width), *quadric])

    design = basis(points["xy"])
    prior_weights = points["weight"].astype("f8")
    energy = np.diag(np.full(design.shape[1], TREND_RIDGE * prior_weights.sum()))
    energy[:count, :count] = energy_matrix(centres, np.full(count, width), alpha, beta)
    mean = points["z"].mean(dtype="f8")
    z = points["z"].astype("f8") - mean

    weights = np.ones(len(z))
    for _ in range(MAX_REWEIGHTINGS + 1):
        weighted = design.T * (prior_weights * weights)
        normal = energy + weighted @ design
        normal[np.diag_indices(len(normal))] *= 1 + RIDGE
        coefficients = linalg.cho_solve(linalg.cho_factor(normal), weighted @ z)
        standardised = (z - design @ coefficients) * np.sqrt(prior_weights)
        if robust == "two-sided":
            # Ground that is rougher than the flake is no outlier.
            standardised /= max(robust_deviation(standardised), 1)
        previous = weights
        weights = weights_of_residuals(standardised, robust)
        if abs(weights - previous).max() < SETTLED_WEIGHT:
            break
    return mean + basis(at) @ coefficients


def energy_matrix(centres: np.ndarray, widths: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    """Return the matrix A (n, n) of a flake's energy, for n Gaussians with σ `widths` in metres.

    These are (5.3-43) to (5.3-48), in a form that does not cancel at large coordinates.
    """
    variance = widths[:, None] ** 2 + widths**2
    u = abs(centres[:, None] - centres) ** 2 / (2 * variance)
    overlap = 2 * np.pi * np.outer(widths, widths) ** 2 * np.exp(-u) / variance
    tension = 2 * alpha * (1 - u) / variance
    rigidity = 4 * beta * (u * u - 4 * u + 2) / variance**2
    return overlap * (tension + rigidity)


def _gaussians(at: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    """The matrix L (positions, centres) of the basis functions (5.3-40)."""
    return np.exp(-(abs(at[:, None] - centres) ** 2) / (2 * width**2))
