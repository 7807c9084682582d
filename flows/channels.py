"""From a raster to a network of channels."""

from prefect import flow

from data_catalog.jobs.channels import open_channels
from data_catalog.options.channels import ChannelOptions
from data_catalog.reports.lines.channel_result import ChannelsResult
from flows.launch import open_once
from flows.names import run_name
from flows.parameters import parameters_from
from infra.artifacts import reporting_progress
from infra.workers import workers
from tasks.lines.channels import find_channels
from tasks.lines.publish import publish_channels


@flow(
    name="channels",
    description="Find the channels in a terrain model or an image, as connected lines.",
    flow_run_name=run_name("Channels", "raster"),
    persist_result=False,
)
@parameters_from(ChannelOptions)
def channels(options: ChannelOptions) -> ChannelsResult:
    """Find the channels in a terrain model or an image, as lines with width and stream order."""
    job = open_once(open_channels, options)
    with (
        job.out.working(),
        workers(options.scheduler, job.out.folder.scratch, job.files),
        reporting_progress(),
    ):
        return publish_channels(job, find_channels(job))
