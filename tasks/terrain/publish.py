"""The steps that write a terrain model's tiles, reports and catalogue."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import xarray

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.cache.point_store import PointStore
from data_catalog.cache.store import ChunkStore
from data_catalog.cache.terrain_model import LAYERS, MASKS, TerrainModel, read_layers
from data_catalog.jobs.terrain import TerrainJob
from data_catalog.jobs.terrain_layout import raster_layouts, read_tile
from data_catalog.reports.markdown import as_text, table
from data_catalog.reports.overview import CellSums, mean_overview, overview_grid
from data_catalog.reports.templates import render
from data_catalog.reports.terrain.pictures import (
    MAX_MAP_PX,
    draw_maps,
    filled_heights,
    mean_heights,
)
from data_catalog.reports.terrain.result import TerrainReport
from data_catalog.writers.lines.breaklines import write_breaklines
from data_catalog.writers.publication import Publication
from data_catalog.writers.stac.catalog import file_asset, raster_assets
from data_catalog.writers.stac.terrain import product_item
from data_catalog.writers.tiles import TileSet
from infra import progress
from infra.workers import parallel_map
from models.geometry.grid import Grid
from models.lines.breaklines.lines import BreakLine
from models.terrain.points import Role
from models.terrain.source_model import source_ranks
from tasks.lazy_rasters import TileKernel, lazy_rasters
from tasks.publish import checksums_of, publish_folder, show_in_ui
from tasks.step import step
from tasks.terrain.sources import AlignedSource
from tasks.terrain.summary import summarise
from tasks.tiles import write_tiles

TILES_VERSION = 1
# An earlier run may have written these. A raster's name stands for its VRT and for its tiles.
OPTIONAL_OUTPUTS = ("indicators", "change", "forest", "errors", "breaklines.gpkg")
MIN_BEFORE_SHARE = 0.5  # of the model's area, which the map of the input is to cover


def terrain_rasters(
    model: TerrainModel, layouts: Mapping[str, TileSet]
) -> dict[str, xarray.DataArray]:
    """The model's layers as lazy (band, y, x) arrays with one chunk for each tile, by name."""
    names = list(layouts)
    kernels = {}
    for part in model.filled:
        for tile in part.blocks(layouts["dtm"].size):
            inputs = fingerprint(TILES_VERSION, model.store.folder.name, names, tile)
            kernels[tile] = TileKernel(inputs, partial(read_tile, model.store, names, tile))
    return lazy_rasters(layouts, kernels)


@step("Write the tiles")
def write_terrain_tiles(job: TerrainJob, model: TerrainModel) -> Publication:
    """Write the tiles of all layers that are missing or outdated, for `publish_terrain`."""
    layouts = raster_layouts(job, model.extent.pixel)
    rasters = terrain_rasters(model, layouts)
    tiles, _ = write_tiles(rasters, layouts, model.extent, job.out, _count_heights)
    return tiles


def _count_heights(blocks: Sequence[np.ndarray]) -> int | None:
    return int(np.count_nonzero(~np.isnan(blocks[0]))) or None


@step("Publish")
def publish_terrain(
    job: TerrainJob,
    sources: Sequence[AlignedSource],
    found_surfaces: Sequence[int],
    pool: PointStore,
    model: TerrainModel,
    found_lines: Sequence[BreakLine] | None,
    tiles: Publication,
) -> TerrainReport:
    """Replace the terrain model in the output folder, and return its report.

    Args:
        job: The inputs.
        sources: From the best.
        found_surfaces: The numbers of the rasters that proved to show trees or roofs.
        pool: From `pool_sources`, for the points that it rejected.
        model: The result.
        found_lines: The break lines of `--breaklines auto`, and otherwise None.
        tiles: From `write_terrain_tiles`.
    """
    out = job.out
    checksums = checksums_of(job.files, out)
    grid = overview_grid(model.extent.bounds, model.extent.pixel, MAX_MAP_PX)
    overviews = _model_overviews(model, grid)
    terrain = overviews.pop("terrain")
    uncertainty = overviews["uncertainty"]
    with progress.step("Publishing"):
        counts, masks = _rejected_points(sources, pool, grid)
        line_count = len(job.breaklines if found_lines is None else found_lines)
        report = summarise(job, sources, found_surfaces, model, counts, uncertainty, line_count)

        before, before_names = _input_overview(job, sources, grid, terrain)
        rejected = [masks[source.rank - 1] for source in report.sources]
        maps = draw_maps(grid, before, terrain, rejected, **overviews)
        page = render(
            "terrain/report.html.j2",
            title="Terrain report",
            report=report,
            before=before_names,
            **maps,
        )

        vectors = {}
        assets = raster_assets(tiles)
        if found_lines is not None:
            vectors["breaklines.gpkg"] = lambda path: write_breaklines(path, found_lines, job.frame)
            assets["breaklines"] = file_asset("../breaklines.gpkg", "data")
        assets["report"] = file_asset("../report.html", "metadata")
        item = product_item("terrain", report, model.extent.bounds, job.frame, assets, checksums)
        item.properties["kachel:accuracy"] = {"median_uncertainty_m": report.median_uncertainty_m}

        publish_folder(out, tiles, vectors, report, lambda: page, [item], "A terrain model")
        stale = tuple(name for name in OPTIONAL_OUTPUTS if Path(name).stem not in assets)
        out.keep_only([], among=stale)
    out.drop_unused_work([*job.files, *job.unpacked])
    _show(report, maps["pictures"]["after"])
    return report


def _model_overviews(model: TerrainModel, grid: Grid) -> dict[str, np.ndarray]:
    """One for each of `LAYERS` and of any `MASKS`, by its name."""
    calls = [partial(_cell_sums, model.store, grid, part) for part in model.filled]
    by_part = parallel_map("Drawing the maps", calls)
    overviews = [mean_overview(grid, of_layer) for of_layer in zip(*by_part, strict=True)]
    return dict(zip(LAYERS + MASKS, overviews, strict=False))


def _cell_sums(store: ChunkStore, grid: Grid, part: Grid) -> list[CellSums]:
    layers = read_layers(store, part)[: len(LAYERS + MASKS)]
    return [CellSums.of_window(grid, part, layer) for layer in layers]


def _input_overview(
    job: TerrainJob, sources: Sequence[AlignedSource], grid: Grid, terrain: np.ndarray
) -> tuple[np.ndarray, str]:
    """The first source's heights, over the next ones' if it covers little. Also their names."""
    heights = np.full(grid.shape, np.nan)
    names = []
    for source in sorted(sources, key=lambda source: source.number):
        if np.isfinite(heights).sum() >= MIN_BEFORE_SHARE * np.isfinite(terrain).sum():
            break
        of_source = filled_heights(source.classified, grid, source.classified.spacing)
        heights = np.where(np.isnan(heights), of_source, heights)
        names.append(job.sources[source.number].name)
    return heights, " over ".join(names)


def _rejected_points(
    sources: Sequence[AlignedSource], pool: PointStore, grid: Grid
) -> tuple[list[int], list[np.ndarray]]:
    """For each source, how many points the screening and the pooling rejected, and where."""
    blunders = [source.screened.only(Role.NOISE) for source in sources]
    counts = [store.count for store in blunders]
    masks = [np.isfinite(mean_heights(store, grid)) for store in blunders]
    for batch in pool.only(Role.NOISE).each_batch():
        ranks = source_ranks(batch)
        for rank in np.unique(ranks):
            points = batch[ranks == rank]
            counts[rank] += len(points)
            masks[rank].flat[CellSums.of_points(grid, points["xy"], points["z"]).cells] = True
    return counts, masks


def _show(report: TerrainReport, preview: str) -> None:
    paragraphs = [
        f"**{report.cells:,} cells**, typically good to {report.median_uncertainty_m:.2f} m.",
        *map(as_text, report.notes),
        f"The full report is report.html in {as_text(report.parameters['out'])}",
    ]
    headings = ["Source", "Kind", "East (m)", "North (m)", "Up (m)", "Noise (m)", "Share"]
    rows = []
    for source in report.sources:
        shift = (source.shift_east_m, source.shift_north_m, source.shift_up_m)
        rows.append((source.name, source.kind, *shift, source.noise_m, source.share))
    show_in_ui(paragraphs, preview, sources=table(headings, rows))
