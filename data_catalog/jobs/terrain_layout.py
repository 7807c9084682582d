"""The rasters that a terrain model is published as."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from data_catalog.cache.store import ChunkStore
from data_catalog.cache.terrain_model import LAYERS, MASKS, read_layers
from data_catalog.jobs.terrain import TerrainJob
from data_catalog.options.terrain import TerrainOptions
from data_catalog.writers.tiles import Band, TileSet
from models.geometry.grid import Grid
from models.terrain.weighting.indicators import INDICATOR_NAMES

DESCRIPTIONS = {
    "dtm": "terrain",
    "uncertainty": "one standard deviation",
    "dsm": "surface",
    "chm": "canopy height",
    "change": "terrain less a poorer source",
}
CATEGORIES = {
    "water": ("land", "still water", "other water"),  # in the order of `WaterClass`
    "forest": ("open land", "trees or buildings"),
    "errors": ("plausible", "implausible"),
}
NO_CATEGORY = 255


def has_masks(options: TerrainOptions) -> bool:
    """Whether Bohli's forest and error masks are written."""
    return options.zones or options.indicators


def raster_layouts(job: TerrainJob, cell: float) -> dict[str, TileSet]:
    """How each raster is stored, by the name of its VRT. `cell` is in metres.

    The terrain's tiles are in `tiles/`, and the others in folders named like their VRTs.
    """
    resolution = float(f"{cell / job.frame.metres_per_unit:.12g}")  # without the division's noise
    common = TileSet("", job.crs, resolution, job.options.tile_size, "float32", float("nan"), ())
    layouts = {}
    for name, description in DESCRIPTIONS.items():
        folder = "tiles" if name == "dtm" else name
        layouts[name] = replace(common, folder=folder, bands=(Band("gray", description, unit="m"),))
    if len(job.sources) == 1:
        del layouts["change"]
    of_classes = replace(common, dtype="uint8", nodata=NO_CATEGORY, overviews="nearest")
    for name in ("water", *MASKS) if has_masks(job.options) else ("water",):
        band = Band("gray", name, categories=CATEGORIES[name])
        layouts[name] = replace(of_classes, folder=name, bands=(band,))
    if job.options.indicators:
        bands = tuple(Band(description=name) for name in INDICATOR_NAMES)
        layouts["indicators"] = replace(common, folder="indicators", bands=bands)
    return layouts


def read_tile(store: ChunkStore, names: Sequence[str], tile: Grid) -> list[np.ndarray]:
    """A tile of each named raster from a `TerrainModel`'s store, as (bands, rows, columns)."""
    layers = read_layers(store, tile)
    terrain, uncertainty, canopy, water, change = layers[: len(LAYERS), None]
    rasters = {
        "dtm": terrain,
        "uncertainty": uncertainty,
        "dsm": terrain + canopy,
        "chm": canopy,
        "change": change,
        "indicators": layers[len(LAYERS) + len(MASKS) :],
    }
    classes = [water, *layers[len(LAYERS) :, None]]
    for name, values in zip(("water", *MASKS), classes, strict=False):
        rasters[name] = np.nan_to_num(values, nan=NO_CATEGORY).astype("u1")
    return [rasters[name] for name in names]
