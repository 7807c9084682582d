"""What is decided for the mosaic before any of its pixels is made, on cells a few pixels wide."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from data_catalog.store import ChunkStore
from data_catalog.views import Placed
from models.detection.survey import CELL_PX
from models.geometry.grid import Grid

BLOCK_CELLS = 256
WEIGHT, SKY = range(2)


def plan_cell(scenes: Sequence[Placed]) -> float:
    return float(f"{CELL_PX * min(scene.scene.working_pixel for scene in scenes):.3g}")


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
class Plan:
    """Byte layers for each scene, on the global grid of cells."""

    folder: Path
    cell: float
    layers: int

    def of(self, scene: Placed) -> ChunkStore:
        return ChunkStore(self.folder / str(scene.number), BLOCK_CELLS, self.layers, "uint8")
