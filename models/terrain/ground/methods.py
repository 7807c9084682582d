"""The ground filters by name."""

from collections.abc import Callable

import numpy as np

from models.terrain.ground.band import GroundBand
from models.terrain.ground.cells import LowestPoints
from models.terrain.ground.flakes import filter_by_flakes
from models.terrain.ground.segments import filter_by_segments
from models.terrain.ground.spline import filter_by_spline
from models.terrain.points import Role, spacing_of

Filter = Callable[[LowestPoints, float], GroundBand]
FILTERS: dict[str, Filter] = {"segments": filter_by_segments, "flakes": filter_by_flakes, "spline": filter_by_spline}


def is_ground(xy: np.ndarray, z: np.ndarray, method: Filter = filter_by_segments) -> np.ndarray:
    """For a cloud that fits into memory."""
    spacing = spacing_of(xy)
    band = method(LowestPoints.of(xy, z, spacing), spacing)
    ground = band.roles(xy, z) == Role.GROUND
    ground[band.carriers] = True
    return ground
