"""A `dask.distributed` cluster: reaching it, checking its workers, and running calls without ever hanging."""

import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from distributed import Client, KilledWorker, wait

from models.errors import ClusterError, InputError, KachelError

CONNECT_TIMEOUT_S = 10
WORKER_TIMEOUT_S = 90
IN_FLIGHT = 2000


@contextmanager
def connected(scheduler: str, shared: Path, files: Sequence[Path]) -> Iterator[Client]:
    """A client whose workers run this kachel, can read `files`, and share the folder `shared` with us."""
    try:
        client = Client(scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError):
        cure = "Start one with `dask scheduler`, and give its address, such as tcp://127.0.0.1:8786."
        raise InputError("--scheduler", f"no Dask scheduler answers at {scheduler}", cure) from None
    with client:
        try:
            client.wait_for_workers(1, WORKER_TIMEOUT_S)
        except TimeoutError:
            cause = f"no worker joined {scheduler} within {WORKER_TIMEOUT_S} s"
            raise InputError("--scheduler", cause, f"Start one with `dask worker {scheduler}`.") from None
        _check_workers(client, shared, files)
        yield client


def _check_workers(client: Client, shared: Path, files: Sequence[Path]) -> None:
    def probe(paths: list[str]) -> tuple[str | None, list[str]]:
        """Local to this function, so that it travels by value to a worker that may lack kachel."""
        import importlib.metadata
        import os

        try:
            installed = importlib.metadata.version("kachel")
        except importlib.metadata.PackageNotFoundError:
            installed = None
        return installed, [path for path in paths if not os.access(path, os.R_OK)]

    token, ours = shared / f"probe-{uuid.uuid4().hex}", version("kachel")
    shared.mkdir(parents=True, exist_ok=True)
    token.touch()
    try:
        answers = client.run(probe, list(map(str, [token, *files])), on_error="return")
    finally:
        token.unlink()
    for worker, answer in answers.items():
        if isinstance(answer, OSError):  # it has just left
            continue
        installed, unseen = ("another Python", []) if isinstance(answer, BaseException) else answer
        if installed != ours:
            runs = (
                installed if isinstance(answer, BaseException) else f"kachel {installed}" if installed else "no kachel"
            )
            raise InputError(f"The worker {worker}", f"it runs {runs}", f"Install kachel {ours} there as it is here.")
        if unseen:
            what = "the output folder" if unseen[0] == str(token) else unseen[0]
            raise InputError(f"The worker {worker}", f"it cannot see {what}", "Mount it there under the same path.")


def run_all(client: Client, calls: Sequence[Callable[[], Any]], advance: Callable[[], None]) -> list[Any]:
    """Results are fetched as they come, so a worker that dies takes nothing finished with it."""
    results: list[Any] = [None] * len(calls)
    running: dict[Any, int] = {}
    sent, staffed = 0, time.monotonic()
    try:
        while running or sent < len(calls):
            while sent < len(calls) and len(running) < IN_FLIGHT:
                running[client.submit(calls[sent], pure=False, priority=-sent)], sent = sent, sent + 1
            with client.as_current():
                try:
                    for future in wait(list(running), 2, "FIRST_COMPLETED").done:
                        results[running[future]] = future.result(2)
                        del running[future]
                        advance()
                    staffed = time.monotonic()
                except TimeoutError:
                    staffed = time.monotonic() if client.nthreads() else staffed
            if time.monotonic() - staffed > WORKER_TIMEOUT_S:
                raise ClusterError(
                    f"The cluster has had no worker for {WORKER_TIMEOUT_S} s. Start one and run again: it resumes."
                )
        return results
    except KilledWorker:
        raise KachelError(
            "One piece of work killed several workers in turn. Give them more memory, and run again."
        ) from None
    except (CancelledError, ConnectionError, OSError) as error:
        if client.status == "running" and isinstance(error, OSError) and error.errno:
            raise  # a worker's own failure, such as a full disk
        raise ClusterError("The Dask scheduler went away. Start it and run again: it resumes.") from None
    finally:
        for future in running:
            future.release()
