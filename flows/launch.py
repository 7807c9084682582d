"""Running a flow from the command line or from Python."""

import pkgutil
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar

from data_catalog.options import MosaicOptions, Options
from data_catalog.report.model import MosaicResult
from infra.runtime import Runtime

Model = TypeVar("Model", bound=Options)


def run(
    flow: str, check: Callable[[Model], object], options: Model, verbose: bool = False, runtime: Runtime | None = None
) -> Any:
    """`flow` is given as module:name, so that `check` answers a mistake before Prefect is so much as imported."""
    check(options)
    with ExitStack() as stack:
        runtime = runtime or stack.enter_context(Runtime(verbose))
        function = pkgutil.resolve_name(flow)
        with runtime.connected():
            return function(**options.model_dump())


def run_mosaic(options: MosaicOptions, verbose: bool = False, runtime: Runtime | None = None) -> MosaicResult:
    from data_catalog.opening import open_job

    return run("flows.mosaic:mosaic", open_job, options, verbose, runtime)
