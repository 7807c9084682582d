"""Reading a published raster at any zoom.

The map keeps the raster's own CRS and pixels. So a tile is a `Grid` in the CRS's units, whose pixel
is the raster's times a power of two, and nothing is reprojected.
"""

import math
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import rasterio
from affine import Affine
from rio_tiler import reader

from data_catalog.map.files import raster_inside
from data_catalog.readers.raster.rasters import as_rasterio_window, reading, rgb_bands
from models.geometry.grid import EDGE_TOLERANCE_PX, Grid

TILE_PX = 256
MAX_ZOOM = 4  # at which one of the raster's pixels measures 16 on the screen
SMALLEST_PX = 128  # on the screen. It leaves room around it for scenes that claim to lie far off
OVERVIEW_PX = 2048  # the longest side of the copy in memory, which serves the coarse zooms

Resampling = Literal["average", "nearest"]


class MapRaster:
    """Some bands of a VRT that threads may share.

    Attributes:
        extent: Its pixels.
        origin: What to add to a `Grid`'s positions to get the CRS's. It is under a pixel.
        overview: The grid of its copy in memory.
        dataset: For its metadata.
    """

    def __init__(
        self, folder: Path, name: str, resampling: Resampling, bands: Sequence[int] | None = None
    ) -> None:
        """Opens the file `name`. `bands` count from 1, and are by default those of its colours."""
        self._path = raster_inside(folder, folder / name)
        self._resampling = resampling
        self._lock = threading.Lock()
        self._copy: Any = None
        with reading(self._path):
            self.dataset = rasterio.open(self._path)
        self.bands = tuple(bands or rgb_bands(self.dataset) or [1])
        transform = self.dataset.transform
        pixel = transform.a
        # Rounded down, so that the origin is that of the run's `MapFrame`.
        column = math.floor(transform.c / pixel + EDGE_TOLERANCE_PX)
        row = math.floor(-transform.f / pixel + EDGE_TOLERANCE_PX)
        self.extent = Grid(pixel, column, row, self.dataset.width, self.dataset.height)
        self.origin = complex(transform.c - column * pixel, transform.f + row * pixel)
        halvings = max(math.ceil(math.log2(max(self.extent.shape) / OVERVIEW_PX)), 0)
        self.overview = _whole_cells(self.extent, pixel * 2**halvings)

    @property
    def min_zoom(self) -> int:
        """The coarsest zoom. At 0, its pixels are the screen's, and each step down halves them."""
        return min(math.floor(math.log2(SMALLEST_PX / max(self.extent.shape))), 0)

    def tile(self, zoom: int, x: int, y: int) -> Grid:
        """The tile that is `x` tiles east and `y` tiles south of the origin."""
        return Grid(self.extent.pixel / 2**zoom, x * TILE_PX, y * TILE_PX, TILE_PX, TILE_PX)

    def pixel_at(self, position: complex) -> Grid:
        """The one pixel at a position in the CRS."""
        return Grid.around(position - self.origin, 1, self.extent.pixel)

    def read(self, grid: Grid) -> np.ma.MaskedArray:
        """(bands, rows, columns) stored values, masked where there are none."""
        if grid.pixel < self.extent.pixel:
            return self._magnified(grid)
        with self._lock, reading(self._path):
            if grid.pixel >= self.overview.pixel > self.extent.pixel:
                return self._read_level(self._in_memory(), self.overview, None, grid)
            return self._read_level(self.dataset, self.extent, self.bands, grid)

    def values_at(self, position: complex) -> np.ma.MaskedArray:
        """(bands,) stored values of all the file's bands, at a position in the CRS."""
        pixel = self.pixel_at(position)
        with self._lock, reading(self._path):
            return self._read_level(self.dataset, self.extent, self.dataset.indexes, pixel)[:, 0, 0]

    def _magnified(self, grid: Grid) -> np.ma.MaskedArray:
        window = Grid.covering(grid.bounds, self.extent.pixel)
        factor = round(window.pixel / grid.pixel)
        rows = (grid.row + np.arange(grid.rows)) // factor - window.row
        columns = (grid.column + np.arange(grid.columns)) // factor - window.column
        return self.read(window)[:, rows[:, None], columns]

    def _in_memory(self) -> Any:
        """Unless the VRT has overviews, each coarse tile would open hundreds of its files."""
        if self._copy is None:
            values = self._read_level(self.dataset, self.extent, self.bands, self.overview)
            nodata = self.dataset.nodata
            self._copy = rasterio.open(
                "",
                "w+",
                driver="MEM",
                width=self.overview.columns,
                height=self.overview.rows,
                count=len(values),
                dtype=values.dtype,
                nodata=nodata,
                transform=Affine.scale(self.overview.pixel, -self.overview.pixel),
            )
            self._copy.write(values.filled(nodata or 0))
        return self._copy

    def _read_level(
        self, dataset: Any, extent: Grid, bands: Sequence[int] | None, grid: Grid
    ) -> np.ma.MaskedArray:
        """From a dataset that covers `extent`, with pixels no larger than those of `grid`."""
        shape = (len(bands or dataset.indexes), *grid.shape)
        values = np.ma.array(np.zeros(shape, dataset.dtypes[0]), mask=True)
        cells = _whole_cells(extent, grid.pixel).overlap(grid)
        if cells is None:
            return values
        pixels = cells.finer(round(grid.pixel / extent.pixel)).overlap(extent)
        if pixels is None:
            return values
        rows, columns = pixels.within(extent)
        window = Grid(1, columns.start, rows.start, pixels.columns, pixels.rows)
        image = reader.read(
            dataset,
            indexes=bands,
            window=as_rasterio_window(window),
            width=cells.columns,
            height=cells.rows,
            resampling_method=self._resampling,
        )
        values[:, *cells.within(grid)] = image.array
        return values


def _whole_cells(extent: Grid, cell: float) -> Grid:
    """The cells of this size that lie wholly within the extent, or one row of a thinner extent."""
    factor = round(cell / extent.pixel)
    column = -(-extent.column // factor)
    row = -(-extent.row // factor)
    columns = (extent.column + extent.columns) // factor - column
    rows = (extent.row + extent.rows) // factor - row
    if columns < 1:
        column = extent.column // factor
    if rows < 1:
        row = extent.row // factor
    return Grid(cell, column, row, max(columns, 1), max(rows, 1))
