"""From a raster to a network of channels."""

from pathlib import Path

from prefect import flow
from prefect.runtime import flow_run

from data_catalog.lines.channel_job import open_channels
from data_catalog.lines.channel_options import ChannelOptions
from data_catalog.lines.channel_result import ChannelsResult
from data_catalog.lines.markdown import as_markdown
from data_catalog.options import without_secrets
from data_catalog.text import printable
from flows.launch import opened
from flows.parameters import taking
from infra import artifacts
from infra.workers import workers
from tasks.channels import calibrate, publish, sample_tiles, stitch_tiles


def _run_name() -> str:
    return printable(f"Channels of {Path(without_secrets(str(flow_run.parameters['raster']))).name}")


@flow(
    name="channels",
    description="Find the channels in a terrain model or an image, as connected lines.",
    flow_run_name=_run_name,
    persist_result=False,
)
@taking(ChannelOptions)
def channels(options: ChannelOptions) -> ChannelsResult:
    """Find the channels in a terrain model or an image, as connected lines with width, direction and order."""
    job = opened(open_channels, options)
    files = [file.path for file in job.ground.files]
    with job.out.working(), workers(options.scheduler, job.out.folder.scratch, files), artifacts.reporting_progress():
        result = publish(job, stitch_tiles(job, sample_tiles(job, calibrate(job))))
    artifacts.show("channels", as_markdown(result))
    return result
