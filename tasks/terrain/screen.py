"""Each source by itself: its blunders are marked, its points thinned and its noise estimated."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.cache.point_store import PointStore
from data_catalog.options.terrain import TerrainOptions
from data_catalog.readers.heights.assumptions import is_surveyed_list
from data_catalog.readers.heights.sources import HeightSource
from data_catalog.writers.output_folder import OutputFolder
from models.geometry.grid import Grid
from models.terrain.alignment.shift import PlanShift
from models.terrain.alignment.warp import Warp
from models.terrain.inputs.surveyed import surveyed_statistics
from models.terrain.points import Role, inside, select
from models.terrain.weighting.envelope import Envelope
from models.terrain.weighting.hidden_errors import (
    SPECTRUM_CELLS,
    SPECTRUM_WINDOWS,
    correlated_noise,
    rounding_step,
)
from models.terrain.weighting.noise import a_priori_accuracy, estimate_statistics, sample_cell
from models.terrain.weighting.thinning import blunder_threshold, screen_and_thin
from models.terrain.weighting.weighing import SourceStatistics, rank_by_accuracy
from tasks.step import resumable_map, step
from tasks.terrain.sources import AlignedSource
from tasks.terrain.stores import Piece, by_block, draw_samples, fill_store, sample_windows

SCREEN_VERSION = 2
BLOCK_SPACINGS = 512  # so a block holds about a quarter of a million points
HALO_SPACINGS = 12  # holds the neighbours against which a point is tested
MAX_HALO_SPACING_RATIO = 4  # sparse ground under a dense canopy must not make the halo huge
ROUNDING_SAMPLE_POINTS = 2000


@step("Screen and rank the sources")
def screen_sources(
    sources: Mapping[int, HeightSource],
    classified: Mapping[int, PointStore],
    cell: float,
    options: TerrainOptions,
    out: OutputFolder,
) -> list[AlignedSource]:
    """Screen each source for blunders, estimate its noise, and rank it.

    Args:
        sources: By their numbers in the job, in that order.
        classified: Their points with roles, by the same numbers.
        cell: Of the terrain model, in metres.
        options: They choose the blunder test.
        out: Where the work is kept.

    Returns:
        The sources from the best, as yet without shift or warp.
    """
    # Bohli's grading judges single points, so less is averaged before it.
    thinning_cell = cell / 2 if options.preset else cell
    screened = {}
    noise_calls = []
    for number, source in sources.items():
        ground_spacing = classified[number].only(Role.GROUND).spacing
        is_surveyed = is_surveyed_list(source, classified[number])
        screened[number] = _screen(
            classified[number], ground_spacing, thinning_cell, is_surveyed, options, out
        )
        if options.robust in ("lower", "upper"):
            ground_spacing = screened[number].only(Role.GROUND).spacing  # without the other layers
        arguments = (max(ground_spacing, thinning_cell), cell, bool(source.pixel), is_surveyed)
        key = fingerprint(SCREEN_VERSION, screened[number].folder.name, arguments)
        call = partial(
            _statistics, classified[number], screened[number].only(Role.GROUND), *arguments
        )
        noise_calls.append((out.work("statistics", key), call))
    statistics = resumable_map("Estimating the noise", noise_calls)

    unranked = [
        AlignedSource(
            number=number,
            classified=classified[number],
            screened=screened[number],
            statistics=estimate,
            accuracy=a_priori_accuracy(estimate, source.accuracy),
            plan=PlanShift(0j, 0),
            warp=Warp.constant(),
            spacing=max(classified[number].spacing, thinning_cell),
            user_weight=source.weight,
            is_matched=bool(source.pixel or source.files[0].quality),
        )
        for (number, source), estimate in zip(sources.items(), statistics, strict=True)
    ]
    order = rank_by_accuracy(statistics, [source.accuracy for source in sources.values()])
    return [unranked[index] for index in order]


def _screen(
    store: PointStore,
    ground_spacing: float,
    cell: float,
    is_surveyed: bool,
    options: TerrainOptions,
    out: OutputFolder,
) -> PointStore:
    is_graded = bool(options.preset)
    threshold = blunder_threshold(is_graded, is_robust=options.robust != "none")
    if is_surveyed:  # such points are chosen because they depart from their neighbours' plane
        threshold = np.inf
    envelope = options.robust if options.robust in ("lower", "upper") else None

    def pieces() -> list[Piece]:
        blocks = store.blocks(cell, max(int(BLOCK_SPACINGS * store.spacing / cell), 1))
        screen = partial(
            _screen_block, store, store.spacing, ground_spacing, threshold, is_graded, envelope
        )
        return by_block(screen, blocks)

    key = fingerprint(SCREEN_VERSION, store.folder.name, cell, threshold, is_graded, envelope)
    return fill_store("Screening for blunders", out.work("screened", key), pieces)


def _screen_block(
    store: PointStore,
    spacing: float,
    ground_spacing: float,
    threshold: float,
    is_graded: bool,
    envelope: Envelope | None,
    block: Grid,
) -> np.ndarray:
    halo_m = HALO_SPACINGS * min(ground_spacing, MAX_HALO_SPACING_RATIO * spacing)
    points = store.within(block.padded(int(halo_m / block.pixel) + 1).bounds)
    screened = screen_and_thin(
        points, block.pixel, spacing, ground_spacing, threshold, is_graded, envelope
    )
    return select(screened, inside(screened["xy"], block.bounds))


def _statistics(
    classified: PointStore,
    ground: PointStore,
    spacing: float,
    output_cell: float,
    is_raster: bool,
    is_surveyed: bool,
) -> SourceStatistics:
    cell = sample_cell(spacing, output_cell, is_raster)
    # Points at whole metres may have been taken from contours, which are not rounded.
    rounding = rounding_step(classified.sample(ROUNDING_SAMPLE_POINTS)["z"]) if is_raster else 0.0
    statistics = estimate_statistics(draw_samples(ground, cell), cell, spacing, is_raster, rounding)
    if is_surveyed:
        return surveyed_statistics(statistics, cell)
    # The terraces of rounded heights would pass for correlated noise, and be counted twice.
    if not is_raster or statistics.rounding_variance > statistics.noise**2 / 2:
        return statistics
    blocks = ground.blocks(cell, SPECTRUM_CELLS)
    windows = sample_windows(blocks, lambda block: ground.within(block.bounds), SPECTRUM_WINDOWS)
    return replace(statistics, correlated=correlated_noise(windows, cell))
