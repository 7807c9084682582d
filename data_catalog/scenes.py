"""Scenes: finding them, understanding their headers, and reading their pixels."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyproj
import rasterio
from affine import Affine
from rasterio.enums import ColorInterp, MaskFlags
from scipy import ndimage

from data_catalog.crs import StatedCrs
from data_catalog.masks import Mask
from data_catalog.rasters import Raster, open_checked
from data_catalog.rpc_files import find_rpc
from data_catalog.text import printable
from models.detection.detector import reduction
from models.errors import InputError
from models.geometry.frame import LONGITUDE_LATITUDE, MapFrame, reproject
from models.geometry.grid import Grid
from models.sensors.rpc import Rpc, RpcSensor
from models.sensors.sensor import MapSensor, Sensor

MOST_SCENE_PIXELS = 10**10
MOST_BANDS = 64
RGB = ("red", "green", "blue")


def scene_names(paths: Sequence[Path]) -> list[str]:
    """File names without their ending, with as many folders in front as it takes to tell them apart."""
    names = [path.stem for path in paths]
    for depth in range(2, max(len(path.parts) for path in paths) + 1):
        counts = Counter(names)
        names = ["/".join(p.parts[-depth:]) if counts[name] > 1 else name for name, p in zip(names, paths, strict=True)]
    return [printable(name) for name in names]


@dataclass(frozen=True)
class Bands:
    """What the bands of a scene mean. Indices count from 0."""

    indices: tuple[int, ...]  # in the file, without an alpha band
    colours: tuple[int, ...]  # red, green and blue among `indices`
    alpha: int | None
    has_mask: bool
    dtype: str
    nodata: float | None
    descriptions: tuple[str | None, ...]
    scaling: tuple[tuple[float, float], ...]  # scale and offset

    @classmethod
    def of(cls, dataset: rasterio.DatasetReader) -> "Bands":
        alpha = _alpha_band(dataset)
        indices = tuple(index for index in range(dataset.count) if index != alpha)
        described = [(dataset.descriptions[index] or "").casefold() for index in indices]
        interpreted = [dataset.colorinterp[index].name for index in indices]
        if labels := next((labels for labels in (described, interpreted) if set(RGB) <= set(labels)), None):
            colours = tuple(labels.index(colour) for colour in RGB)
        else:  # PlanetScope's orders
            colours = {1: (0, 0, 0), 2: (0, 0, 0), 4: (2, 1, 0), 8: (5, 3, 1)}.get(len(indices), (0, 1, 2))
        has_mask = dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]
        descriptions = tuple(dataset.descriptions[index] for index in indices)
        scaling = tuple((dataset.scales[index], dataset.offsets[index]) for index in indices)
        return cls(indices, colours, alpha, has_mask, dataset.dtypes[0], dataset.nodata, descriptions, scaling)


def _alpha_band(dataset: rasterio.DatasetReader) -> int | None:
    """GDAL calls any fourth 8-bit band alpha, infrared too. A true one is opaque or clear nearly everywhere."""
    last = dataset.count - 1
    if last not in (1, 3) or (dataset.colorinterp[last] != ColorInterp.alpha and dataset.dtypes[0] != "uint8"):
        return None
    sample = dataset.read(last + 1, out_shape=(min(dataset.height, 16), min(dataset.width, 256)))
    return last if np.isin(sample, (0, 255, 65535)).mean() > 0.95 else None


@dataclass(frozen=True)
class Header:
    raster: Raster
    bands: Bands
    crs: str | None  # None for a raw scene
    transform: Affine
    rpc: Rpc | None
    centre: complex  # longitude + i·latitude

    @classmethod
    def read(cls, path: Path, stated: StatedCrs) -> "Header":
        with open_checked(path) as dataset:
            if dataset.width * dataset.height > MOST_SCENE_PIXELS or dataset.count > MOST_BANDS:
                cause = f"it is beyond the limit of {MOST_SCENE_PIXELS:,} pixels and {MOST_BANDS} bands"
                raise InputError(path, cause, "Cut it into several files.")
            if dataset.colorinterp[0] == ColorInterp.palette:
                raise InputError(path, "it has a colour table", "Convert it with gdal_translate -expand rgb.")
            transform, middle = dataset.transform, np.array([complex(dataset.width, dataset.height) / 2])
            mapped = not transform.is_identity and not transform.is_degenerate
            rpc = None if mapped and dataset.crs else find_rpc(path, dataset)
            if rpc:
                crs, centre = None, rpc.locate(middle, rpc.offsets[2])[0]
            elif mapped:
                crs = stated.of(path, dataset.crs)
                at = complex(*(transform * (middle[0].real, middle[0].imag)))
                centre = reproject(np.array([at]), crs, LONGITUDE_LATITUDE)[0]
            else:
                cure = "Give a georeferenced GeoTIFF, or put the scene's RPC file beside it."
                raise InputError(path, "it has no position: no CRS and geotransform, and no RPCs", cure)
            if not abs(centre.imag) <= 90:
                cure = "Check its RPC file." if rpc else f"Name the right one with --source-crs {path.name}=EPSG:…"
                raise InputError(path, "its coordinates are not on Earth in the CRS that it states", cure)
            return cls(Raster.of(path, dataset), Bands.of(dataset), crs, transform, rpc, complex(centre))

    @property
    def is_projected(self) -> bool:
        return self.crs is not None and pyproj.CRS(self.crs).is_projected

    def sensor(self, frame: MapFrame) -> Sensor:
        if self.rpc:
            return RpcSensor(self.rpc, frame)
        a, b, c, d, e, f = tuple(self.transform)[:6]
        return MapSensor(complex(c, f), complex(a, d), complex(b, e), str(self.crs), frame)


@dataclass(frozen=True)
class Scene:
    name: str
    raster: Raster
    bands: Bands
    sensor: Sensor
    pixel: float  # metres on the ground
    cloud_mask: Mask | None = None
    building_mask: Mask | None = None
    acquired: str | None = None  # ISO 8601, in UTC

    @property
    def reduction(self) -> int:
        return reduction(self.pixel)

    @property
    def working_pixel(self) -> float:
        """The pixel size at which buildings are found and matched."""
        return self.pixel * self.reduction

    @property
    def middle(self) -> complex:
        return complex(self.raster.columns, self.raster.rows) / 2

    def claimed_corners(self) -> np.ndarray:
        columns, rows = self.raster.columns, self.raster.rows
        corners = np.array([0, columns, columns + 1j * rows, 1j * rows])
        return self.sensor.to_ground(corners, self.sensor.mean_height or 0.0)

    def read(self, window: Grid, fringe: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The bands of a window within the scene, and where they are valid, less `fringe` pixels beside nodata."""
        wide = window.padded(fringe).overlap(self.raster.extent)
        assert wide is not None
        everything = self.raster.read(wide)
        values, nodata = everything[list(self.bands.indices)], self.bands.nodata
        if nodata is None and (self.bands.alpha is not None or self.bands.has_mask):
            valid = np.ones(wide.shape, bool)
        elif not nodata or (nodata == 255 and self.bands.dtype == "uint8"):
            # Black and white occur in single bands of real ground. An undeclared black collar is nodata too.
            valid = (values != (nodata or 0)).any(0)
        else:
            valid = (values != (values.dtype.type(nodata) if values.dtype.kind == "f" else nodata)).all(0)
        if values.dtype.kind == "f":
            valid &= (abs(values) < 1e30).all(0)
        if self.bands.alpha is not None:
            valid &= everything[self.bands.alpha] > 127
        if self.bands.has_mask:
            valid &= self.raster.read_mask(wide)
        if fringe:
            valid = ndimage.minimum_filter(valid, 2 * fringe + 1)
        rows, columns = window.within(wide)
        return values[:, rows, columns], valid[rows, columns]
