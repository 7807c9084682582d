"""Simulated deliveries on disk: strips, tiles, check points, terrain, and the demo's town."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import geopandas
import numpy as np
import rasterio
from scipy import ndimage

from data_catalog.cache.store import atomic
from data_catalog.readers.crs import StatedCrs
from data_catalog.readers.raster.dtm import Dtm
from data_catalog.readers.raster.rasters import as_rasterio_window, window_around
from data_catalog.readers.scenes.scenes import Header, Scene
from data_catalog.writers.output_folder import OutputFolder
from models.errors import InputError
from models.geometry.frame import MapFrame, utm_zone
from models.geometry.grid import Bounds, Grid, block_mean, bounds_of
from models.geometry.outlines import affine_of
from models.mosaic.rectify.resample import resample
from models.sensors.sensor import pixel_size
from models.simulate.formation import OPTICAL_BLUR_PX, Strip
from models.simulate.relief import Terrain, terrain_grid
from models.simulate.town import Town

CHECK_POINTS_PER_STRIP = 60
WHITE_QUANTILE = 0.995  # of an orthophoto that is not 8-bit, so that a few glints do not darken it
TINY = 1e-6  # keeps a divisor above zero
MIN_DTM_COVERAGE = 0.5  # of the orthophoto. With less, most of the relief would be made up
COVERAGE_SAMPLES = 100  # along the orthophoto's longer side

# A strip is written in blocks. They are smaller where the orthophoto is this many times finer
# than the strip, since each block's window of it is held in memory.
BLOCK_PX = 256
SMALL_BLOCK_PX = 64
FINE_ORTHOPHOTO_RATIO = 10


@dataclass(frozen=True)
class Orthophoto:
    """The true ground from which strips are cut.

    Attributes:
        scene: Its pixels and georeferencing.
        frame: A projected CRS in metres, in which the strips are written.
        white: The pixel value that counts as white.
    """

    scene: Scene
    frame: MapFrame
    white: float

    @classmethod
    def open(cls, path: Path, stated: StatedCrs) -> "Orthophoto":
        """Open a raster. The frame is its own CRS if that is in metres, and else its UTM zone."""
        header = Header.read(path, stated)
        frame = None
        if header.is_projected and header.crs:
            frame = MapFrame.near(header.crs, header.centre)
        if frame is None or frame.metres_per_unit != 1:
            frame = MapFrame(utm_zone(header.centre))
        sensor = header.sensor(frame)
        scene = Scene(path.stem, header.raster, header.bands, sensor, pixel_size(sensor, 0j))
        return cls(scene, frame, 255 if header.bands.dtype == "uint8" else _white_level(path))

    @property
    def bounds(self) -> Bounds:
        return bounds_of(self.scene.claimed_corners())

    def colours(self, positions: np.ndarray, blur_m: float) -> tuple[np.ndarray, np.ndarray]:
        """Sample the orthophoto as a camera with blurred optics would see it.

        Args:
            positions: Complex ground positions in `frame`, of shape (rows, columns).
            blur_m: The standard deviation of the Gaussian blur, in metres.

        Returns:
            Red, green and blue from 0 to 255, of shape (3, rows, columns), and the mask of the
            positions at which the orthophoto has data.
        """
        scene = self.scene
        pixels = scene.sensor.to_pixel(positions, scene.sensor.mean_height or 0.0)
        sigma_px = blur_m / scene.pixel
        # A very fine orthophoto is averaged in blocks first, which is cheaper than blurring it.
        block = max(int(sigma_px / 2), 1)
        margin = int(4 * sigma_px) + 2 * block
        window = window_around(pixels, margin, scene.raster.extent)
        if window is None or min(window.shape) < block:
            return np.zeros((3, *positions.shape), "float32"), np.zeros(positions.shape, bool)
        window = window.part(0, 0, window.rows // block * block, window.columns // block * block)

        # The mask is blurred with the colours and divided out, so nodata does not darken them.
        bands, valid = scene.read(window)
        rgb = np.where(valid, bands[list(scene.bands.colours)], 0)
        layers = block_mean(np.concatenate([rgb, [valid]]), block)
        blurred = ndimage.gaussian_filter(layers, sigma_px / block, axes=(1, 2))
        rgb = blurred[:3] / np.maximum(blurred[3], TINY) * (255 / self.white)
        in_window = (pixels - complex(window.column, window.row)) / block
        return resample(rgb, layers[3] > 0.5, in_window, "cubic")


def read_terrain(path: Path, orthophoto: Orthophoto, pixel_m: float, stated: StatedCrs) -> Terrain:
    """A DTM under the orthophoto, resampled for strips of this pixel size. Voids are filled."""
    grid = terrain_grid(orthophoto.bounds, pixel_m)
    surface = Dtm.open(path, grid.bounds, orthophoto.frame, stated, None, offset=0).surface
    west, south, east, north = orthophoto.bounds
    samples = Grid.covering(orthophoto.bounds, max(east - west, north - south) / COVERAGE_SAMPLES)
    coverage = surface.covers(samples.centres().ravel()).mean()
    if coverage < MIN_DTM_COVERAGE:
        cause = f"it has heights for only {coverage:.0%} of the orthophoto"
        raise InputError(path, cause, "Give one that covers it, or leave out --dtm.")
    heights = np.empty(grid.shape, "float32")
    for block in grid.pieces(BLOCK_PX):
        heights[block.within(grid)] = surface.at(block.centres().ravel()).reshape(block.shape)
    return Terrain(grid, heights)


def _white_level(path: Path) -> float:
    with rasterio.open(path) as dataset:
        sample = dataset.read(out_shape=(dataset.count, 128, 128), masked=True).compressed()
    if not len(sample):
        return 1.0
    return max(float(np.nanquantile(sample, WHITE_QUANTILE)), TINY)


def write_strip(
    path: Path, strip: Strip, orthophoto: Orthophoto, scratch: Path | None = None
) -> None:
    """Write what a satellite sees of the orthophoto, as a 16-bit GeoTIFF at its claimed position.

    The file is written in `scratch`, if that is given, and then renamed.
    """
    grid = strip.claimed_grid
    rng = np.random.default_rng(strip.seed)
    ratio = grid.pixel / orthophoto.scene.pixel
    side = BLOCK_PX if ratio < FINE_ORTHOPHOTO_RATIO else SMALL_BLOCK_PX
    profile = _profile(grid, orthophoto.frame.crs, "uint16")
    with atomic(path, scratch) as temporary, rasterio.open(temporary, "w", **profile) as dataset:
        for block in Grid(1, 0, 0, grid.columns, grid.rows).pieces(side):
            claimed = grid.part(block.row, block.column, *block.shape).centres()
            true = strip.true_by_band(claimed)
            colours, valid = _colours_by_band(orthophoto, true, OPTICAL_BLUR_PX * grid.pixel)
            values = np.where(valid & strip.in_swath(claimed), strip.expose(colours, true, rng), 0)
            dataset.write(values, window=as_rasterio_window(block))


def _colours_by_band(
    orthophoto: Orthophoto, true: np.ndarray, blur_m: float
) -> tuple[np.ndarray, np.ndarray]:
    """As `Orthophoto.colours`, for positions (1 or 3, rows, columns) that may differ by band."""
    samples = [orthophoto.colours(positions, blur_m) for positions in true]
    if len(samples) == 1:
        return samples[0]
    colours = np.stack([rgb[band] for band, (rgb, _) in enumerate(samples)])
    return colours, np.all([valid for _, valid in samples], axis=0)


def strip_files(path: Path, strip: Strip, tile_px: int | None) -> dict[Path, Grid]:
    """The files of a strip, each with its window of the strip's pixels.

    That is `path` alone, or tiles that are named after it by row and column, from 1.
    """
    whole = Grid(1, 0, 0, strip.claimed_grid.columns, strip.claimed_grid.rows)
    if tile_px is None:
        return {path: whole}
    files = {}
    for window in whole.pieces(tile_px):
        suffix = f"_R{window.row // tile_px + 1}C{window.column // tile_px + 1}"
        files[path.with_stem(path.stem + suffix)] = window
    return files


def write_files(
    files: Mapping[Path, Grid], strip: Strip, orthophoto: Orthophoto, scratch: Path
) -> dict[Path, Grid]:
    """Write the `strip_files` of a strip, but for tiles without data. Returns those written."""
    first = next(iter(files))
    if len(files) == 1:
        write_strip(first, strip, orthophoto, scratch)
        return dict(files)

    # Tiles are cut from the finished strip, so that they hold exactly its pixels.
    whole = scratch / f"whole-{first.name}"
    write_strip(whole, strip, orthophoto, scratch)
    written = {}
    with rasterio.open(whole) as source:
        for path, window in files.items():
            values = source.read(window=as_rasterio_window(window))
            if not values.any():
                continue
            grid = strip.claimed_grid.part(window.row, window.column, *window.shape)
            profile = _profile(grid, orthophoto.frame.crs, "uint16")
            with (
                atomic(path, scratch) as temporary,
                rasterio.open(temporary, "w", **profile) as tile,
            ):
                tile.write(values)
            written[path] = window
    whole.unlink()
    return written


def write_check_points(
    path: Path, files: Sequence[Mapping[Path, Grid]], strips: Sequence[Strip]
) -> None:
    """Write a CSV of pixels with their true positions. `files` are those of each strip."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["id", "scene", "column", "row", "x", "y"])
        for strip_number, (windows, strip) in enumerate(zip(files, strips, strict=True), 1):
            pixels, positions = strip.check_points(CHECK_POINTS_PER_STRIP)
            for scene, window in windows.items():
                in_file = pixels - complex(window.column, window.row)
                for index in np.flatnonzero(window.contains_pixels(in_file)):
                    pixel = in_file[index]
                    position = positions[index]
                    coordinates = (pixel.real, pixel.imag, position.real, position.imag)
                    texts = [f"{value:.4f}" for value in coordinates]
                    writer.writerow([f"p{strip_number}_{index + 1}", scene.name, *texts])


def write_terrain(path: Path, terrain: Terrain, crs: str) -> None:
    """Write the true heights in metres, as the GeoTIFF that `kachel mosaic --dtm` takes."""
    one_band = {"count": 1, "nodata": None, "photometric": "MINISBLACK", "predictor": 3}
    with rasterio.open(path, "w", **_profile(terrain.grid, crs, "float32") | one_band) as dataset:
        dataset.write(terrain.heights, 1)


def write_town(town: Town, crs: str, out: OutputFolder, picture: str, footprints: str) -> None:
    """Write a town's orthophoto and its buildings into `out`, under the two given names."""
    profile = _profile(town.grid, crs, "uint8")
    with out.writing(picture) as temporary, rasterio.open(temporary, "w", **profile) as dataset:
        dataset.write(town.picture.round().astype("uint8"))
    with out.writing(footprints) as temporary:
        geopandas.GeoSeries(town.footprints, crs=crs).to_file(temporary, layer="buildings")


def _profile(grid: Grid, crs: str, dtype: str) -> dict:
    return {
        "driver": "GTiff",
        "width": grid.columns,
        "height": grid.rows,
        "count": 3,
        "dtype": dtype,
        "crs": crs,
        "transform": affine_of(grid),
        "nodata": 0,
        "tiled": True,
        "compress": "deflate",
        "photometric": "RGB",
        "bigtiff": "if_safer",
    }
