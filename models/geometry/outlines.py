"""From masks to the polygons or the runs that they mark."""

import numpy as np
import shapely
from affine import Affine
from rasterio import features

from models.geometry.grid import Grid


def affine_of(grid: Grid) -> Affine:
    """From a grid's columns and rows to the ground."""
    west, _, _, north = grid.bounds
    return Affine(grid.pixel, 0, west, 0, -grid.pixel, north)


def polygons_of(mask: np.ndarray, transform: Affine) -> list[shapely.Polygon]:
    """The connected parts of a mask (rows, columns), placed by `transform`."""
    if not mask.any():
        return []
    traced = features.shapes(mask.astype("uint8"), mask, transform=transform)
    return [shapely.geometry.shape(polygon) for polygon, _ in traced]


def runs_of(mask: np.ndarray) -> np.ndarray:
    """The start and the stop (runs, 2) of each run of true values in a mask (n,)."""
    return np.flatnonzero(np.diff(np.r_[0, mask, 0])).reshape(-1, 2)
