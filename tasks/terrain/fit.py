"""Fitting the surface from coarse to fine.

Each level of the pyramid is solved in fixed blocks, so that the tile size changes no height. Where
a block's data are too weak to hold the surface, as in a void, the next coarser level holds it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.cache.point_store import PointStore
from data_catalog.cache.store import ChunkStore
from data_catalog.options.terrain import TerrainOptions
from data_catalog.writers.output_folder import OutputFolder
from models.geometry.grid import Grid
from models.terrain.points import Role, cell_means
from models.terrain.source_model import SourceModel
from models.terrain.surfaces import energies
from models.terrain.surfaces.elastic import COARSENING, HALO_CELLS, Smoothing, Surface, fit_surface
from models.terrain.surfaces.smoothing import (
    balanced_tension,
    cell_mean_weights,
    curvature_for_wavelength,
    estimate_curvature,
    parameters_per_node,
    sampling_factor,
    weight_density,
)
from models.terrain.water.bodies import WaterBody, with_water_surfaces
from tasks.step import resumable_map, step
from tasks.terrain.stores import Piece, by_block, draw_samples, fill_store

FIT_VERSION = 2
BLOCK_CELLS = 384  # larger blocks need more memory, and smaller ones spend more on their halos
MAX_COARSEST_CELLS = 96  # along a side. A level this small is solved as one window
INTERPOLATION_MARGIN_CELLS = 3  # what the cubic interpolation needs of a coarser level
SURFACE_OPTIONS = ("method", "measure", "weights", "flake", "robust", "tension", "wavelength")


@dataclass(frozen=True)
class PyramidLevel:
    """One grid of the pyramid.

    Attributes:
        extent: The whole grid.
        points: The pooled ground points, thinned to its cells on all levels but the finest.
        water: The lakes and rivers.
        smoothing: The same for all its blocks.
        solution: Its heights and their precision. The finest level's are not stored here.
        coarser: The next level, already solved. The coarsest has none.
    """

    extent: Grid
    points: PointStore
    water: Sequence[WaterBody]
    smoothing: Smoothing
    solution: ChunkStore
    coarser: "PyramidLevel | None"

    def window(self, block: Grid) -> Grid:
        """The grid on which a block is solved: the block with its halo, or the coarsest whole."""
        window = block.padded(HALO_CELLS).overlap(self.extent) if self.coarser else self.extent
        assert window
        return window

    def observations(self, window: Grid) -> np.ndarray:
        """The points in a window, with pseudo-observations of the water: an array of `POINT`."""
        return with_water_surfaces(self.points.within(window.bounds), self.water, window)

    def coarse_surface(self, window: Grid) -> Surface | None:
        """The coarser level's solution, interpolated to a window of this level."""
        if self.coarser is None:
            return None
        coarse_window = _coarser_grid(window)
        return Surface(*self.coarser.solution.read(coarse_window)).finer(coarse_window, window)


@step("Fit the coarse surfaces")
def fit_pyramid(
    pool: PointStore,
    water: Sequence[WaterBody],
    best: SourceModel,
    extent: Grid,
    blocks: Sequence[Grid],
    options: TerrainOptions,
    out: OutputFolder,
) -> PyramidLevel:
    """Solve all coarser levels, and return the finest, which `fit_model` solves.

    Args:
        pool: From `pool_sources`.
        water: From `find_water`.
        best: The best source, whose curvature starts the estimate of the smoothing.
        extent: The terrain model's grid.
        blocks: Its blocks that may get heights.
        options: They choose the surface.
        out: Where the work is kept.
    """
    chosen = {name: getattr(options, name) for name in SURFACE_OPTIONS}
    pyramid_key = fingerprint(
        FIT_VERSION, pool.folder.name, water, extent, list(blocks), chosen, BLOCK_CELLS
    )

    def build(
        grid: Grid, points: PointStore, needed: Sequence[Grid], start_curvature: float
    ) -> PyramidLevel:
        is_finest = grid == extent
        key = fingerprint(pyramid_key, grid)
        choose = partial(_choose_smoothing, points, grid.pixel, start_curvature, options, is_finest)
        smoothing = out.cached("smoothing", key, choose)

        coarser = None
        if max(grid.shape) > MAX_COARSEST_CELLS:
            coarse_grid = _coarser_grid(grid)
            pieces = partial(_thinning_pieces, points, coarse_grid.pixel)
            thinned = fill_store("Thinning the points", out.work("thinned", key), pieces)
            coarse_blocks = _blocks_under(needed, coarse_grid)
            coarser = build(coarse_grid, thinned, coarse_blocks, COARSENING * smoothing.curvature)

        solution = ChunkStore(out.work("surface", key), BLOCK_CELLS, 2, "float64")
        level = PyramidLevel(grid, points, water, smoothing, solution, coarser)
        if not is_finest:
            calls = [
                (
                    solution.folder / f"{block.column}_{block.row}",
                    partial(_solve_block, level, block),
                )
                for block in needed
            ]
            resumable_map(f"Fitting at {grid.pixel:.3g} m", calls)
        return level

    return build(extent, pool.only(Role.GROUND), blocks, best.statistics.curvature * extent.pixel)


def _coarser_grid(grid: Grid) -> Grid:
    return Grid.covering(grid.bounds, COARSENING * grid.pixel).padded(INTERPOLATION_MARGIN_CELLS)


def _blocks_under(blocks: Sequence[Grid], coarse_grid: Grid) -> list[Grid]:
    """The blocks of the coarser level that these blocks and their halos are interpolated from."""
    under: list[Grid] = []
    for block in blocks:
        under += _coarser_grid(block.padded(HALO_CELLS)).blocks(BLOCK_CELLS)
    return [block for block in dict.fromkeys(under) if block.overlap(coarse_grid)]


def _thinning_pieces(points: PointStore, cell: float) -> list[Piece]:
    return by_block(partial(_thin_block, points), points.blocks(cell, BLOCK_CELLS // 2))


def _thin_block(points: PointStore, block: Grid) -> np.ndarray:
    return cell_means(points.within(block.bounds), block.pixel)


def _choose_smoothing(
    points: PointStore,
    cell: float,
    start_curvature: float,
    options: TerrainOptions,
    is_finest: bool,
) -> Smoothing:
    is_flake = options.method == "flakes"
    flake = (
        energies.flakes_by_differences
        if options.flake == "differences"
        else energies.flakes_by_ritz
    )
    terms = flake(0, 1) if is_flake else energies.curvature_terms(options.measure)

    factor = sampling_factor(points.spacing, cell)
    samples = draw_samples(points, factor * cell)
    density = weight_density(samples, points.spacing, cell)
    if options.wavelength:
        curvature = curvature_for_wavelength(options.wavelength, cell, 0, density)
    else:
        curvature = estimate_curvature(samples, terms, start_curvature, factor)

    # Coarser levels only hold the voids, unless they share in the smoothing of long waves.
    alpha = 0.0
    if is_flake and (is_finest or options.wavelength):
        stated = options.tension
        alpha = (
            balanced_tension(curvature, density, points.spacing, cell)
            if stated is None
            else stated * cell**2
        )
        if options.wavelength:
            curvature = curvature_for_wavelength(options.wavelength, cell, alpha, density)
    freedom = parameters_per_node(density, curvature, points.spacing, cell)

    weights = "constant" if options.wavelength else options.weights
    # Coarser levels fit cell means, which need no test for outliers. They do follow an envelope.
    robust = "none" if not is_finest and options.robust == "two-sided" else options.robust
    return Smoothing(terms, curvature, freedom, weights, robust, is_finest, flake(alpha, 0), alpha)


def _solve_block(level: PyramidLevel, block: Grid) -> None:
    window = level.window(block)
    points = level.observations(window)
    points["weight"] = cell_mean_weights(points["weight"], level.smoothing.curvature)
    surface = fit_surface(window, points, level.smoothing, level.coarse_surface(window))

    core = block.overlap(window)
    assert core
    solved = np.stack([surface.heights, surface.precision])
    values = np.zeros((2, *block.shape))
    values[:, *core.within(block)] = solved[:, *core.within(window)]
    level.solution.write(block, values)
