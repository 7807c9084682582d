"""Running deployments on this machine until told to stop."""

import asyncio
import contextlib
import signal
from collections.abc import Awaitable, Callable, Sequence

import psutil
from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.deployments.runner import RunnerDeployment
from prefect.runner import Runner
from prefect.states import Crashed

from infra.server import Server
from models.errors import KachelError

RUNS_AT_ONCE = 3
POLL_S = 3
STOP_TIMEOUT_S = 10


async def run_until_stopped(
    server: Server,
    deployments: Sequence[RunnerDeployment],
    on_ready: Callable[[], None],
    tick: Callable[[], Awaitable[None]],
) -> None:
    """Ends on Ctrl-C or SIGTERM, and leaves no process behind."""
    runner = Runner("kachel", query_seconds=POLL_S, limit=RUNS_AT_ONCE, pause_on_shutdown=False)
    await _mark_interrupted()
    for deployment in deployments:
        await runner.aadd_deployment(deployment)
    running, stop = asyncio.create_task(runner.start()), []
    while not runner.started and not running.done():
        await asyncio.sleep(0.05)
    # After the runner has set its own, which would end the process at once.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.append(True))
    try:
        await tick()
        on_ready()
        while not stop:
            if running.done() or server.process.poll() is not None:
                raise KachelError(f"Prefect has stopped by itself. See {server.log}, and start kachel serve again.")
            await tick()
            await asyncio.sleep(0.3)
    finally:
        running.cancel()
        await asyncio.to_thread(_end_children, spare=server.process.pid)
        await asyncio.wait([running], timeout=STOP_TIMEOUT_S)
        with contextlib.suppress(Exception):
            await _mark_interrupted()


def _end_children(spare: int) -> None:
    children = [child for child in psutil.Process().children(recursive=True) if child.pid != spare]
    for end in (psutil.Process.terminate, psutil.Process.kill):
        for child in children:
            with contextlib.suppress(psutil.NoSuchProcess):
                end(child)
        children = psutil.wait_procs(children, STOP_TIMEOUT_S)[1]


async def _mark_interrupted() -> None:
    """Runs that were under way when the server last stopped would show as running for ever."""
    unfinished = FlowRunFilter.model_validate({"state": {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}})
    async with get_client() as client:
        for run in await client.read_flow_runs(flow_run_filter=unfinished):
            await client.set_flow_run_state(
                run.id, Crashed(message="kachel serve stopped during this run."), force=True
            )
