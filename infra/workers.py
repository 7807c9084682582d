"""Spreading chunks over Dask: local threads by default, or a `dask.distributed` cluster."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import dask
import dask.threaded
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from infra import progress
from models.errors import InputError

Result = TypeVar("Result")
CONNECT_TIMEOUT_S = 10
WORKER_TIMEOUT_S = 120
_client: ContextVar[Any] = ContextVar("client", default=None)


@contextmanager
def workers(scheduler: str | None) -> Iterator[None]:
    """Within this, `spread` runs on the cluster at that address. Dask supplies the threads, so BLAS gets one."""
    with threadpool_limits(1):
        if scheduler is None:
            yield
            return
        with _connect(scheduler) as client:
            token = _client.set(client)
            try:
                yield
            finally:
                _client.reset(token)


def _connect(scheduler: str) -> Any:
    from distributed import Client

    try:
        client = Client(scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError):
        cure = "Start one with `dask scheduler`, and give its address, such as tcp://127.0.0.1:8786."
        raise InputError("--scheduler", f"no Dask scheduler answers at {scheduler}", cure) from None
    try:
        client.wait_for_workers(1, WORKER_TIMEOUT_S)
    except TimeoutError:
        client.close()
        cause = f"no worker joined {scheduler} within {WORKER_TIMEOUT_S} s"
        raise InputError("--scheduler", cause, f"Start one with `dask worker {scheduler}`.") from None
    return client


def spread(label: str, calls: Iterable[Callable[[], Result]]) -> list[Result]:
    """Each call's result, in order. Calls are opaque to Dask, which would otherwise search and hash their arguments."""
    calls = [partial(_run, _Opaque(call)) for call in calls]
    with progress.step(label, len(calls)) as advance:
        if client := _client.get():
            return _on_cluster(client, calls, advance)
        graph = {(label, k): (call,) for k, call in enumerate(calls)}
        callbacks = [(None, None, None, lambda *_: advance(), None)]
        # A pool of our own is waited for, so that after a failure no thread goes on writing.
        pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)
        try:
            return list(dask.threaded.get(graph, list(graph), pool=pool, callbacks=callbacks, chunksize=1))
        finally:
            pool.shutdown(cancel_futures=True)


def _on_cluster(client: Any, calls: list[Callable[[], Result]], advance: Callable[[], None]) -> list[Result]:
    from distributed import as_completed

    futures = [client.submit(call, pure=False) for call in calls]
    try:
        for future in as_completed(futures, loop=client.loop):
            if future.status != "finished":
                future.result()
            advance()
        return client.gather(futures)
    finally:
        client.cancel(futures)


class _Opaque:
    def __init__(self, call: Callable[[], Any]) -> None:
        self.call = call


def _run(opaque: _Opaque) -> Any:
    return opaque.call()
