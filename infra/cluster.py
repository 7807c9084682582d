"""A `dask.distributed` cluster: reaching it, checking its workers, and running calls without ever hanging."""

import asyncio
import operator
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from distributed import Client, KilledWorker, wait

from models.errors import ClusterError, InputError, KachelError

CONNECT_TIMEOUT_S = 10
WORKER_TIMEOUT_S = 90
FETCH_TIMEOUT_S = 20
IN_FLIGHT = 2000
GATHER_EVERY_S = 0.25
LAST_FEW = 8  # when these are done, the rest mostly is too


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
    sent, staffed, name = 0, time.monotonic(), uuid.uuid4().hex
    try:
        while running or sent < len(calls):
            # Each message costs the scheduler milliseconds, so calls go out and results come back in batches.
            if sent < len(calls) and len(running) <= IN_FLIGHT // 2:
                numbers = range(sent, min(sent + IN_FLIGHT // 2, len(calls)))
                keys = [f"kachel-{name}{k:09}" for k in numbers]
                futures = client.map(operator.call, calls[sent : numbers.stop], key=keys, priority=-sent)
                running, sent = running | dict(zip(futures, numbers, strict=True)), numbers.stop
                del futures
            with client.as_current(), suppress(TimeoutError):
                wait(list(running)[-LAST_FEW:], GATHER_EVERY_S)
            done = [future for future in running if future.done()]
            for future, result in zip(done, _fetched(client, done), strict=False):
                results[running.pop(future)] = result
                advance()
            staffed = time.monotonic() if done or client.nthreads() else staffed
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


def _fetched(client: Client, done: list[Any]) -> list[Any]:
    """Nothing, if their worker has just died and they must be computed again."""
    try:
        return client.sync(_gather, client, done) if done else []
    except TimeoutError:
        return []


async def _gather(client: Client, done: list[Any]) -> list[Any]:
    return await asyncio.wait_for(client.gather(done, asynchronous=True), FETCH_TIMEOUT_S)
