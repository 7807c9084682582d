"""A rectifier gives the start position of every pixel centre of a grid, and NaN beyond the mesh."""

from collections.abc import Callable

import numpy as np

from models.geometry.grid import Grid
from models.membrane.placement import Placement
from models.rectify.grid import by_grid
from models.rectify.nearest import by_nearest
from models.rectify.sibson import by_sibson
from models.rectify.triangle import by_triangle

RECTIFIERS: dict[str, Callable[[Placement, Grid], np.ndarray]] = {
    "triangle": by_triangle,
    "sibson": by_sibson,
    "grid": by_grid,
    "nearest": by_nearest,
}
