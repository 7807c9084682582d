"""The figures and notes of a terrain model's report."""

from collections.abc import Sequence

import numpy as np

from data_catalog.cache.fingerprints import RELEASE
from data_catalog.cache.terrain_model import TerrainModel, read_layers
from data_catalog.jobs.terrain import TerrainJob
from data_catalog.readers.crs import short_name
from data_catalog.readers.text.points import HeightPoints
from data_catalog.readers.text.text import printable
from data_catalog.reports.terrain.result import (
    CheckPointResidual,
    CheckPointStatistics,
    SourceReport,
    TerrainReport,
)
from models.geometry.grid import Grid, bounds_of
from models.terrain.check_points import interpolate_layers
from models.terrain.points import Role, cell_keys
from tasks.terrain.read import is_as_read
from tasks.terrain.sources import AlignedSource, datum_source

MAX_LISTED_CHECK_POINTS = 20
# About 95 % of the check points should lie within two sigma. With enough of them, far fewer do not
# happen by chance.
MIN_CHECK_POINTS_FOR_A_WARNING = 10
MIN_SHARE_WITHIN_TWO_SIGMA = 0.75
MIN_SURFACE_SHARE = 0.99  # smaller gaps in the surface model get no note


def summarise(
    job: TerrainJob,
    sources: Sequence[AlignedSource],
    found_surfaces: Sequence[int],
    model: TerrainModel,
    rejected: Sequence[int],
    uncertainty: np.ndarray,
    breakline_count: int,
) -> TerrainReport:
    """The content of `report.json`.

    Args:
        job: The inputs.
        sources: Those that hold heights, from the best.
        found_surfaces: The numbers of the rasters that proved to show trees or roofs.
        model: The result.
        rejected: How many points of each source were rejected, in the order of `sources`.
        uncertainty: An overview of that layer, in metres.
        breakline_count: How many break lines were kept sharp.
    """
    surface_share = model.canopy_cells / model.cells
    checks = _check_point_statistics(job.checkpoints, model) if job.checkpoints else None
    notes = job.notes + _source_notes(job, sources, found_surfaces)
    notes += _model_notes(checks, surface_share)
    still_water = model.water_cells * model.extent.pixel**2
    if still_water:
        notes.append(f"{still_water:,.0f} m² were taken for still water and levelled: water.vrt.")
    changes = [[0.0, 0.0, 0.0], *model.changes]
    notes += [
        f"The terrain differs from {job.sources[source.number].name} on {area:,.0f} m², by "
        f"{raised:,.0f} m³ upwards and {lowered:,.0f} m³ downwards: change.vrt."
        for source, (area, raised, lowered) in zip(sources, changes, strict=True)
        if area
    ]
    ranks_as_given = sorted(range(len(sources)), key=lambda rank: sources[rank].number)
    return TerrainReport(
        kachel_version=RELEASE,
        parameters=job.options.for_the_record(),
        notes=[printable(note) for note in notes],
        crs=short_name(job.crs),
        pixel_m=model.extent.pixel,
        cells=model.cells,
        median_uncertainty_m=float(np.nanmedian(uncertainty)),
        surface_share=surface_share,
        breaklines=breakline_count,
        sources=[
            _source_report(job, sources, rank, rejected[rank], model.shares[rank], changes[rank])
            for rank in ranks_as_given
        ],
        checkpoints=checks,
        still_water_m2=still_water,
    )


def _source_notes(
    job: TerrainJob, sources: Sequence[AlignedSource], found_surfaces: Sequence[int]
) -> list[str]:
    names = [source.name for source in job.sources]
    used = {source.number for source in sources}
    notes = [
        f"{name} holds only nodata or noise, and was left out."
        for number, name in enumerate(names)
        if number not in used
    ]
    notes += [
        f"{names[number]} shows trees or roofs, so only its ground went into the terrain."
        for number in found_surfaces
    ]
    notes += [
        f"{names[source.number]} overlaps no better source, so it was neither aligned nor checked."
        for source in sources
        if source.is_isolated
    ]
    is_unfiltered = all(is_as_read(source.classified) for source in sources)
    notes += job.options.without_effect(
        "ground_filter", "since nothing was filtered", is_unfiltered
    )
    for source in sources:
        if source.statistics.rounding:
            notes.append(
                f"{names[source.number]} is rounded to {source.statistics.rounding:.2g} m, "
                "which its uncertainty includes."
            )
    best = sources[0]
    if best.statistics.correlated and not job.sources[best.number].accuracy:
        notes.append(
            f"{names[best.number]} seems to have {best.statistics.correlated:.2f} m of correlated "
            "noise, which the uncertainty includes. If that is real relief, give --accuracy."
        )
    if best is not datum_source(sources):
        notes.append(
            f"{names[best.number]} is clearly the best source and gave the shape. "
            "The first gave the datum."
        )
    return notes


def _model_notes(checks: CheckPointStatistics | None, surface_share: float) -> list[str]:
    notes = []
    if (
        checks
        and checks.count >= MIN_CHECK_POINTS_FOR_A_WARNING
        and checks.within_two_sigma < MIN_SHARE_WITHIN_TWO_SIGMA
    ):
        notes.append(
            "The check points are off by more than the stated uncertainty. "
            "The first source, or they, may be biased."
        )
    if surface_share == 0:
        notes.append("No source shows the surface, so dsm.vrt and chm.vrt are empty.")
    elif surface_share < MIN_SURFACE_SHARE:
        percent = min(100 * (1 - surface_share), 99)
        notes.append(
            f"No source shows the surface of {percent:.0f} % of the area, so dsm.vrt has gaps."
        )
    return notes


def _source_report(
    job: TerrainJob,
    sources: Sequence[AlignedSource],
    rank: int,
    rejected: int,
    share: float,
    change: Sequence[float],
) -> SourceReport:
    source = sources[rank]
    given = job.sources[source.number]
    height_errors = source.height_errors(source.ground_sample())
    # The best source has moved by what was estimated for the first, if that is another.
    estimated = datum_source(sources) if rank == 0 else source
    is_aligned = estimated.is_aligned
    is_aligned_in_plan = is_aligned and estimated.plan.determined > 0
    return SourceReport(
        name=given.name,
        files=[printable(str(file.path)) for file in given.files],
        kind="surface" if source.shows_surface else "terrain",
        rank=rank + 1,
        points=source.classified.count,
        ground_points=source.classified.only(Role.GROUND).count,
        rejected=rejected,
        spacing_m=given.pixel or source.classified.spacing,
        shift_east_m=source.plan.shift.real if is_aligned_in_plan else None,
        shift_north_m=source.plan.shift.imag if is_aligned_in_plan else None,
        shift_up_m=-float(np.median(height_errors)) if is_aligned else None,
        directions_determined=estimated.plan.determined if is_aligned else None,
        warp_m=float(height_errors.std()) if is_aligned else None,
        noise_m=source.statistics.noise,
        deviation_m=source.accuracy.deviation,
        fills_gaps_only=source.accuracy.factor == 0,
        share=share,
        changed_m2=change[0],
        raised_m3=change[1],
        lowered_m3=change[2],
    )


def _check_point_statistics(
    points: HeightPoints, model: TerrainModel
) -> CheckPointStatistics | None:
    heights, sigmas = _model_at(model, points.positions)
    inside = np.flatnonzero(np.isfinite(heights))
    if not len(inside):
        return None
    errors = (heights - points.heights)[inside]
    sigmas = sigmas[inside]
    largest = np.argsort(-abs(errors))[:MAX_LISTED_CHECK_POINTS]
    return CheckPointStatistics(
        count=len(inside),
        outside=len(points.heights) - len(inside),
        rmse_m=np.sqrt(np.mean(errors**2)),
        mean_m=errors.mean(),
        largest_m=abs(errors).max(),
        within_one_sigma=np.mean(abs(errors) <= sigmas),
        within_two_sigma=np.mean(abs(errors) <= 2 * sigmas),
        points=[
            CheckPointResidual(
                name=points.names[inside[k]], error_m=errors[k], uncertainty_m=sigmas[k]
            )
            for k in largest
        ],
    )


def _model_at(model: TerrainModel, xy: np.ndarray) -> np.ndarray:
    """The height and the uncertainty at these positions, shape (2, n). Read block by block."""
    cell = model.extent.pixel
    values = np.full((2, len(xy)), np.nan)
    finite = np.flatnonzero(np.isfinite(xy))
    block_keys = cell_keys(xy[finite], model.store.size * cell)
    for key in np.unique(block_keys):
        in_block = finite[block_keys == key]
        window = Grid.covering(bounds_of(xy[in_block]), cell).padded(1)
        layers = read_layers(model.store, window)[:2]
        values[:, in_block] = interpolate_layers(layers, window, xy[in_block])
    return values
