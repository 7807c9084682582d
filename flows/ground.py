"""The flow of `kachel ground`: from a cloud to the same cloud with its ground classified."""

from prefect import flow

from data_catalog.jobs.ground import open_ground
from data_catalog.options.ground import GroundOptions
from data_catalog.reports.terrain.result import GroundResult
from flows.launch import open_once
from flows.names import run_name
from flows.parameters import parameters_from
from infra.artifacts import reporting_progress
from infra.workers import workers
from tasks.terrain.classified import publish_ground, write_cloud
from tasks.terrain.ground import filter_ground
from tasks.terrain.read import has_heights, no_heights, read_heights


@flow(
    name="ground",
    description="Tell the ground of a point cloud from the trees and buildings on it.",
    flow_run_name=run_name("Ground", "clouds"),
    persist_result=False,
)
@parameters_from(GroundOptions)
def ground(options: GroundOptions) -> GroundResult:
    """Tell the ground of a point cloud from the trees and buildings on it."""
    with reporting_progress():
        job = open_once(open_ground, options)
        out = job.out.folder
        with job.out.working(), workers(options.scheduler, out.scratch, job.files):
            points = read_heights(
                job.source, out, use_classes=False, notes=job.notes, keeps_sea=True
            )
            if not has_heights(points):
                raise no_heights(job.source)
            filtered = filter_ground(points, out, options.method)
            ground_count = write_cloud(job, filtered)
            return publish_ground(job, filtered, ground_count)
