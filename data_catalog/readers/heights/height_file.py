"""What all files of heights have in common, be they point clouds, text or rasters."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyproj

from data_catalog.readers.crs import zone_prefix
from data_catalog.readers.height_units import stated_height_unit
from models.geometry.frame import MapFrame
from models.geometry.grid import Bounds
from models.terrain.inputs.fill_values import Fill

BATCH_POINTS = 500_000  # read at once, which bounds a task's memory


@dataclass(frozen=True)
class PointBatch:
    """Points in their file's own CRS and units. Each array has the shape (points,)."""

    first: int  # the index of the first point in the file
    xy: np.ndarray  # x + i·y
    z: np.ndarray
    classes: np.ndarray | None = None  # ASPRS codes
    is_last: np.ndarray | None = None  # whether it is the last return of its pulse
    quality: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class HeightFile(ABC):
    """A file of heights that has been opened and checked. It holds no points itself."""

    path: Path
    stamp: str  # changes when the file does
    count: int  # of points or pixels; for text, an upper estimate
    own_bounds: Bounds  # as the file writes its coordinates
    crs: str | None
    height_unit: float | None = None  # in metres, if the file or the user states it
    quality: str | None = None  # the dimension, column or raster with each point's quality
    fills: tuple[Fill, ...] = ()  # values that are nodata, though the file does not say so

    @property
    def part_count(self) -> int:
        """Into how many parts reading can be split, for tasks that run in parallel."""
        return 1

    @abstractmethod
    def read_part(self, part: int) -> Iterator[PointBatch]:
        """The points of one part, counted from 0."""

    @property
    def metres_per_height(self) -> float:
        """The unit of the heights. Unless one is stated, it is that of the map."""
        if self.height_unit:
            return self.height_unit
        if not self.crs:
            return 1.0
        system = pyproj.CRS(self.crs)
        map_unit = system.axis_info[0].unit_conversion_factor if system.is_projected else 1
        return stated_height_unit(system) or map_unit

    @property
    def pixel_sides(self) -> tuple[complex, complex] | None:
        """The steps x + i·y of a column and of a row, if the heights are a grid's."""
        return None

    def pixel_in(self, frame: MapFrame | None) -> float:
        """The side in metres of a square as large as a grid's middle pixel."""
        assert self.pixel_sides
        west, south, east, north = self.own_bounds
        middle = complex(west + east, south + north) / 2
        here, right, down = self.in_frame(middle + np.array([0, *self.pixel_sides]), frame)
        area = abs(((right - here).conjugate() * (down - here)).imag)
        return float(f"{np.sqrt(area):.6g}")

    @property
    def zone_prefix(self) -> float:
        """What to subtract from the file's eastings to get those of its CRS."""
        return zone_prefix(self.crs, self.own_bounds[2]) if self.crs else 0.0

    def in_frame(self, xy: np.ndarray, frame: MapFrame | None) -> np.ndarray:
        """The file's x + i·y as positions in `frame`. Without a frame or a CRS, they stay."""
        return frame.from_crs(xy - self.zone_prefix, self.crs) if frame and self.crs else xy

    def outline(self) -> np.ndarray:
        """25 positions x + i·y that span the file's bounds, enough to follow a reprojection."""
        west, south, east, north = self.own_bounds
        return (np.linspace(west, east, 5) + 1j * np.linspace(south, north, 5)[:, None]).ravel()
