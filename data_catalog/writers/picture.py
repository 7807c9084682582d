"""A mosaic as an 8-bit picture in natural colours: a VRT that looks each value up in a table."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import rasterio

from data_catalog.cache.fingerprints import lasting_name
from data_catalog.readers.raster.published import PublishedRaster
from data_catalog.readers.raster.rasters import as_rasterio_window, rgb_bands
from data_catalog.readers.scenes.bands import RGB
from models.errors import InputError
from models.geometry.grid import Grid
from models.mosaic.radiometry.natural_colour import BRIGHT_QUANTILE, ColourStretch

# The sample is of single pixels, since an overview lacks the darkest and the brightest.
SAMPLE_WINDOW_PX = 256
MAX_SAMPLE_WINDOWS = 128
SAMPLE_STRIDE_PX = 2
MIN_CLEAR_SHARE = 0.05  # less clear ground is too little to set the contrast
MIN_PICTURE_BRIGHTNESS = 128  # 8-bit values whose bright ground stays below are raw counts
CLOUDY_BAND = 2  # of source.vrt


def picture_vrt(
    mosaic: PublishedRaster, sources: PublishedRaster | None, scratch: Path
) -> tuple[str, list[str]]:
    """The text of an RGBA VRT of the mosaic, and sentences on how its colours were chosen.

    Args:
        mosaic: Of any type and any number of bands.
        sources: Its map of sources and clouds, if that is there.
        scratch: A folder for the file that the VRT reads.
    """
    with mosaic.opened() as dataset:
        numbers, band_note = _colour_bands(dataset)
        ground = _sample_ground(mosaic, dataset, numbers, sources)
        thresholds, stretch_note = _thresholds(dataset, numbers, ground)
        nodata = dataset.nodata
    values = scratch / "values.vrt"
    values.write_text(mosaic.text, "utf-8")

    root = ElementTree.fromstring(mosaic.text)
    for band in root.findall("VRTRasterBand"):
        root.remove(band)
    *colours, alpha = (_add_band(root, colour) for colour in (*RGB, "alpha"))
    for band, number, of_band in zip(colours, numbers, thresholds, strict=True):
        table = sorted(zip(of_band.tolist(), range(256), strict=True))
        _add_source(band, values, number, nodata, table)
        _add_source(alpha, values, number, nodata, [(0, 255)])  # opaque where any band is valid
    return ElementTree.tostring(root, "unicode"), [band_note, stretch_note]


def _colour_bands(dataset: rasterio.DatasetReader) -> tuple[list[int], str]:
    """The numbers of the red, green and blue band, and a sentence that says so."""
    numbers = rgb_bands(dataset)
    if numbers is None:
        return [1, 1, 1], "The mosaic has no red, green and blue, so band 1 is shown in grey."
    red, green, blue = numbers
    return numbers, f"Red, green and blue are the bands {red}, {green} and {blue}."


def _sample_ground(
    mosaic: PublishedRaster,
    dataset: rasterio.DatasetReader,
    numbers: Sequence[int],
    sources: PublishedRaster | None,
) -> np.ndarray:
    """(3, n) stored values of valid pixels, without the cloudy ones if enough are clear."""
    values: list[np.ndarray] = []
    cloudy = []
    every = np.s_[..., ::SAMPLE_STRIDE_PX, ::SAMPLE_STRIDE_PX]
    with ExitStack() as stack:
        clouds = stack.enter_context(sources.opened()) if sources else None
        for window in map(as_rasterio_window, _shuffled_windows(mosaic)):
            bands = dataset.read(numbers, window=window)[every]
            valid = np.isfinite(bands).all(0) & (bands != dataset.nodata).any(0)
            if not valid.any():
                continue
            values.append(bands[:, valid])
            is_cloudy = np.zeros_like(valid)
            if clouds:
                is_cloudy = clouds.read(CLOUDY_BAND, window=window)[every] > 0
            cloudy.append(is_cloudy[valid])
            if len(values) == MAX_SAMPLE_WINDOWS:
                break
    if not values:
        raise InputError(
            mosaic.path, "it has too few valid pixels for a picture", "Drop --picture."
        )
    sample = np.concatenate(values, 1).astype("float64")
    is_clear = ~np.concatenate(cloudy)
    return sample[:, is_clear] if is_clear.mean() >= MIN_CLEAR_SHARE else sample


def _shuffled_windows(mosaic: PublishedRaster) -> list[Grid]:
    """Those that hold a part of a tile, in an order that does not depend on the tile size."""
    blocks = {block for tile in mosaic.tiles.values() for block in tile.blocks(SAMPLE_WINDOW_PX)}
    windows = filter(None, (block.overlap(mosaic.extent) for block in blocks))
    return sorted(windows, key=lambda window: lasting_name(f"{window.column} {window.row}"))


def _thresholds(
    dataset: rasterio.DatasetReader, numbers: Sequence[int], ground: np.ndarray
) -> tuple[np.ndarray, str]:
    """(3, 256) stored values at each level of the screen, and a sentence on them."""
    is_byte = dataset.dtypes[0] == "uint8"
    if is_byte and np.quantile(ground.max(0), BRIGHT_QUANTILE) >= MIN_PICTURE_BRIGHTNESS:
        return np.tile(np.arange(256), (3, 1)), "It is an 8-bit picture already, and was kept."
    # The gain is common to the bands' real values. Their offsets go with the haze.
    scales = np.array([dataset.scales[number - 1] or 1 for number in numbers])[:, None]
    thresholds = ColourStretch.of(ground * scales).thresholds() / scales
    black, white = (", ".join(f"{value:.5g}" for value in thresholds[:, end]) for end in (0, -1))
    return thresholds, f"The stored values {black} became black, and {white} white."


def _add_band(root: Element, colour: str) -> Element:
    number = len(root.findall("VRTRasterBand")) + 1
    band = SubElement(root, "VRTRasterBand", dataType="Byte", band=str(number))
    SubElement(band, "ColorInterp").text = colour.title()
    return band


def _add_source(
    band: Element, file: Path, number: int, nodata: float, table: Sequence[tuple[float, int]]
) -> None:
    source = SubElement(band, "ComplexSource")
    SubElement(source, "SourceFilename", relativeToVRT="0").text = str(file)
    SubElement(source, "SourceBand").text = str(number)
    SubElement(source, "NODATA").text = repr(nodata)
    SubElement(source, "LUT").text = ",".join(f"{value!r}:{level}" for value, level in table)
