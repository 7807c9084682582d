"""The inputs of `kachel channels`, opened and checked before Prefect is imported."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas
import shapely

from data_catalog.options.channels import ChannelOptions
from data_catalog.readers.crs import StatedCrs
from data_catalog.readers.raster.channel_raster import ChannelRaster, open_channel_raster
from data_catalog.readers.vector.reference_lines import Reference
from data_catalog.readers.vector.vectors import find_layer, read_lines
from data_catalog.writers.file_output import FileOutput
from data_catalog.writers.lines.package import lines_output
from models.errors import InputError
from models.lines.channels.energy import Weights
from models.lines.channels.extraction import Settings
from models.lines.channels.graph import Graph
from models.lines.channels.sites import graph_from_lines


@dataclass(frozen=True)
class ChannelJob:
    """All that a run needs.

    Attributes:
        earlier: The network to start from, in the pixels of the global grid. It may be empty.
        notes: What had to be guessed, for the summary.
    """

    options: ChannelOptions
    raster: ChannelRaster
    out: FileOutput
    reference: Reference | None
    earlier: Graph
    notes: list[str]

    @property
    def files(self) -> list[Path]:
        """Those that the workers read."""
        return [file.path for file in self.raster.files]

    @property
    def settings(self) -> Settings:
        """Water does not flow over an image, so there nothing is routed, and sinks are free."""
        options = self.options
        weights = Weights(beta=options.beta)
        return Settings(
            weights=weights._replace(sink=0.0) if self.raster.is_image else weights,
            start=options.start,
            cooling=options.cooling,
            probability_map=options.probability_map,
            routing="never" if self.raster.is_image else options.routing,
            catchment_m2=options.catchment,
            effort=options.effort,
            seed=options.seed,
        )


def open_channels(options: ChannelOptions) -> ChannelJob:
    """Opens every input and checks the output. Raises `InputError` before any work starts."""
    notes: list[str] = []
    stated = StatedCrs(options.source_crs)
    line_files = [Path(name) for name in (options.reference, options.earlier) if name]
    # FILE=CRS may name one of those, of which the raster's reader knows nothing.
    raster_crs = [entry for entry in options.source_crs if not _names_one_of(entry, line_files)]
    raster = open_channel_raster(options.model_copy(update={"source_crs": raster_crs}), notes)
    if raster.is_image and options.routing == "always":
        cure = "If it holds heights, add --lines heights."
        raise InputError("--routing", "water cannot be routed over an image", cure)
    notes += options.idle_notes(raster.is_image)
    reference = None
    if options.reference:
        reference = Reference.open(
            Path(options.reference), stated, raster.output_frame, raster.grid
        )
    earlier = Graph.empty()
    if options.earlier:
        earlier = _read_earlier(Path(options.earlier), stated, raster, notes)
    out = lines_output(Path(options.out), [*(file.path for file in raster.files), *line_files])
    return ChannelJob(options, raster, out, reference, earlier, notes)


def _names_one_of(entry: str, paths: list[Path]) -> bool:
    """Whether an entry of `--source-crs` is FILE=CRS for one of these files."""
    file, equals, _ = entry.partition("=")
    return bool(equals) and any(Path(file).name == path.name for path in paths)


def _read_earlier(path: Path, stated: StatedCrs, raster: ChannelRaster, notes: list[str]) -> Graph:
    _, bounds = find_layer(path, ["Line"], first=True).describe()
    if bounds is None:
        notes.append("The earlier network is empty, so the sampler started without it.")
        return Graph.empty()
    frame = raster.output_frame
    table = read_lines(path, frame.crs or None, stated, first=True)
    lines = shapely.transform(table.geometry.to_numpy(), lambda xy: xy * frame.metres_per_unit)
    overlaps = shapely.intersects(lines, shapely.box(*raster.grid.bounds))
    if not overlaps.any():
        cure = "Give a network of the same place, or correct its CRS with --source-crs FILE=CRS."
        raise InputError(path, "it does not overlap the raster", cure)
    widths = np.full(len(table), np.nan)
    if "width" in table:
        widths = np.asarray(pandas.to_numeric(table["width"], "coerce"), float)
    return graph_from_lines(lines[overlaps], widths[overlaps], raster.grid.pixel)
