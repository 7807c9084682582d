"""The sources' ground points as one weighted set, and each source's share in the result."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from models.geometry.grid import Grid
from models.terrain.coverage import rasterise_points
from models.terrain.points import Role, concatenate_points, select
from models.terrain.source_model import RANK_SHIFT_BITS, SourceModel, source_ranks
from models.terrain.surfaces.bilinear import Bilinear
from models.terrain.surfaces.elastic import gaussian_blur
from models.terrain.weighting.grading import PRESETS, Curve, GradingScheme, Zone
from models.terrain.weighting.neighbours import local_planes
from models.terrain.weighting.screening import contradicted_by
from models.terrain.weighting.weighing import CORRELATION_SPACINGS

# A better source covers the ground fully up to the first of these distances from its points, and
# not at all beyond the second. In between, the weight of poorer sources rises smoothly.
COVER_SPACINGS = (1.5, 4.0)
MAX_COVER_SPACING_CELLS = 16  # bounds the halo that a very coarse source needs
MIN_WEIGHT = 1e-9  # a point with less has no effect, and is dropped
GROUND_NEIGHBOURS = 6  # for the plane above which a point's height is measured
# A source's weight is smoothed over its spacing, within these limits, to give its share.
SHARE_SMOOTHING_CELLS = (2, 12)


def radius_scale(sources: Sequence[SourceModel]) -> float:
    """The factor on Bohli's radii, which are for points 1 m apart."""
    return max(min(source.statistics.spacing for source in sources), 1.0)


def grading_scheme(
    sources: Sequence[SourceModel], preset: str | None, curve: Curve
) -> GradingScheme | None:
    """Bohli's grading for these sources, or None without a preset."""
    return GradingScheme(PRESETS[preset], radius_scale(sources), curve) if preset else None


def pooling_halo(
    sources: Sequence[SourceModel], cell: float, grading: GradingScheme | None
) -> float:
    """The margin in metres that `pool_points` needs around the window that is to be kept."""
    spacing = max((source.statistics.spacing for source in sources[:-1]), default=0.0)
    halo = 2 * COVER_SPACINGS[1] * min(spacing, MAX_COVER_SPACING_CELLS * cell)
    return halo + grading.halo if grading else halo


def pool_points(
    sources: Sequence[SourceModel],
    point_sets: Sequence[np.ndarray],
    window: Grid,
    grading: GradingScheme | None,
    forest: Zone | None,
) -> np.ndarray:
    """Test each source's points against the better sources, and weight them.

    Args:
        sources: From the best.
        point_sets: The corrected ground points of each, as arrays of `POINT`. They are overwritten.
        window: A grid that holds them all.
        grading: Bohli's grading, which then replaces the test.
        forest: For his local recipe.

    Returns:
        One array of `POINT`, with weights of one over the variance in m⁻² and the source's rank in
        each index. Rejected points have the role of noise.
    """
    if grading:
        graded = grading.grade_terrain(
            point_sets[0], concatenate_points(list(point_sets[1:])), forest
        )
        point_sets = split_like(graded, point_sets)

    cover = np.zeros(window.shape)  # by the better sources, from 0 to 1
    accepted_sets: list[np.ndarray] = []
    for rank, (source, points) in enumerate(zip(sources, point_sets, strict=True)):
        deviation = source.accuracy.deviation
        rejected = points["weight"] <= 0
        if not grading and source.is_aligned and len(points):
            side = CORRELATION_SPACINGS * source.statistics.spacing
            for better, accepted in zip(sources[:rank], accepted_sets, strict=True):
                spacing = better.statistics.spacing
                rejected |= contradicted_by(points, deviation, accepted, spacing, side)

        factor: float | np.ndarray = source.user_weight
        if rank > 0:
            pixels = window.to_pixel(points["xy"]) - (0.5 + 0.5j)
            covered = ndimage.map_coordinates(
                cover, [pixels.imag, pixels.real], order=1, mode="nearest"
            )
            factor = source.user_weight * (1 - covered * (1 - source.accuracy.factor))
        # Grading gives a quality, whose square is a weight.
        relative_weight = points["weight"] ** 2 if grading else points["weight"]
        points["weight"] = relative_weight * factor / deviation**2
        points["role"][rejected] = Role.NOISE
        points["index"] += rank << RANK_SHIFT_BITS

        accepted = select(points, ~rejected)
        accepted_sets.append(accepted)
        if rank < len(sources) - 1 and len(accepted):
            cover = np.maximum(cover, _cover(window, accepted["xy"], source.statistics.spacing))

    pooled = concatenate_points(list(point_sets))
    return select(pooled, (pooled["weight"] > MIN_WEIGHT) | (pooled["role"] == Role.NOISE))


def _cover(window: Grid, xy: np.ndarray, spacing: float) -> np.ndarray:
    distance = ndimage.distance_transform_edt(~rasterise_points(window, xy, 0)) * window.pixel
    limits = np.multiply(COVER_SPACINGS, min(spacing, MAX_COVER_SPACING_CELLS * window.pixel))
    return np.interp(distance, limits, (1, 0))


def split_like(points: np.ndarray, point_sets: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Cut joined points back into parts as long as the sets that they were joined from."""
    ends = np.cumsum([len(each) for each in point_sets])
    return np.split(points, ends[:-1])


def heights_above_ground(points: np.ndarray, ground: np.ndarray, spacing: float) -> np.ndarray:
    """The points' heights in metres above planes through nearby ground points, `spacing` apart.

    A point with no ground near it is taken to be infinitely high, as under a closed canopy.
    """
    planes = local_planes(ground["xy"], ground["z"], spacing, points["xy"], GROUND_NEIGHBOURS)
    return np.nan_to_num(points["z"] - planes.height, nan=np.inf)


def source_shares(
    sources: Sequence[SourceModel], points: np.ndarray, window: Grid
) -> list[np.ndarray]:
    """Each source's part of the pooled points' weight: from 0 to 1, of shape `window.shape`."""
    ranks = source_ranks(points)
    densities = []
    for rank, source in enumerate(sources):
        of_source = select(points, ranks == rank)
        density = Bilinear.on(window, of_source["xy"]).density(of_source["weight"])
        smoothing = np.clip(source.statistics.spacing / window.pixel, *SHARE_SMOOTHING_CELLS)
        densities.append(gaussian_blur(density, smoothing))
    total = sum(densities) + 1e-12
    return [density / total for density in densities]


def rounding_variance(sources: Sequence[SourceModel], shares: Sequence[np.ndarray]) -> np.ndarray:
    """The variance in m² below which the sources' rounded heights bring no cell."""
    pairs = zip(sources, shares, strict=True)
    return np.sum([share**2 * source.statistics.rounding_variance for source, share in pairs], 0)


def systematic_variance(
    sources: Sequence[SourceModel], shares: Sequence[np.ndarray], window: Grid
) -> np.ndarray:
    """The variance in m² that the sources' systematic errors and uncertain warps give each cell."""
    variance = np.zeros(window.shape)
    for source, share in zip(sources, shares, strict=True):
        if source.is_aligned or source.accuracy.systematic:
            of_warp = source.warp.at(window.centres().ravel(), source.warp.variance)
            variance += share**2 * (source.accuracy.systematic**2 + of_warp.reshape(window.shape))
    return variance
