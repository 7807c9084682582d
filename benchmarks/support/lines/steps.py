"""Running `kachel breaklines` and `kachel channels`: their steps on arrays, or timed as a whole."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.support.command import timed
from benchmarks.support.lines.creeks import write_heights
from data_catalog.cache.point_store import PointStore, write_batch
from data_catalog.jobs.channels import ChannelJob, open_channels
from data_catalog.options.channels import ChannelOptions
from data_catalog.writers.output_folder import OutputFolder
from infra.workers import workers
from models.geometry.grid import Grid
from models.lines.breaklines.lines import BreakLine
from models.lines.channels.energy import Observations
from models.lines.channels.pyramid import build_pyramid
from models.lines.channels.streams import Streams
from models.terrain.points import as_points
from tasks.lines.breaklines import find_breaklines
from tasks.lines.channels import calibrate, find_channels
from tasks.step import unrecorded


def breaklines_of(positions: np.ndarray, heights: np.ndarray, **options: Any) -> list[BreakLine]:
    """The break lines of ground points in metres. `options` are those of `find_breaklines`."""
    with tempfile.TemporaryDirectory() as temporary, unrecorded():
        out = OutputFolder(Path(temporary))
        folder = out.root / "points"
        points = as_points(positions, heights)
        ground = PointStore.made(folder, lambda: [write_batch(folder, "0", points)])
        with workers(None, out.scratch):
            return find_breaklines(ground, out, **options)[0]


@contextmanager
def _channel_job(heights: np.ndarray, grid: Grid, **options: Any) -> Iterator[ChannelJob]:
    """A job on a temporary GeoTIFF of these heights. `options` are those of `kachel.channels`."""
    with tempfile.TemporaryDirectory() as temporary, unrecorded():
        raster = write_heights(Path(temporary, "heights.tif"), heights, grid)
        out = raster.with_suffix(".gpkg")
        job = open_channels(ChannelOptions.checked(raster=raster, out=out, **options))
        with job.out.working(), workers(None, job.out.folder.scratch):
            yield job


def channels_of(heights: np.ndarray, grid: Grid, **options: Any) -> Streams:
    """The channels of heights on a grid. `options` are those of `kachel.channels`."""
    with _channel_job(heights, grid, **options) as job:
        return find_channels(job)


def observations_of(heights: np.ndarray, grid: Grid) -> Observations:
    """What the sampler sees of these heights, with the thresholds that the command would find."""
    with _channel_job(heights, grid) as job:
        thresholds = calibrate(job).on(grid)
    return Observations(build_pyramid(heights), thresholds)


def timed_with_cpu(command: list) -> dict:
    """What `timed` returns, and the `cpu` seconds of all the command's processes."""
    before = psutil.Process().cpu_times()
    figures = timed(command)
    after = psutil.Process().cpu_times()
    user = after.children_user - before.children_user
    system = after.children_system - before.children_system
    return figures | {"cpu": user + system}
