"""Classifying the ground in a store of points, block by block."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.cache.point_store import PointStore
from data_catalog.readers.heights.sources import HeightSource
from data_catalog.writers.output_folder import OutputFolder
from models.geometry.grid import Grid
from models.terrain.ground.cells import cell_size
from models.terrain.ground.classifier import GroundClassifier, GroundFilter
from models.terrain.ground.flakes import filter_by_flakes
from models.terrain.ground.segments import filter_by_segments
from models.terrain.ground.spline import filter_by_spline
from models.terrain.ground.window import FilterWindow, may_be_ground, thin_for_filter
from models.terrain.points import Role, concatenate_points
from tasks.step import step
from tasks.terrain.read import has_heights, no_heights, read_heights
from tasks.terrain.stores import fill_store
from tasks.terrain.unclassified import filter_unclassified

GROUND_VERSION = 2
FILTERS: dict[str, GroundFilter] = {
    "segments": filter_by_segments,
    "flakes": filter_by_flakes,
    "spline": filter_by_spline,
}
BLOCK_CELLS = 512
HALO_M = 100  # a roof twice as wide is seen whole from its middle
MIN_HALO_CELLS = 16
PIECE_POINTS = 400_000  # about so many are read at once, which bounds the memory for dense clouds
MIN_PIECE_CELLS = 8


def ground_points(
    source: HeightSource, out: OutputFolder, notes: list[str] | None = None
) -> PointStore:
    """Read a source's ground: a raster's cells, a cloud's ground class, or what the filter finds.

    `notes` receives a sentence for all that was assumed.

    Raises:
        InputError: If the source holds only nodata or noise.
    """
    store = read_heights(source, out, notes=notes, keeps_sea=True)
    if not has_heights(store):
        raise no_heights(source)
    return ensure_classified(store, out).only(Role.GROUND, Role.WATER)


def ensure_classified(store: PointStore, out: OutputFolder, method: str = "segments") -> PointStore:
    """Return the store with the roles of `filter_ground` in those tiles that lack ground."""
    return filter_unclassified(store, out, lambda tiles: filter_ground(tiles, out, method))


@step("Filter the ground")
def filter_ground(store: PointStore, out: OutputFolder, method: str) -> PointStore:
    """Classify each point as ground, above the ground, or noise.

    Args:
        store: The points. Those that are known to be noise or above the ground stay so.
        out: The folder that keeps the work.
        method: One of `FILTERS`.

    Returns:
        A store of the same points with their new roles, and with the filter's doubt.
    """

    def pieces() -> list:
        blocks = store.blocks(cell_size(store.spacing), BLOCK_CELLS)
        return [partial(_filter_block, store, method, block) for block in blocks]

    folder = out.work("ground", fingerprint(GROUND_VERSION, store.folder.name, method))
    return fill_store("Filtering the ground", folder, pieces)


def _filter_block(store: PointStore, method: str, block: Grid) -> Iterator[np.ndarray]:
    """Filter a block with its halo, and yield the block's own points with their roles."""
    piece_cells = max(int(math.sqrt(PIECE_POINTS) * store.spacing / block.pixel), MIN_PIECE_CELLS)
    window = block.padded(max(math.ceil(HALO_M / block.pixel), MIN_HALO_CELLS))
    thinned = concatenate_points(
        [
            thin_for_filter(store.within(piece.bounds), store.spacing)
            for piece in window.pieces(piece_cells)
        ]
    )
    classifier = None
    if may_be_ground(thinned).any():
        filter_window = FilterWindow.of(thinned, block, store.spacing)
        classifier = GroundClassifier.of(filter_window, FILTERS[method])

    pieces = block.pieces(piece_cells) if piece_cells < BLOCK_CELLS else [block]
    for piece in pieces:
        points = store.within(piece.bounds)
        if classifier:
            classifier.classify(points)
        yield points
