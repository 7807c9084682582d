"""Finding lakes and rivers: the evidence block by block, and the bodies of water from all of it."""

from collections.abc import Sequence
from functools import partial

import shapely

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.writers.output_folder import OutputFolder
from infra.workers import parallel_map
from models.geometry.grid import Grid
from models.terrain.points import Role, concatenate_points
from models.terrain.water import shores
from models.terrain.water.bodies import WaterBody, bodies_near
from models.terrain.water.levels import extended_lakes, find_water_bodies
from tasks.step import step
from tasks.terrain.sources import AlignedSource, blocks_of

WATER_VERSION = 1
BLOCK_SPACINGS = 768  # so a block holds about half a million points
MAX_RETURNS_WIDTH_M = 300  # so far from a lake's void, its surface is sought among dense returns


@step("Find the water")
def find_water(sources: Sequence[AlignedSource], out: OutputFolder) -> list[WaterBody]:
    """The bodies of water in the sources, which are given from the best."""
    key = fingerprint(WATER_VERSION, [source.key for source in sources])
    return out.cached("water", key, partial(_find_water, sources))


def _find_water(sources: Sequence[AlignedSource]) -> list[WaterBody]:
    # A later raster may have filled or mismatched a lake, and must not hide the clouds' void.
    rasters = [source for source in sources[1:] if source.statistics.is_raster]
    clouds = [source for source in sources[1:] if not source.statistics.is_raster]
    bodies = _search([sources[0], *clouds], rasters)
    if rasters:
        found = shapely.union_all([body.outline for body in bodies])
        bodies += [body for body in _search(sources, []) if not body.outline.intersects(found)]
    return bodies


def _search(searched: Sequence[AlignedSource], others: Sequence[AlignedSource]) -> list[WaterBody]:
    """The water in the common voids of some sources, unless the others contradict it."""
    cell = shores.search_cell(searched)
    size = int(BLOCK_SPACINGS * min(source.spacing for source in searched) / cell)
    blocks = blocks_of(searched, cell, size)
    calls = [partial(_evidence, searched, others, block) for block in blocks]
    bodies = find_water_bodies(blocks, parallel_map("Finding the water", calls))
    lakes = [body for body in bodies if body.is_still]
    rivers = [body for body in bodies if not body.is_still]
    return _with_dense_returns(lakes, searched, blocks) + rivers if lakes else rivers


def _evidence(
    searched: Sequence[AlignedSource], others: Sequence[AlignedSource], block: Grid
) -> shores.WaterEvidence:
    other_ground = [source.within(block.bounds, Role.GROUND) for source in others]
    for source, points in zip(others, other_ground, strict=True):
        points["weight"] = source.accuracy.deviation**-2
    bounds = block.padded(shores.HALO_CELLS).bounds
    point_sets = [source.within(bounds) for source in searched]
    spacings = [source.spacing for source in searched]
    has_strays = [not source.statistics.is_raster for source in searched]
    return shores.find_evidence(
        block, point_sets, spacings, has_strays, concatenate_points(other_ground)
    )


def _with_dense_returns(
    lakes: Sequence[WaterBody], sources: Sequence[AlignedSource], blocks: Sequence[Grid]
) -> list[WaterBody]:
    """Extend each lake over the adjoining returns that lie on its level."""
    nearby = {block: bodies_near(lakes, block, MAX_RETURNS_WIDTH_M) for block in blocks}
    nearby = {block: near for block, near in nearby.items() if near}
    calls = [
        partial(_surfaces_at_levels, sources, block, [lake.surface.height for lake in near])
        for block, near in nearby.items()
    ]
    pieces: dict[WaterBody, list[shapely.Polygon]] = {lake: [] for lake in lakes}
    for near, found in zip(nearby.values(), parallel_map("Tracing the lakes", calls), strict=True):
        for lake, outlines in zip(near, found, strict=True):
            pieces[lake] += outlines
    return extended_lakes(lakes, list(pieces.values()))


def _surfaces_at_levels(
    sources: Sequence[AlignedSource], block: Grid, levels: Sequence[float]
) -> list[list[shapely.Polygon]]:
    bounds = block.padded(shores.HALO_CELLS).bounds
    points = concatenate_points([source.within(bounds) for source in sources])
    return shores.surfaces_at_levels(block, points, levels)
