"""The step that makes the mosaic's pixels, tile by tile."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import shapely
from scipy import ndimage

from data_catalog.fingerprints import fingerprint
from data_catalog.job import MosaicJob
from data_catalog.mosaic_layout import mosaic_tiles, source_tiles
from data_catalog.output_folder import OutputFolder
from data_catalog.plans import SKY, WEIGHT, Plan, scenes_by_block
from data_catalog.store import atomic
from data_catalog.tiles import TileSet, tile_record
from data_catalog.views import Placed
from infra.workers import spread
from models.compose.blend import Composite, Source, blend, spread_cells, to_stored
from models.compose.clouds import Sky
from models.compose.tone import Tone
from models.geometry.grid import Grid
from models.matching.ties import Picture
from models.rectify.methods import RECTIFIERS
from tasks.step import step

TILES_VERSION = 1
PIECE_PX = 1024  # a large tile is made in pieces, to bound the memory
MOST_PIECE_CELLS = 1024


@dataclass(frozen=True)
class Recipe:
    mosaic: TileSet
    sources: TileSet
    seams: Plan
    method: str
    resampling: str


@dataclass(frozen=True)
class Tiles:
    """The tiles of this run. Those that replace a published mosaic's wait in `staged` until all are made."""

    recipe: Recipe
    extent: Grid
    grids: list[Grid]
    staged: Path | None
    pixels_by_scene: np.ndarray
    cloudy_pixels: int


@step("Rectify the tiles")
def rectify_tiles(job: MosaicJob, scenes: Sequence[Placed], seams: Plan, tones: dict[int, Tone] | None) -> Tiles:
    recipe = Recipe(mosaic_tiles(job), source_tiles(job), seams, job.options.method, job.options.resampling)
    tiles = scenes_by_block(scenes, job.pixel, job.options.tile_size, 2 * max(s.scene.pixel for s in scenes))
    job.out.claim([tile_set.name(tile) for tile in tiles for tile_set in (recipe.mosaic, recipe.sources)])
    key = fingerprint(TILES_VERSION, recipe, tones and list(tones.values()))
    staged = job.out.work("staged", key) if (job.out.root / "mosaic.vrt").exists() else None
    calls = [
        partial(_make_tile, recipe, tile, near, [tones and tones[s.number] for s in near], key, job.out, staged)
        for tile, near in tiles.items()
    ]
    records = spread("Writing tiles", calls)
    pixels = np.zeros(len(job.scenes), int)
    for record in records:
        for number, count in record["pixels"].items():
            pixels[int(number) - 1] += count
    extent = Grid.covering(shapely.total_bounds([scene.ground for scene in scenes]), job.pixel)
    filled = [tile for tile, record in zip(tiles, records, strict=True) if record["pixels"] and tile.overlap(extent)]
    return Tiles(recipe, extent, filled, staged, pixels, sum(record["cloudy"] for record in records))


def _make_tile(
    recipe: Recipe,
    tile: Grid,
    scenes: Sequence[Placed],
    tones: Sequence[Tone | None],
    key: str,
    out: OutputFolder,
    staged: Path | None,
) -> dict:
    names = recipe.mosaic.name(tile), recipe.sources.name(tile)
    for folder in filter(None, (staged, out.root)):
        if all(records := [tile_record(folder / name, key) for name in names]):
            return records[0] or {}

    layout, untouched = recipe.mosaic, recipe.resampling == "nearest" and not any(tones)
    assert layout.nodata is not None
    values = np.zeros((len(layout.bands), *tile.shape), layout.dtype)
    sources = np.zeros((2, *tile.shape), "uint16")
    for piece in tile.pieces(int(np.clip(MOST_PIECE_CELLS * recipe.seams.cell / tile.pixel, 1, PIECE_PX))):
        composite, here = _compose(recipe, piece, scenes, tones), piece.within(tile)
        values[: len(composite.bands), *here] = to_stored(composite, layout.dtype, layout.nodata, untouched)
        sources[:, *here] = composite.source, composite.cloudy
    if layout.bands[-1].colour == "alpha":
        values[-1] = (sources[0] > 0) * (65535 if layout.dtype == "uint16" else 255)

    counts = np.bincount(sources[0].ravel())
    pixels = {str(number): int(counts[number]) for number in np.flatnonzero(counts) if number}
    record = {"fingerprint": key, "pixels": pixels, "cloudy": int(sources[1].sum())}
    if pixels:
        for name, tile_set, content in zip(names, (layout, recipe.sources), (values, sources), strict=True):
            with atomic((staged or out.root) / name, out.scratch) as temporary:
                temporary.write_bytes(tile_set.encode(tile, content, record))
    return record


def _compose(recipe: Recipe, piece: Grid, scenes: Sequence[Placed], tones: Sequence[Tone | None]) -> Composite:
    cells = Grid.covering(piece.bounds, recipe.seams.cell).padded(2)
    sources = []
    for scene, tone in zip(scenes, tones, strict=True):
        layers = recipe.seams.of(scene).read(cells)
        sky = _sky_with_rim(layers[SKY])
        if (sky != Sky.NOTHING).any():
            weight = spread_cells(layers[WEIGHT].astype("float32"), cells, piece, smooth=True)
            read = partial(_read, recipe, scene, tone)
            sources.append(Source(scene.number + 1, weight, spread_cells(sky, cells, piece, smooth=False), read))
    return blend(piece, len(scenes[0].scene.bands.indices), sources, feathered=recipe.resampling != "nearest")


def _sky_with_rim(stored: np.ndarray) -> np.ndarray:
    """A cell whose centre is off the scene may still hold some of its pixels. It takes its neighbours' sky."""
    sky = np.where(stored == 0, Sky.NOTHING, stored).astype("uint8")
    return np.where(sky == Sky.NOTHING, ndimage.minimum_filter(sky, 3), sky)


def _read(recipe: Recipe, scene: Placed, tone: Tone | None, part: Grid, wanted: np.ndarray) -> Picture:
    starts = RECTIFIERS[recipe.method](scene.placement, part)
    starts[~wanted] = np.nan
    values, found = scene.view.picture(starts, part, recipe.resampling)
    return tone.apply(values) if tone else values, found
