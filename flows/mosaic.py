"""From misplaced strips to a mosaic."""

from pathlib import Path

from prefect import flow
from prefect.runtime import flow_run

from data_catalog.opening import open_job
from data_catalog.options import MosaicOptions, without_secrets
from data_catalog.report.model import MosaicResult, NothingPlacedError
from data_catalog.text import printable
from flows.launch import opened
from flows.parameters import taking
from flows.stages import choose, compose, place
from infra.artifacts import reporting_progress
from infra.workers import workers
from tasks.publish import publish_refusals


def _run_name() -> str:
    scenes, out = flow_run.parameters["scenes"], flow_run.parameters["out"]
    more = f" and {len(scenes) - 1} more" if len(scenes) > 1 else ""
    return (
        printable(f"Mosaic of {Path(without_secrets(scenes[0])).name}{more} into {Path(out).name}")
        if scenes
        else "Mosaic"
    )


@flow(
    name="mosaic",
    description="Tie misplaced scenes to the cadastre, and mosaic them.",
    flow_run_name=_run_name,
    persist_result=False,
)
@taking(MosaicOptions)
def mosaic(options: MosaicOptions) -> MosaicResult:
    """Tie misplaced scenes to the cadastre, and mosaic them."""
    with reporting_progress():
        job = opened(open_job, options)
        with job.out.locked(), workers(options.scheduler, job.out.scratch, job.files):
            positions, clouds, cadastre = place(job)
            report = (
                compose(positions, *choose(positions, clouds), cadastre)
                if positions.scenes
                else publish_refusals(positions)
            )
    result = MosaicResult(**dict(report), out=job.out.root)
    if not result.placed:
        raise NothingPlacedError(result)
    return result
