"""Surveys with lakes and rivers, and with voids that are no water.

Each covers a square of `SIDE_M`. Positions are complex, from its middle, and lengths are in metres.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from models.terrain.points import Role, as_points, concatenate_points

SIDE_M = 300
NOISE_M = 0.04
Field = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class WaterScene:
    """A terrain with a void.

    Attributes:
        heights: Of the ground, or of the water's surface.
        shore: The distance from the void, which is negative within it.
        lake: Masks the still water. By default all of the void.
        strays: The share of the pulses that return from within the void.
        stray_role: Theirs.
    """

    heights: Field
    shore: Field
    lake: Field | None = None
    strays: float = 0.0
    stray_role: Role = Role.GROUND

    def is_lake(self, xy: np.ndarray) -> np.ndarray:
        """Mask the positions on still water."""
        return (self.shore(xy) < 0) & (self.lake(xy) if self.lake else True)

    def points(self, seed: int = 0, density: float = 1.0) -> np.ndarray:
        """Its returns, as an array of `POINT`."""
        random = np.random.default_rng(seed)
        xy = random.uniform(-SIDE_M / 2, SIDE_M / 2, (round(density * SIDE_M**2), 2)) @ (1, 1j)
        land = xy[self.shore(xy) > 0]
        strays = xy[(self.shore(xy) <= 0) & (random.random(len(xy)) < self.strays)]
        parts = [
            as_points(xy, self.heights(xy) + random.normal(0, NOISE_M, len(xy)), role=role)
            for xy, role in ((land, Role.GROUND), (strays, self.stray_role))
        ]
        return concatenate_points(parts)


def hills(xy: np.ndarray) -> np.ndarray:
    """Rolling land with about 8 m of relief."""
    x = xy.real
    y = xy.imag
    return 100 + 6 * np.sin(x / 47) * np.cos(y / 61) + 2 * np.sin(x / 17 + y / 23)


def _nowhere(xy: np.ndarray) -> np.ndarray:
    return np.zeros(xy.shape, bool)


def _banked(shore: Field, surface: Field = lambda xy: 100 + 0 * xy.real, **more: Any) -> WaterScene:
    """Water between banks that rise by 8 to 32 %."""

    def heights(xy: np.ndarray) -> np.ndarray:
        slope = 0.2 + 0.12 * np.sin(xy.real / 31 + xy.imag / 43)
        return surface(xy) + 20 * slope * np.tanh(shore(xy).clip(0) / 20)

    return WaterScene(heights, shore, **more)


def _lake(centre: complex, radius: float) -> Field:
    return lambda xy: abs(xy - centre) - radius * (1 + 0.08 * np.sin(3 * np.angle(xy - centre)))


def _river(xy: np.ndarray) -> np.ndarray:
    return abs(xy.imag - 15 * np.sin(xy.real / 40)) - 14


def _with_islands(xy: np.ndarray) -> np.ndarray:
    return np.maximum.reduce([_lake(0, 120)(xy), -_lake(30, 25)(xy), -_lake(-50j, 6)(xy)])


def _two_lakes(xy: np.ndarray) -> np.ndarray:
    river = np.maximum(_river(xy), abs(xy.real) - 100)
    return np.minimum.reduce([_lake(-100, 40)(xy), _lake(100, 40)(xy), river])


def _under_cliff(xy: np.ndarray) -> np.ndarray:
    shore = _lake(0, 80)(xy)
    return 100 + 0.1 * shore.clip(0) + (shore > 0) * (xy.real - 30).clip(0, 8)


def _building(xy: np.ndarray) -> np.ndarray:
    return np.maximum(abs(xy.real) - 30, abs(xy.imag) - 20)


def _beside_gap(xy: np.ndarray) -> np.ndarray:
    return np.minimum(_lake(0, 60)(xy), abs(xy.imag - 20) - 8)


SCENES = {
    "lake with islands": _banked(_with_islands),
    "lake with stray returns": _banked(_lake(0, 100), strays=0.02),
    "lake with strays classed as water": _banked(
        _lake(0, 100), strays=0.004, stray_role=Role.WATER
    ),
    "pond": _banked(_lake(0, 11)),
    "lake cut by the edge": _banked(_lake(140, 90)),
    "lake in a corner": _banked(_lake(150 + 150j, 130)),
    "lake under a cliff": WaterScene(_under_cliff, _lake(0, 80)),
    "lake crossed by a gap between strips": WaterScene(
        _banked(_lake(0, 60)).heights, _beside_gap, lambda xy: _lake(0, 60)(xy) < 0
    ),
    "two lakes joined by a river": _banked(
        _two_lakes,
        lambda xy: 100 + 0.02 * xy.real.clip(-55, 55),
        lake=lambda xy: abs(xy.real) > 55,
    ),
    "river that falls by 0.1 %": _banked(_river, lambda xy: 100 + 0.001 * xy.real, lake=_nowhere),
    "river that falls by 1 %": _banked(_river, lambda xy: 100 + 0.01 * xy.real, lake=_nowhere),
    "surveyed bed": WaterScene(
        lambda xy: 100 + 6 * np.tanh(_lake(0, 80)(xy) / 40), _lake(0, 80), _nowhere, strays=0.02
    ),
    "building on a plain": WaterScene(lambda xy: 100 + 0.003 * xy.real, _building, _nowhere),
    "building in hills": WaterScene(lambda xy: hills(xy - 74), _building, _nowhere),
    "building in a hollow": WaterScene(lambda xy: 100 + (abs(xy) / 50) ** 2, _building, _nowhere),
    "gap between strips": WaterScene(hills, lambda xy: abs(xy.imag - 0.1 * xy.real) - 10, _nowhere),
    "edge along a contour": WaterScene(
        lambda xy: 100 - 0.1 * (xy.imag - 0.1 * xy.real),
        lambda xy: 130 - xy.imag + 0.1 * xy.real,
        _nowhere,
    ),
}
