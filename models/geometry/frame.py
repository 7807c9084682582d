"""The plane in which all work is done, and the way from it to other coordinate systems."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyproj
from scipy import ndimage

from models.geometry.grid import bounds_of

LATTICE_M = 100.0  # a map projection bends a line of this length by under a millimetre
LONGITUDE_LATITUDE = "EPSG:4326"


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> pyproj.Transformer | None:
    first, second = pyproj.CRS(source).to_2d(), pyproj.CRS(target).to_2d()
    if first.equals(second, ignore_axis_order=True):
        return None
    return pyproj.Transformer.from_crs(first, second, always_xy=True)


def reproject(points: np.ndarray, source: str, target: str) -> np.ndarray:
    """NaN where the target system has no such place."""
    transformer = _transformer(source, target)
    if transformer is None:
        return points
    x, y = transformer.transform(points.real, points.imag)
    finite = np.isfinite(x) & np.isfinite(y)
    return np.where(finite, x, np.nan) + 1j * np.where(finite, y, np.nan)


def _on_lattice(mapping: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """A smooth mapping, interpolated between lattice nodes that do not depend on the points asked for."""
    known = np.isfinite(points)
    if not known.any():
        return points
    west, south, east, north = (int(edge // LATTICE_M) for edge in bounds_of(points))
    if (east - west + 2) * (north - south + 2) > 16 * points.size + 4096:
        return mapping(points)
    nodes = mapping((np.arange(west, east + 2) + 1j * np.arange(south, north + 2)[:, None]) * LATTICE_M)
    at = np.where(known, points / LATTICE_M - complex(west, south), 0)
    return np.where(known, ndimage.map_coordinates(nodes, [at.imag, at.real], order=1, mode="nearest"), np.nan)


@dataclass(frozen=True)
class MapFrame:
    """The output CRS, scaled so that one unit is one metre on the ground.

    The scale is 1 for the usual survey systems. It matters for feet and for Web Mercator.
    """

    crs: str
    metres_per_unit: float = 1.0

    @classmethod
    def near(cls, crs: str, longitude_latitude: complex) -> "MapFrame":
        here = reproject(np.array([longitude_latitude]), LONGITUDE_LATITUDE, crs)[0]
        steps = reproject(here + np.array([100, 100j]), crs, LONGITUDE_LATITUDE)
        start = longitude_latitude.real, longitude_latitude.imag
        lengths = [pyproj.Geod(ellps="WGS84").inv(*start, step.real, step.imag)[2] / 100 for step in steps]
        scale, unit = float(np.sqrt(np.prod(lengths))), unit_in_metres(crs)
        return cls(crs, unit if abs(scale / unit - 1) < 0.01 else round(scale, 3))

    def from_crs(self, points: np.ndarray, crs: str) -> np.ndarray:
        return reproject(points, crs, self.crs) * self.metres_per_unit

    def to_crs(self, ground: np.ndarray, crs: str) -> np.ndarray:
        """Exact for lists of points. Whole grids of them go through a lattice, which is many times faster."""

        def exact(points: np.ndarray) -> np.ndarray:
            return reproject(points if self.metres_per_unit == 1 else points / self.metres_per_unit, self.crs, crs)

        return _on_lattice(exact, ground) if ground.ndim == 2 and _transformer(self.crs, crs) else exact(ground)


def unit_in_metres(crs: str) -> float:
    return pyproj.CRS(crs).axis_info[0].unit_conversion_factor


def utm_zone(longitude_latitude: complex) -> str:
    zone = int((longitude_latitude.real + 180) // 6) % 60 + 1
    return f"EPSG:{(32600 if longitude_latitude.imag >= 0 else 32700) + zone}"
