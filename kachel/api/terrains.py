"""`kachel.terrain` and `kachel.ground`."""

from collections.abc import Sequence
from typing import Literal

from data_catalog.options.ground import GroundOptions
from data_catalog.options.terrain import TerrainOptions
from data_catalog.reports.terrain.result import GroundResult, TerrainResult
from kachel.api.arguments import File, NumberPerFile, TextPerFile, run_with_arguments


def terrain(
    sources: File | Sequence[File] | None = None,
    out: File | None = None,
    *,
    method: Literal["elastic", "idw", "flakes"] | None = None,
    breaklines: File | None = None,
    layer: str | None = None,
    checkpoints: File | None = None,
    source_crs: TextPerFile | None = None,
    height_unit: TextPerFile | None = None,
    kind: TextPerFile | None = None,
    ground_classes: TextPerFile | None = None,
    nodata: TextPerFile | None = None,
    accuracy: NumberPerFile | None = None,
    weight: NumberPerFile | None = None,
    quality: TextPerFile | None = None,
    align: bool | None = None,
    ground_filter: Literal["segments", "flakes", "spline"] | None = None,
    crs: str | None = None,
    resolution: float | None = None,
    tile_size: int | None = None,
    indicators: bool | None = None,
    measure: Literal["k4", "k1", "k2", "k3", "k5", "k6"] | None = None,
    weights: Literal["adaptive", "constant", "rows"] | None = None,
    flake: Literal["ritz", "differences", "gaussian"] | None = None,
    robust: Literal["two-sided", "lower", "upper", "none"] | None = None,
    wavelength: float | None = None,
    tension: float | None = None,
    grading: Literal["auto", "V1", "V2", "V3", "none"] | None = None,
    curve: Literal["neutral", "ground", "top"] | None = None,
    zones: bool | None = None,
    gridding: Literal["I4", "I1", "I2", "I3"] | None = None,
    radius: float | None = None,
    highest_canopy: float | None = None,
    scheduler: str | None = None,
    config: File | None = None,
    progress: bool = False,
    verbose: bool = False,
    **options: object,
) -> TerrainResult:
    """Fuse point clouds and height rasters into one terrain model, with its uncertainty.

    It does what `kachel terrain` does. A parameter that is None is taken from `config`, or else
    has its default. `height_unit` and those from `kind` to `quality` describe single
    files, and take a dictionary such as `accuracy={"stereo.tif": 0.5}`.

    Args:
        sources: Point clouds, height rasters, or folders of them. The first fixes the datum.
        out: The folder for the terrain model and its report.
        method: How the surface is fitted. Default: `elastic`.
        breaklines: A file of lines that no smoothing crosses, or "auto" to find them.
        layer: The break lines' layer, if their file has several.
        checkpoints: A file of surveyed heights at which to report the error.
        source_crs: The CRS of inputs that lack or misstate one. "FILE=CRS" names a single file.
        height_unit: The unit of heights where a file lacks or misstates it: m, ft, ftUS or cm.
        kind: "terrain" for a file of bare ground, or "surface" for one with trees and roofs.
        ground_classes: The LAS classes that are ground, such as "2,9", or "none" to have a
            classified cloud filtered. By default those of the LAS specification.
        nodata: The values that are no heights, such as "0" or "0,-99", or "none". By default
            fill values are recognised.
        accuracy: The standard deviation of a file's heights, in metres. By default it is estimated.
        weight: A factor on a file's weight.
        quality: The attribute, column or raster with an image matcher's figure of merit, 0 to 99.
        align: Whether to remove each source's shift, tilt and warp. Default: `True`.
        ground_filter: The filter for sources without a ground class. Default: `segments`.
        crs: A projected CRS for the model. By default the first source's.
        resolution: The cell size in metres. By default the finest source's.
        tile_size: The side of a tile, in cells. Default: `1024`.
        indicators: Whether to write Bohli's quality indicators and his forest and error masks too.
            Default: `False`.
        measure: Fritsch and Düsedau's measure of curvature, for "elastic". Default: `k4`.
        weights: Whether the smoothing follows the local roughness, is constant, or follows
            Fritsch and Düsedau's equation 13. Default: `adaptive`.
        flake: Borkowski's discretisation, for "flakes". Default: `ritz`.
        robust: Whether the fit resists outliers on both sides, follows the lower or the upper
            envelope, or takes every point. Default: `two-sided`.
        wavelength: The length, in metres, of the waves that the smoothing halves. By default the
            smoothing is estimated.
        tension: Borkowski's α/β per square metre, for "flakes". By default the two energies
            are equal at the wavelength that is damped.
        grading: Bohli's preset for grading the points. "auto" is V2 with "idw" or `zones`, and
            else a test that is scaled by the noise. Default: `auto`.
        curve: The curve by which the best source's points are graded. Default: `neutral`.
        zones: Whether to grade forest and open land separately. Default: `False`.
        gridding: Bohli's powers of distance and quality, for "idw". Default: `I4`.
        radius: The search radius in metres, for "idw". By default five point spacings.
        highest_canopy: Matched points more metres above the ground than this are dropped.
            Default: `60`.
        scheduler: The address of a Dask scheduler to run on. By default local threads are used.
        config: A TOML file with any of the parameters above.
        progress: Whether to show progress bars on standard error.
        verbose: Whether to show Prefect's and Dask's logs.
        **options: Any other keyword raises an `InputError` that suggests the closest name.

    Returns:
        The model's folder and figures, with each source's shift, noise and share.

    Raises:
        InputError: An input or a parameter cannot be used.
        KachelError: The run failed for another reason, which the message gives.
    """
    return run_with_arguments(TerrainOptions, **locals())


def ground(
    clouds: File | Sequence[File] | None = None,
    out: File | None = None,
    *,
    method: Literal["segments", "flakes", "spline"] | None = None,
    source_crs: TextPerFile | None = None,
    height_unit: TextPerFile | None = None,
    nodata: TextPerFile | None = None,
    scheduler: str | None = None,
    config: File | None = None,
    progress: bool = False,
    verbose: bool = False,
    **options: object,
) -> GroundResult:
    """Classify the ground points of a point cloud.

    It does what `kachel ground` does. A parameter that is None is taken from `config`, or else
    has its default.

    Args:
        clouds: LAS, LAZ, COPC or text files. Several files are one cloud.
        out: The LAS or LAZ file to write: the same points in the same order, with class 2 for
            ground. A report is written beside it.
        method: The ground filter. "flakes" and "spline" are Borkowski's. Default: `segments`.
        source_crs: The CRS of inputs that lack or misstate one. "FILE=CRS" names a single file.
        height_unit: The unit of heights where a file lacks or misstates it: m, ft, ftUS or cm.
        nodata: The values that are no heights, such as "0" or "0,-99", or "none". By default
            fill values are recognised.
        scheduler: The address of a Dask scheduler to run on. By default local threads are used.
        config: A TOML file with any of the parameters above.
        progress: Whether to show progress bars on standard error.
        verbose: Whether to show Prefect's and Dask's logs.
        **options: Any other keyword raises an `InputError` that suggests the closest name.

    Returns:
        The written files, and the numbers of all points, ground points and noise points.

    Raises:
        InputError: An input or a parameter cannot be used.
        KachelError: The run failed for another reason, which the message gives.
    """
    return run_with_arguments(GroundOptions, **locals())
