"""Spreading chunks over Dask: local threads by default, or a `dask.distributed` cluster."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import dask
import dask.threaded
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from infra import progress
from infra.memory import reuse_freed_arrays

Result = TypeVar("Result")
_cluster: ContextVar[Callable | None] = ContextVar("cluster", default=None)


@contextmanager
def workers(scheduler: str | None, shared: Path, files: Sequence[Path] = ()) -> Iterator[None]:
    """Within this, `spread` runs on the cluster at that address. Dask supplies the threads, so BLAS gets one."""
    with threadpool_limits(1), ExitStack() as stack:
        if scheduler:
            from infra import cluster

            client = stack.enter_context(cluster.connected(scheduler, shared, files))
            stack.callback(_cluster.reset, _cluster.set(partial(cluster.run_all, client)))
        yield


def spread(label: str, calls: Iterable[Callable[[], Result]]) -> list[Result]:
    """Each call's result, in order. Calls are opaque to Dask, which would otherwise search and hash their arguments."""
    calls = [partial(_run, _Opaque(call)) for call in calls]
    with progress.step(label, len(calls)) as advance:
        if not calls:
            return []
        if on_cluster := _cluster.get():
            return on_cluster(calls, advance)
        graph = {(label, k): (call,) for k, call in enumerate(calls)}
        callbacks = [(None, None, None, lambda *_: advance(), None)]
        # A pool of our own is waited for, so that after a failure no thread goes on writing.
        pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)
        try:
            return list(dask.threaded.get(graph, list(graph), pool=pool, callbacks=callbacks, chunksize=1))
        finally:
            pool.shutdown(cancel_futures=True)


class _Opaque:
    def __init__(self, call: Callable[[], Any]) -> None:
        self.call = call


def _run(opaque: _Opaque) -> Any:
    reuse_freed_arrays()  # here, so that it reaches a cluster's workers too
    return opaque.call()
