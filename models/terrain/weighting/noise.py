"""The noise of one source by itself, estimated in sample windows that stand for its whole area."""

from collections.abc import Sequence

import numpy as np

from models.geometry.grid import Grid, bounds_of
from models.terrain.points import robust_deviation
from models.terrain.surfaces.energies import curvature_terms
from models.terrain.weighting.components import (
    SampleWindow,
    VarianceComponents,
    estimate_components,
)
from models.terrain.weighting.neighbours import local_planes
from models.terrain.weighting.weighing import SourceAccuracy, SourceStatistics

# Scattered points are sampled on a grid with this many cells to a spacing.
CELLS_PER_SPACING = 1.5
MIN_SAMPLE_POINTS = 30  # fewer cannot tell noise from relief, and get the defaults
DEFAULT_NOISE_M = 0.05
DEFAULT_CURVATURE = 0.05
MIN_START_NOISE_M = 0.01  # an exact source must not start the iteration at zero


def as_sample(
    points: np.ndarray, cell: float, source_numbers: np.ndarray | None = None
) -> SampleWindow:
    """An array of `POINT` on a grid of `cell` metres around it. By default all are of source 0."""
    grid = Grid.covering(bounds_of(points["xy"]), cell).padded(1)
    if source_numbers is None:
        source_numbers = np.zeros(len(points), int)
    heights = points["z"].astype("f8")
    weights = points["weight"].astype("f8")
    return SampleWindow(grid, points["xy"].copy(), heights, weights, source_numbers)


def sample_cell(spacing: float, output_cell: float, is_raster: bool) -> float:
    """The cell in metres of the grid on which a source's noise is estimated."""
    return max(output_cell, spacing if is_raster else spacing / CELLS_PER_SPACING)


def estimate_statistics(
    samples: Sequence[SampleWindow],
    cell: float,
    spacing: float,
    is_raster: bool,
    rounding: float = 0.0,
) -> SourceStatistics:
    """A source's noise and the terrain's curvature, by variance components.

    `cell` is that of the samples' grids and `spacing` that of the ground points, both in metres.
    `rounding` is the step of the heights, whose error is the least noise.
    """
    min_noise = rounding / 12**0.5
    if sum(len(sample.z) for sample in samples) < MIN_SAMPLE_POINTS:
        return SourceStatistics(
            spacing, max(DEFAULT_NOISE_M, min_noise), DEFAULT_CURVATURE, is_raster, rounding
        )

    planes = [local_planes(sample.xy, sample.z, spacing) for sample in samples]
    scatter = np.concatenate([each.scatter for each in planes])
    # The scatter about local planes holds some relief as well as the noise.
    start_noise = max(
        robust_deviation(scatter[np.isfinite(scatter)]) / 1.5, MIN_START_NOISE_M, min_noise
    )
    start = VarianceComponents(np.array([start_noise]), start_noise / 2)
    components = estimate_components(
        samples, curvature_terms(), start, np.full(1, min_noise), np.full(1, np.inf)
    )
    return SourceStatistics(
        spacing, float(components.noise[0]), components.curvature / cell, is_raster, rounding
    )


def a_priori_accuracy(
    statistics: SourceStatistics, stated_accuracy: float | None
) -> SourceAccuracy:
    """A source's accuracy before it is compared with others.

    An accuracy that is stated, in metres, replaces the estimates. Its excess over the noise counts
    as systematic, as correlated noise does.
    """
    if not stated_accuracy:
        return SourceAccuracy(statistics.noise, 1.0, statistics.correlated)
    systematic = float(np.sqrt(max(stated_accuracy**2 - statistics.noise**2, 0)))
    return SourceAccuracy(stated_accuracy, 1.0, systematic)
