"""The parameters of `kachel terrain`."""

from pathlib import Path
from typing import Literal

from data_catalog.options.base import (
    GROUND_CLASSES,
    HEIGHT_UNIT,
    INPUTS,
    KIND,
    NODATA,
    OUTPUT,
    RUNNING,
    SCHEDULER,
    SOURCE_CRS,
    Location,
    Locations,
    Options,
    PerFile,
    option,
)
from data_catalog.options.ground import GroundMethod

# Further panels of `--help`.
SOURCES = "About the sources, each as FILE=VALUE"
SURFACE = "The surface"
BOHLI = "Bohli's grading and gridding"


class TerrainOptions(Options):
    """The height sources, and how they are aligned, weighted and fitted."""

    sources: Locations = option(
        ..., "Clouds, rasters or folders. The first fixes the datum.", "SOURCE...", min_length=1
    )
    out: Location = option(..., "The folder for the model and its report.", "DIR")
    method: Literal["elastic", "idw", "flakes"] = option("elastic", "How the surface is fitted.")

    breaklines: Location | None = option(
        None, "Lines to keep sharp, or auto to find them.", "FILE|auto", INPUTS
    )
    layer: str | None = option(
        None, "The break lines' layer, if their file has several.", "NAME", INPUTS
    )
    checkpoints: Location | None = option(
        None, "Surveyed heights at which to report the error.", "FILE", INPUTS
    )
    source_crs: PerFile = option([], SOURCE_CRS, "CRS", INPUTS)
    height_unit: PerFile = option([], HEIGHT_UNIT, "UNIT", INPUTS)

    kind: PerFile = option([], KIND, "FILE=KIND", SOURCES)
    ground_classes: PerFile = option([], GROUND_CLASSES, "FILE=CLASSES", SOURCES)
    nodata: PerFile = option([], NODATA, "FILE=VALUES", SOURCES)
    accuracy: PerFile = option(
        [], "The standard deviation of its heights, in metres.", "FILE=M", SOURCES
    )
    weight: PerFile = option([], "A factor on its weight.", "FILE=FACTOR", SOURCES)
    quality: PerFile = option(
        [],
        "The attribute, column or raster with a matcher's figure of merit, 0 to 99.",
        "FILE=NAME",
        SOURCES,
    )
    align: bool = option(True, "Remove each source's shift, tilt and warp.", group=SOURCES)
    ground_filter: GroundMethod = option(
        "segments", "For sources without a ground class.", group=SOURCES
    )

    crs: str | None = option(
        None, "A projected CRS for the model. By default the first source's.", "CRS", OUTPUT
    )
    resolution: float | None = option(
        None, "The cell size in metres. By default the finest.", "M", OUTPUT, gt=0
    )
    tile_size: int = option(1024, "The side of a tile, in cells.", "PX", OUTPUT, ge=16, le=8192)
    indicators: bool = option(
        False, "Also write Bohli's indicators, and his forest and error masks.", group=OUTPUT
    )

    measure: Literal["k4", "k1", "k2", "k3", "k5", "k6"] = option(
        "k4", "elastic: the measure of curvature.", group=SURFACE
    )
    weights: Literal["adaptive", "constant", "rows"] = option(
        "adaptive", "The curvature's weights.", group=SURFACE
    )
    flake: Literal["ritz", "differences", "gaussian"] = option(
        "ritz", "flakes: the discretisation.", group=SURFACE
    )
    robust: Literal["two-sided", "lower", "upper", "none"] = option(
        "two-sided", "Resist outliers on both sides, or follow an envelope.", group=SURFACE
    )
    wavelength: float | None = option(
        None,
        "Smooth so that waves of this length are halved. By default it is estimated.",
        "M",
        SURFACE,
        gt=0,
        le=1e4,
    )
    tension: float | None = option(
        None,
        "flakes: α/β, per square metre. By default the two balance.",
        "RATIO",
        SURFACE,
        ge=0,
        le=1000,
    )

    grading: Literal["auto", "V1", "V2", "V3", "none"] = option(
        "auto", "The preset: V2 for idw, and else a test scaled by the noise.", group=BOHLI
    )
    curve: Literal["neutral", "ground", "top"] = option(
        "neutral", "The curve that grades the best source.", group=BOHLI
    )
    zones: bool = option(False, "Grade forest and open land apart: his local recipe.", group=BOHLI)
    gridding: Literal["I4", "I1", "I2", "I3"] = option(
        "I4", "idw: the powers of distance and quality.", group=BOHLI
    )
    radius: float | None = option(
        None, "idw: the search radius. By default five spacings.", "M", BOHLI, gt=0, le=1e4
    )
    highest_canopy: float = option(
        60, "A matched surface above this is implausible.", "M", BOHLI, gt=0
    )

    scheduler: str | None = option(None, SCHEDULER, "ADDRESS", RUNNING)

    def idle_notes(self, source_count: int, has_matched_source: bool) -> list[str]:
        """A sentence on each option that was given and cannot act.

        A matched source is a raster, or a cloud with a figure of merit.
        """
        is_idw = self.method == "idw"
        is_gaussian = self.method == "flakes" and self.flake == "gaussian"
        has_lines_file = self.breaklines and not self.finds_breaklines
        radius_use = "on the terrain, only on the indicators," if self.indicators else ""
        idle = self.without_effect
        return [
            *idle("flake tension", "without --method flakes", self.method != "flakes"),
            *idle("measure", "with --method flakes", self.method == "flakes"),
            *idle("weights", "with --wavelength", self.wavelength and self.weights != "constant"),
            *idle("measure weights wavelength", "with --method idw, except in voids", is_idw),
            *idle("weights", "with Gaussian flakes, except in voids", is_gaussian),
            *idle("curve", "without --grading V1, V2 or V3", not self.preset),
            *idle("zones", "on the terrain with --grading none", not self.preset and not is_idw),
            *idle(
                "gridding", "on the terrain without --method idw, only on the canopy", not is_idw
            ),
            *idle("radius", f"{radius_use} without --method idw".strip(), not is_idw),
            *idle("highest_canopy", "without a raster or --quality", not has_matched_source),
            *idle("layer", "without a file of --breaklines", not has_lines_file),
            *idle("align", "with a single source", source_count == 1),
        ]

    @property
    def preset(self) -> str | None:
        """Which of Bohli's grading presets applies, if any."""
        if self.grading == "auto":
            return "V2" if self.method == "idw" or self.zones else None
        return None if self.grading == "none" else self.grading

    @property
    def finds_breaklines(self) -> bool:
        """Whether `breaklines` was given as "auto", which has since been made an absolute path."""
        if self.breaklines is None:
            return False
        path = Path(self.breaklines)
        return path.name == "auto" and not path.is_file()
