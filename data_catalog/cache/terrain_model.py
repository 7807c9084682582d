"""The fitted terrain model as it lies in the work folder, before it is cut into tiles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from data_catalog.cache.store import ChunkStore
from models.geometry.grid import Grid

# All are in metres but the water's classes. Bohli's masks may follow, and then his indicators.
LAYERS = ("terrain", "uncertainty", "canopy", "water", "change")
MASKS = ("forest", "errors")


@dataclass(frozen=True)
class TerrainModel:
    """The stored layers of a terrain model, and their totals.

    Attributes:
        store: Read it with `read_layers`.
        filled: In each block, the window that holds heights.
        cells: How many have a height.
        canopy_cells: How many also have a canopy height.
        shares: Each source's part of the weight, from the best. They add up to 1.
        water_cells: How many cells are still water.
        changes: The `change_totals` of each source but the best.
    """

    store: ChunkStore
    filled: list[Grid]
    cells: int
    canopy_cells: int
    shares: list[float]
    water_cells: int
    changes: list[list[float]]

    @cached_property
    def extent(self) -> Grid:
        """The smallest grid that holds all heights."""
        bounds = shapely.total_bounds([shapely.box(*part.bounds) for part in self.filled])
        return Grid.covering(bounds, self.filled[0].pixel)


def read_layers(store: ChunkStore, window: Grid) -> np.ndarray:
    """A window of a terrain model: float32 of shape (layers, rows, columns), NaN for nodata."""
    values = store.read(window)
    # Outside the model all layers are stored as zero, which no real uncertainty is.
    values[:, values[LAYERS.index("uncertainty")] == 0] = np.nan
    return values
