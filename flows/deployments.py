"""The deployments of `kachel serve`. `prefect.yaml` states the same, and a test holds the two together."""

from pathlib import Path

from prefect import Flow
from prefect.deployments.runner import RunnerDeployment
from prefect.types.entrypoint import EntrypointType

from flows.mosaic import mosaic
from flows.unattended import orbit_pass, plan_passes, sweep

SCHEDULES: dict[Flow, str | None] = {mosaic: None, orbit_pass: None, sweep: "*/10 * * * *", plan_passes: "5 */6 * * *"}


def deployments(workspace: Path) -> list[RunnerDeployment]:
    return [
        RunnerDeployment.from_flow(
            flow,
            flow.name,
            cron=cron,
            parameters={} if flow is mosaic else {"workspace": str(workspace)},
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        for flow, cron in SCHEDULES.items()
    ]
