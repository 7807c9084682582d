"""From a window of a cloud to the role and the doubt of each of its points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from models.terrain.ground.band import GroundBand
from models.terrain.ground.cells import cells_of
from models.terrain.ground.doubt import filter_doubt
from models.terrain.ground.low_noise import LowNoise
from models.terrain.ground.undergrowth import Undergrowth, lower_to_foot
from models.terrain.ground.window import FilterWindow, may_be_ground
from models.terrain.points import Role

GroundFilter = Callable[[FilterWindow], GroundBand]


@dataclass(frozen=True)
class GroundClassifier:
    """All that has been found in a window."""

    band: GroundBand
    low_noise: LowNoise
    doubt: np.ndarray  # (rows, columns) on the band's grid, in metres

    @classmethod
    def of(cls, window: FilterWindow, ground_filter: GroundFilter) -> "GroundClassifier":
        """Run a filter, and lower its surface to the foot of the undergrowth."""
        band = ground_filter(window)
        undergrowth = Undergrowth.over(band, window.sample, window.spacing)
        band = lower_to_foot(band, undergrowth, window.spacing)
        return cls(band, window.low_noise, filter_doubt(window, band, undergrowth))

    def classify(self, points: np.ndarray) -> None:
        """Set the role and the doubt of the `POINT` records that may be ground, in place."""
        xy = np.ascontiguousarray(points["xy"])
        roles = self.band.classify(xy, points["z"])
        roles[self.low_noise.contains(xy, points["z"])] = Role.NOISE
        is_open = may_be_ground(points)
        points["role"] = np.where(is_open, roles, points["role"])
        points["doubt"] = np.where(is_open, self.doubt[cells_of(self.band.grid, xy)], 0)
