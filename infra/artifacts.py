"""What a run shows in Prefect's UI beside its steps."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import httpx
from prefect.artifacts import create_markdown_artifact, create_progress_artifact, update_progress_artifact
from prefect.context import FlowRunContext
from prefect.logging import get_run_logger

from infra import progress

UPDATE_EVERY_S = 2.0


def show(key: str, markdown: str) -> None:
    """A server that is restarting must not cost a finished mosaic, so its errors are passed over."""
    if FlowRunContext.get():
        with suppress(httpx.HTTPError):
            create_markdown_artifact(markdown, key=key, description=key.capitalize())


@contextmanager
def reporting_progress() -> Iterator[None]:
    """Keeps one progress bar of the run at the step in hand, and logs long steps."""
    artifact, logger, last = create_progress_artifact(0, description="Starting"), get_run_logger(), time.monotonic()

    def update(percent: float, text: str) -> None:
        with suppress(httpx.HTTPError):
            update_progress_artifact(artifact, percent, text)  # type: ignore[arg-type]

    def listen(label: str, done: int, total: int | None) -> None:
        nonlocal last
        if time.monotonic() - last > UPDATE_EVERY_S:
            text = f"{label}: {done} of {total}" if total else label
            logger.info(text)
            update(100 * done / total if total else 0, text)
            last = time.monotonic()

    with progress.heard_by(listen):
        yield
    update(100, "Done")
