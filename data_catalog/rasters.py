"""Opening rasters: checked once, then read by windows or as lazy chunked xarray objects."""

import threading
import warnings
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from data_catalog.fingerprints import file_stamp
from data_catalog.text import require_file
from models.errors import InputError
from models.geometry.grid import Grid

if TYPE_CHECKING:
    import xarray

SUFFIXES = {".tif", ".tiff", ".jp2", ".vrt"}
CHUNK_PX = 512
OPEN_PER_THREAD = 6
GDAL_CACHE_BYTES = 128 * 2**20  # GDAL's own default grows with the machine

# Raw scenes and masks have no geotransform, and we check for one ourselves where it matters.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
_threads = threading.local()


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        with rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES):
            yield
    except RasterioError as error:
        raise InputError(path, "it is truncated or damaged", "Copy or download it again.") from error


@contextmanager
def open_checked(path: Path) -> Iterator[rasterio.DatasetReader]:
    """Also reads the first and the last pixel, since an interrupted copy lacks one of them."""
    require_file(path)
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            dataset = rasterio.open(path)
    except RasterioError:
        with path.open("rb") as file:
            if file.read(3) in (b"II*", b"MM\0", b"II+"):
                raise InputError(path, "it is truncated or damaged", "Copy or download it again.") from None
        raise InputError(path, "it is not a raster that GDAL can read", "Give a GeoTIFF.") from None
    with dataset, reading(path):
        if not dataset.count or dataset.dtypes[0].startswith("complex") or len(set(dataset.dtypes)) > 1:
            raise InputError(path, "it has no bands of plain numbers of one type", "Export its bands as a GeoTIFF.")
        for corner in ((0, 0), (dataset.width - 1, dataset.height - 1)):
            dataset.read(window=Window(*corner, 1, 1))
        yield dataset


@dataclass(frozen=True)
class Raster:
    path: Path
    rows: int
    columns: int
    stamp: str

    @classmethod
    def of(cls, path: Path, dataset: rasterio.DatasetReader) -> "Raster":
        return cls(path, dataset.height, dataset.width, file_stamp(path, *map(Path, dataset.files)))

    @property
    def extent(self) -> Grid:
        return Grid(1, 0, 0, self.columns, self.rows)

    def lazy(self) -> "xarray.DataArray":
        """The whole raster as a chunked array. Inside a Dask task, `read` spares a graph for each window."""
        import rioxarray

        chunks = {"band": -1, "y": CHUNK_PX, "x": CHUNK_PX}
        array = rioxarray.open_rasterio(self.path, chunks=chunks, lock=False, cache=False, parse_coordinates=False)
        return cast("xarray.DataArray", array)

    def read(self, window: Grid, bands: Sequence[int] | None = None) -> np.ndarray:
        """A window that lies within the raster: all bands, or those given, counted from 0."""
        with reading(self.path):
            return self._dataset().read(bands and [band + 1 for band in bands], window=_window(window))

    def read_mask(self, window: Grid) -> np.ndarray:
        """GDAL's per-dataset mask."""
        with reading(self.path):
            return self._dataset().read_masks(1, window=_window(window)) > 0

    def _dataset(self) -> rasterio.DatasetReader:
        """Each thread keeps its last few rasters open, and with them GDAL's decoded blocks."""
        opened: OrderedDict[Raster, rasterio.DatasetReader] = _threads.__dict__.setdefault("opened", OrderedDict())
        if self not in opened:
            opened[self] = rasterio.open(self.path)
            if len(opened) > OPEN_PER_THREAD:
                opened.popitem(last=False)[1].close()
        opened.move_to_end(self)
        return opened[self]


def _window(grid: Grid) -> Window:
    return Window(grid.column, grid.row, grid.columns, grid.rows)


def window_around(pixels: np.ndarray, margin: int, extent: Grid) -> Grid | None:
    """The part of `extent` that is needed to sample at `pixels`, of which some may be NaN."""
    if not pixels.size or np.isnan(left := np.fmin.reduce(pixels.real, None)):
        return None
    top, right, bottom = (
        np.fmin.reduce(pixels.imag, None),
        *(np.fmax.reduce(p, None) for p in (pixels.real, pixels.imag)),
    )
    return Grid.covering((left, -bottom, right, -top), 1).padded(margin).overlap(extent)
