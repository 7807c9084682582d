"""The Prefect server for a run: the user's own if one is configured, or else an embedded one."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from datetime import UTC, datetime

from filelock import FileLock

from infra import progress, server
from infra.memory import reuse_freed_arrays
from infra.settings import home
from models.errors import InputError

ANSWER_TIMEOUT_S = 10
RECORDING_TIMEOUT_S = 5


class Runtime:
    """Entering lets a server load on another core while we import and check. `connected` then waits for it."""

    def __init__(self, verbose: bool = False) -> None:
        self._verbose = verbose
        self._server: server.Server | None = None
        self._own = ExitStack()
        self.url: str | None = None

    def __enter__(self) -> "Runtime":
        reuse_freed_arrays()  # before any thread has an arena of its own
        # Whether a profile names a server takes Prefect's import to tell. Until then, ours touches no database.
        if not os.environ.get("PREFECT_API_URL") and "prefect" not in sys.modules:
            with suppress(OSError):  # it is tried again, and told, once the server is known to be needed
                self._start()
        return self

    def __exit__(self, *_: object) -> None:
        self._own.close()

    def _start(self) -> server.Server:
        home().mkdir(parents=True, exist_ok=True)
        self._server = self._own.enter_context(server.started(home()))
        return self._server

    def _find_server(self, chores: Iterable[Callable[[], object]]) -> str:
        from prefect.settings import get_current_settings

        if url := os.environ.get("PREFECT_API_URL") or get_current_settings().api.url:
            self._own.close()
            self._server = None
            return url
        try:
            own = self._server or self._start()
            # Two servers must not create or migrate the database at once.
            with progress.step("Starting Prefect"), FileLock(home() / "starting.lock"):
                own.wait_until_ready(chores)
        except OSError as error:
            cause = f"kachel cannot keep its run history here ({error.strerror})"
            raise InputError(home(), cause, "Set KACHEL_HOME to a folder that you may write.") from None
        self._own.enter_context(server.without_proxy(own))
        return own.api_url

    @contextmanager
    def connected(self, chores: Iterable[Callable[[], object]] = ()) -> Iterator[None]:
        """`chores` are worth doing while the embedded server starts, and may be left undone."""
        from prefect.client.orchestration import get_client
        from prefect.events.worker import EventsWorker
        from prefect.logging.handlers import APILogWorker
        from prefect.settings import PREFECT_API_URL, temporary_settings

        self.url = self.url or self._find_server(chores)
        settings = (
            nullcontext() if PREFECT_API_URL.value() == self.url else temporary_settings({PREFECT_API_URL: self.url})
        )
        with settings, quiet_console(self._verbose):
            if not self._server:
                with get_client(sync_client=True, httpx_settings={"timeout": ANSWER_TIMEOUT_S}) as client:
                    if client.api_healthcheck():
                        cure = "Start that server, or unset PREFECT_API_URL to use the embedded one."
                        raise InputError("PREFECT_API_URL", f"no Prefect server answers at {self.url}", cure)
            began = datetime.now(UTC)
            try:
                yield
            finally:
                # Task states and logs are sent in the background, and the last ones would be lost.
                EventsWorker.drain_all(timeout=30)
                APILogWorker.drain_all(timeout=30)
                if self._server:
                    self._wait_until_recorded(began)

    def _wait_until_recorded(self, began: datetime) -> None:
        import httpx

        unfinished = {"state": {"type": {"any_": ["PENDING", "RUNNING"]}}, "start_time": {"after_": began.isoformat()}}
        deadline = time.monotonic() + RECORDING_TIMEOUT_S
        with suppress(httpx.HTTPError), httpx.Client(trust_env=False) as client:
            while (
                time.monotonic() < deadline
                and client.post(f"{self.url}/task_runs/count", json={"task_runs": unfinished}).json()
            ):
                time.sleep(0.03)


@contextmanager
def quiet_console(verbose: bool) -> Iterator[None]:
    """Keeps Prefect's and Dask's logs off the terminal. The server still gets them."""
    from prefect.logging.handlers import PrefectConsoleHandler

    loggers = [logging.getLogger(name) for name in ("", "prefect", "prefect.flow_runs", "prefect.task_runs")]
    handlers = [
        handler for logger in loggers for handler in logger.handlers if isinstance(handler, PrefectConsoleHandler)
    ]
    parts: list[logging.Handler | logging.Logger] = [*handlers, logging.getLogger("distributed")]
    levels = {part: part.level for part in parts if not verbose}
    for part in levels:
        part.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for part, level in levels.items():
            part.setLevel(level)
