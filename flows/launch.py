"""Running a flow from the command line or from Python."""

from contextlib import ExitStack

from data_catalog.opening import open_job
from data_catalog.options import MosaicOptions
from data_catalog.report.model import MosaicResult
from infra.runtime import Runtime


def run_mosaic(options: MosaicOptions, verbose: bool = False, runtime: Runtime | None = None) -> MosaicResult:
    open_job(options)  # so that a mistake is answered before Prefect is so much as imported
    with ExitStack() as stack:
        runtime = runtime or stack.enter_context(Runtime(verbose))
        from flows.mosaic import mosaic

        with runtime.connected():
            return mosaic(**options.model_dump())
