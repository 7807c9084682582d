"""The parameters of `kachel breaklines`."""

from typing import Literal

from data_catalog.options.base import (
    GROUND_CLASSES,
    HEIGHT_UNIT,
    INPUTS,
    KIND,
    NODATA,
    OUTPUT,
    PAPER,
    RUNNING,
    SCHEDULER,
    SOURCE_CRS,
    Location,
    Options,
    PerFile,
    option,
)


class BreaklineOptions(Options):
    """The height source, and how break lines are found in it."""

    source: Location = option(
        ..., "A cloud or a height raster, or a folder of their tiles.", "SOURCE"
    )
    out: Location = option(..., "The GeoPackage to write. A picture is put beside it.", "FILE.gpkg")

    rough: Location | None = option(
        None, "Refine only these rough lines, drawn within 5 m of edges.", "FILE", INPUTS
    )
    reference: Location | None = option(
        None, "Lines, or a mask's outline, to score against.", "FILE", INPUTS
    )
    buffer: float | None = option(
        None,
        "How near to the reference counts, in metres. By default 1, or one cell.",
        "M",
        INPUTS,
        gt=0,
        le=10_000,
    )
    source_crs: PerFile = option([], SOURCE_CRS, "CRS", INPUTS)
    height_unit: PerFile = option([], HEIGHT_UNIT, "UNIT", INPUTS)
    kind: PerFile = option([], KIND, "KIND", INPUTS)
    ground_classes: PerFile = option([], GROUND_CLASSES, "CLASSES", INPUTS)
    nodata: PerFile = option([], NODATA, "VALUES", INPUTS)

    crs: str | None = option(
        None, "A projected CRS for the lines. By default the source's.", "CRS", OUTPUT
    )
    min_bend: float = option(
        0.15,
        "The least change of slope that makes an edge. A 1:2 bank that meets level ground has 0.5.",
        "SLOPE",
        OUTPUT,
        ge=0.01,
        le=5,
    )
    resolution: float | None = option(
        None,
        "The cell in which edges are sought, in metres. By default it follows spacing and noise.",
        "M",
        OUTPUT,
        ge=0.05,
        le=1000,
    )

    method: Literal["snake", "trace"] = option(
        "snake", "How the patches are intersected.", group=PAPER
    )

    tile_size: int = option(
        512,
        "The side of a tile, in cells. It does not change the lines.",
        "PX",
        RUNNING,
        ge=32,
        le=4096,
    )
    scheduler: str | None = option(None, SCHEDULER, "ADDRESS", RUNNING)

    def idle_notes(self) -> list[str]:
        """A sentence on each option that was given and cannot act."""
        return self.without_effect("buffer", "without --reference", not self.reference)
