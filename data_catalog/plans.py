"""What is decided for the mosaic before any of its pixels is made, on cells a few pixels wide."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from data_catalog.store import ChunkStore, load_array, save_array
from data_catalog.views import Placed
from models.geometry.grid import Grid

BLOCK_CELLS = 256
WEIGHT, SKY = range(2)


def blocks_touching(area: shapely.Geometry, pixel: float, size: int) -> list[Grid]:
    blocks = list(Grid.covering(area.bounds, pixel).blocks(size))
    touching = shapely.intersects(area, shapely.box(*np.array([block.bounds for block in blocks]).T))
    return [block for block, touches in zip(blocks, touching, strict=True) if touches]


def scenes_by_block(scenes: Sequence[Placed], pixel: float, size: int, margin: float) -> dict[Grid, list[Placed]]:
    """The blocks that come within `margin` of some scene, row by row, each with those scenes in their order."""
    found: dict[Grid, list[Placed]] = {}
    for scene in scenes:
        for block in blocks_touching(scene.ground.buffer(margin, quad_segs=2), pixel, size):
            found.setdefault(block, []).append(scene)
    return dict(sorted(found.items(), key=lambda item: (item[0].row, item[0].column)))


@dataclass(frozen=True)
class Clouds:
    """What one scene shows of the sky by itself."""

    folder: Path
    shadow_offset: complex | None = None

    @property
    def store(self) -> ChunkStore:
        return ChunkStore(self.folder, BLOCK_CELLS, 1, "uint8")

    def sky(self, grid: Grid) -> np.ndarray:
        return self.store.read(grid)[0]


@dataclass(frozen=True)
class SeamPlan:
    """Each scene's WEIGHT and SKY in every cell. A block's folder is named after all that went into it."""

    cell: float
    folders: dict[Grid, Path]

    def under(self, grid: Grid) -> "SeamPlan":
        """The part that a task on this grid needs."""
        blocks = self.cells_under(grid).blocks(BLOCK_CELLS)
        return SeamPlan(self.cell, {block: self.folders[block] for block in blocks if block in self.folders})

    def cells_under(self, grid: Grid) -> Grid:
        return Grid.covering(grid.bounds, self.cell).padded(2)

    def write(self, scene: Placed, block: Grid, layers: np.ndarray) -> None:
        save_array(self.folders[block] / f"{scene.key}.npy", layers)

    def read(self, scene: Placed, cells: Grid) -> np.ndarray:
        layers = np.zeros((2, *cells.shape), "uint8")
        for block in cells.blocks(BLOCK_CELLS):
            path = self.folders[block] / f"{scene.key}.npy" if block in self.folders else None
            if path and path.exists() and (shared := block.overlap(cells)):
                layers[:, *shared.within(cells)] = load_array(path)[:, *shared.within(block)]
        return layers
