"""The raster in which channels are sought: on the global grid, and signed so that they are low."""

import math
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
import shapely
from scipy import ndimage

from data_catalog.options.channels import ChannelOptions
from data_catalog.readers.heights import placing
from data_catalog.readers.heights.assumptions import with_raster_fills
from data_catalog.readers.heights.deliveries import TEXT_SUFFIXES
from data_catalog.readers.heights.height_raster import HeightRaster
from data_catalog.readers.heights.source_options import SourceOptions
from data_catalog.readers.heights.sources import open_sources
from data_catalog.readers.raster.grey_image import PIXEL_CRS, GreyImage, is_image
from data_catalog.readers.raster.rasters import open_checked
from models.errors import InputError
from models.geometry.frame import MapFrame
from models.geometry.grid import Grid, block_mean
from models.geometry.voids import fill_voids
from models.lines.channels.calibration import MIN_DEPTH_M

MAX_PIXELS = 500_000_000  # the lines of all tiles are held in memory for stitching
# How far `--resolution` may be from the files' own pixel.
MAX_REFINEMENT = 4
MAX_COARSENING = 64
READ_PX = 512  # of the files, at a time
MIN_KNOWN_SHARE = 0.25  # of the files' pixels within one of the grid, or that one is nodata
MIN_CONTRAST = 0.02  # of an image's range: its counterpart of `MIN_DEPTH_M`
SAMPLE_PX = 256  # the side of the windows in which an image's polarity is measured


@dataclass(frozen=True)
class ChannelRaster:
    """One raster of heights or grey values, which may come in tiles.

    Attributes:
        boxes: The files' extents, as shapely polygons in the frame.
        factor: How many of the files' pixels are averaged along each side of one of the grid's.
        sign: −1 for an image with bright lines.
        min_depth: Of a channel, in the unit of the values.
    """

    files: tuple[HeightRaster, ...]
    boxes: np.ndarray
    frame: MapFrame
    grid: Grid
    factor: int
    sign: int = 1
    min_depth: float = MIN_DEPTH_M

    @property
    def is_image(self) -> bool:
        return isinstance(self.files[0], GreyImage)

    @property
    def output_frame(self) -> MapFrame:
        """Without a CRS for an image that is not georeferenced."""
        return MapFrame("") if self.frame.crs == PIXEL_CRS else self.frame

    def reaches(self, window: Grid) -> bool:
        """Whether any file touches the window."""
        return bool(shapely.intersects(self.boxes, shapely.box(*window.bounds)).any())

    def read(self, window: Grid) -> np.ndarray:
        """The signed values (rows, columns), NaN in voids and beyond the files."""
        values = np.full(window.shape, np.nan, "float32")
        for piece in window.pieces(max(READ_PX // self.factor, 1)):
            fine = piece.finer(self.factor)
            heights = np.full(fine.shape, np.nan, "float32")
            for k in np.flatnonzero(shapely.intersects(self.boxes, shapely.box(*fine.bounds))):
                heights = np.where(
                    np.isnan(heights), self.files[k].on_grid(fine, self.frame), heights
                )
            known_share = block_mean(np.isfinite(heights), self.factor)
            means = block_mean(np.nan_to_num(heights), self.factor) / np.maximum(known_share, 1e-9)
            values[piece.within(window)] = np.where(
                known_share > MIN_KNOWN_SHARE, self.sign * means, np.nan
            )
        return values


def open_channel_raster(options: ChannelOptions, notes: list[str]) -> ChannelRaster:
    """Opens and checks `options.raster`. What had to be guessed is appended to `notes`."""
    files, frame = _open_files(options, notes)
    native = files[0].pixel_in(frame)
    pixel = options.resolution or native
    finest = native / MAX_REFINEMENT
    coarsest = native * MAX_COARSENING
    if not finest <= pixel <= coarsest:
        cause = f"{pixel:g} m is too far from the raster's own {native:.3g} m"
        raise InputError("--resolution", cause, f"Choose from {finest:.3g} to {coarsest:.3g}.")
    boxes = np.array([placing.box_in(file, frame) for file in files])
    grid = Grid.covering(tuple(shapely.total_bounds(boxes).tolist()), pixel)
    count = grid.rows * grid.columns
    if count > MAX_PIXELS:
        cause = f"it spans {count:,} pixels, and the limit is {MAX_PIXELS:,}"
        fitting_pixel = 1.05 * pixel * math.sqrt(count / MAX_PIXELS)
        cure = f"Cut it into parts, or work at --resolution {fitting_pixel:.3g}."
        raise InputError(files[0].path, cause, cure)
    raster = ChannelRaster(files, boxes, frame, grid, max(round(pixel / native), 1))
    return _with_polarity(raster, options.lines, notes) if raster.is_image else raster


def _open_files(
    options: ChannelOptions, notes: list[str]
) -> tuple[tuple[HeightRaster, ...], MapFrame]:
    path = Path(options.raster)
    if _is_taken_as_image(path, options.lines):
        image = GreyImage.open(path)
        if image.crs == PIXEL_CRS:
            cause = "The image does not say where it lies"
            notes.append(f"{cause}, so metres here and in the layer are its pixels.")
            return (image,), MapFrame(PIXEL_CRS)
        placed = placing.with_crs([image], options.source_crs, None, notes)
        placing.require_crs(placed)
        return (replace(image, crs=placed[0].crs),), placing.choose_frame(placed[0], None)
    stated = SourceOptions(
        source_crs=options.source_crs, height_unit=options.height_unit, nodata=options.nodata
    )
    first, *others = open_sources([options.raster], stated, None, notes)
    rasters = tuple(file for file in first.files if isinstance(file, HeightRaster))
    if not rasters or first.frame is None:
        cure = "Make a terrain model of it with `kachel terrain`, and give that."
        raise InputError(path, "it holds points, and channels are found in a raster", cure)
    if others:
        cause = f"{others[0].name} is not a tile of the same raster as {first.name}"
        raise InputError(path, cause, "Name one file, or a folder of tiles that adjoin.")
    if options.lines in ("dark", "bright"):
        cause = f"--lines {options.lines} takes one image"
        raise InputError(path, cause, "Join the tiles with gdalbuildvrt.")
    return with_raster_fills(first, rasters, notes), first.frame


def _is_taken_as_image(path: Path, lines: str) -> bool:
    may_hold_points = path.suffix.lower() in {*TEXT_SUFFIXES, ".las", ".laz"}
    if lines == "heights" or may_hold_points or not path.is_file():
        return False
    with open_checked(path) as dataset:
        return lines != "auto" or is_image(dataset)


def _with_polarity(raster: ChannelRaster, lines: str, notes: list[str]) -> ChannelRaster:
    """Sets an image's sign and least contrast. Lines are rare extremes, so they skew its detail."""
    grid = raster.grid
    rows = min(grid.rows, SAMPLE_PX)
    columns = min(grid.columns, SAMPLE_PX)
    shares = product((0.25, 0.5, 0.75), repeat=2)
    corners = {(int(y * (grid.rows - rows)), int(x * (grid.columns - columns))) for y, x in shares}
    skewness = value_range = 0.0
    for top, left in sorted(corners):
        values = raster.read(grid.part(top, left, rows, columns))
        if np.isfinite(values).any():
            values = fill_voids(values).astype("float64")
            detail = ndimage.gaussian_filter(values, 1) - ndimage.gaussian_filter(values, 12)
            skewness += (detail**3).sum()
            value_range = max(value_range, float(np.ptp(values)))
    if lines == "auto":
        lines, other = ("bright", "dark") if skewness > 0 else ("dark", "bright")
        guess = f"The raster was taken for an image with {lines} lines."
        notes.append(f"{guess} Else say --lines {other} or heights.")
    sign = -1 if lines == "bright" else 1
    return replace(raster, sign=sign, min_depth=max(MIN_CONTRAST * value_range, 1e-6))
