"""The ground track of a satellite, and the height of the sun. Times are seconds since 1970, in UTC."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyproj
from sgp4.api import Satrec

DAY_S = 86_400.0
JULIAN_1970 = 2_440_587.5
J2000_S = 946_728_000.0
_GEOCENTRIC = pyproj.Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True)


def sidereal_angle(times: np.ndarray) -> np.ndarray:
    """Greenwich mean sidereal time. Taking UTC for UT1 costs under 400 m."""
    return np.radians(280.46061837 + 360.98564736629 * (times - J2000_S) / DAY_S)


def to_geocentric(places: np.ndarray) -> np.ndarray:
    """From longitude + i·latitude on the ellipsoid to (n, 3) metres."""
    return np.stack(_GEOCENTRIC.transform(places.real, places.imag, np.zeros(len(places))), 1)


def to_geodetic(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    longitude, latitude, height = _GEOCENTRIC.transform(points[:, 0], points[:, 1], points[:, 2], direction="INVERSE")
    return longitude + 1j * latitude, height


@dataclass(frozen=True)
class Satellite:
    name: str
    elements: Satrec

    @cached_property
    def epoch(self) -> float:
        return (self.elements.jdsatepoch - JULIAN_1970 + self.elements.jdsatepochF) * DAY_S

    def inertial(self, times: np.ndarray) -> np.ndarray:
        """SGP4's own frame (TEME), in metres. NaN once the elements say that it has decayed."""
        days, seconds = np.divmod(times, DAY_S)
        errors, positions, _ = self.elements.sgp4_array(days + JULIAN_1970, seconds / DAY_S)
        return np.where(errors[:, None] == 0, 1000 * positions, np.nan)

    def track(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nadir point as longitude + i·latitude, and the height above it."""
        x, y, z = self.inertial(times).T
        turned = (x + 1j * y) * np.exp(-1j * sidereal_angle(times))
        return to_geodetic(np.stack([turned.real, turned.imag, z], 1))


def sun_elevation(place: complex, time: float) -> float:
    """In degrees, without refraction, by the Astronomical Almanac's short formula."""
    days = (time - J2000_S) / DAY_S
    anomaly = np.radians(357.528 + 0.9856003 * days)
    ecliptic = np.radians(280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    obliquity = np.radians(23.439 - 4e-7 * days)
    ascension = np.arctan2(np.cos(obliquity) * np.sin(ecliptic), np.cos(ecliptic))
    declination = np.arcsin(np.sin(obliquity) * np.sin(ecliptic))
    hour, latitude = sidereal_angle(np.array(time)) + np.radians(place.real) - ascension, np.radians(place.imag)
    sine = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(hour)
    return float(np.degrees(np.arcsin(sine)))
