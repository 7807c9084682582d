"""Starting a Prefect server of our own."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from models.errors import InputError, KachelError

START_TIMEOUT_S = 300
LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Server:
    process: subprocess.Popen[bytes]
    address: str
    log: Path

    @property
    def api_url(self) -> str:
        return f"{self.address}/api"

    def wait_until_ready(self, chores: Iterable[Callable[[], object]] = ()) -> None:
        """Only now does it open its database. We do as many of the `chores` as fit into the wait."""
        import httpx

        assert self.process.stdin
        with suppress(BrokenPipeError):
            os.write(self.process.stdin.fileno(), b"\n")
        deadline, waiting = time.monotonic() + START_TIMEOUT_S, list(chores)
        with httpx.Client(trust_env=False) as client:
            while self.process.poll() is None and time.monotonic() < deadline:
                try:
                    if client.get(f"{self.api_url}/health", timeout=0.05 if waiting else 5).is_success:
                        return
                except httpx.TransportError:
                    pass
                if waiting:
                    waiting.pop(0)()
                else:
                    time.sleep(0.1)
        raise KachelError(f"Prefect's server did not start. See {self.log}; deleting its folder starts afresh.")


@contextmanager
def started(home: Path, host: str = LOOPBACK, port: int = 0, ui: Mapping[str, str] | None = None) -> Iterator[Server]:
    """Returns before the server is ready. With `ui`, its further settings, it has the UI and the scheduler too."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    environment = inherited | {
        "PYTHONSAFEPATH": "1",  # a user's own models.py or infra/ must not shadow ours
        "PREFECT_HOME": str(home),
        "PREFECT_SERVER_UI_ENABLED": str(ui is not None),
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_SERVER_DATABASE_TIMEOUT": "60",
        "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
        # Prefect's default lets any web page that the user opens call the API, and so start processes.
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": "",
        "PREFECT_SERVER_API_MAX_PARAMETER_SIZE": "0",  # its default holds the paths of only 4,000 scenes
        # Automations need a server that stays.
        "PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": str(ui is not None),
        **(ui or {}),
    }
    command, log = (
        [sys.executable, "-m", "infra.server_main", host, str(port), *(["ui"] if ui else [])],
        home / "server.log",
    )
    with log.open("wb") as errors:
        # In a session of its own, it survives a Ctrl-C long enough to record how the runs ended.
        pipe = subprocess.PIPE
        process = subprocess.Popen(
            command,
            stdin=pipe,
            stdout=pipe,
            stderr=errors,
            cwd=home,
            env=environment,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same on Windows
        )
    with process:
        assert process.stdout
        answer = process.stdout.readline().decode().strip()
        if not answer.isdigit():
            raise InputError(
                f"{host}:{port}",
                f"kachel cannot listen there ({answer or f'see {log}'})",
                "Choose another --port or --host.",
            )
        reachable = {"0.0.0.0": LOOPBACK, "::": "::1"}.get(host, host)
        yield Server(process, f"http://{f'[{reachable}]' if ':' in reachable else reachable}:{answer}", log)


@contextmanager
def without_proxy(server: Server) -> Iterator[None]:
    """An office's proxy cannot reach a server on this machine."""
    before, host = os.environ.get("no_proxy"), server.address.removeprefix("http://").rpartition(":")[0].strip("[]")
    os.environ["no_proxy"] = ",".join(filter(None, [before or os.environ.get("NO_PROXY"), host]))
    try:
        yield
    finally:
        del os.environ["no_proxy"]
        os.environ.update({} if before is None else {"no_proxy": before})
