"""The parameters of `kachel channels`."""

from typing import Literal

from data_catalog.options.base import (
    INPUTS,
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

FINDING = "What counts as a channel"  # a panel of `--help`


class ChannelOptions(Options):
    """The raster, and how a network of channels is found in it."""

    raster: Location = option(
        ..., "A terrain model, a folder of its tiles, or an image with lines in it.", "RASTER"
    )
    out: Location = option(..., "The lines. A picture of them is written beside it.", "FILE.gpkg")

    reference: Location | None = option(
        None, "Lines or a mask to score the result against.", "FILE", INPUTS
    )
    buffer: float | None = option(
        None, "How near a match must be. By default one pixel.", "M", INPUTS, gt=0, le=10_000
    )
    earlier: Location | None = option(
        None, "The network of an earlier epoch, to start from.", "FILE", INPUTS
    )
    source_crs: PerFile = option([], SOURCE_CRS, "CRS", INPUTS)
    height_unit: PerFile = option(
        [], "The unit of heights, if not the map's: m, ft, ftUS or cm.", "UNIT", INPUTS
    )
    nodata: PerFile = option([], NODATA, "VALUES", INPUTS)

    lines: Literal["auto", "heights", "dark", "bright"] = option(
        "auto",
        "Whether the raster holds heights, or an image with dark or with bright lines.",
        group=FINDING,
    )
    sensitivity: float = option(
        1.0, "Above 1, fainter channels count too.", "X", FINDING, ge=0.1, le=5
    )
    routing: Literal["auto", "always", "never"] = option(
        "auto", "Add streams by flow routing. By default in hills alone.", group=FINDING
    )
    catchment: float | None = option(
        None, "The area at which a routed stream starts, in m².", "M2", FINDING, gt=0
    )

    resolution: float | None = option(
        None,
        "The pixel size to work at, in metres. A coarser one finds wider rivers.",
        "M",
        OUTPUT,
        gt=0,
    )

    start: Literal["data", "empty"] = option("data", "What the sampler starts from.", group=PAPER)
    cooling: Literal["geometric", "logarithmic"] = option(
        "geometric", "How the temperature falls.", group=PAPER
    )
    probability_map: Literal["banks", "curvature", "height"] = option(
        "banks", "Where new nodes are proposed.", group=PAPER
    )
    beta: float = option(
        0.5, "The data's share of the energy, against the priors.", "SHARE", PAPER, gt=0, lt=1
    )
    effort: float = option(1.0, "Multiplies the sampler's iterations.", "X", PAPER, ge=0, le=1000)

    seed: int = option(0, "Fixes the random draws.", "N", RUNNING, ge=0)
    tile_size: int = option(1024, "The side of a tile, in pixels.", "PX", RUNNING, ge=32, le=4096)
    scheduler: str | None = option(None, SCHEDULER, "ADDRESS", RUNNING)

    def idle_notes(self, is_image: bool) -> list[str]:
        """A sentence on each option that was given and cannot act."""
        idle = self.without_effect
        return [
            *idle("buffer", "without --reference", not self.reference),
            *idle("catchment height_unit nodata", "on an image", is_image),
            *idle("catchment", "with --routing never", self.routing == "never" and not is_image),
            *idle("cooling seed", "with --effort 0", self.effort == 0),
        ]
