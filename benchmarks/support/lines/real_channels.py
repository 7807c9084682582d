"""Channels on real ground: Wake County beside pyflwdir, and four pictures to look at."""

from itertools import pairwise
from pathlib import Path

import geopandas
import numpy as np
import pyflwdir
import rasterio
import shapely

from benchmarks.support.trial import DATA
from data_catalog.jobs.channels import open_channels
from data_catalog.options.channels import ChannelOptions
from data_catalog.reports.lines.channel_result import ChannelsResult
from models.lines.scoring import score_lines, single_lines
from tasks.lines.channels import find_channels
from tasks.lines.publish import publish_channels
from tasks.step import unrecorded

TERRAIN = DATA / "terrain"
WAKE = TERRAIN / "nc-wake-multisource/elev_ned_30m.tif"
STREAMS = TERRAIN / "nc-wake-multisource/streams.gpkg"
VARIANTS: dict[str, dict] = {
    "defaults": {"reference": STREAMS},
    "tiles of 128": {"tile_size": 128},
    "without the sampler": {"effort": 0},
    "no routing": {"routing": "never"},
}
SCORE_BINS = [0, 0.1, 0.3, 1.01]
OTHERS = {
    "marsh": "saltmarsh-fel/FEL_DEM_clip.bil",
    "gullies": "fortbragg-3epochs/elevation_2012.tif",
    "hills": "quebec/dtm.tif",
    "river": "river-breaklines-telemac/dem-utm33n.tif",
}


def main(folder: Path) -> None:
    """Prints the scores, and leaves the lines and pictures in the folder."""
    with rasterio.open(WAKE) as dataset:
        official = (
            geopandas.read_file(STREAMS)
            .to_crs(dataset.crs)
            .clip(dataset.bounds)
            .geometry.to_numpy()
        )
        flow = pyflwdir.from_dem(dataset.read(1), transform=dataset.transform)

    def report(name: str, lines: np.ndarray) -> None:
        near, far = (score_lines(lines, single_lines(official), buffer) for buffer in (30, 60))
        print(
            f"Wake, {name}: within 30 m completeness {near.completeness:.1%}, "
            f"correctness {near.correctness:.1%}, quality {near.quality:.1%}, "
            f"connectivity {near.connectivity:.1%}; within 60 m quality {far.quality:.1%}",
            flush=True,
        )

    for name, options in VARIANTS.items():
        result = _run(WAKE, folder / f"wake {name}.gpkg", **options)
        report(
            f"{name} ({result.trees} trees)", geopandas.read_file(result.out).geometry.to_numpy()
        )
    lines = geopandas.read_file(folder / "wake defaults.gpkg")
    for low, high in pairwise(SCORE_BINS):
        chosen = lines.geometry[lines.score.between(low, high, "left")]
        correct = score_lines(chosen.to_numpy(), single_lines(official), 30).correctness
        print(f"Wake, scores from {low}: {chosen.length.sum() / 1000:.0f} km, {correct:.1%} right")
    for cells in (25, 35, 50):
        streams = flow.streams(flow.upstream_area() >= cells)
        lines = np.array([shapely.geometry.shape(stream["geometry"]) for stream in streams])
        report(f"pyflwdir from {cells} cells", lines)
    for name, path in OTHERS.items():
        result = _run(TERRAIN / path, folder / f"{name}.gpkg")
        lines = geopandas.read_file(result.out)
        largest = lines.length[lines.tree == 1].sum() / lines.length.sum()
        print(f"{name}: {result.headline()} The largest tree holds {largest:.0%}.", flush=True)


def _run(raster: Path, out: Path, **options: object) -> ChannelsResult:
    job = open_channels(ChannelOptions.checked(raster=raster, out=out, **options))
    with unrecorded(), job.out.working():
        return publish_channels(job, find_channels(job))
