"""Rational polynomial coefficients, in the term order of RPC00B."""

from dataclasses import dataclass

import numba
import numpy as np

from models.geometry.frame import LONGITUDE_LATITUDE, MapFrame
from models.sensors.sensor import Heights


@dataclass(frozen=True)
class Rpc:
    """Offsets and scales are for longitude, latitude, height, sample and line, in that order.

    RPCs put (0, 0) at the *centre* of the first pixel. The methods here answer in our convention, its corner.
    """

    offsets: tuple[float, ...]
    scales: tuple[float, ...]
    coefficients: tuple[tuple[float, ...], ...]  # 4 × 20: sample's numerator and denominator, then line's

    def project(self, longitude_latitude: np.ndarray, height: Heights) -> np.ndarray:
        places = np.array(longitude_latitude, "complex128").ravel()
        heights = np.array(np.broadcast_to(height, longitude_latitude.shape), "float64").ravel()
        numbers = (np.array(part, "float64") for part in (self.offsets, self.scales, self.coefficients))
        return _project(places, heights, *numbers).reshape(longitude_latitude.shape)

    def locate(self, pixels: np.ndarray, height: Heights) -> np.ndarray:
        """The inverse of `project`, by Newton's method. NaN where it does not converge."""
        place = np.full(pixels.shape, complex(*self.offsets[:2]))
        step = 1e-6
        with np.errstate(invalid="ignore", divide="ignore"):
            for _ in range(20):
                here = self.project(place, height)
                miss = pixels - here
                if not (abs(miss) > 1e-6).any():
                    break
                east, north = (self.project(place + towards * step, height) - here for towards in (1, 1j))
                place += (
                    step * ((miss.conj() * north).imag + 1j * (east.conj() * miss).imag) / (east.conj() * north).imag
                )
        return np.where(abs(miss) < 1e-3, place, np.nan)


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _project(
    places: np.ndarray, heights: np.ndarray, offsets: np.ndarray, scales: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    pixels = np.empty_like(places)
    sums = np.empty(4)
    for k in range(len(places)):
        east = places[k].real - offsets[0]
        x = (east - 360 * np.rint(east / 360)) / scales[0]
        y = (places[k].imag - offsets[1]) / scales[1]
        z = (heights[k] - offsets[2]) / scales[2]
        for n in range(4):
            c = coefficients[n]
            sums[n] = (
                c[0] + c[1] * x + c[2] * y + c[3] * z
                + c[4] * x * y + c[5] * x * z + c[6] * y * z + c[7] * x * x + c[8] * y * y + c[9] * z * z
                + c[10] * x * y * z + c[11] * x * x * x + c[12] * x * y * y + c[13] * x * z * z + c[14] * x * x * y
                + c[15] * y * y * y + c[16] * y * z * z + c[17] * x * x * z + c[18] * y * y * z + c[19] * z * z * z
            )  # fmt: skip
        sample, line = sums[0] / sums[1] * scales[3] + offsets[3], sums[2] / sums[3] * scales[4] + offsets[4]
        pixels[k] = complex(sample + 0.5, line + 0.5)
    return pixels


@dataclass(frozen=True)
class RpcSensor:
    rpc: Rpc
    frame: MapFrame

    @property
    def mean_height(self) -> float:
        return self.rpc.offsets[2]

    def to_pixel(self, ground: np.ndarray, height: Heights) -> np.ndarray:
        return self.rpc.project(self.frame.to_crs(ground, LONGITUDE_LATITUDE), height)

    def to_ground(self, pixels: np.ndarray, height: Heights) -> np.ndarray:
        return self.frame.from_crs(self.rpc.locate(pixels, height), LONGITUDE_LATITUDE)
