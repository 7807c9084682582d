"""The flow of `kachel terrain`: from clouds and rasters to one terrain model."""

from dataclasses import replace

from prefect import flow

from data_catalog.jobs.terrain import TerrainJob, open_terrain
from data_catalog.options.terrain import TerrainOptions
from data_catalog.reports.terrain.result import TerrainReport, TerrainResult
from flows.launch import open_once
from flows.names import run_name
from flows.parameters import parameters_from
from infra.artifacts import reporting_progress
from infra.workers import workers
from models.lines.breaklines.lines import as_shapes
from models.terrain.points import Role
from models.terrain.weighting.pooling import grading_scheme
from tasks.lines.breaklines import find_breaklines
from tasks.terrain.align import align_sources
from tasks.terrain.extent import find_extent
from tasks.terrain.fit import fit_pyramid
from tasks.terrain.ground import ensure_classified
from tasks.terrain.model import fit_model
from tasks.terrain.pool import pool_sources
from tasks.terrain.publish import publish_terrain, write_terrain_tiles
from tasks.terrain.read import has_heights, no_heights, read_heights
from tasks.terrain.screen import screen_sources
from tasks.terrain.sources import AlignedSource
from tasks.terrain.water import find_water


@flow(
    name="terrain",
    description="Fuse clouds and rasters into one terrain model, with its uncertainty.",
    flow_run_name=run_name("Terrain", "sources"),
    persist_result=False,
)
@parameters_from(TerrainOptions)
def terrain(options: TerrainOptions) -> TerrainResult:
    """Fuse clouds and rasters into one terrain model, with its uncertainty."""
    with reporting_progress():
        job = open_once(open_terrain, options)
        with job.out.locked(), workers(options.scheduler, job.out.scratch, job.files):
            report = fuse(job)
    return TerrainResult(**dict(report), out=job.out.root)


def fuse(job: TerrainJob) -> TerrainReport:
    """Run all steps of a job, and publish the model in its output folder."""
    options = job.options
    out = job.out
    sources, cell, found_surfaces = _coregister(job)
    grading = grading_scheme(sources, options.preset, options.curve)
    pool = pool_sources(sources, cell, grading, options.zones, out)

    found_lines = None
    breaklines = job.breaklines
    if options.finds_breaklines:
        found_lines, _ = find_breaklines(pool.only(Role.GROUND), out, rounded=False)
        breaklines = as_shapes(found_lines)

    water = find_water(sources, out)
    extent, blocks, voids = find_extent(sources, water, cell, out)
    finest = fit_pyramid(pool, water, sources[0], extent, blocks, options, out)
    model = fit_model(finest, sources, blocks, voids, breaklines, grading, options, out)
    tiles = write_terrain_tiles(job, model)
    return publish_terrain(job, sources, found_surfaces, pool, model, found_lines, tiles)


def _coregister(job: TerrainJob) -> tuple[list[AlignedSource], float, list[int]]:
    """Read, filter, screen and align the sources, and again whenever a raster proves a surface.

    Returns:
        The sources from the best, the model's cell in metres, and the numbers of those rasters.
    """
    options = job.options
    out = job.out
    inputs = {}
    classified = {}
    for number, source in enumerate(job.sources):
        if options.robust == "upper" and source.kind is None and not source.pixel:
            source = replace(source, kind="terrain")  # a ground filter would remove that envelope
            job.notes.append(f"With --robust upper, no ground filter was applied to {source.name}.")
        points = read_heights(source, out, notes=job.notes)
        if has_heights(points):
            inputs[number] = source
            classified[number] = ensure_classified(points, out, options.ground_filter)
    if not inputs:
        raise no_heights(job.sources[0])
    cell = job.choose_cell(classified)

    found_surfaces: list[int] = []
    while True:
        ranked = screen_sources(inputs, classified, cell, options, out)
        aligned, surface = align_sources(ranked, inputs, cell, options.align, out)
        if surface is None:
            return aligned, cell, found_surfaces
        number = surface.number
        points = read_heights(replace(inputs[number], kind="surface"), out)
        filtered = ensure_classified(points, out, options.ground_filter)
        if surface.is_confirmed_by(filtered):
            found_surfaces.append(number)
            inputs[number] = replace(inputs[number], kind="surface")
            classified[number] = filtered
        else:
            inputs[number] = replace(inputs[number], kind="terrain")
