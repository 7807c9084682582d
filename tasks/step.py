"""What all our Prefect tasks share."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

from prefect import Task, task
from prefect.cache_policies import NO_CACHE

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def step(name: str) -> Callable[[Callable[Parameters, Result]], Task[Parameters, Result]]:
    """Prefect's cache knows nothing of a file's content, so steps keep fingerprints of their own instead."""
    return task(name=name, task_run_name=name, cache_policy=NO_CACHE, persist_result=False)
