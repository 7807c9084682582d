"""The finest level, block by block: the terrain, and all layers that go with it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import shapely

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.cache.store import ChunkStore
from data_catalog.cache.terrain_model import LAYERS, MASKS, TerrainModel
from data_catalog.jobs.terrain_layout import has_masks
from data_catalog.options.terrain import TerrainOptions
from data_catalog.writers.output_folder import OutputFolder
from models.geometry.grid import Grid
from models.terrain.alignment.change import change_totals, greatest_change, significant_change
from models.terrain.canopy import canopy_heights, canopy_points
from models.terrain.coverage import Voids, close_gaps, rasterise_points
from models.terrain.ground.doubt import doubt_variance
from models.terrain.points import Role
from models.terrain.surfaces import alternatives, idw
from models.terrain.surfaces.cuts import BreakLineCuts
from models.terrain.surfaces.elastic import fit_surface
from models.terrain.water.bodies import WaterBody, WaterClass, bodies_near, level_water
from models.terrain.weighting.grading import GradingScheme
from models.terrain.weighting.indicators import INDICATOR_NAMES, quality_indicators
from models.terrain.weighting.masks import error_mask, forest_mask
from models.terrain.weighting.pooling import (
    radius_scale,
    rounding_variance,
    source_shares,
    systematic_variance,
)
from tasks.step import resumable_map, step
from tasks.terrain.extent import covered_cells
from tasks.terrain.fit import BLOCK_CELLS, PyramidLevel
from tasks.terrain.pool import forest_in
from tasks.terrain.sources import AlignedSource

MODEL_VERSION = 2
MIN_IDW_HALO_M = 10  # one cell of the forest mask


@step("Fit the terrain")
def fit_model(
    level: PyramidLevel,
    sources: Sequence[AlignedSource],
    blocks: Sequence[Grid],
    voids: Voids,
    breaklines: np.ndarray,
    grading: GradingScheme | None,
    options: TerrainOptions,
    out: OutputFolder,
) -> TerrainModel:
    """Solve the finest level, and store all layers of the terrain model.

    Args:
        level: From `fit_pyramid`.
        sources: From the best.
        blocks: The blocks that may get heights.
        voids: They are filled.
        breaklines: Shapely lines in metres, which no smoothing crosses.
        grading: Bohli's grading, if it is to be applied to the canopy.
        options: They choose the method and the layers.
        out: Where the work is kept.
    """
    chosen = (options.gridding, options.radius, options.indicators, options.highest_canopy)
    layers: tuple[str, ...] = LAYERS + MASKS if has_masks(options) else LAYERS
    if options.indicators:
        layers += INDICATOR_NAMES
    key = fingerprint(MODEL_VERSION, level.solution.folder.name, chosen, layers, list(breaklines))
    store = ChunkStore(out.work("model", key), BLOCK_CELLS, len(layers), "float32")

    fit_block = partial(_fit_block, level, sources, grading, options, store)
    line_index = shapely.STRtree(breaklines)
    calls = []
    for block in blocks:
        nearby = np.sort(line_index.query(shapely.box(*level.window(block).bounds)))
        call = partial(fit_block, block, voids.near(block), breaklines[nearby])
        calls.append((store.folder / f"{block.column}_{block.row}", call))
    summaries = [summary for summary in resumable_map("Fitting the terrain", calls) if summary]

    shares = np.sum([summary["shares"] for summary in summaries], axis=0)
    return TerrainModel(
        store=store,
        filled=[summary["filled"] for summary in summaries],
        cells=sum(summary["cells"] for summary in summaries),
        canopy_cells=sum(summary["canopy_cells"] for summary in summaries),
        shares=(shares / shares.sum()).tolist(),
        water_cells=sum(summary["water_cells"] for summary in summaries),
        changes=np.sum([summary["changes"] for summary in summaries], axis=0).tolist(),
    )


def _fit_block(
    level: PyramidLevel,
    sources: Sequence[AlignedSource],
    grading: GradingScheme | None,
    options: TerrainOptions,
    store: ChunkStore,
    block: Grid,
    voids: Voids,
    breaklines: np.ndarray,
) -> dict[str, Any] | None:
    """Write a block's layers, and return its part of the `TerrainModel`. None if it is empty."""
    window = level.window(block)
    core = block.overlap(window)
    assert core
    inner = core.within(window)
    bodies = bodies_near(level.water, window)
    valid = covered_cells(sources, core) | voids.on(core)
    for body in bodies:
        if part := body.part_of(core):
            valid[part.within(core)] |= body.cells_on(part)
    if not valid.any():
        return None

    points = level.observations(window)
    cuts = BreakLineCuts.on(window, breaklines)
    surface = fit_surface(window, points, level.smoothing, level.coarse_surface(window), cuts)
    heights = surface.heights.copy()
    if options.method == "flakes" and options.flake == "gaussian":
        spacing = min(source.statistics.spacing for source in sources)
        heights = alternatives.gaussian_flake_heights(
            window, core, points, surface.heights, level.smoothing, spacing, cuts
        )
    indicator_layers: list[np.ndarray] = []
    if options.method == "idw" or options.indicators:
        idw_heights, indicator_layers = _inverse_distances(level, sources, options, core)
        if options.method == "idw":
            heights[inner] = np.where(np.isnan(idw_heights), heights[inner], idw_heights)

    shares = source_shares(sources, points, window)
    systematic = systematic_variance(sources, shares, window)
    systematic += doubt_variance(points, window)
    variance = alternatives.total_variance(heights, surface, systematic)
    variance = np.maximum(variance, rounding_variance(sources, shares))
    water = _water_classes(sources, bodies, window, heights, variance, systematic)
    uncertainty = np.sqrt(variance[inner])
    changes = [
        np.where(valid, change[inner], np.nan)
        for change in _changes(sources, points, window, heights, variance, water)
    ]

    with_surface = [source for source in sources if source.shows_surface]
    tops = [
        canopy_points(source, source.within(window.bounds), window, heights, options.highest_canopy)
        for source in with_surface
    ]
    canopy = canopy_heights(with_surface, tops, core, grading, options.zones, options.gridding)
    if with_surface:
        canopy[np.isnan(canopy) & (water[inner] != WaterClass.LAND)] = 0

    layers = [
        heights[inner],
        uncertainty,
        canopy,
        water[inner],
        greatest_change(changes, core.shape),
    ]
    if has_masks(options):
        matched = [source for source in sources if source.is_matched]
        point_sets = [source.within(window.bounds) for source in matched]
        errors = error_mask(matched, point_sets, window, heights, options.highest_canopy)
        layers += [forest_mask(tops, core, canopy), errors[inner]]
    layers += indicator_layers
    values = np.zeros((store.layers, *block.shape), "f4")
    values[:, *core.within(block)] = np.where(valid, layers, 0)
    store.write(block, values)

    rows = np.flatnonzero(valid.any(axis=1)).tolist()
    columns = np.flatnonzero(valid.any(axis=0)).tolist()
    filled = core.part(rows[0], columns[0], rows[-1] - rows[0] + 1, columns[-1] - columns[0] + 1)
    return {
        "filled": filled,
        "cells": valid.sum(),
        "canopy_cells": (valid & np.isfinite(canopy)).sum(),
        "shares": [share[inner][valid].sum(dtype="f8") for share in shares],
        "water_cells": (valid & (water[inner] == WaterClass.STILL)).sum(),
        "changes": [change_totals(change, core.pixel) for change in changes],
    }


def _water_classes(
    sources: Sequence[AlignedSource],
    bodies: Sequence[WaterBody],
    window: Grid,
    heights: np.ndarray,
    variance: np.ndarray,
    systematic: np.ndarray,
) -> np.ndarray:
    """Level the water in `heights` and `variance`, and return each cell's `WaterClass`."""
    classes = level_water(bodies, window, heights, variance)
    variance += np.where(classes == WaterClass.STILL, systematic, 0)
    for source in sources:
        for role in (Role.WATER, Role.WATER_OVER_BED):
            if source.screened.only(role).count:
                xy = source.within(window.bounds, role)["xy"]
                is_classed = close_gaps(rasterise_points(window, xy, source.spacing / 2), 2)
                classes[is_classed & (classes == WaterClass.LAND)] = WaterClass.OTHER
    return classes


def _changes(
    sources: Sequence[AlignedSource],
    points: np.ndarray,
    window: Grid,
    heights: np.ndarray,
    variance: np.ndarray,
    water: np.ndarray,
) -> list[np.ndarray]:
    """The `significant_change` from each source but the best. A lake's level is no ground."""
    changes = []
    for rank, source in enumerate(sources[1:], 1):
        ground = source.within(window.bounds, Role.GROUND)
        change = significant_change(
            source, ground, sources[:rank], points, window, heights, variance
        )
        changes.append(np.where(water == WaterClass.STILL, np.nan, change))
    return changes


def _inverse_distances(
    level: PyramidLevel, sources: Sequence[AlignedSource], options: TerrainOptions, grid: Grid
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Bohli's heights on `grid`, NaN with no point in reach, and his indicators if asked for."""
    scale = radius_scale(sources)
    if options.radius:
        radius = options.radius
    elif options.zones:
        radius = scale * alternatives.FOREST_RADIUS_SPACINGS
    else:
        radius = scale * alternatives.IDW_RADIUS_SPACINGS
    window = grid.padded(int(max(radius, MIN_IDW_HALO_M) / grid.pixel) + 1)
    points = level.points.within(window.bounds)
    points["weight"] = alternatives.weights_as_qualities(points["weight"], sources[0])

    centres = grid.centres().ravel()
    interpolation = idw.InverseDistance(radius, *idw.PRESETS[options.gridding], grid.pixel / 2)
    heights = interpolation.interpolate(points, centres)[0]
    if options.zones:
        narrow = replace(interpolation, radius=alternatives.OPEN_LAND_RADIUS_SPACINGS * scale)
        on_open_land = narrow.interpolate(points, centres)[0]
        in_forest = forest_in(sources, window)(centres)
        heights = np.where(in_forest | np.isnan(on_open_land), heights, on_open_land)

    layers = []
    if options.indicators:
        layers = list(quality_indicators(points, centres, interpolation, scale))
    return heights.reshape(grid.shape), [layer.reshape(grid.shape) for layer in layers]
