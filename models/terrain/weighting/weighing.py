"""The rank, accuracy and weight of each height source.

Variance components see only noise that changes from point to point, so a smooth source looks
perfect to them, however wrong it is. Each source is therefore also compared with the better ones,
and keeps its weight only if it improves the prediction of their withheld points.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from models.terrain.points import as_points, cell_means, robust_deviation
from models.terrain.surfaces.bilinear import Bilinear
from models.terrain.surfaces.energies import curvature_terms
from models.terrain.weighting.components import SampleWindow

INTERPOLATION_ERROR = 0.14  # between points, as a share of a second difference at their spacing

# A source goes before one that was named earlier only if that one is poor or coarse.
MIN_POOR_ERROR_M = 0.3
MIN_POOR_ERROR_RATIO = 3  # to the later source's error
MIN_COARSE_SPACING_M = 4  # of a raster
MIN_COARSE_SPACING_RATIO = 2.5  # to the later source's spacing
MIN_ESTIMATED_ERROR_M = 0.1  # beside a stated accuracy, an estimated one counts as at least this

GROSS_ERROR_SIGMAS = 10  # larger differences to the reference are left out of a source's variance
CORRELATION_SPACINGS = 4  # the side of the cells whose means show the errors that neighbours share

WEIGHT_FACTORS = (0.0, 1 / 64, 1 / 16, 1 / 4, 1.0)  # the candidates of the cross-validation
WITHHELD_ONE_IN = 8
MIN_WITHHELD_POINTS = 30  # with fewer, the test cannot tell, and a source keeps its full weight
MAX_ERROR_SIGMAS = 5  # errors are capped here, so that a few outliers cannot decide


@dataclass(frozen=True)
class SourceStatistics:
    """What is estimated from one source by itself."""

    spacing: float  # of its ground points, in metres
    noise: float  # the standard deviation of a point, in metres
    curvature: float  # that of a second difference, per metre of cell size so that grids compare
    is_raster: bool
    rounding: float = 0.0  # the step to which its heights were rounded, in metres
    correlated: float = 0.0  # the standard deviation of a raster's correlated noise, in metres

    @property
    def rounding_variance(self) -> float:
        """What rounding leaves in a mean of neighbouring heights, in m².

        On gentle ground they are all rounded the same way, unless noise had scattered them before.
        """
        if not self.rounding:
            return 0.0
        of_one = self.rounding**2 / 12
        scatter = max(self.noise**2 - of_one, 0) / self.rounding**2
        return float(of_one * np.exp(-4 * np.pi**2 * scatter))

    def surface_error(self, curvature: float) -> float:
        """Estimate the RMSE in metres of a surface through its points, on ground that rough."""
        from_noise = self.noise * self.spacing * curvature / 8
        between_points = (INTERPOLATION_ERROR * curvature * self.spacing) ** 2
        return float(np.sqrt(from_noise + between_points))


@dataclass(frozen=True)
class SourceAccuracy:
    """The stochastic model with which a source enters the fit."""

    deviation: float  # of a point of weight 1 in metres, inflated for correlated errors
    factor: float = 1.0  # on its weight, where a better source covers the ground
    systematic: float = 0.0  # the part of its error that no averaging removes, in metres


def rank_by_accuracy(
    statistics: Sequence[SourceStatistics], stated: Sequence[float | None]
) -> list[int]:
    """Return the sources' indices from the best to the worst.

    They keep the order given, unless a later one is clearly better than a poor or coarse one.
    `stated` holds the standard deviation in metres that the user gave for each, or None.
    """
    roughest = max(source.curvature for source in statistics)
    errors = [source.surface_error(roughest) for source in statistics]

    def goes_before(later: int, earlier: int) -> bool:
        if stated[later] or stated[earlier]:
            later_error = stated[later] or max(errors[later], MIN_ESTIMATED_ERROR_M)
            earlier_error = stated[earlier] or max(errors[earlier], MIN_ESTIMATED_ERROR_M)
            return later_error < earlier_error
        coarse_spacing = max(
            MIN_COARSE_SPACING_M, MIN_COARSE_SPACING_RATIO * statistics[later].spacing
        )
        is_coarse = statistics[earlier].is_raster and statistics[earlier].spacing >= coarse_spacing
        is_poor = errors[earlier] > max(MIN_POOR_ERROR_RATIO * errors[later], MIN_POOR_ERROR_M)
        return is_poor or (is_coarse and errors[later] < errors[earlier])

    order: list[int] = []
    for later in range(len(statistics)):
        overtaken = [rank for rank, earlier in enumerate(order) if goes_before(later, earlier)]
        order.insert(overtaken[0] if overtaken else len(order), later)
    return order


def accuracy_from_differences(
    xy: np.ndarray, differences: np.ndarray, source: SourceStatistics, reference_error: float
) -> SourceAccuracy:
    """Estimate a source's accuracy from its height differences to the reference.

    Args:
        xy: The positions (n,) of its points, after co-registration.
        differences: Their heights above the reference (n,), in metres.
        source: Its own statistics. Its deviation is never below their noise.
        reference_error: The reference's RMSE in metres, which is taken out of the differences.
    """
    kept = abs(differences) <= GROSS_ERROR_SIGMAS * robust_deviation(differences)
    variance = max(float(np.mean(differences[kept] ** 2)) - reference_error**2, 0.0)
    # The variance that independent points would need for their cell means to scatter this much.
    means = cell_means(
        as_points(xy[kept], differences[kept]), CORRELATION_SPACINGS * source.spacing
    )
    points_per_cell = float(np.mean(means["weight"]))
    effective_variance = float(np.mean(means["weight"] * means["z"] ** 2))
    effective_variance -= reference_error**2 * points_per_cell
    return SourceAccuracy(
        deviation=float(np.sqrt(max(source.noise**2, variance, effective_variance))),
        systematic=float(np.sqrt(max(variance - source.noise**2, 0))),
    )


def withheld_errors(sample: SampleWindow, curvature: float, factor: float) -> np.ndarray:
    """Fit a surface without some of the reference's points, and return its errors at those.

    Args:
        sample: The reference as source 0 and the tested source as 1, weighted by 1/variance.
        curvature: The standard deviation of a second difference, in metres.
        factor: On the weights of the tested source. Every factor withholds the same points.

    Returns:
        Fitted less measured heights, in metres.
    """
    is_reference = sample.source == 0
    is_reliable = sample.weight >= np.median(sample.weight[is_reference]) / 2
    is_drawn = np.random.default_rng(0).integers(WITHHELD_ONE_IN, size=len(is_reference)) == 0
    withheld = is_reference & is_reliable & is_drawn
    weights = sample.weight * np.where(is_reference, ~withheld, factor)
    heights = sample.surface(weights, curvature_terms(), curvature)
    return Bilinear.on(sample.grid, sample.xy[withheld]).interpolate(heights) - sample.z[withheld]


def best_weight_factor(errors: Sequence[np.ndarray]) -> float:
    """Choose among `WEIGHT_FACTORS`, given the `withheld_errors` of each.

    The best has the lowest mean squared error relative to leaving the source out, once the
    standard error of that change has been added.
    """
    without_source = errors[0]
    if len(without_source) < MIN_WITHHELD_POINTS:
        return WEIGHT_FACTORS[-1]
    cap = MAX_ERROR_SIGMAS * robust_deviation(without_source) + 1e-3
    baseline = np.minimum(without_source**2, cap**2)
    changes = [np.minimum(with_source**2, cap**2) - baseline for with_source in errors]
    scores = [change.mean() + change.std() / np.sqrt(len(change)) for change in changes]
    return WEIGHT_FACTORS[int(np.argmin(scores))]
