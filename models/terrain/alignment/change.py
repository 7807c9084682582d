"""Change between dates: where the terrain model differs significantly from a poorer source."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from models.geometry.grid import Grid
from models.terrain.alignment.reference import observed_cells
from models.terrain.source_model import SourceModel
from models.terrain.surfaces.bilinear import Bilinear
from models.terrain.surfaces.elastic import gaussian_blur

# Differences are averaged under a Gaussian of so many spacings, within the limits of a halo.
SMOOTHING_SPACINGS = 0.7
SMOOTHING_CELLS = (1, 12)
MIN_POINTS = 1.0  # under that Gaussian. With fewer, the source has a gap
PLAN_ERROR_SPACINGS = 0.2  # what the co-registration leaves. On a slope, it is an error in height
# A changed area exceeds the first level of detection somewhere, and the second throughout. One
# level would either mark the noise, or cut the margins off real change.
CORE_SIGMAS = 4.5
MARGIN_SIGMAS = 2
MIN_SIGMA_M = 0.03  # two surveys of the same grass differ by as much


def significant_change(
    source: SourceModel,
    ground: np.ndarray,
    better: Sequence[SourceModel],
    pooled: np.ndarray,
    window: Grid,
    terrain: np.ndarray,
    variance: np.ndarray,
) -> np.ndarray:
    """The terrain's height above a source, where that is more than the errors of both explain.

    Args:
        source: Any but the best.
        ground: Its corrected ground in the window, as an array of `POINT`.
        better: The sources before it, from the best.
        pooled: The points that the terrain was fitted to.
        window: The grid of `terrain`, `variance` and the result.
        terrain: Heights in metres.
        variance: Theirs, in m².

    Returns:
        Metres, 0 where no change is detected, and NaN unless a better source and this one both
        show the ground.
    """
    change = np.full(window.shape, np.nan)
    if not len(ground):
        return change
    spacing = source.statistics.spacing
    cells = float(np.clip(SMOOTHING_SPACINGS * spacing / window.pixel, *SMOOTHING_CELLS))
    design = Bilinear.on(window, ground["xy"]).clamped()
    weights = ground["weight"].astype("f8")
    density = gaussian_blur(design.accumulate(weights), cells).clip(1e-12)
    differences = design.interpolate(terrain) - ground["z"]
    mean = gaussian_blur(design.accumulate(weights * differences), cells) / density
    count = density * 4 * np.pi * cells**2
    is_compared = (count >= MIN_POINTS) & observed_cells(window, pooled, better)

    slope = np.hypot(*np.gradient(terrain, window.pixel))
    coarser_spacing = max(spacing, min(other.statistics.spacing for other in better))
    sigma = np.sqrt(
        variance
        + source.statistics.noise**2 / count.clip(MIN_POINTS)
        + max(source.accuracy.systematic**2, source.statistics.rounding_variance)
        + source.warp.at(window.centres().ravel(), source.warp.variance).reshape(window.shape)
        + (PLAN_ERROR_SPACINGS * coarser_spacing * slope) ** 2
    )
    score = np.where(is_compared, abs(mean) / sigma.clip(MIN_SIGMA_M), 0)
    is_changed = ndimage.binary_propagation(score > CORE_SIGMAS, mask=score > MARGIN_SIGMAS)
    change[is_compared] = np.where(is_changed, mean, 0)[is_compared]
    return change


def greatest_change(changes: Sequence[np.ndarray], shape: tuple[int, int]) -> np.ndarray:
    """For each cell of a grid of this shape, the change of the greatest size. NaN if all are."""
    greatest = np.full(shape, np.nan)
    for change in changes:
        greatest = np.where(np.isnan(greatest) | (abs(change) > abs(greatest)), change, greatest)
    return greatest


def change_totals(change: np.ndarray, cell: float) -> list[float]:
    """The changed area in m², and the volumes in m³ by which the terrain is higher and lower."""
    sums = np.sum(abs(change) > 0), np.nansum(change.clip(0)), np.nansum((-change).clip(0))
    return [float(total) * cell**2 for total in sums]
