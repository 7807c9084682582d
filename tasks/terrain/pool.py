"""Pooling the sources' ground points: corrected, tested against the better ones, and weighted."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.cache.point_store import PointStore
from data_catalog.writers.output_folder import OutputFolder
from models.geometry.grid import Grid
from models.terrain.points import Role, concatenate_points, inside, select
from models.terrain.weighting.grading import GradingScheme, Zone, forest_zone
from models.terrain.weighting.pooling import heights_above_ground, pool_points, pooling_halo
from tasks.step import step
from tasks.terrain.sources import AlignedSource, blocks_of
from tasks.terrain.stores import Piece, by_block, fill_store

POOL_VERSION = 2
BLOCK_CELLS = 512  # larger blocks need more memory, and smaller ones spend more on their halos


@step("Pool the sources")
def pool_sources(
    sources: Sequence[AlignedSource],
    cell: float,
    grading: GradingScheme | None,
    by_zone: bool,
    out: OutputFolder,
) -> PointStore:
    """Store `pooled_points` for the whole area. `cell` is the terrain model's, in metres."""

    def pieces() -> list[Piece]:
        points_in = partial(pooled_points, sources, grading=grading, by_zone=by_zone)
        return by_block(points_in, blocks_of(sources, cell, BLOCK_CELLS))

    key = fingerprint(POOL_VERSION, [source.key for source in sources], cell, grading, by_zone)
    return fill_store("Pooling the sources", out.work("pooled", key), pieces)


def pooled_points(
    sources: Sequence[AlignedSource],
    window: Grid,
    grading: GradingScheme | None = None,
    by_zone: bool = False,
) -> np.ndarray:
    """The ground points of several sources in a window, as `pool_points` returns them.

    Args:
        sources: From the best.
        window: A part of the terrain model's grid.
        grading: Bohli's grading, if it is to be applied.
        by_zone: Grade forest and open land apart.
    """
    halo_m = pooling_halo(sources, window.pixel, grading)
    padded = window.padded(int(halo_m / window.pixel) + 1)
    point_sets = [source.within(padded.bounds, Role.GROUND) for source in sources]
    forest = forest_in(sources, padded) if grading and by_zone else None
    points = pool_points(sources, point_sets, padded, grading, forest)
    return select(points, inside(points["xy"], window.bounds))


def forest_in(sources: Sequence[AlignedSource], window: Grid) -> Zone:
    """A test of which positions in the window lie among trees or buildings, by any source."""
    point_sets = []
    for source in sources:
        above = source.within(window.bounds, Role.ABOVE)
        ground = source.within(window.bounds, Role.GROUND)
        above["z"] = heights_above_ground(above, ground, source.statistics.spacing)
        point_sets.append(above)
    return forest_zone(concatenate_points(point_sets))
