"""The parameters of `kachel export`."""

from typing import Literal

from data_catalog.options.base import Location, Options, option

LayerName = Literal[
    "mosaic",
    "source",
    "dtm",
    "dsm",
    "chm",
    "uncertainty",
    "indicators",
    "water",
    "change",
    "forest",
    "errors",
]


class ExportOptions(Options):
    """The raster to export, and the file that it becomes."""

    folder: Location = option(
        ..., "The folder of a mosaic or terrain model, a workspace, or one of their VRTs.", "DIR"
    )
    out: Location = option(..., "The Cloud Optimized GeoTIFF to write.", "FILE.tif")
    layer: LayerName | None = option(
        None,
        "mosaic or source; of a terrain, dtm, dsm, chm, uncertainty, water, change, forest, "
        "errors or indicators. By default the first.",
        "NAME",
    )
    picture: bool = option(
        False, "Write an 8-bit RGBA picture of the mosaic in natural colours, for a web map."
    )
