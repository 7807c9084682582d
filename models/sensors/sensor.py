"""The one interface that map-projected and raw scenes share."""

from dataclasses import dataclass
from typing import Protocol

import numba
import numpy as np

from models.geometry.frame import MapFrame

Heights = np.ndarray | float


class Sensor(Protocol):
    """Between a scene's pixels and the *start system*: the place in the map frame that the scene claims."""

    @property
    def mean_height(self) -> float | None:
        """The ellipsoidal height to assume without a DTM, or None if heights do not move pixels."""

    def to_pixel(self, ground: np.ndarray, height: Heights) -> np.ndarray: ...

    def to_ground(self, pixels: np.ndarray, height: Heights) -> np.ndarray: ...


@dataclass(frozen=True)
class MapSensor:
    """A geotransform: position = corner + column · right + row · down, in the scene's own CRS."""

    corner: complex
    right: complex
    down: complex
    crs: str
    frame: MapFrame
    mean_height: None = None

    def to_pixel(self, ground: np.ndarray, height: Heights = 0.0) -> np.ndarray:
        places = np.require(self.frame.to_crs(ground, self.crs), "complex128", ["C", "W"])
        pixels = np.empty_like(places)
        _invert(places.ravel(), complex(self.corner), complex(self.right), complex(self.down), pixels.ravel())
        return pixels

    def to_ground(self, pixels: np.ndarray, height: Heights = 0.0) -> np.ndarray:
        return self.frame.from_crs(self.corner + pixels.real * self.right + pixels.imag * self.down, self.crs)


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _invert(places: np.ndarray, corner: complex, right: complex, down: complex, pixels: np.ndarray) -> None:
    determinant = right.real * down.imag - right.imag * down.real
    for k in range(len(places)):
        east, north = places[k].real - corner.real, places[k].imag - corner.imag
        column, row = east * down.imag - north * down.real, north * right.real - east * right.imag
        pixels[k] = complex(column / determinant, row / determinant)


def pixel_size(sensor: Sensor, pixel: complex) -> float:
    """The side of a square as large as that pixel on the ground."""
    here, right, down = sensor.to_ground(pixel + np.array([0, 1, 1j]), sensor.mean_height or 0.0)
    return float(np.sqrt(abs(((right - here).conjugate() * (down - here)).imag)))


def lean(sensor: Sensor, pixel: complex) -> float:
    """Metres that a pixel moves on the ground per metre of height."""
    low, high = (sensor.to_ground(np.array([pixel]), (sensor.mean_height or 0.0) + up)[0] for up in (0, 100))
    return abs(high - low) / 100
