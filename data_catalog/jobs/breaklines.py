"""The inputs of `kachel breaklines`, opened and checked before Prefect is imported."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shapely

from data_catalog.options.breaklines import BreaklineOptions
from data_catalog.readers.crs import StatedCrs
from data_catalog.readers.heights.source_options import SourceOptions
from data_catalog.readers.heights.sources import HeightSource, open_sources
from data_catalog.readers.vector.reference_lines import Reference
from data_catalog.readers.vector.vectors import read_lines
from data_catalog.writers.file_output import FileOutput
from data_catalog.writers.lines.package import lines_output
from models.errors import InputError
from models.geometry.frame import MapFrame
from models.geometry.grid import Grid, as_complex
from models.lines.breaklines.scale import MIN_CELL_PER_SPACING

MARGIN_M = 20  # beyond the source, to which rough lines are cut
PIXEL_TOLERANCE = 0.05  # rasters whose pixels differ by more are not tiles of one survey


@dataclass(frozen=True)
class BreaklineJob:
    """All that a run needs.

    Attributes:
        hints: The vertices of the user's rough lines, in the frame's metres.
        notes: What had to be guessed, for the summary.
    """

    options: BreaklineOptions
    source: HeightSource
    frame: MapFrame
    out: FileOutput
    hints: list[np.ndarray] | None
    reference: Reference | None
    notes: list[str]

    @property
    def files(self) -> list[Path]:
        """Those that the workers read."""
        return [file.path for file in self.source.files]


def open_breaklines(options: BreaklineOptions) -> BreaklineJob:
    """Opens every input and checks the output. Raises `InputError` before any work starts."""
    notes = options.idle_notes()
    line_files = [Path(path) for path in (options.rough, options.reference) if path]
    # FILE=CRS may name one of those, of which the source's reader knows nothing.
    source_crs = [entry for entry in options.source_crs if not _names_one_of(entry, line_files)]
    described = SourceOptions(
        source_crs,
        options.height_unit,
        options.kind,
        ground_classes=options.ground_classes,
        nodata=options.nodata,
        unpack_in=FileOutput.work_folder(Path(options.out)).downloads,
    )
    sources = open_sources([options.source], described, options.crs, notes)
    source = _as_one(sources, options.source)
    assert source.frame
    if (
        options.resolution
        and source.pixel
        and options.resolution < MIN_CELL_PER_SPACING * source.pixel
    ):
        cause = f"{options.resolution:g} m is finer than the pixels of {source.name}"
        raise InputError(
            "--resolution", cause, f"Give {source.pixel:.3g} or more, or leave it out."
        )
    out = lines_output(Path(options.out), [*(file.path for file in source.files), *line_files])
    stated = StatedCrs(options.source_crs)
    hints = None
    if options.rough:
        hints = _read_hints(Path(options.rough), source, source.frame, stated)
    reference = None
    if options.reference:
        extent = Grid.covering(source.box.bounds, 1)
        reference = Reference.open(Path(options.reference), stated, source.frame, extent)
    return BreaklineJob(options, source, source.frame, out, hints, reference, notes)


def _names_one_of(entry: str, paths: list[Path]) -> bool:
    """Whether an entry of `--source-crs` is FILE=CRS for one of these files."""
    file, equals, _ = entry.partition("=")
    if not equals:
        return False
    # The start of a WKT may be too long for a file's name.
    return any(file == path.name or Path(file[:255]).resolve() == path.resolve() for path in paths)


def _as_one(sources: list[HeightSource], location: str) -> HeightSource:
    """Strips that overlap, and tiles that lie apart, are one survey all the same."""
    first = sources[0]
    for other in sources[1:]:
        if not np.isclose(first.pixel or 0, other.pixel or 0, rtol=PIXEL_TOLERANCE):
            cause = f"it holds different kinds of heights, such as {first.name} and {other.name}"
            cure = "Name one of them, or fuse them with `kachel terrain` first."
            raise InputError(location, cause, cure)
    if len({(source.kind, source.ground_classes, source.nodata) for source in sources}) > 1:
        cure = "Give --kind, --ground-classes and --nodata alike for all of them."
        raise InputError(location, "its files are one survey", cure)
    return replace(first, files=tuple(file for source in sources for file in source.files))


def _read_hints(
    path: Path, source: HeightSource, frame: MapFrame, stated: StatedCrs
) -> list[np.ndarray]:
    near = tuple(np.divide(source.box.bounds, frame.metres_per_unit))
    lines = read_lines(path, frame.crs, stated, near=near, first=True).geometry.to_numpy()
    lines = shapely.transform(lines, lambda xy: xy * frame.metres_per_unit)
    area = source.box.envelope.buffer(MARGIN_M, join_style="mitre")
    lines = np.where(shapely.covers(area, lines), lines, shapely.clip_by_rect(lines, *area.bounds))
    parts = shapely.get_parts(lines[shapely.intersects(lines, source.box)])
    if not len(parts):
        cure = "Give lines of the same place, or correct their CRS with --source-crs FILE=CRS."
        raise InputError(path, "none of its lines touches the source", cure)
    return [as_complex(shapely.get_coordinates(part)) for part in parts]
