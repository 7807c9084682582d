"""The steps from a raster to channels: calibrate, route water, sample each tile, and stitch."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.jobs.channels import ChannelJob
from data_catalog.readers.raster.channel_raster import ChannelRaster
from data_catalog.writers.lines.channels import load_graph, save_graph
from infra import progress
from infra.workers import parallel_map
from models.errors import InputError
from models.geometry.grid import Grid
from models.lines.channels.calibration import (
    Background,
    Calibration,
    block_windows,
    measure_background,
)
from models.lines.channels.cleanup import stitch, without_bedless_tributaries
from models.lines.channels.extraction import Settings, extract_tile, window_of
from models.lines.channels.graph import Graph
from models.lines.channels.routing.cells import CELL, cell_factor, lowest_pixels
from models.lines.channels.routing.drainage import Drainage
from models.lines.channels.routing.links import with_facing_ends_joined, with_links
from models.lines.channels.streams import Streams, as_streams
from tasks.step import resumable_map, step

CHANNELS_VERSION = 3
READ_PX = 1024  # about the side of the blocks in which the raster is read for routing


def find_channels(job: ChannelJob) -> Streams:
    """All steps from the job's raster to its network."""
    routing = job.settings.routing
    calibration = calibrate(job)
    drainage = None
    if routing == "always" or (routing == "auto" and calibration.drained.any()):
        drainage = route(job, calibration)
    forest = stitch_tiles(job, sample_tiles(job, calibration, drainage))
    # Flats need the water's way only if a lake, a wetland or a road may lie between two trees.
    if routing == "auto" and not drainage and forest.trees().any():
        drainage = route(job, calibration)
    return connect_trees(job, forest, drainage)


@step("calibrate")
def calibrate(job: ChannelJob) -> Calibration:
    """Measures, block by block, how steep the banks are that ripples and noise make by chance."""
    raster = job.raster
    inputs = _fingerprint(raster)
    rows = block_windows(raster.grid)
    calls = [
        (
            job.out.folder.work("background", fingerprint(inputs, window)),
            partial(_measure, raster, window),
        )
        for row in rows
        for window in row
    ]
    backgrounds = resumable_map("Measuring the ground", calls)
    if not any(background.pixels for background in backgrounds):
        cure = "Give a raster with values in it."
        raise InputError(raster.files[0].path, "every pixel of it is nodata", cure)
    remaining = iter(backgrounds)
    blocks = [[next(remaining) for _ in row] for row in rows]
    return Calibration.of(raster.grid, blocks, raster.min_depth, job.options.sensitivity)


@step("route")
def route(job: ChannelJob, calibration: Calibration) -> Drainage:
    """Routes water over the whole raster. Streams start only in its hills."""
    settings = job.settings
    factor = cell_factor(job.raster.grid)
    grid = job.raster.grid.coarser(factor)
    blocks = list(grid.pieces(max(READ_PX // factor, 1)))
    calls = [partial(_read_cells, job.raster, block, factor) for block in blocks]
    cells = np.empty(grid.shape, CELL)
    for block, part in zip(blocks, parallel_map("Reading the valleys", calls), strict=True):
        cells[block.within(grid)] = part
    is_hills = calibration.is_hills(grid, factor) | (settings.routing == "always")
    with progress.step("Routing water"):
        return Drainage.of(cells, grid, factor, is_hills, settings.catchment_m2)


@step("sample")
def sample_tiles(
    job: ChannelJob, calibration: Calibration, drainage: Drainage | None
) -> dict[Grid, Path]:
    """Finds the forest of each tile. Returns the file in which each is kept."""
    raster = job.raster
    settings = job.settings
    inputs = fingerprint(_fingerprint(raster), calibration, settings, job.earlier)
    folder = job.out.folder.work("forests", inputs)
    tiles = [tile for tile in raster.grid.pieces(job.options.tile_size) if raster.reaches(tile)]
    files = {tile: folder / fingerprint(tile) / "forest.npz" for tile in tiles}
    routed = drainage.streams() if drainage else Graph.empty()
    calls = []
    # The largest go first, so that no worker is left with one at the end.
    for tile in sorted(tiles, key=lambda tile: -tile.rows * tile.columns):
        window = window_of(tile, raster.grid)
        given = job.earlier.within(window), routed.within(window)
        call = partial(_sample, raster, tile, calibration, settings, *given, files[tile])
        calls.append((files[tile].parent, call))
    resumable_map("Finding channels", calls)
    return files


@step("stitch")
def stitch_tiles(job: ChannelJob, forests: dict[Grid, Path]) -> Graph:
    """Joins the tiles into one forest."""
    with progress.step("Joining the tiles"):
        return stitch([load_graph(file) for file in forests.values()], list(forests))


@step("connect")
def connect_trees(job: ChannelJob, forest: Graph, drainage: Drainage | None) -> Streams:
    """Links trees through lakes, wetlands and culverts, and turns each towards its outlet."""
    with progress.step("Connecting the channels"):
        if drainage:
            forest = with_links(without_bedless_tributaries(forest, drainage.head_size), drainage)
            forest = with_facing_ends_joined(forest, drainage)
        return as_streams(forest, job.raster.grid.pixel, has_heights=not job.raster.is_image)


def _fingerprint(raster: ChannelRaster) -> str:
    files = [(file.stamp, file.crs, file.height_unit, type(file).__name__) for file in raster.files]
    fills = raster.files[0].fills
    return fingerprint(CHANNELS_VERSION, files, fills, raster.frame, raster.grid, raster.sign)


def _measure(raster: ChannelRaster, window: Grid) -> Background:
    return measure_background(raster.read(window), window.pixel)


def _read_cells(raster: ChannelRaster, block: Grid, factor: int) -> np.ndarray:
    window = replace(block.finer(factor), pixel=raster.grid.pixel)
    return lowest_pixels(raster.read(window), factor)


def _sample(
    raster: ChannelRaster,
    tile: Grid,
    calibration: Calibration,
    settings: Settings,
    earlier: Graph,
    routed: Graph,
    file: Path,
) -> None:
    heights = raster.read(window_of(tile, raster.grid))
    save_graph(file, extract_tile(heights, tile, calibration, settings, earlier, routed))
