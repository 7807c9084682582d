"""How a run tells what it did: in its log, its artifacts, its events and its final state."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import httpx
from prefect.client.orchestration import get_client
from prefect.client.schemas.actions import ArtifactUpdate
from prefect.client.schemas.filters import ArtifactFilter
from prefect.events import emit_event
from prefect.logging import get_run_logger
from prefect.runtime import flow_run
from prefect.states import Completed, State

from data_catalog.reports.markdown import as_text, table
from data_catalog.workspace.folder import Workspace
from data_catalog.workspace.update import TROUBLE_STATES, Update
from infra import artifacts

EVENT_PREFIX = "kachel."
MAX_TROUBLES_IN_MESSAGE = 5  # the artifact `deliveries` has them all


@contextmanager
def reported(workspace: Workspace) -> Iterator[Update]:
    """Yield an update to fill, and report it at the end, even if the run fails."""
    update = Update()
    try:
        yield update
    finally:
        for notice in update.notices:
            is_trouble = notice.outcome in TROUBLE_STATES
            log = get_run_logger().warning if is_trouble else get_run_logger().info
            log("%s", notice.line)
            if notice.is_repeated:
                continue
            event = f"{'trouble' if is_trouble else 'delivery'}.{notice.outcome}"
            emit(workspace, event, notice.line, name=notice.name, reason=notice.reason)
        if update.notices:
            rows = [(notice.name, notice.label, notice.reason) for notice in update.notices]
            artifacts.show("deliveries", table(["Delivery", "Outcome", "Reason"], rows))
        if update.troubles:
            _begin_verdict_with(f"**{as_text(_message(update))}**")


def emit(workspace: Workspace, event: str, message: str, **details: str) -> None:
    """Emit the Prefect event `kachel.<event>`. `kachel serve` prints its message."""
    resource = {
        "prefect.resource.id": f"kachel.workspace.{workspace.identifier}",
        "prefect.resource.name": workspace.root.name,
    }
    emit_event(EVENT_PREFIX + event, resource, payload={"message": message, **details})


def final_state(update: Update) -> State:
    """It is named after the gravest trouble. The run has done its work, so it is not failed."""
    if not update.troubles:
        return Completed(data=update)
    name = TROUBLE_STATES[update.troubles[0].outcome]
    return Completed(name=name, message=_message(update), data=update)


def _message(update: Update) -> str:
    lines = [notice.line for notice in update.troubles]
    more = len(lines) - MAX_TROUBLES_IN_MESSAGE
    return " ".join(lines[:MAX_TROUBLES_IN_MESSAGE]) + (f" And {more} more." if more > 0 else "")


def _begin_verdict_with(paragraph: str) -> None:
    """The run has a verdict already if it has published the mosaic."""
    ours = {"key": {"any_": ["verdict"]}, "flow_run_id": {"any_": [flow_run.id]}}
    with suppress(httpx.HTTPError), get_client(sync_client=True) as client:
        verdicts = client.read_artifacts(artifact_filter=ArtifactFilter.model_validate(ours))
        for verdict in verdicts:
            client.update_artifact(
                verdict.id, ArtifactUpdate(data=f"{paragraph}\n\n{verdict.data}")
            )
        if not verdicts:
            artifacts.show("verdict", paragraph)
