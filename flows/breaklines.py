"""From a cloud or a raster to 3D break lines."""

from prefect import flow

from data_catalog.jobs.breaklines import open_breaklines
from data_catalog.options.breaklines import BreaklineOptions
from data_catalog.reports.lines.breakline_result import BreaklineResult
from flows.launch import open_once
from flows.names import run_name
from flows.parameters import parameters_from
from infra.artifacts import reporting_progress
from infra.workers import workers
from tasks.lines.breaklines import find_breaklines
from tasks.lines.publish import publish_breaklines
from tasks.terrain.ground import ground_points


@flow(
    name="breaklines",
    description="Find crests, toes and walls in a cloud or a raster, as 3D lines.",
    flow_run_name=run_name("Break lines", "source"),
    persist_result=False,
)
@parameters_from(BreaklineOptions)
def breaklines(options: BreaklineOptions) -> BreaklineResult:
    """Find crests, toes and walls in a cloud or a raster, as 3D lines."""
    with reporting_progress():
        job = open_once(open_breaklines, options)
        with job.out.working(), workers(options.scheduler, job.out.folder.scratch, job.files):
            ground = ground_points(job.source, job.out.folder, job.notes)
            lines, scale = find_breaklines(
                ground,
                job.out.folder,
                hints=job.hints,
                cell=options.resolution,
                min_bend=options.min_bend,
                method=options.method,
                tile_size=options.tile_size,
            )
            return publish_breaklines(job, ground, lines, scale.cell)
