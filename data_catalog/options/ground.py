"""The parameters of `kachel ground`."""

from typing import Literal

from data_catalog.options.base import (
    HEIGHT_UNIT,
    INPUTS,
    NODATA,
    RUNNING,
    SCHEDULER,
    SOURCE_CRS,
    Location,
    Locations,
    Options,
    PerFile,
    option,
)

GroundMethod = Literal["segments", "flakes", "spline"]


class GroundOptions(Options):
    """The point cloud, and the filter that classifies its ground."""

    clouds: Locations = option(
        ..., "LAS, LAZ, COPC or text. Several files are one cloud.", "CLOUD...", min_length=1
    )
    out: Location = option(
        ..., "The same points in the same order, with class 2 for ground.", "FILE.laz"
    )
    method: GroundMethod = option("segments", "The filter.")
    source_crs: PerFile = option([], SOURCE_CRS, "CRS", INPUTS)
    height_unit: PerFile = option([], HEIGHT_UNIT, "UNIT", INPUTS)
    nodata: PerFile = option([], NODATA, "VALUES", INPUTS)
    scheduler: str | None = option(None, SCHEDULER, "ADDRESS", RUNNING)
