"""Which scene gives each cell: by its sky, its date if that counts, and the paper's nearest building (§5)."""

from collections.abc import Sequence

import numba
import numpy as np
import shapely
from scipy import ndimage

from models.compose.clouds import Sky
from models.compose.disputes import Offer
from models.geometry.grid import as_complex

HALO_CELLS = 32  # beyond a block, so that the next block finds the same seam
FARTHEST_BUILDING_CELLS = 24
NEARER_BY_CELLS = 6  # two clear scenes never detect quite the same buildings, and that must not decide
SEAM_FREEDOM_CELLS = 8
FEATHER_CELLS = 0.8
LEVELS = 256


def depth_inside(outline: shapely.Polygon, points: np.ndarray) -> np.ndarray:
    """The distance to the nearest side of the outline's convex hull, negative outside."""
    ring = shapely.orient_polygons(outline.convex_hull.simplify(np.sqrt(outline.area) / 100)).exterior
    corners = as_complex(shapely.get_coordinates(ring))
    depth = np.full(points.shape, np.inf)
    for corner, side in zip(corners, np.diff(corners), strict=False):
        depth = np.minimum(depth, ((points - corner) * (abs(side) / side)).imag)
    return depth


def choose_sources(offers: Sequence[Offer], skies: np.ndarray) -> np.ndarray:
    """For each cell the index of a scene, or −1."""
    allowed = (skies == skies.min(0)) & (skies != Sky.NOTHING)
    if len(offers) == 1:
        return np.where(allowed[0], 0, -1)
    recency = np.where(allowed, np.array([offer.recency for offer in offers])[:, None, None], -np.inf)
    allowed &= recency == recency.max(0)
    distances = np.where(allowed, [_building_distance(offer) for offer in offers], np.inf)
    # Among clouds the dimmest is the thinnest.
    veils = np.where(allowed & (skies == Sky.CLOUD), [ndimage.uniform_filter(o.brightness, 5) for o in offers], np.inf)
    sighted = allowed & (distances <= distances.min(0) + NEARER_BY_CELLS) & (veils <= veils.min(0) + 0.2)
    sighted = np.where(sighted.any(0), sighted, allowed)
    labels = np.where(allowed.any(0), np.where(sighted, [offer.depth for offer in offers], -np.inf).argmax(0), -1)

    # Free the cells along each seam, and let the scenes grow back through the costly places first.
    side = 2 * SEAM_FREEDOM_CELLS + 1
    lowest = ndimage.minimum_filter(np.where(labels < 0, len(offers), labels), side)
    free = (ndimage.maximum_filter(labels, side) != lowest) & (allowed.sum(0) > 1) & (skies.min(0) != Sky.CLOUD)
    if not free.any():
        return labels
    grown = np.where(free, -1, labels).astype("int32")
    _flood(grown, free, _seam_cost(offers, allowed), allowed)
    return np.where(grown < 0, labels, grown)


def feather(labels: np.ndarray, skies: np.ndarray) -> np.ndarray:
    """Each scene's weight, 0 to 1. The blend reaches across a seam, but never into a worse sky."""
    shares = ndimage.gaussian_filter((labels == np.arange(len(skies))[:, None, None]) * 1.0, FEATHER_CELLS, axes=(1, 2))
    return shares * ((skies == skies.min(0)) & (skies != Sky.NOTHING))


def _building_distance(offer: Offer) -> np.ndarray:
    """Smoothed, so that the rule chooses districts and not single cells."""
    empty = offer.roofs < 0.25
    if empty.all():
        return np.full(empty.shape, float(FARTHEST_BUILDING_CELLS))
    return ndimage.uniform_filter(np.minimum(ndimage.distance_transform_edt(empty), FARTHEST_BUILDING_CELLS), 9)


def _seam_cost(offers: Sequence[Offer], allowed: np.ndarray) -> np.ndarray:
    brightness = np.array([offer.brightness for offer in offers])
    spread = np.where(allowed, brightness, -1e3).max(0) - np.where(allowed, brightness, 1e3).min(0)
    roofs = np.where(allowed, [offer.roofs for offer in offers], 0).max(0)
    cost = spread.clip(0, 1) + 2 * roofs.clip(0, 1)
    cost = np.maximum(cost, ndimage.uniform_filter(cost, 3))
    return (np.sqrt(cost / 3) * (LEVELS - 1)).astype("uint8")


@numba.njit(nogil=True, cache=True)
def _flood(labels: np.ndarray, free: np.ndarray, cost: np.ndarray, allowed: np.ndarray) -> None:
    """A watershed, highest cost first: the fronts then meet along the cheapest line."""
    rows, columns = labels.shape
    first, last = np.full(LEVELS + 1, -1), np.full(LEVELS + 1, -1)  # one queue for each level, as linked lists
    following = np.full(rows * columns, -1)
    level = LEVELS
    for cell in range(rows * columns):
        if labels[cell // columns, cell % columns] >= 0:
            following[cell], first[level] = first[level], cell
    while level >= 0:
        cell = first[level]
        if cell < 0:
            level -= 1
            continue
        first[level] = following[cell]
        row, column = cell // columns, cell % columns
        label = labels[row, column]
        for y, x in ((row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)):
            if 0 <= y < rows and 0 <= x < columns and free[y, x] and labels[y, x] < 0 and allowed[label, y, x]:
                labels[y, x] = label
                queue, neighbour = int(cost[y, x]), y * columns + x
                if first[queue] < 0:
                    first[queue] = neighbour
                else:
                    following[last[queue]] = neighbour
                last[queue] = neighbour
                level = max(level, queue)
