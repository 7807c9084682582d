"""`kachel.breaklines` and `kachel.channels`."""

from typing import Literal

from data_catalog.options.breaklines import BreaklineOptions
from data_catalog.options.channels import ChannelOptions
from data_catalog.reports.lines.breakline_result import BreaklineResult
from data_catalog.reports.lines.channel_result import ChannelsResult
from kachel.api.arguments import File, TextPerFile, run_with_arguments


def breaklines(
    source: File | None = None,
    out: File | None = None,
    *,
    rough: File | None = None,
    reference: File | None = None,
    buffer: float | None = None,
    source_crs: TextPerFile | None = None,
    height_unit: TextPerFile | None = None,
    kind: TextPerFile | None = None,
    ground_classes: TextPerFile | None = None,
    nodata: TextPerFile | None = None,
    crs: str | None = None,
    min_bend: float | None = None,
    resolution: float | None = None,
    method: Literal["snake", "trace"] | None = None,
    tile_size: int | None = None,
    scheduler: str | None = None,
    config: File | None = None,
    progress: bool = False,
    verbose: bool = False,
    **options: object,
) -> BreaklineResult:
    """Find crests, toes and walls in a point cloud or a height raster, as 3D lines.

    It does what `kachel breaklines` does. A parameter that is None is taken from `config`, or
    else has its default.

    Args:
        source: A point cloud or a height raster, or a folder of their tiles.
        out: The GeoPackage to write. A picture of the lines is written beside it.
        rough: A file of lines drawn within 5 m of edges. Only those edges are then measured.
        reference: Lines, or a mask whose outline is taken, to score the result against.
        buffer: How near to the reference a line must lie, in metres. By default 1, or one cell.
        source_crs: The CRS of inputs that lack or misstate one. "FILE=CRS" names a single file.
        height_unit: The unit of heights where a file lacks or misstates it: m, ft, ftUS or cm.
        kind: "terrain" for a file of bare ground, or "surface" for one with trees and roofs.
        ground_classes: The LAS classes that are ground, such as "2,9", or "none" to have a
            classified cloud filtered. By default those of the LAS specification.
        nodata: The values that are no heights, such as "0" or "0,-99", or "none". By default
            fill values are recognised.
        crs: A projected CRS for the lines. By default the source's.
        min_bend: The least change of slope that makes an edge. A 1:2 bank that meets level ground
            has 0.5. Default: `0.15`.
        resolution: The cell in which edges are sought, in metres. By default it follows the
            points' spacing and noise.
        method: How the surface patches on both sides of an edge are intersected. Default: `snake`.
        tile_size: The side of a tile, in cells. It does not change the lines. Default: `512`.
        scheduler: The address of a Dask scheduler to run on. By default local threads are used.
        config: A TOML file with any of the parameters above.
        progress: Whether to show progress bars on standard error.
        verbose: Whether to show Prefect's and Dask's logs.
        **options: Any other keyword raises an `InputError` that suggests the closest name.

    Returns:
        The written files, the lines' number, length and uncertainty, and any score.

    Raises:
        InputError: An input or a parameter cannot be used.
        KachelError: The run failed for another reason, which the message gives.
    """
    return run_with_arguments(BreaklineOptions, **locals())


def channels(
    raster: File | None = None,
    out: File | None = None,
    *,
    reference: File | None = None,
    buffer: float | None = None,
    earlier: File | None = None,
    source_crs: TextPerFile | None = None,
    height_unit: TextPerFile | None = None,
    nodata: TextPerFile | None = None,
    lines: Literal["auto", "heights", "dark", "bright"] | None = None,
    sensitivity: float | None = None,
    routing: Literal["auto", "always", "never"] | None = None,
    catchment: float | None = None,
    resolution: float | None = None,
    start: Literal["data", "empty"] | None = None,
    cooling: Literal["geometric", "logarithmic"] | None = None,
    probability_map: Literal["banks", "curvature", "height"] | None = None,
    beta: float | None = None,
    effort: float | None = None,
    seed: int | None = None,
    tile_size: int | None = None,
    scheduler: str | None = None,
    config: File | None = None,
    progress: bool = False,
    verbose: bool = False,
    **options: object,
) -> ChannelsResult:
    """Find a network of channels in a terrain model or an image, with their widths and orders.

    It does what `kachel channels` does. A parameter that is None is taken from `config`, or else
    has its default.

    Args:
        raster: A terrain model, a folder of its tiles, or an image with lines in it.
        out: The GeoPackage to write. A picture of the lines is written beside it.
        reference: Lines or a mask to score the result against.
        buffer: How near to the reference a line must lie, in metres. By default one pixel.
        earlier: The network of an earlier epoch, from which the sampler starts.
        source_crs: The CRS of inputs that lack or misstate one. "FILE=CRS" names a single file.
        height_unit: The unit of heights, if it is not the CRS's: m, ft, ftUS or cm.
        nodata: The values that are no heights, such as "0" or "0,-99", or "none". By default
            fill values are recognised.
        lines: Whether the raster holds heights, or an image with dark or with bright lines.
            Default: `auto`.
        sensitivity: Above 1, fainter channels count too. Default: `1`.
        routing: When to add streams by flow routing. "auto" does so in hills. Default: `auto`.
        catchment: The area at which a routed stream starts, in square metres.
        resolution: The pixel size to work at, in metres. A coarser one finds wider rivers.
        start: Whether the sampler starts from the strongest pixels or from an empty graph.
            Default: `data`.
        cooling: How the temperature of the annealing falls. Default: `geometric`.
        probability_map: What decides where new nodes are proposed. Default: `banks`.
        beta: The data's share of the energy, against the priors. Default: `0.5`.
        effort: A factor on the sampler's number of iterations. Default: `1`.
        seed: The same seed and tile size give the same lines. Default: `0`.
        tile_size: The side of a tile, in pixels. Default: `1024`.
        scheduler: The address of a Dask scheduler to run on. By default local threads are used.
        config: A TOML file with any of the parameters above.
        progress: Whether to show progress bars on standard error.
        verbose: Whether to show Prefect's and Dask's logs.
        **options: Any other keyword raises an `InputError` that suggests the closest name.

    Returns:
        The written files, the network's length, highest order and median width, and any score.

    Raises:
        InputError: An input or a parameter cannot be used.
        KachelError: The run failed for another reason, which the message gives.
    """
    return run_with_arguments(ChannelOptions, **locals())
