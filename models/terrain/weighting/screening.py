"""Blunder detection: points whose residual from their neighbours is large for the local scatter."""

import numpy as np
from scipy.spatial import KDTree

from models.geometry.grid import Grid, as_pairs, bounds_of
from models.terrain.points import Role, cell_keys, lowest_per_cell, select
from models.terrain.surfaces.energies import curvature_terms
from models.terrain.weighting.components import SampleWindow
from models.terrain.weighting.neighbours import local_planes

BLUNDER_SIGMAS = 4.5  # lower finds smaller blunders, and rejects more good points on rough ground
MIN_BLUNDER_M = 0.15  # no smaller residual is a blunder, however smooth the ground
# A scatter from a dozen points is often too small by chance, so it has a floor of this factor on
# the median scatter.
MIN_SCATTER_FACTOR = 1.2
# Where a larger share of the points lies beyond three local deviations, the neighbours themselves
# are contaminated. Plain noise gives a third of this.
MAX_OUTLIER_SHARE = 0.09
MAX_LEVERAGE = 0.5  # a plane with more is extrapolated, and rules nothing out

# Support: the nearby points at about a point's own height.
SUPPORT_CANDIDATES = 12
SUPPORT_RADIUS_SPACINGS = 2.5
MIN_GROUND_SUPPORT = 3
MIN_CANOPY_SUPPORT = 2
MIN_CANOPY_RADIUS_M = 3
MIN_OBJECT_HEIGHT_M = 1.0  # what is lower is no sign that a source shows trees and roofs


def find_blunders(points: np.ndarray, spacing: float, sigmas: float = BLUNDER_SIGMAS) -> np.ndarray:
    """Test each ground point against a robust plane through its neighbours.

    Args:
        points: `POINT` records (n,).
        spacing: Their spacing in metres.
        sigmas: The threshold in standard deviations. One above the default tests only for gross
            errors, even where the points are heavily contaminated.

    Returns:
        A mask (n,) of the blunders.
    """
    is_blunder = np.zeros(len(points), bool)
    planes = local_planes(points["xy"], points["z"], spacing, wanted=14)
    if np.isnan(planes.scatter).all():
        return is_blunder
    residual = abs(points["z"] - planes.height)
    median_scatter = np.nanmedian(planes.scatter)
    outlier_share = np.mean(residual > 3 * planes.scatter)
    is_contaminated = outlier_share > MAX_OUTLIER_SHARE and median_scatter > MIN_BLUNDER_M
    if is_contaminated and sigmas <= BLUNDER_SIGMAS:
        return _far_from_mode(points, spacing, float(median_scatter))

    scatter = np.maximum(planes.scatter, MIN_SCATTER_FACTOR * median_scatter)
    deviation = scatter * np.sqrt(1 + planes.leverage)
    suspects = np.flatnonzero(residual > np.maximum(sigmas * deviation, MIN_BLUNDER_M))
    # At a wall or in a ditch, the plane follows one side. A point of the other side has support.
    radius = SUPPORT_RADIUS_SPACINGS * spacing
    support = count_support(
        points, suspects, radius, residual[suspects] / 3, planes.slope[suspects]
    )
    is_blunder[suspects] = support < MIN_GROUND_SUPPORT
    return is_blunder


def contradicted_by(
    points: np.ndarray, deviation: float, better: np.ndarray, spacing: float, side: float = 0.0
) -> np.ndarray:
    """Test points against planes through those of a better source.

    This takes the place of Bohli's dependent grading where no preset is chosen.

    Args:
        points: The `POINT` records (n,) to test.
        deviation: Their standard deviation in metres.
        better: The `POINT` records of the better source.
        spacing: The better source's spacing in metres.
        side: If given, the points' mean in squares of so many metres is tested too. That finds
            ground which has changed by less than a single point could show.

    Returns:
        A mask (n,) of the points that the better source rules out.
    """
    planes = local_planes(better["xy"], better["z"], spacing, points["xy"], reach=4)
    variance = deviation**2 + planes.scatter**2 * (1 + planes.leverage)
    threshold = np.maximum(BLUNDER_SIGMAS * np.sqrt(variance), 2 * MIN_BLUNDER_M)
    residual = points["z"] - planes.height
    is_tested = planes.leverage < MAX_LEVERAGE
    is_ruled_out = is_tested & (abs(residual) > threshold)
    if side and is_tested.any():
        _, square = np.unique(cell_keys(points["xy"][is_tested], side), return_inverse=True)
        count = np.bincount(square)
        mean = np.bincount(square, residual.clip(-threshold, threshold)[is_tested]) / count
        # Neighbouring planes share their points, so their errors do not average out.
        of_planes = np.bincount(square, (planes.scatter**2 * planes.leverage)[is_tested]) / count
        sigma = np.sqrt(deviation**2 / count + of_planes)
        is_changed = abs(mean) > np.maximum(BLUNDER_SIGMAS * sigma, MIN_BLUNDER_M)
        is_ruled_out[is_tested] |= is_changed[square]
    return is_ruled_out


def highest_points(
    above: np.ndarray, ground: np.ndarray, side: float, ground_spacing: float, spacing: float
) -> np.ndarray:
    """Select and classify the highest off-ground point of each cell.

    Args:
        above: The `POINT` records that are not ground.
        ground: The ground points around them.
        side: The cell size in metres.
        ground_spacing: The spacing of the ground points in metres.
        spacing: That of all points.

    Returns:
        `POINT` records. Isolated ones, such as birds, are `NOISE`, low vegetation is `UNKNOWN`,
        and the rest are `ABOVE`.
    """
    highest = select(above, lowest_per_cell(above["xy"], -above["z"], side))
    terrain = local_planes(
        ground["xy"], ground["z"], ground_spacing, highest["xy"], wanted=6, reach=3
    )
    height = highest["z"] - terrain.height
    # A taller canopy is rougher. With no ground nearby, it is taken to be 20 m tall.
    tolerance = 1 + 0.3 * np.nan_to_num(height, nan=20).clip(0, 30)
    radius = max(SUPPORT_RADIUS_SPACINGS * spacing, MIN_CANOPY_RADIUS_M)
    support = count_support(highest, np.arange(len(highest)), radius, tolerance)
    is_near_ground = abs(height) < MIN_OBJECT_HEIGHT_M
    is_noise = (support < MIN_CANOPY_SUPPORT) & ~is_near_ground
    is_low = height < MIN_OBJECT_HEIGHT_M
    highest["role"] = np.select([is_noise, is_low], [Role.NOISE, Role.UNKNOWN], Role.ABOVE)
    return highest


def _far_from_mode(points: np.ndarray, spacing: float, scatter: float) -> np.ndarray:
    """Mask the blunders where good and bad points mix throughout.

    A surface is fitted with an ever narrower weight function, so that it approaches the mode of
    the heights. `scatter` is the median scatter about the local planes, in metres.
    """
    grid = Grid.covering(bounds_of(points["xy"]), spacing).padded(1)
    z = points["z"].astype("f8")
    window = SampleWindow(grid, points["xy"], z, points["weight"], np.zeros(len(points), int))
    weights = np.ones(len(points))
    for width in scatter * np.geomspace(4, 0.2, 10):
        surface = window.surface(weights, curvature_terms(), curvature=4.0)
        residual = z - window.design.interpolate(surface)
        # If the errors have one sign, the terrain lies at the opposite edge of the points. So
        # the weight function is widened on that side.
        large = residual[abs(residual) > 2 * scatter]
        skew = np.mean(np.sign(large)) if len(large) else 0.0
        widening = np.where(residual * skew < 0, 1 + 5 * skew**2, 1)
        standardised = residual / width / widening
        weights = 1 / (1 + standardised**2) ** 2
    return abs(standardised) > 2


def count_support(
    points: np.ndarray,
    tested: np.ndarray,
    radius: float,
    tolerance: np.ndarray,
    slope: np.ndarray | None = None,
) -> np.ndarray:
    """For each index in `tested`, count the neighbours near a plane of `slope` through it."""
    if not len(tested):
        return np.zeros(0, int)
    # The tree gives a missing neighbour the index n, which here is an infinitely high point.
    xy = np.append(points["xy"], 0)
    z = np.append(points["z"], np.inf)
    tree = KDTree(as_pairs(xy[:-1]), balanced_tree=False, compact_nodes=False)
    _, near = tree.query(as_pairs(xy[tested]), SUPPORT_CANDIDATES + 1, distance_upper_bound=radius)
    difference = z[near] - z[tested, None]
    if slope is not None:
        difference = difference - (slope[:, None].conj() * (xy[near] - xy[tested, None])).real
    return (abs(difference) < tolerance[:, None]).sum(1) - 1  # without the point itself
