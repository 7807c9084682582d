"""The Prefect server for a run: the user's own if one is configured, or else an embedded one."""

import logging
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock

from infra import progress
from infra.settings import home
from models.errors import InputError, KachelError

START_TIMEOUT_S = 300
ANSWER_TIMEOUT_S = 10


class Runtime:
    """Entering starts the server without waiting for it, so that other work can overlap. `connected` waits."""

    def __init__(self, verbose: bool = False) -> None:
        self._verbose = verbose
        self._stack = ExitStack()
        self._server: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> "Runtime":
        from prefect.settings import get_current_settings

        self._url = os.environ.get("PREFECT_API_URL") or get_current_settings().api.url
        if not self._url:
            try:
                self._url = self._start_server(home())
            except OSError as error:
                self._stack.close()
                cause = f"kachel cannot keep its run history here ({error.strerror})"
                raise InputError(home(), cause, "Set KACHEL_HOME to a folder that you may write.") from None
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _start_server(self, folder: Path) -> str:
        folder.mkdir(parents=True, exist_ok=True)
        # Two servers must not create or migrate the database at once.
        self._starting = FileLock(folder / "starting.lock")
        self._starting.acquire()
        self._stack.callback(self._starting.release, force=True)
        self._log = folder / "server.log"
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
        environment = inherited | {
            "PYTHONSAFEPATH": "1",  # a user's own models.py or infra/ must not shadow ours
            "PREFECT_HOME": str(folder),
            "PREFECT_UI_ENABLED": "false",
            "PREFECT_SERVER_ANALYTICS_ENABLED": os.environ.get("PREFECT_SERVER_ANALYTICS_ENABLED", "false"),
            "PREFECT_SERVER_DATABASE_TIMEOUT": "60",
            "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
        }
        with self._log.open("wb") as log:
            # In a session of its own, it survives a Ctrl-C long enough to record how the run ended.
            command = [sys.executable, "-m", "infra.embedded_server"]
            pipes = subprocess.PIPE
            server = subprocess.Popen(
                command, -1, None, pipes, pipes, log, cwd=folder, env=environment, start_new_session=True
            )
        self._server = self._stack.enter_context(server)
        assert server.stdout
        return f"http://127.0.0.1:{server.stdout.readline().decode().strip() or 0}/api"

    @contextmanager
    def connected(self) -> Iterator[None]:
        from prefect.client.orchestration import get_client
        from prefect.events.worker import EventsWorker
        from prefect.logging.handlers import APILogWorker
        from prefect.settings import PREFECT_API_URL, temporary_settings

        with temporary_settings({PREFECT_API_URL: self._url}), self._console(), self._without_proxy():
            if self._server:
                with progress.step("Starting Prefect"):
                    self._wait_for_server(self._server)
                self._starting.release()
            else:
                with get_client(sync_client=True, httpx_settings={"timeout": ANSWER_TIMEOUT_S}) as client:
                    if client.api_healthcheck():
                        cure = "Start that server, or unset PREFECT_API_URL to use the embedded one."
                        raise InputError("PREFECT_API_URL", f"no Prefect server answers at {self._url}", cure)
            try:
                yield
            finally:
                # Task states and logs are sent in the background, and the last ones would be lost.
                EventsWorker.drain_all(timeout=30)
                APILogWorker.drain_all(timeout=30)

    def _wait_for_server(self, server: subprocess.Popen[bytes]) -> None:
        import httpx

        deadline = time.monotonic() + START_TIMEOUT_S
        while server.poll() is None and time.monotonic() < deadline:
            try:
                if httpx.get(f"{self._url}/health", timeout=5, trust_env=False, verify=False).is_success:
                    return
            except httpx.TransportError:
                time.sleep(0.1)
        raise KachelError(
            f"Prefect's embedded server did not start. See {self._log}; deleting its folder starts afresh."
        )

    @contextmanager
    def _without_proxy(self) -> Iterator[None]:
        """An office's proxy cannot reach a server on this machine's loopback."""
        before = os.environ.get("no_proxy")
        if self._server:
            os.environ["no_proxy"] = ",".join(filter(None, [before or os.environ.get("NO_PROXY"), "127.0.0.1"]))
        try:
            yield
        finally:
            os.environ.pop("no_proxy", None)
            os.environ.update({} if before is None else {"no_proxy": before})

    @contextmanager
    def _console(self) -> Iterator[None]:
        """Keeps Prefect's and Dask's logs off the terminal. The server still gets them."""
        from prefect.logging.handlers import PrefectConsoleHandler

        loggers = [
            logging.getLogger(name) for name in ("", "prefect", "prefect.flow_runs", "prefect.task_runs", "distributed")
        ]
        handlers = [
            h
            for logger in loggers
            for h in logger.handlers
            if isinstance(h, PrefectConsoleHandler) or logger is loggers[-1]
        ]
        levels = {handler: handler.level for handler in handlers if not self._verbose}
        for handler in levels:
            handler.setLevel(logging.CRITICAL + 1)
        try:
            yield
        finally:
            for handler, level in levels.items():
                handler.setLevel(level)
