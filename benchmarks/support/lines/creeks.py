"""Synthetic tidal flats with a branching creek. The seed also picks its profile and the ripples."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import rasterio
import shapely
from affine import Affine
from scipy import ndimage
from scipy.spatial import KDTree

from models.geometry.grid import Grid, as_pairs

CRS = "EPSG:25832"
STEP_M = 0.25
PROFILES = {  # depth against the distance from the axis, where 1 is the bank top
    "parabola": lambda u: 1 - u**2,
    "cosine": lambda u: (1 + np.cos(np.pi * u)) / 2,
    "trapezium": lambda u: np.minimum(2 * (1 - u), 1),
    "V": lambda u: 1 - u,
    "U": lambda u: 1 - u**4,
}
RIPPLES = "waves", "lumps", "crossed waves"


@dataclass(frozen=True)
class Creek:
    """A scene and its truth, in metres.

    Attributes:
        lines: Shapely lines, drawn upstream, the trunk first.
        points: Their vertices as complex positions, the mouth first.
        widths: At those points, from bank top to bank top.
    """

    heights: np.ndarray
    grid: Grid
    lines: np.ndarray
    points: np.ndarray
    widths: np.ndarray

    def width_ratio(self, lines: np.ndarray, widths: np.ndarray) -> float:
        """The median of found lines' widths over the true widths at their middles."""
        middles = shapely.line_interpolate_point(lines, 0.5, normalized=True)
        _, nearest = KDTree(as_pairs(self.points)).query(shapely.get_coordinates(middles))
        return float(np.median(widths / self.widths[nearest]))

    def outlet_error(self, line: shapely.LineString) -> float:
        """How far a line ends from the creek's mouth."""
        return abs(complex(*line.coords[-1]) - self.points[0])


def flat(seed: int, grid: Grid, ripples: float = 0.2, noise: float = 0.08) -> np.ndarray:
    """Heights without a creek. `ripples` is the amplitude of waves, or the σ of lumps, in m."""
    random = np.random.default_rng([seed, 1])
    positions = grid.centres() - grid.centre
    kind = RIPPLES[seed % len(RIPPLES)]

    def lumps(size: float) -> np.ndarray:
        field = ndimage.gaussian_filter(
            random.normal(size=grid.shape), size / grid.pixel, mode="wrap"
        )
        return field / field.std()

    def waves() -> np.ndarray:
        along = (positions * np.exp(2j * np.pi * random.random())).real
        wavelength = np.exp(random.uniform(np.log(6), np.log(45)))
        return np.sin(2 * np.pi * along / wavelength + random.random() * lumps(20))

    relief = lumps(random.uniform(3, 10)) if kind == "lumps" else waves()
    if kind == "crossed waves":
        relief = 0.7 * (relief + waves())
    tilt = random.uniform(0, 0.004) * positions.imag
    return (1 + tilt + ripples * relief + noise * random.normal(size=grid.shape)).astype("float32")


def creek(
    seed: int, size: float = 300, pixel: float = 1.0, ripples: float = 0.2, noise: float = 0.08
) -> Creek:
    """A creek 0.8 to 1.1 m deep. It enters from the south 10 m wide, and narrows to 4 m."""
    random = np.random.default_rng([seed, 0])
    corner = complex(400_000 + random.integers(500), 5_900_000 + random.integers(500))
    grid = Grid.covering((corner.real, corner.imag, corner.real + size, corner.imag + size), pixel)
    branches = _branches(random, size)
    profile = list(PROFILES.values())[seed % len(PROFILES)]
    centres = as_pairs(grid.centres() - corner)
    x, y = np.moveaxis(centres, -1, 0)
    depths = np.zeros(grid.shape)
    for points, widths in branches:
        west, south, east, north = shapely.LineString(as_pairs(points)).buffer(6).bounds
        near = (x > west) & (x < east) & (y > south) & (y < north)
        distances, nearest = KDTree(as_pairs(points)).query(centres[near], distance_upper_bound=6)
        width = widths[np.minimum(nearest, len(points) - 1)]
        depth = (0.6 + 0.05 * width) * profile(np.minimum(2 * distances / width, 1))
        depths[near] = np.maximum(depths[near], depth)
    lines = np.array([shapely.LineString(as_pairs(points + corner)) for points, _ in branches])
    points, widths = (np.concatenate(each) for each in zip(*branches, strict=True))
    heights = (flat(seed, grid, ripples, noise) - depths).astype("float32")
    return Creek(heights, grid, lines, points + corner, widths)


def faint_image(seed: int, size: int = 300) -> Creek:
    """A `creek` as dark lines in a poor photograph. Its `heights` are grey values from 0 to 1.

    The lines fade and return, light patches hide a tenth of them, and the light falls to a third
    across the picture. Where it is brightest, their contrast is about four times the noise.
    """
    scene = creek(seed, size, ripples=0, noise=0)
    darkness = flat(seed, scene.grid, 0, 0) - scene.heights
    random = np.random.default_rng([seed, 3])

    def field(sigma: float) -> np.ndarray:
        smooth = ndimage.gaussian_filter(random.normal(size=darkness.shape), sigma, mode="wrap")
        return smooth / smooth.std()

    fading = np.clip(1 + 0.3 * field(10), 0.2, None)
    is_hidden = field(3) > 1.28
    reflectance = 0.7 - 0.14 * darkness * fading * ~is_hidden + 0.008 * field(2.5)
    across = ((scene.grid.centres() - scene.grid.centre) * np.exp(1j * seed)).real / size
    light = np.clip(2 / 3 + 2 / 3 * across, 1 / 3, 1) * (1 + 0.06 * field(30))
    return replace(scene, heights=(light * reflectance + 0.03 * field(0)).astype("float32"))


def write_heights(path: Path, heights: np.ndarray, grid: Grid) -> Path:
    """Writes a GeoTIFF in `CRS`, with NaN as nodata."""
    transform = Affine(grid.pixel, 0, grid.bounds[0], 0, -grid.pixel, grid.bounds[3])
    profile = {
        "crs": CRS,
        "transform": transform,
        "dtype": "float32",
        "nodata": np.nan,
        "tiled": True,
    }
    with rasterio.open(path, "w", "GTiff", grid.columns, grid.rows, 1, **profile) as dataset:
        dataset.write(heights, 1)
    return path


def _branches(random: np.random.Generator, size: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """The points and widths of each branch, the trunk first."""

    def course(start: complex, bearing: float, length: float) -> np.ndarray:
        """A sine-generated curve, as rivers meander, cut where it nears the border."""
        along = np.arange(0, length, STEP_M)
        phase = 2 * np.pi * along / random.uniform(45, 130)
        swing = random.uniform(0.3, 1.0) * random.choice([-1, 1]) * np.sin(phase) + 0.15 * np.sin(
            2.3 * phase
        )
        points = start + np.r_[0, np.cumsum(STEP_M * np.exp(1j * (bearing + swing)))]
        inside = (np.abs(points.real - size / 2) < size / 2 - 10) & (points.imag < size - 10)
        return points[np.cumprod(inside & (points.imag >= min(start.imag, 10))) > 0]

    trunk = course(
        complex(size * random.uniform(0.35, 0.65), 0), np.pi / 2 + random.uniform(-0.25, 0.25), size
    )
    branches = [(trunk, np.linspace(10, 4, len(trunk)))]
    junctions = [trunk[0]]
    for _ in range(int(size)):
        if len(branches) > size / 45:
            break
        parent, widths = branches[random.integers(len(branches)) if random.random() < 0.5 else 0]
        k = int(random.uniform(0.1, 0.8) * len(parent))
        bearing = np.angle(parent[k + 1] - parent[k]) + random.choice([-1, 1]) * random.uniform(
            0.6, 1.5
        )
        points = course(parent[k], bearing, size * random.uniform(0.2, 0.5))
        others = KDTree(as_pairs(np.concatenate([each for each, _ in branches])))
        # A branch ends where it comes near another.
        clearance = np.minimum(0.45 * STEP_M * np.arange(len(points)), 16) - 1e-6
        is_clear = others.query(as_pairs(points))[0] >= clearance
        points = points[np.cumprod(is_clear) > 0]
        if len(points) * STEP_M > 35 and np.abs(np.array(junctions) - parent[k]).min() > 15:
            branches.append((points, np.linspace(max(0.75 * widths[k], 4), 4, len(points))))
            junctions.append(parent[k])
    return branches
