"""Passes of a push-broom camera that may roll to either side of its track."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely
from scipy import spatial

from models.geometry.grid import as_complex, as_pairs
from models.orbits.track import Satellite, sun_elevation, to_geocentric, to_geodetic

EARTH_RADIUS_M = 6_371_000.0
COARSE_STEP_S = 30.0
FASTEST_M_PER_S = 8000.0
LONGEST_PASS_S = 1200.0


@dataclass(frozen=True)
class Camera:
    swath_m: float
    off_nadir_deg: float
    least_sun_deg: float


@dataclass(frozen=True)
class Pass:
    satellite: str
    catalog_number: int
    start: float
    end: float
    off_nadir_deg: float  # positive to the right of the track
    sun_deg: float
    coverage: float  # the share of the area within the swath
    swath: shapely.Polygon  # longitudes run on beyond ±180°


def reach(off_nadir_deg: float, height: float) -> float:
    """Metres along the ground from the nadir to where the camera looks, at most to the horizon."""
    ratio = 1 + height / EARTH_RADIUS_M
    angle = min(np.radians(off_nadir_deg), np.arcsin(1 / ratio))
    return float(EARTH_RADIUS_M * (np.arcsin(min(ratio * np.sin(angle), 1)) - angle))


def find_passes(satellite: Satellite, area: shapely.Geometry, camera: Camera, start: float, end: float) -> list[Pass]:
    """Those that begin between `start` and `end`. The area is in longitude and latitude."""
    area = shapely.segmentize(area, 0.2)
    corners = to_geocentric(as_complex(shapely.get_coordinates(area)))
    passes = (_over(satellite, area, camera, time) for time in _approaches(satellite, corners, camera, start, end))
    return [found for found in passes if found and start <= found.start < end and found.sun_deg >= camera.least_sun_deg]


def _approaches(satellite: Satellite, corners: np.ndarray, camera: Camera, start: float, end: float) -> Iterator[float]:
    """The moments of closest approach that come near enough to be worth a closer look."""
    centre = corners.mean(0)
    times = np.arange((start - LONGEST_PASS_S) // COARSE_STEP_S * COARSE_STEP_S, end + LONGEST_PASS_S, COARSE_STEP_S)
    places, heights = satellite.track(times)
    distances = np.linalg.norm(to_geocentric(places) - centre, axis=1)
    slack = np.linalg.norm(corners - centre, axis=1).max() + camera.swath_m / 2 + FASTEST_M_PER_S * COARSE_STEP_S
    for k in 1 + np.flatnonzero((distances[1:-1] < distances[:-2]) & (distances[1:-1] <= distances[2:])):
        if distances[k] < slack + reach(camera.off_nadir_deg, heights[k]):
            yield times[k]


def _over(satellite: Satellite, area: shapely.Geometry, camera: Camera, closest: float) -> Pass | None:
    """In the plane of time and distance from the track, a swath is a plain rectangle."""
    times = closest + np.arange(-LONGEST_PASS_S / 2, LONGEST_PASS_S / 2)
    places, heights = satellite.track(times)
    if not np.isfinite(heights).all():
        return None
    ground, height = to_geocentric(places), heights[len(heights) // 2]
    velocity = np.gradient(ground, axis=0)
    up = ground / np.linalg.norm(ground, axis=1, keepdims=True)
    right = np.cross(velocity, up)
    right /= np.linalg.norm(right, axis=1, keepdims=True)

    def abeam(longitude_latitude: np.ndarray) -> np.ndarray:
        points = to_geocentric(as_complex(longitude_latitude))
        k = spatial.KDTree(ground).query(points)[1]
        away = points - ground[k]
        seconds = times[k] - closest + (away * velocity[k]).sum(1) / (velocity[k] ** 2).sum(1)
        return np.stack([seconds, EARTH_RADIUS_M * np.arcsin((away * right[k]).sum(1) / EARTH_RADIUS_M)], 1)

    flat, limit, half = (
        shapely.make_valid(shapely.transform(area, abeam)),
        reach(camera.off_nadir_deg, height),
        camera.swath_m / 2,
    )
    # Of the aims that see the most, the one nearest to the nadir.
    _, leftmost, _, rightmost = shapely.bounds(shapely.get_parts(flat)).T
    aims = np.r_[
        0, np.linspace(leftmost.min(), rightmost.max(), 21), (leftmost + half - 1)[:200], (rightmost - half + 1)[:200]
    ]
    aims = np.unique(aims.clip(-limit, limit))
    aims = aims[np.argsort(abs(aims))]
    seen = shapely.intersection(flat, shapely.box(-LONGEST_PASS_S, aims - half, LONGEST_PASS_S, aims + half))
    size = shapely.area if flat.area else shapely.length if flat.length else shapely.get_num_coordinates
    shares = size(seen) / size(flat)
    if not shares.any():
        return None
    best = int(np.argmax(shares >= 0.999 * shares.max()))
    aim, (first, _, last, _) = aims[best], seen[best].bounds

    along = closest + np.linspace(first - 0.1, last + 0.1, int(last - first) // 5 + 2)

    def edge(aside: float) -> np.ndarray:
        nadir, rightward = (np.stack([np.interp(along, times, axis) for axis in part.T], 1) for part in (ground, right))
        angle = aside / EARTH_RADIUS_M
        return to_geodetic(nadir * np.cos(angle) + rightward * EARTH_RADIUS_M * np.sin(angle))[0]

    ring = np.r_[edge(aim + half), edge(aim - half)[::-1]]
    swath = shapely.Polygon(as_pairs(np.unwrap(ring.real, period=360) + 1j * ring.imag))
    angle = aim / EARTH_RADIUS_M
    off_nadir = float(np.degrees(np.arctan2(np.sin(angle), 1 + height / EARTH_RADIUS_M - np.cos(angle))))
    sun = sun_elevation(complex(*swath.centroid.coords[0]), along.mean())
    return Pass(
        satellite.name,
        satellite.elements.satnum,
        closest + first,
        closest + last,
        off_nadir,
        sun,
        float(shares[best]),
        swath,
    )
