"""From a cloud or a raster to 3D break lines."""

from pathlib import Path

from prefect import flow
from prefect.runtime import flow_run

from data_catalog.lines.breakline_job import open_breaklines
from data_catalog.lines.breakline_options import BreaklineOptions
from data_catalog.lines.breakline_result import BreaklineResult
from data_catalog.options import without_secrets
from data_catalog.text import printable
from flows.launch import opened
from flows.parameters import taking
from infra.artifacts import reporting_progress
from infra.workers import workers
from tasks.breaklines import find_breaklines
from tasks.breaklines_publish import publish_breaklines
from tasks.terrain.ground import ground_points


def _run_name() -> str:
    return printable(f"Break lines of {Path(without_secrets(str(flow_run.parameters['source']))).name}")


@flow(
    name="breaklines",
    description="Find crests, toes and walls in a cloud or a raster, as 3D lines.",
    flow_run_name=_run_name,
    persist_result=False,
)
@taking(BreaklineOptions)
def breaklines(options: BreaklineOptions) -> BreaklineResult:
    """Find crests, toes and walls in a cloud or a raster, as 3D lines."""
    with reporting_progress():
        job = opened(open_breaklines, options)
        with job.out.working(), workers(options.scheduler, job.out.folder.scratch, job.files):
            ground = ground_points(job.source, job.out.folder)
            lines, detail = find_breaklines(
                ground,
                job.out.folder,
                hints=job.hints,
                cell=options.resolution,
                least_bend=options.min_bend,
                method=options.method,
                tile_size=options.tile_size,
            )
            return publish_breaklines(job, ground, lines, detail.cell)
