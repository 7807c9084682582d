"""The steps from a raster to channels: calibrate on blocks, sample each tile, and stitch."""

from functools import partial
from pathlib import Path

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.jobs.channels import ChannelJob
from data_catalog.readers.raster.channel_raster import ChannelRaster
from data_catalog.writers.lines.channels import load_graph, save_graph
from infra import progress
from models.errors import InputError
from models.geometry.grid import Grid
from models.lines.channels.calibration import (
    Background,
    Calibration,
    block_windows,
    measure_background,
)
from models.lines.channels.cleanup import stitch
from models.lines.channels.extraction import Settings, extract_tile, window_of
from models.lines.channels.graph import Graph
from models.lines.channels.streams import Streams, as_streams
from tasks.step import resumable_map, step

CHANNELS_VERSION = 2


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


@step("sample")
def sample_tiles(job: ChannelJob, calibration: Calibration) -> dict[Grid, Path]:
    """Finds the forest of each tile. Returns the file in which each is kept."""
    raster = job.raster
    settings = job.settings
    inputs = fingerprint(_fingerprint(raster), calibration, settings, job.earlier)
    folder = job.out.folder.work("forests", inputs)
    tiles = [tile for tile in raster.grid.pieces(job.options.tile_size) if raster.reaches(tile)]
    files = {tile: folder / fingerprint(tile) / "forest.npz" for tile in tiles}
    calls = []
    # The largest go first, so that no worker is left with one at the end.
    for tile in sorted(tiles, key=lambda tile: -tile.rows * tile.columns):
        earlier = job.earlier.within(window_of(tile, raster.grid))
        call = partial(_sample, raster, tile, calibration, settings, earlier, files[tile])
        calls.append((files[tile].parent, call))
    resumable_map("Finding channels", calls)
    return files


@step("stitch")
def stitch_tiles(job: ChannelJob, forests: dict[Grid, Path]) -> Streams:
    """Joins the tiles into one forest, and turns each tree towards its outlet."""
    with progress.step("Joining the tiles"):
        forest = stitch([load_graph(file) for file in forests.values()], list(forests))
        return as_streams(forest, job.raster.grid.pixel, has_heights=not job.raster.is_image)


def _fingerprint(raster: ChannelRaster) -> str:
    files = [(file.stamp, file.crs, file.height_unit, type(file).__name__) for file in raster.files]
    fills = raster.files[0].fills
    return fingerprint(CHANNELS_VERSION, files, fills, raster.frame, raster.grid, raster.sign)


def _measure(raster: ChannelRaster, window: Grid) -> Background:
    return measure_background(raster.read(window))


def _sample(
    raster: ChannelRaster,
    tile: Grid,
    calibration: Calibration,
    settings: Settings,
    earlier: Graph,
    file: Path,
) -> None:
    heights = raster.read(window_of(tile, raster.grid))
    save_graph(file, extract_tile(heights, tile, calibration, settings, earlier))
