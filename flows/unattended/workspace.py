"""The flows that run a workspace with nobody watching."""

import time
from datetime import UTC, datetime, timedelta

from filelock import Timeout
from prefect import flow
from prefect.logging import get_run_logger
from prefect.runtime import flow_run
from prefect.states import Completed, State

from data_catalog.reports.markdown import as_text, table
from data_catalog.workspace.deliveries import Deliveries
from data_catalog.workspace.folder import Workspace
from data_catalog.workspace.inbox import find_arrivals
from data_catalog.workspace.update import Update
from data_catalog.writers.passes import Prediction, predict_passes, utc
from flows.names import named_by_time
from flows.unattended.rolling import take_inbox
from flows.unattended.verdict import emit, final_state, reported
from infra import artifacts
from models.orbits.passes import MAX_PASS_S
from models.orbits.track import DAY_S
from tasks.unattended.schedule import schedule_passes


def _pass_run_name() -> str:
    """A run that `plan-passes` scheduled keeps the name that it was given."""
    name = str(flow_run.name)
    if flow_run.parameters.get("satellite") and " pass of " in name:
        return name
    return named_by_time("Update")()


@flow(
    name="orbit-pass",
    description="Add what lies in the inbox to the rolling mosaic.",
    flow_run_name=_pass_run_name,
    persist_result=False,
)
def orbit_pass(workspace: str = ".", satellite: str | None = None) -> State:
    """Update the mosaic, after waiting for any other run, which may have missed this pass's scenes.

    Args:
        workspace: The folder that holds kachel.toml and the inbox.
        satellite: Whose pass this run follows. Every delivery is taken, whoever sent it.
    """
    folder = Workspace.prepared(workspace)
    with reported(folder) as update, folder.lock("mosaic"):
        take_inbox(folder, update)
        delay = timedelta(minutes=folder.settings().downlink_delay_minutes)
        passed = flow_run.scheduled_start_time - delay
        _repeat_set_aside(folder, passed, update)
        if satellite:
            _note_if_overdue(folder, satellite, passed, update)
        folder.update_state(last_pass_run=datetime.now(UTC).isoformat())
    return final_state(update)


def _repeat_set_aside(workspace: Workspace, passed: datetime, update: Update) -> None:
    """A sweep may have set the pass's delivery aside. The pass must not look good for that."""
    since = passed
    if last_run := workspace.state().get("last_pass_run"):
        since = max(passed, datetime.fromisoformat(last_run))
    for delivery in Deliveries(workspace.root).set_aside():
        record = delivery.record
        if datetime.fromisoformat(record.received) >= since:
            update.repeat("set-aside", record.name, record.reason or "")


def _note_if_overdue(
    workspace: Workspace, satellite: str, passed: datetime, update: Update
) -> None:
    """A sweep may have taken the pass's delivery already, so any since the pass counts."""
    deliveries = Deliveries(workspace.root)
    records = [each.record for each in (*deliveries.kept(), *deliveries.set_aside())]
    if any(datetime.fromisoformat(record.received) >= passed for record in records):
        return
    reason = "No delivery has come since."
    if find_arrivals(workspace.inbox):
        reason = "What lies in the inbox has not finished arriving."
    name = f"{satellite} pass of {utc(passed.timestamp()):%Y-%m-%d %H:%M} UTC"
    update.note("overdue", name, reason)


@flow(
    name="sweep",
    description="Catch late deliveries, and those of passes that were missed.",
    flow_run_name=named_by_time("Sweep"),
    persist_result=False,
)
def sweep(workspace: str = ".") -> State:
    """Update the mosaic, unless another run is doing so: the next sweep comes soon.

    Args:
        workspace: The folder that holds kachel.toml and the inbox.
    """
    folder = Workspace.prepared(workspace)
    try:
        lock = folder.lock("mosaic").acquire(timeout=0)
    except Timeout:
        get_run_logger().info("Another run is updating the mosaic.")
        return final_state(Update())
    with reported(folder) as update, lock:
        take_inbox(folder, update)
    return final_state(update)


@flow(
    name="plan-passes",
    description="Schedule an orbit-pass run after each predicted pass.",
    flow_run_name=named_by_time("Plan"),
    persist_result=False,
)
def plan_passes(workspace: str = ".") -> State:
    """Predict the passes and schedule their runs. Its result is how many runs are new.

    Args:
        workspace: The folder that holds kachel.toml.
    """
    folder = Workspace.prepared(workspace)
    now = time.time()
    settings = folder.settings()
    delay_s = 60 * settings.downlink_delay_minutes
    if settings.area and settings.satellites:
        # A pass that is over may still be waiting for its downlink.
        look_back_s = delay_s + MAX_PASS_S
        days = settings.days_ahead + look_back_s / DAY_S
        prediction = predict_passes(settings.for_passes(utc(now - look_back_s), days))
    else:
        cause = "kachel.toml does not name both area and satellites"
        prediction = Prediction([], [f"{cause}, so only the sweep takes deliveries."])

    for warning in prediction.warnings:
        get_run_logger().warning(warning)
    with folder.lock("plan"):
        added = schedule_passes(folder, prediction.passes, delay_s, now)
    artifacts.show("passes", _as_markdown(prediction))
    if not prediction.why_none:
        return Completed(message=" ".join(prediction.warnings) or None, data=added)
    cause = f"No pass in the next {settings.days_ahead:g} days. {prediction.why_none}"
    message = " ".join([cause, *prediction.warnings])
    get_run_logger().warning("%s", cause)
    emit(folder, "plan.no-pass", message)
    return Completed(name="NoPass", message=message, data=added)


def _as_markdown(prediction: Prediction) -> str:
    header = ["Satellite", "UTC", "Off nadir (°)", "Sun (°)", "Area seen"]
    rows = [
        (
            overpass.satellite,
            f"{utc(overpass.start):%Y-%m-%d %H:%M:%S}",
            overpass.off_nadir_deg,
            overpass.sun_deg,
            f"{overpass.coverage:.0%}",
        )
        for overpass in prediction.passes
    ]
    remarks = filter(None, [prediction.why_none, *prediction.warnings])
    return "\n\n".join([*map(as_text, remarks), table(header, rows)])
