"""Borkowski's flake ground filter (§7.4).

A smooth surface (a flake, see `surfaces.energies`) is fitted with one-sided robust weights: points
below it count fully, and points far above it not at all.
"""

import numpy as np
from scipy import ndimage

from models.terrain.ground.band import GroundBand
from models.terrain.ground.opening import MAX_RADIUS_M, grey_opening
from models.terrain.ground.window import FilterWindow
from models.terrain.surfaces.energies import flakes_by_ritz
from models.terrain.surfaces.multigrid import Multigrid, empty_stencil

VARIANCE_M2 = 0.1  # σ² of the robust energy (§7.4), in cells of 1 m
BETA = 1.0  # §7.4
# α, and a factor on σ². His α = 1 removes buildings, but also dikes. So the tension and the
# tolerance both start high, and end low.
STAGES = ((1, 16), (0.01, 4), (0.01, 1))
TREND_BLUR_CELLS = 2  # smooths the steps that an opening leaves
START_VARIANCE_M2 = 9  # σ² of the first weights, about the trend
MAX_ITERATIONS = 25  # in each stage
CONVERGED_M = 0.01
MIN_GROUND_WEIGHT = 0.5


def filter_by_flakes(window: FilterWindow) -> GroundBand:
    """Find the ground among a window's lowest points.

    Borkowski's iteration z ← (A + I)⁻¹(z + f(w − z)) (6.1-4) is stationary where (A + P)z = Pw
    with P = f(r)/r. That system is solved instead, by reweighting.
    """
    lowest = window.lowest
    side = lowest.grid.pixel
    gridded = lowest.gridded()
    # Tension flattens slopes and hills, so it acts only on the heights above a trend.
    opened = grey_opening(gridded, max(int(MAX_RADIUS_M / side), 1))
    trend = ndimage.gaussian_filter(opened, TREND_BLUR_CELLS, mode="nearest")
    measured = gridded - trend

    heights = np.zeros(measured.shape)
    weights = np.exp(-(measured**2) / START_VARIANCE_M2)
    variance = max(VARIANCE_M2 * side, (3 * lowest.noise) ** 2)
    for alpha, variance_factor in STAGES:
        energy = empty_stencil(measured.shape)
        for term in flakes_by_ritz(alpha / side**2, BETA / side**4):
            term.add_to(energy, 1.0)
        for _ in range(MAX_ITERATIONS):
            stencil = energy.copy()
            stencil[:, 0, 2] += weights
            previous = heights
            heights = Multigrid(stencil).solve(weights * measured, previous, CONVERGED_M)
            above = np.maximum(measured - heights, 0)
            weights = np.exp(-(above**2) / (variance_factor * variance))  # f(r)/r of (6.1-3)
            if abs(heights - previous).max() < CONVERGED_M:
                break
    is_ground = weights[lowest.cells] > MIN_GROUND_WEIGHT
    return GroundBand.around(heights + trend, lowest, is_ground, window.spacing)
