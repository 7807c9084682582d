"""The reports of `kachel terrain` and `kachel ground`, as they are stored and returned."""

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic import BaseModel, Field

from data_catalog.readers.text.text import printable

if TYPE_CHECKING:
    import xarray

REPORT_FORMAT_VERSION = 1
CHUNK_CELLS = 1024  # of an opened layer. It is the default size of a tile


class RunRecord(BaseModel):
    """What both reports say of the run that made them.

    Attributes:
        format_version: Of the stored report.
        kachel_version: The release that ran.
        created: The time in UTC, in ISO 8601.
        parameters: The run's options.
        notes: What was assumed or left out, and other warnings.
    """

    format_version: int = REPORT_FORMAT_VERSION
    kachel_version: str
    created: str = Field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))
    parameters: dict[str, Any]
    notes: list[str]


class SourceReport(BaseModel):
    """How one source went into a terrain model.

    The shifts and the warp are None if it was not aligned. So is a shift in plan that flat ground
    left undetermined.

    Attributes:
        name: That of its first file.
        files: The paths of all.
        kind: `surface` if it shows trees or roofs.
        rank: 1 for the best source.
        points: How many it holds.
        ground_points: How many of them are ground.
        rejected: Its blunders, counted once for each cell.
        spacing_m: A raster's pixel, or the typical distance between a cloud's points.
        shift_east_m: What was added to its eastings.
        shift_north_m: What was added to its northings.
        shift_up_m: The median of what was added to its heights.
        directions_determined: In how many directions the relief fixed its shift in plan: 0 to 2.
        warp_m: The standard deviation of the tilt and warp that were removed.
        noise_m: That of its errors which change from point to point.
        deviation_m: The standard deviation by which it was weighted.
        fills_gaps_only: It has no weight where a better source covers the ground.
        share: Its part of the weight over the whole model, from 0 to 1.
        changed_m2: The area in which the terrain differs significantly from it.
        raised_m3: The volume by which the terrain lies above it there.
        lowered_m3: The volume by which the terrain lies below it.
    """

    name: str
    files: list[str]
    kind: Literal["terrain", "surface"]
    rank: int
    points: int
    ground_points: int
    rejected: int
    spacing_m: float
    shift_east_m: float | None
    shift_north_m: float | None
    shift_up_m: float | None
    directions_determined: int | None
    warp_m: float | None
    noise_m: float
    deviation_m: float
    fills_gaps_only: bool
    share: float
    changed_m2: float = 0.0
    raised_m3: float = 0.0
    lowered_m3: float = 0.0

    def summary(self) -> str:
        """One line with its noise, share and shift."""
        text = f"{self.name}: noise {self.noise_m:.2f} m, share {100 * self.share:.1f} %"
        shifts = {"east": self.shift_east_m, "north": self.shift_north_m, "up": self.shift_up_m}
        moves = [f"{shift:+.2f} m {axis}" for axis, shift in shifts.items() if shift is not None]
        if moves:
            text += f", moved {', '.join(moves)}"
        if self.directions_determined == 0:
            text += " (too flat to tell its shift in plan)"
        return text


class CheckPointResidual(BaseModel):
    """The model's height less a check point's, and the model's standard deviation there."""

    name: str
    error_m: float
    uncertainty_m: float


class CheckPointStatistics(BaseModel):
    """The model's height less the check points'.

    Attributes:
        count: How many points lie on the model. The figures are of these.
        outside: How many do not.
        rmse_m: The root mean square error.
        mean_m: The mean error.
        largest_m: The largest absolute error.
        within_one_sigma: The share of errors within the stated uncertainty, from 0 to 1.
        within_two_sigma: The same for twice the uncertainty.
        points: Those with the largest errors, from the worst.
    """

    count: int
    outside: int
    rmse_m: float
    mean_m: float
    largest_m: float
    within_one_sigma: float
    within_two_sigma: float
    points: list[CheckPointResidual]


class TerrainReport(RunRecord):
    """The content of a terrain model's `report.json`.

    Attributes:
        crs: The model's.
        pixel_m: The side of a cell.
        cells: How many have a height.
        median_uncertainty_m: The median of the cells' standard deviations.
        surface_share: The share of the cells for which a source shows the surface, from 0 to 1.
        breaklines: How many break lines were kept sharp.
        sources: Those that held heights, in the order given.
        checkpoints: None unless check points were given and lie on the model.
        still_water_m2: The area that was levelled as still water.
    """

    crs: str
    pixel_m: float
    cells: int
    median_uncertainty_m: float
    surface_share: float
    breaklines: int
    sources: list[SourceReport]
    checkpoints: CheckPointStatistics | None
    still_water_m2: float = 0.0


class TerrainResult(TerrainReport):
    """The content of `report.json`, and in `out` the folder of the model."""

    out: Path

    def open(
        self,
        layer: Literal[
            "dtm", "uncertainty", "dsm", "chm", "water", "change", "forest", "errors", "indicators"
        ] = "dtm",
    ) -> "xarray.DataArray":
        """A layer as a lazy, chunked raster with its CRS, and with NaN for nodata.

        It has the dimensions (y, x), and is in metres but for the classes of `water`, `forest`
        and `errors`. The indicators run from 0 to 1, and have (band, y, x).
        """
        import rioxarray

        chunks = {"x": CHUNK_CELLS, "y": CHUNK_CELLS}
        raster: Any = rioxarray.open_rasterio(self.out / f"{layer}.vrt", chunks=chunks, masked=True)
        return raster.squeeze(drop=True)

    def summary(self) -> str:
        """The lines that the command prints."""
        lines = [
            f"Fitted {self.cells:,} cells of {self.pixel_m:g} m, "
            f"typically good to {self.median_uncertainty_m:.2f} m."
        ]
        lines += [f"  {source.summary()}" for source in self.sources]
        checks = self.checkpoints
        if checks:
            lines.append(
                f"Check points: RMSE {checks.rmse_m:.2f} m at {checks.count:,}, "
                f"mean {checks.mean_m:+.2f} m."
            )
        lines += self.notes
        lines += [f"Terrain: {self.out / 'dtm.vrt'}", f"Report:  {self.out / 'report.html'}"]
        return "\n".join(map(printable, lines))


class GroundReport(RunRecord):
    """The figures of a classified cloud.

    Attributes:
        points: How many have a height.
        ground: How many have class 2.
        noise: How many came as noise, or lie far below the ground.
        spacing_m: The typical distance between points.
    """

    points: int
    ground: int
    noise: int
    spacing_m: float


class GroundResult(GroundReport):
    """How many points are ground. `out` is the classified cloud, and `report` its HTML page."""

    out: Path
    report: Path

    def summary(self) -> str:
        """The lines that the command prints."""
        percent = 100 * self.ground / self.points
        counts = (
            f"{self.ground:,} of {self.points:,} points are ground ({percent:.0f} %), "
            f"and {self.noise:,} are noise."
        )
        lines = [counts, *self.notes, f"Cloud:  {self.out}", f"Report: {self.report}"]
        return "\n".join(map(printable, lines))
