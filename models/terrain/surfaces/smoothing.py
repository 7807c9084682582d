"""Choosing how strongly a surface is smoothed: once for the whole area, so that blocks agree."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from models.terrain.surfaces.elastic import degrees_of_freedom, gaussian_blur
from models.terrain.surfaces.energies import Term
from models.terrain.weighting.components import (
    SampleWindow,
    VarianceComponents,
    estimate_components,
)
from models.terrain.weighting.noise import CELLS_PER_SPACING, MIN_SAMPLE_POINTS

# A cell's mean is not quite the height at its centre. This is the difference, in curvatures.
CELL_MEAN_ERROR = 0.15
DENSITY_SMOOTHING_CELLS = 3  # evens out the gaps between single points


def cell_mean_weights(weights: np.ndarray, curvature: float) -> np.ndarray:
    """Weights in m⁻², lowered for cell means on ground whose second differences have that sigma."""
    return 1 / (1 / weights + (CELL_MEAN_ERROR * curvature) ** 2)


def sampling_factor(spacing: float, cell: float) -> int:
    """How many times coarser than `cell` the grid is on which points so far apart are sampled."""
    return max(1, round(spacing / cell / CELLS_PER_SPACING))


def weight_density(samples: Sequence[SampleWindow], spacing: float, cell: float) -> float:
    """The typical sum of weights at a node of a grid of `cell` metres, in m⁻².

    The samples are on grids that are coarser by `sampling_factor`.
    """
    medians = [
        np.median(gaussian_blur(sample.design.density(sample.weight), DENSITY_SMOOTHING_CELLS))
        for sample in samples
    ]
    density = float(np.median(medians)) / sampling_factor(spacing, cell) ** 2
    # In a sample that is mostly void, the median says too little.
    floor = _points_per_node(spacing, cell) * float(np.median(samples[0].weight)) / 4
    return max(density, floor)


def curvature_for_wavelength(wavelength: float, cell: float, alpha: float, density: float) -> float:
    """The sigma of second differences, in metres, with which waves of this length are halved.

    The response is G = 1 / (1 + (αω² + ω⁴) / (s²ρ)), by Borkowski's (5.4-2). `alpha` is the
    tension per square cell, and `density` is ρ.
    """
    omega = 2 * np.pi * cell / wavelength
    return float(np.sqrt((alpha * omega**2 + omega**4) / density))


def balanced_tension(curvature: float, density: float, spacing: float, cell: float) -> float:
    """The α/β per square cell at which a flake's two energies are equal at the plate's cut-off.

    That is Borkowski's α = β, in units of the length ℓ over which the plate smooths. His unit is
    the point spacing, so ℓ is never taken to be shorter, nor shorter than a cell.
    """
    return float(min(curvature * np.sqrt(density), _points_per_node(spacing, cell)))


def estimate_curvature(
    samples: Sequence[SampleWindow], terms: Sequence[Term], start: float, factor: int
) -> float:
    """The sigma of second differences, in metres, as a variance component with the weights fixed.

    `start` and the result are for a grid `factor` times finer than the samples'. A thin plate's
    second differences grow in proportion to the cell.
    """
    curvature = factor * start
    if sum(len(sample.z) for sample in samples) >= MIN_SAMPLE_POINTS:
        samples = [
            replace(sample, weight=cell_mean_weights(sample.weight, curvature))
            for sample in samples
        ]
        fixed = np.ones(1)
        components = estimate_components(
            samples, terms, VarianceComponents(fixed, curvature), fixed, fixed
        )
        curvature = components.curvature
    return curvature / factor


def parameters_per_node(density: float, curvature: float, spacing: float, cell: float) -> float:
    """The effective number of parameters that the data typically determine at a node."""
    count = _points_per_node(spacing, cell)
    return float(degrees_of_freedom(np.array(density), curvature**2, np.array(count)))


def _points_per_node(spacing: float, cell: float) -> float:
    return min(1.0, (cell / spacing) ** 2)
