"""Opening rasters: each is checked once, and then read in windows."""

import math
import os
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio
from rasterio.enums import ColorInterp, Resampling
from rasterio.env import set_gdal_config
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from data_catalog.cache.fingerprints import file_stamp
from data_catalog.readers.paths import folded, listing
from data_catalog.readers.text.text import damaged, read_text, require_file
from models.errors import InputError
from models.geometry.grid import Grid

SUFFIXES = {".tif", ".tiff", ".jp2", ".vrt"}
TIFF_SIGNATURES = (b"II*", b"MM\0", b"II+")
# Trades file handles against decoding blocks again. Sentinel-2 has 13 band files and a mask.
MAX_OPEN_PER_THREAD = 14
MAX_BLOCK_BYTES = 2**31  # GDAL decodes a whole block to read one pixel of it
GDAL_CACHE_BYTES = 128 * 2**20  # GDAL's own default grows with the machine
MIN_AVERAGED_MASK = 250  # of 255. Above it, nearly all of the averaged pixels were valid
FAR_OUTSIDE_PX = -1e9  # stands in for a pixel position that is NaN

# Raw scenes and masks have no geotransform, and we check for one ourselves where it matters.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
_threads = threading.local()


@cache
def _limit_cache() -> None:
    """Once for the process: set in an Env, the limit would end when any one thread leaves it."""
    if "GDAL_CACHEMAX" not in os.environ:
        set_gdal_config("GDAL_CACHEMAX", GDAL_CACHE_BYTES)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Sets GDAL up for reading, and turns its failures into an InputError that names `path`."""
    _limit_cache()
    try:
        # Otherwise libjpeg's "premature end" is a warning, and the rest of the image is grey.
        with rasterio.Env(GDAL_ERROR_ON_LIBJPEG_WARNING=True):
            yield
    except RasterioError as error:
        raise damaged(path) from error


@contextmanager
def open_checked(path: Path) -> Iterator[rasterio.DatasetReader]:
    """Opens a raster, and raises InputError unless it is complete and can be read in windows."""
    require_file(path)
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            dataset = rasterio.open(path)
    except RasterioError:
        with path.open("rb") as file:
            if file.read(3) in TIFF_SIGNATURES:
                raise damaged(path) from None
        raise InputError(path, "it is not a raster that GDAL can read", "Give a GeoTIFF.") from None
    with dataset, reading(path):
        if len(set(dataset.dtypes)) != 1 or dataset.dtypes[0].startswith("complex"):
            cause = "it has no bands of plain numbers of one type"
            raise InputError(path, cause, "Export its bands as a GeoTIFF.")
        pixel_bytes = dataset.count * np.dtype(dataset.dtypes[0]).itemsize
        block_bytes = math.prod(dataset.block_shapes[0]) * pixel_bytes
        if block_bytes > MAX_BLOCK_BYTES:
            size = f"{block_bytes / 1e9:,.0f} GB"
            cause = f"it is stored in blocks of {size}, too large to decode at once"
            raise InputError(path, cause, "Convert it with gdal_translate -co TILED=YES.")
        if missing := [part for part in parts_of(path) if not part.exists()]:
            cause = f"it is made of {missing[0]}, which is not there"
            raise InputError(path, cause, "Copy the VRT with its files.")
        # An interrupted copy lacks the first pixel or the last.
        for corner in ((0, 0), (dataset.width - 1, dataset.height - 1)):
            dataset.read(window=Window(*corner, 1, 1))
        yield dataset


def refuse_colour_image(path: Path, dataset: rasterio.DatasetReader) -> None:
    """Raises InputError for an image that was given where heights are expected."""
    if dataset.count >= 3 and dataset.dtypes[0] in ("uint8", "uint16"):
        cause = "it is a picture, not a raster of heights"
        raise InputError(path, cause, "Give a raster with one band.")


def parts_of(path: Path) -> list[Path]:
    """The local files that a VRT is made of. Any other raster has none."""
    if path.suffix.lower() == ".vrt":
        with suppress(RasterioError), rasterio.open(path) as dataset:
            # A colon after the place of a drive's letter marks a URL or a subdataset.
            names = [name for name in dataset.files[1:] if ":" not in name[2:]]
            return [Path(name) for name in names if not name.startswith("/vsi")]
    return []


def declared_crs(path: Path, dataset: rasterio.DatasetReader) -> str | None:
    """A raster's CRS as WKT: its own, or that of a .prj, which GDAL does not read for images."""
    if dataset.crs:
        return dataset.crs.to_wkt()
    if prj := listing(path.parent).get(f"{folded(path.stem)}.prj"):
        with suppress(pyproj.exceptions.CRSError, InputError):
            return pyproj.CRS(read_text(prj).strip()).to_wkt()
    return None


@dataclass(frozen=True)
class Raster:
    """A raster file from which any task can read windows. A window is a `Grid` of pixel size 1."""

    path: Path
    rows: int
    columns: int
    stamp: str  # changes when the file does
    has_pages: bool = field(default=False, kw_only=True)  # of which the first is read

    @classmethod
    def of(cls, path: Path, dataset: rasterio.DatasetReader) -> "Raster":
        """The raster at `path`, which is open as `dataset`."""
        stamp = file_stamp(path, *map(Path, dataset.files))
        return cls(path, dataset.height, dataset.width, stamp, has_pages=bool(dataset.subdatasets))

    @property
    def paths(self) -> list[Path]:
        """Its file. A stack of bands has several."""
        return [self.path]

    @property
    def extent(self) -> Grid:
        """The window of all pixels."""
        return Grid(1, 0, 0, self.columns, self.rows)

    def read(self, window: Grid, bands: Sequence[int] | None = None) -> np.ndarray:
        """The stored values in a window within the raster, as (bands, rows, columns).

        `bands` count from 0, and all are read by default. The caller is a Dask task already, so
        the window is read directly, without a graph.
        """
        rows, columns = window.within(self.extent)
        wanted = list(bands) if bands else slice(None)
        with reading(self.path):
            if self.has_pages:  # rioxarray would open them all, and give no array
                return self._dataset().read(window=as_rasterio_window(window))[wanted]
            array = _kept_open((self, "xarray"), self._open_array)
            return array.variable[wanted, rows, columns].values

    def read_nearest(
        self, window: Grid, to_own: Sequence[float], bands: Sequence[int] | None = None
    ) -> np.ndarray:
        """As `read`, for a window of another raster, by nearest neighbour.

        `to_own` is the affine from that raster's pixels to this one's. The edge pixels are repeated
        beyond the edge.
        """
        a, b, c, d, e, f = to_own
        column = window.column + 0.5 + np.arange(window.columns)
        row = window.row + 0.5 + np.arange(window.rows)[:, None]
        # Without a rotation, one row and one column of positions are enough.
        x = a * column + b * row + c if b else a * column + c
        y = d * column + e * row + f if d else e * row + f
        columns = x.clip(0, self.columns - 1).astype(int)
        rows = y.clip(0, self.rows - 1).astype(int)
        top = int(rows.min())
        left = int(columns.min())
        part = self.extent.part(top, left, int(rows.max()) - top + 1, int(columns.max()) - left + 1)
        return self.read(part, bands)[:, rows - top, columns - left]

    def read_mask(self, window: Grid) -> np.ndarray:
        """True where GDAL's per-dataset mask marks a pixel as valid, as (rows, columns)."""
        with reading(self.path):
            return self._dataset().read_masks(1, window=as_rasterio_window(window)) > 0

    def read_averaged(
        self, window: Grid, shape: tuple[int, int], has_mask: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Reads a window averaged down to `shape`, from overviews if there are any.

        Returns:
            All bands as (bands, *shape), and where GDAL's mask marks them as valid.
        """
        options = {"window": as_rasterio_window(window), "resampling": Resampling.average}
        with reading(self.path):
            dataset = self._dataset()
            if has_mask:
                valid = dataset.read_masks(1, out_shape=shape, **options) > MIN_AVERAGED_MASK
            else:
                valid = np.ones(shape, bool)
            return dataset.read(out_shape=(dataset.count, *shape), **options), valid

    def _dataset(self) -> rasterio.DatasetReader:
        return _kept_open((self, "rasterio"), lambda: rasterio.open(self.path))

    def _open_array(self) -> Any:
        import rioxarray

        return rioxarray.open_rasterio(
            self.path, lock=False, cache=False, parse_coordinates=False, decode_times=False
        )


def _kept_open(key: tuple[Raster, str], opener: Callable[[], Any]) -> Any:
    """Each thread keeps its last few rasters open, and with them GDAL's decoded blocks."""
    opened = _threads.__dict__.setdefault("opened", OrderedDict())
    if key not in opened:
        opened[key] = opener()
        if len(opened) > MAX_OPEN_PER_THREAD:
            _, oldest = opened.popitem(last=False)
            oldest.close()
    opened.move_to_end(key)
    return opened[key]


def close_rasters() -> None:
    """Closes those that this thread keeps open. Windows will not move or delete an open file."""
    for dataset in _threads.__dict__.pop("opened", {}).values():
        dataset.close()


def as_rasterio_window(window: Grid) -> Window:
    """A window of pixels, as rasterio's functions take it."""
    return Window(window.column, window.row, window.columns, window.rows)


def window_around(pixels: np.ndarray, margin: int, extent: Grid) -> Grid | None:
    """The part of `extent` that is needed to sample at `pixels`, or None if they lie outside it.

    Args:
        pixels: Positions as column + i·row, of any shape. Some may be NaN.
        margin: Pixels to add on each side, for the resampling kernel.
        extent: The window that can be read.
    """
    if not pixels.size:
        return None
    left = np.fmin.reduce(pixels.real, None)
    if np.isnan(left):
        return None
    right = np.fmax.reduce(pixels.real, None)
    top = np.fmin.reduce(pixels.imag, None)
    bottom = np.fmax.reduce(pixels.imag, None)
    return Grid.covering((left, -bottom, right, -top), 1).padded(margin).overlap(extent)


def rgb_bands(dataset: rasterio.DatasetReader) -> list[int] | None:
    """The numbers of the bands that are marked as red, green and blue, if all three are there."""
    colours = list(dataset.colorinterp)
    wanted = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
    if not set(wanted) <= set(colours):
        return None
    return [colours.index(colour) + 1 for colour in wanted]
