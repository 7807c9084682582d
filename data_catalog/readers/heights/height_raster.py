"""Rasters of heights, in any CRS and unit and with any nodata value."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyproj
import rasterio
from rasterio.enums import MaskFlags, Resampling
from scipy import ndimage

from data_catalog.readers.height_units import (
    HEIGHT_RANGE_M,
    is_height,
    is_nodata,
    named_height_unit,
    stated_height_unit,
)
from data_catalog.readers.heights.height_file import BATCH_POINTS, HeightFile, PointBatch
from data_catalog.readers.raster.rasters import (
    FAR_OUTSIDE_PX,
    MIN_AVERAGED_MASK,
    Raster,
    as_rasterio_window,
    declared_crs,
    open_checked,
    reading,
    refuse_colour_image,
    window_around,
)
from data_catalog.readers.text.text import printable
from models.errors import InputError
from models.geometry.frame import MapFrame
from models.geometry.grid import Grid, block_mean, bounds_of
from models.terrain.inputs.fill_values import without_fills

BLOCK_PX = int(BATCH_POINTS**0.5) // 64 * 64  # a square of about one batch of points
MIN_THINNED_BLOCK_PX = 128  # so that heavy thinning does not leave a few points for each task
NO_MASK_FLAGS = {MaskFlags.all_valid, MaskFlags.nodata}  # the values alone tell what is valid


@dataclass(frozen=True, kw_only=True)
class HeightRaster(HeightFile):
    """The first band of a raster, read as points at its pixel centres or resampled to a grid."""

    raster: Raster
    # The geotransform, as x + i·y: the first pixel's corner, and the steps of a column and a row.
    corner: complex
    right: complex
    down: complex
    scale: float
    offset: float
    nodata: float | None
    has_mask: bool
    unit_name: str | None = None  # as the band states it
    height_range: tuple[float, float] = HEIGHT_RANGE_M  # in metres. Beyond it, a value is nodata
    quality_raster: Raster | None = None
    thinning: int = 1  # the side of the squares in which pixels are averaged for a coarse output

    @classmethod
    def open(cls, path: Path, quality: str | None = None) -> "HeightRaster":
        """Checks the file. `quality` is the path of a raster with a quality for each pixel."""
        # Without this option, GDAL drops the vertical CRS of a GeoTIFF 1.0.
        with rasterio.Env(GTIFF_REPORT_COMPD_CS=True), open_checked(path) as dataset:
            refuse_colour_image(path, dataset)
            transform = dataset.transform
            if transform.is_identity or transform.is_degenerate:
                cure = "Give a GeoTIFF, or add its world file."
                raise InputError(path, "it does not say where it lies", cure)
            raster = Raster.of(path, dataset)
            crs = declared_crs(path, dataset)
            corner = complex(transform.c, transform.f)
            right = complex(transform.a, transform.d)
            down = complex(transform.b, transform.e)
            corners = corner + np.add.outer([0, right * raster.columns], [0, down * raster.rows])
            return cls(
                path=path,
                stamp=raster.stamp,
                count=raster.rows * raster.columns,
                own_bounds=bounds_of(corners),
                crs=pyproj.CRS(crs).to_wkt() if crs else None,
                height_unit=_band_unit(dataset.units[0], crs),
                unit_name=dataset.units[0] or None,
                quality=quality,
                raster=raster,
                corner=corner,
                right=right,
                down=down,
                scale=dataset.scales[0],
                offset=dataset.offsets[0],
                nodata=dataset.nodata,
                has_mask=NO_MASK_FLAGS.isdisjoint(dataset.mask_flag_enums[0]),
                quality_raster=_open_quality(Path(quality), dataset) if quality else None,
            )

    @cached_property
    def metres_per_height(self) -> float:
        """Cached, since parsing the CRS takes longer than reading a small window."""
        return super().metres_per_height

    def values(self, window: Grid) -> np.ndarray:
        """The heights in a window of pixels, (rows, columns), in the raster's unit or NaN."""
        if not self.fills:
            return self._declared_values(window)
        padded = window.padded(1).overlap(self.raster.extent)
        assert padded
        values = without_fills(self._declared_values(padded), self.fills, self.metres_per_height)
        return values[window.within(padded)]

    def _declared_values(self, window: Grid) -> np.ndarray:
        values = self._decoded(self.raster.read(window)[0])
        if self.has_mask:
            values[~self.raster.read_mask(window)] = np.nan
        return values

    def sampled_values(self, window: Grid, shape: tuple[int, int]) -> np.ndarray:
        """As `values`, but only of as many evenly spread pixels as `shape` has."""
        options = {"window": as_rasterio_window(window), "out_shape": shape}
        with reading(self.path), rasterio.open(self.path) as dataset:
            values = self._decoded(dataset.read(1, resampling=Resampling.nearest, **options))
            if self.has_mask:
                # Averaged, since the file's overviews may have mixed a void into its surroundings.
                mask = dataset.read_masks(1, resampling=Resampling.average, **options)
                values[mask <= MIN_AVERAGED_MASK] = np.nan
        return values

    def sample(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The positions x + i·y and the heights in metres of up to about `count` pixels."""
        step = math.ceil(math.sqrt(self.count / max(count, 1)))
        shape = (math.ceil(self.raster.rows / step), math.ceil(self.raster.columns / step))
        values = self.sampled_values(self.raster.extent, shape)
        rows, columns = np.nonzero(np.isfinite(values))
        pixels = (columns + 0.5) * self.raster.columns / shape[1]
        pixels = pixels + 1j * (rows + 0.5) * self.raster.rows / shape[0]
        return self._to_map(pixels), values[rows, columns] * self.metres_per_height

    def pixels_at(self, ground: np.ndarray, frame: MapFrame) -> np.ndarray:
        """The column + i·row of positions in `frame`, of any shape."""
        assert self.crs
        west, _, east, _ = self.own_bounds
        return self._to_pixel(frame.to_crs(ground, self.crs, (west + east) / 2) + self.zone_prefix)

    @property
    def pixel_sides(self) -> tuple[complex, complex]:
        return self.right, self.down

    @property
    def part_count(self) -> int:
        return len(self._windows())

    def read_part(self, part: int) -> Iterator[PointBatch]:
        window = self._windows()[part]
        heights = self.values(window)
        centres = np.arange(window.columns) + 0.5 + 1j * (np.arange(window.rows)[:, None] + 0.5)
        layers = [heights, centres.real, centres.imag]
        if self.quality_raster:
            layers.append(self.quality_raster.read(window)[0])
        valid = np.isfinite(heights)
        if self.thinning > 1:
            layers, valid = _thin(layers, valid, self.thinning)
        z, columns, rows, *quality = (layer[valid].astype("f8") for layer in layers)
        first = window.row * self.raster.columns + window.column * window.rows
        positions = self._to_map(columns + window.column + 1j * (rows + window.row))
        yield PointBatch(first, positions, z, quality=quality[0] if quality else None)

    def on_grid(self, grid: Grid, frame: MapFrame) -> np.ndarray:
        """Bilinear heights in metres, as float32 of the grid's shape.

        A cell is NaN only where its centre lies in a void, so voids do not grow.
        """
        pixels = self.pixels_at(grid.centres(), frame)
        window = window_around(pixels, 2, self.raster.extent)
        if not window:
            return np.full(grid.shape, np.nan, "f4")
        heights = self.values(window) * self.metres_per_height
        first_centre = complex(window.column + 0.5, window.row + 0.5)
        pixels = np.nan_to_num(pixels, nan=FAR_OUTSIDE_PX) - first_centre

        def sample(layer: np.ndarray, order: int) -> np.ndarray:
            indices = [pixels.imag, pixels.real]
            return ndimage.map_coordinates(layer, indices, "f8", order=order, mode="grid-constant")

        valid = np.isfinite(heights)
        total = sample(np.nan_to_num(heights), order=1)
        weight = sample(valid.astype("f8"), order=1)
        return np.where(sample(valid, order=0) > 0, total / weight.clip(1e-9), np.nan).astype("f4")

    def _decoded(self, stored: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            values = stored.astype("f8") * self.scale + self.offset
            valid = is_height(values * self.metres_per_height, self.height_range)
        return np.where(valid & ~is_nodata(stored, self.nodata), values, np.nan)

    def _to_map(self, pixels: np.ndarray) -> np.ndarray:
        return self.corner + pixels.real * self.right + pixels.imag * self.down

    def _to_pixel(self, positions: np.ndarray) -> np.ndarray:
        offsets = positions - self.corner
        columns = (offsets.conjugate() * self.down).imag
        rows = (self.right.conjugate() * offsets).imag
        determinant = (self.right.conjugate() * self.down).imag
        return (columns + 1j * rows) / determinant

    def _windows(self) -> list[Grid]:
        side = max(BLOCK_PX // self.thinning, MIN_THINNED_BLOCK_PX) * self.thinning
        return list(self.raster.extent.pieces(side))


def unit_notes(file: HeightFile) -> list[str]:
    """A sentence on the unit of a file's heights, if it was assumed and may well be another."""
    if file.height_unit or (file.crs and stated_height_unit(pyproj.CRS(file.crs))):
        return []
    unit = "metres" if file.metres_per_height == 1 else "feet"
    if isinstance(file, HeightRaster) and file.unit_name:
        statement = f"the unknown unit {printable(file.unit_name)!r}"
    elif file.metres_per_height != 1:
        statement = "no unit of height"
    else:
        return []
    return [f"{file.path.name} states {statement}, so that of its map was taken: {unit}."]


def _band_unit(name: str | None, crs: str | None) -> float | None:
    """Metres per unit of this name, and negative if the CRS says that the values are depths."""
    unit = named_height_unit(name)
    of_crs = stated_height_unit(pyproj.CRS(crs)) if crs else None
    return math.copysign(unit, of_crs) if unit and of_crs else unit


def _thin(
    layers: list[np.ndarray], valid: np.ndarray, side: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each layer's mean over the valid pixels of each square, and which squares have any."""
    padding = [(0, -length % side) for length in valid.shape]
    valid_share = block_mean(np.pad(valid, padding), side)
    means = [block_mean(np.pad(np.where(valid, layer, 0), padding), side) for layer in layers]
    return [mean / valid_share.clip(1e-9) for mean in means], valid_share > 0


def _open_quality(path: Path, heights: rasterio.DatasetReader) -> Raster:
    with open_checked(path) as dataset:
        if dataset.shape != heights.shape:
            cause = f"it is not the size of {Path(heights.name).name}"
            raise InputError(path, cause, "Give one quality for each pixel.")
        return Raster.of(path, dataset)
