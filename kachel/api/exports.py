"""`kachel.export`."""

from typing import Literal

from data_catalog.options.export import ExportOptions
from data_catalog.reports.export import ExportResult
from infra.progress import shown
from kachel.api.arguments import File


def export(
    folder: File | None = None,
    out: File | None = None,
    *,
    layer: Literal[
        "mosaic",
        "source",
        "dtm",
        "dsm",
        "chm",
        "uncertainty",
        "indicators",
        "water",
        "change",
        "forest",
        "errors",
    ]
    | None = None,
    picture: bool | None = None,
    config: File | None = None,
    progress: bool = False,
) -> ExportResult:
    """Write a mosaic or a layer of a terrain model as one Cloud Optimized GeoTIFF with overviews.

    It does what `kachel export` does. It runs in this process, so of the common keywords it takes
    only `config` and `progress`.

    Args:
        folder: The folder of a mosaic or terrain model, a workspace, or one of their VRTs.
        out: The file to write. Only an earlier export is replaced.
        layer: The raster to export. By default the mosaic, or a terrain model's `dtm`.
        picture: Whether to write an 8-bit RGBA picture of the mosaic in natural colours.
            Default: `False`.
        config: A TOML file with any of the parameters above.
        progress: Whether to show progress bars on standard error.

    Returns:
        The file, its size in pixels, and how a picture's colours were chosen.

    Raises:
        InputError: There is no such raster, or `out` is someone else's file.
        KachelError: The raster was updated during the export.
    """
    from tasks.export import export_raster

    options = ExportOptions.checked(config, folder=folder, out=out, layer=layer, picture=picture)
    with shown(progress):
        return export_raster(options)
