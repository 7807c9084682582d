"""Synthetic ground with known edges: a dike, or any other cross-section, along a winding axis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from models.geometry.grid import as_pairs
from models.geometry.outlines import runs_of


@dataclass(frozen=True)
class Earthwork:
    """A cross-section swept along a sine, through the middle of a square from the origin.

    Lengths are in metres, and positions are complex.

    Attributes:
        offsets: Of the section's corners from the axis, ascending. A wall repeats one.
        rises: Of those corners above the ground.
        size: The side of the square.
        heading: Of the sine's mean line, in radians from east.
        tilt: The ground's gradient.
        undulation: The amplitude of the ground's waves.
        base: The ground's height at the origin.
    """

    offsets: tuple[float, ...]
    rises: tuple[float, ...]
    size: float = 200.0
    amplitude: float = 15.0
    wavelength: float = 160.0
    phase: float = 0.0
    heading: float = 0.0
    tilt: complex = 0j
    undulation: float = 0.0
    base: float = 10.0

    def heights(self, positions: np.ndarray) -> np.ndarray:
        """The true heights."""
        return self._ground(positions) + np.interp(self.offset(positions), self.offsets, self.rises)

    def offset(self, positions: np.ndarray) -> np.ndarray:
        """The signed distance from the axis, positive to its left."""
        axis, normals = self._axis
        _, nearest = self._tree.query(as_pairs(positions))
        return ((positions - axis[nearest]) / normals[nearest]).real

    def lines(self) -> list[np.ndarray]:
        """The true edges inside the square, each as rows of x, y, z."""
        axis, normals = (part[::2] for part in self._axis)
        lines = []
        for offset, rise in zip(self.offsets, self.rises, strict=True):
            edge = axis + offset * normals
            inside = (np.minimum(edge.real, edge.imag) >= 0) & (
                np.maximum(edge.real, edge.imag) <= self.size
            )
            vertices = np.c_[edge.real, edge.imag, self._ground(edge) + rise]
            runs = runs_of(inside)
            lines += [vertices[start:stop] for start, stop in runs if stop - start > 1]
        return lines

    def points(
        self, seed: int, density: float = 1.5, noise: float = 0.06
    ) -> tuple[np.ndarray, np.ndarray]:
        """Random positions, `density` per m², and their heights with Gaussian noise."""
        random = np.random.default_rng(seed)
        positions = random.uniform(0, self.size, (round(density * self.size**2), 2)) @ np.array(
            [1, 1j]
        )
        return positions, self.heights(positions) + random.normal(0, noise, len(positions))

    def pixels(
        self, seed: int, pixel: float = 1.0, noise: float = 0.06
    ) -> tuple[np.ndarray, np.ndarray]:
        """The centres of a raster's pixels, row by row from the north, and their noisy heights."""
        steps = (np.arange(self.size // pixel) + 0.5) * pixel
        positions = (steps + 1j * steps[::-1, None]).ravel()
        errors = np.random.default_rng(seed).normal(0, noise, len(positions))
        return positions, self.heights(positions) + errors

    def _ground(self, positions: np.ndarray) -> np.ndarray:
        waves = np.sin(positions.real / 11 + self.phase) * np.cos(positions.imag / 14 - self.phase)
        return self.base + (positions * np.conj(self.tilt)).real + self.undulation * waves

    @cached_property
    def _axis(self) -> tuple[np.ndarray, np.ndarray]:
        """Positions along the axis, and their unit normals."""
        along = np.arange(-self.size, self.size, 0.2)
        rotation = np.exp(1j * self.heading)
        angle = 2 * np.pi * along / self.wavelength + self.phase
        tangents = rotation * (1 + 2j * np.pi * self.amplitude / self.wavelength * np.cos(angle))
        axis = self.size * (0.5 + 0.5j) + rotation * (along + 1j * self.amplitude * np.sin(angle))
        return axis, 1j * tangents / np.abs(tangents)

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(as_pairs(self._axis[0]), leafsize=64, compact_nodes=False)


def dike(
    seed: int, size: float = 200.0, height: float = 3.0, run: float = 2.0, crown: float = 6.0
) -> Earthwork:
    """A dike with slopes of 1:`run`. The seed draws its course and the ground."""
    toe = crown / 2 + run * height
    return winding(seed, (-toe, -crown / 2, crown / 2, toe), (0, height, height, 0), size)


def wall(seed: int, size: float = 200.0, height: float = 2.0) -> Earthwork:
    """A vertical step between two levels."""
    return winding(seed, (0, 0), (0, height), size)


def winding(
    seed: int, offsets: tuple[float, ...], rises: tuple[float, ...], size: float = 200.0
) -> Earthwork:
    """Any cross-section, with a course and a ground that the seed draws."""
    random = np.random.default_rng([seed, 1])
    return Earthwork(
        offsets,
        rises,
        size,
        amplitude=random.uniform(8, 18),
        wavelength=random.uniform(130, 220),
        phase=random.uniform(0, 2 * np.pi),
        heading=random.uniform(0, np.pi),
        tilt=complex(*random.normal(0, 0.01, 2)),
        undulation=random.uniform(0, 0.3),
    )
