"""The inputs of `kachel ground`, opened and checked before any work begins."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from data_catalog.options.ground import GroundOptions
from data_catalog.readers.heights import placing
from data_catalog.readers.heights.height_file import HeightFile
from data_catalog.readers.heights.height_raster import HeightRaster
from data_catalog.readers.heights.source_options import SourceOptions
from data_catalog.readers.heights.sources import HeightSource, open_files
from data_catalog.writers.file_output import FileOutput
from data_catalog.writers.las import check_mergeable, is_same_crs, written_by_kachel
from models.errors import InputError

# Of the two files that are written beside the cloud.
REPORT_SUFFIX = ".report.html"
STAC_SUFFIX = ".stac.json"
SIGNATURE_BYTES = 8192  # both name kachel within so many


@dataclass(frozen=True)
class GroundJob:
    """All that a run of `kachel ground` works from. `notes` say what was assumed of the inputs."""

    options: GroundOptions
    source: HeightSource
    out: FileOutput
    notes: list[str]

    @property
    def files(self) -> list[Path]:
        """The input files, which together are one cloud."""
        return [file.path for file in self.source.files]


def open_ground(options: GroundOptions) -> GroundJob:
    """Open and check the clouds and the output's name. No points are read yet.

    Raises:
        InputError: With the file, the cause and the cure.
    """
    notes: list[str] = []
    downloads = FileOutput.work_folder(Path(options.out)).downloads
    stated = SourceOptions(
        options.source_crs, options.height_unit, nodata=options.nodata, unpack_in=downloads
    )
    files = open_files(options.clouds, stated, None, notes)
    _check_one_cloud(files)
    if len({stated.of("nodata", file.path) for file in files}) > 1:
        raise InputError("--nodata", "the files are one cloud", "Give one value for all of them.")
    first = files[0]
    if not first.crs:
        notes.append(
            f"{first.path.name} states no CRS, so its coordinates were taken to be metres."
        )

    inputs = [file.path for file in files]
    out = FileOutput.checked(Path(options.out), [".laz", ".las"], inputs, written_by_kachel)
    if out.path.exists():
        notes.append(f"{out.path.name} replaces the result of an earlier run.")
    for suffix in (REPORT_SUFFIX, STAC_SUFFIX):
        out.check_beside(suffix, _mentions_kachel)
    frame = placing.choose_frame(first, None) if first.crs else None
    return GroundJob(options, HeightSource.described(files, frame, stated), out, notes)


def _check_one_cloud(files: Sequence[HeightFile]) -> None:
    first = files[0]
    for file in files:
        if isinstance(file, HeightRaster):
            cure = "Run kachel terrain on it, with --kind surface."
            raise InputError(file.path, "it is a raster, not a cloud", cure)
        is_same_unit = file.metres_per_height == first.metres_per_height
        if not is_same_crs(file.crs, first.crs) or not is_same_unit:
            mismatch = f"its CRS or its unit of height is not that of {first.path.name}"
            cause = f"{mismatch}, and one file cannot hold both"
            raise InputError(file.path, cause, "Filter the two separately.")
    check_mergeable(files)


def _mentions_kachel(path: Path) -> bool:
    with path.open("rb") as file:
        return b'"kachel' in file.read(SIGNATURE_BYTES)
