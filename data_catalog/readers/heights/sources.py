"""From the names that a user gives to height sources. Files that adjoin are one source."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, cast, get_args

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from data_catalog.readers.height_units import HEIGHT_UNITS
from data_catalog.readers.heights import placing
from data_catalog.readers.heights.deliveries import TEXT_SUFFIXES, files_at
from data_catalog.readers.heights.height_file import HeightFile
from data_catalog.readers.heights.height_raster import HeightRaster, unit_notes
from data_catalog.readers.heights.las import SIGNATURE, LasFile
from data_catalog.readers.heights.source_options import OF_A_SOURCE, SourceOptions
from data_catalog.readers.heights.text_cloud import NoPointsError, TextCloud
from data_catalog.readers.text.text import listed, printable
from models.errors import InputError
from models.geometry.frame import MapFrame

Kind = Literal["terrain", "surface"]
ARCHIVE_SIGNATURES = (b"PK\3\4", b"\x1f\x8b", b"7z\xbc", b"Rar!")
VECTOR_CURE = (
    "Give LAS, LAZ, text or a GeoTIFF. A file of lines goes to --breaklines of kachel terrain."
)
SIDECAR_CURE = "Name the file beside it that holds the heights."
CURES_BY_SUFFIX = {
    **dict.fromkeys((".hdr", ".prj", ".tfw", ".xml", ".lax"), SIDECAR_CURE),
    **dict.fromkeys((".shp", ".geojson", ".fgb", ".gml"), VECTOR_CURE),
}
MAX_POINTS = 2 * 10**10
MAX_SOURCES = 32
MAX_GAP_M = 100_000  # to the nearest other source. Beyond it, a CRS is likely to be wrong
MAX_TILE_OVERLAP = 0.1  # of the smaller file. Files that share more are separate sources
MAX_TILE_GAP = 0.25  # of a file's side. Files that lie farther apart do not adjoin


@dataclass(frozen=True)
class HeightSource:
    """One survey: a file of heights, or tiles of one kind that adjoin."""

    files: tuple[HeightFile, ...]
    frame: MapFrame | None  # None for a cloud without a CRS, which is taken to be in metres
    # What the user says about it.
    kind: Kind | None = None
    accuracy: float | None = None  # in metres
    weight: float = 1.0
    ground_classes: tuple[int, ...] | None = None  # empty if its classes are not to be trusted
    nodata: tuple[float, ...] | None = None  # if stated, no further fill values are sought

    @classmethod
    def described(
        cls, files: Sequence[HeightFile], frame: MapFrame | None, options: SourceOptions
    ) -> "HeightSource":
        """These files, with what the user says about the first."""
        path = files[0].path
        return cls(
            tuple(files),
            frame,
            kind=cast("Kind | None", options.choice("kind", path, get_args(Kind))),
            accuracy=options.positive("accuracy", path),
            weight=options.positive("weight", path) or 1,
            ground_classes=options.classes(path),
            nodata=options.numbers("nodata", path, example="0"),
        )

    @property
    def name(self) -> str:
        """For messages and reports."""
        more = f" and {len(self.files) - 1} more" if len(self.files) > 1 else ""
        return printable(self.files[0].path.name) + more

    @property
    def pixel(self) -> float | None:
        """The pixel size of a raster after thinning or of gridded text, in metres, or else None."""
        first = self.files[0]
        if not first.pixel_sides:
            return None
        thinning = first.thinning if isinstance(first, HeightRaster) else 1
        return first.pixel_in(self.frame) * thinning

    @property
    def box(self) -> shapely.Geometry:
        """The union of its files' bounding boxes, in the frame."""
        return shapely.union_all([placing.box_in(file, self.frame) for file in self.files])


def open_files(
    locations: Sequence[str], options: SourceOptions, crs: str | None, notes: list[str]
) -> list[HeightFile]:
    """Opens and checks files of heights.

    Args:
        locations: Files, folders and archives.
        options: What the user says about them.
        crs: The output's, if the user gave one.
        notes: Receives a sentence for all that was assumed or left out.

    Returns:
        The files that hold points, each once and in the order given.
    """
    found = {
        path: Path(location)
        for location in locations
        for path in files_at(location, options.unpack_in)
    }
    options.found_in.update(found)
    paths = list({path.resolve(): path for path in found}.values())
    options.check_names(paths, notes)
    files = _open_all(paths, set(map(Path, locations)), options, notes)
    count = sum(file.count for file in files)
    if count > MAX_POINTS:
        largest = max(files, key=lambda file: file.count)
        cause = f"the inputs hold {count:.1e} heights, and the limit is {MAX_POINTS:.0e}"
        raise InputError(largest.path, cause, "Cut them to the area that you need.")

    files = placing.with_crs(files, options.source_crs, crs, notes, options.others)
    notes += [note for file in files for note in unit_notes(file)]
    notes += _text_notes([file for file in files if isinstance(file, TextCloud)])
    return files


def open_sources(
    locations: Sequence[str], options: SourceOptions, crs: str | None, notes: list[str]
) -> list[HeightSource]:
    """Opens files as `open_files` does, and groups them into sources.

    These are in the order given, and all in the frame of `crs` or else of the first file.
    """
    files = open_files(locations, options, crs, notes)
    placing.require_crs(files)
    frame = placing.choose_frame(files[0], crs)
    groups = _group_tiles(files, frame, options)
    sources = [HeightSource.described(group, frame, options) for group in groups]
    if len(sources) > MAX_SOURCES:
        cause = f"the files make {len(sources)} separate sources, and the limit is {MAX_SOURCES}"
        cure = "Merge those that belong together, such as flight strips."
        raise InputError(sources[-1].files[0].path, cause, cure)

    boxes = [source.box for source in sources]
    for k, source in enumerate(sources[1:], 1):
        gap = min(shapely.distance(boxes[k], boxes[:k] + boxes[k + 1 :]))
        if gap > MAX_GAP_M:
            cause = f"it overlaps no other source, and lies {gap / 1000:,.0f} km from the nearest"
            cure = "Name its true CRS with --source-crs, or leave it out."
            raise InputError(source.files[0].path, cause, cure)
    return sources


def _open_all(
    paths: Sequence[Path], named: set[Path], options: SourceOptions, notes: list[str]
) -> list[HeightFile]:
    """The files that hold points. A text without any is refused only if the user `named` it."""
    files = []
    refusal = None
    for path in paths:
        try:
            file = _open(path, options)
        except NoPointsError as error:
            if path in named:
                raise
            refusal = error
            file = None
        if file and file.count:
            files.append(file)
        else:
            notes.append(f"{path.name} holds no points, and was left out.")
    if not files:
        cure = "Give a cloud or a raster with heights in it."
        raise refusal or InputError(paths[0], "it holds no points", cure)
    return files


def _text_notes(files: Sequence[TextCloud]) -> list[str]:
    """Each file's notes, of which those that many tiles share stand once."""
    names: dict[str, list[str]] = {}
    for file in files:
        for note in file.notes():
            names.setdefault(note, []).append(file.path.name)
    return [note.format(name=listed(own)) for note, own in names.items()]


def _open(path: Path, options: SourceOptions) -> HeightFile:
    with path.open("rb") as stream:
        start = stream.read(64)
    suffix = path.suffix.lower()
    quality = options.of("quality", path)
    is_ascii_grid = start.lstrip().lower().startswith((b"ncols", b"north:"))
    file: HeightFile
    if start.startswith(SIGNATURE):
        file = LasFile.open(path, quality)
    elif start.startswith(ARCHIVE_SIGNATURES):
        raise InputError(path, "it is an archive", "Unpack it, and name the files or their folder.")
    elif suffix in CURES_BY_SUFFIX:
        raise InputError(path, "it is neither a cloud nor a raster", CURES_BY_SUFFIX[suffix])
    elif suffix in (".las", ".laz"):
        raise InputError(path, "it does not begin as a LAS file does", "Copy or download it again.")
    elif suffix in TEXT_SUFFIXES | {".asc"} and not is_ascii_grid:
        file = TextCloud.open(path, quality)
    else:
        try:
            file = HeightRaster.open(path, quality)
        except InputError:
            if suffix == ".gpkg":  # which may hold a raster too
                raise InputError(path, "it holds no raster of heights", VECTOR_CURE) from None
            raise
    unit = options.choice("height_unit", path, list(HEIGHT_UNITS))
    return replace(file, height_unit=HEIGHT_UNITS[unit]) if unit else file


def _group_tiles(
    files: Sequence[HeightFile], frame: MapFrame, options: SourceOptions
) -> list[tuple[HeightFile, ...]]:
    """The groups of files that adjoin and agree in format, pixel size and options."""

    def properties_of(file: HeightFile) -> tuple[object, ...]:
        # Rounding the logarithm makes pixel sizes within about 1% equal.
        pixel = file.pixel_sides and round(math.log(abs(file.pixel_sides[0])), 2)
        stated = [options.of(option, file.path) for option in OF_A_SOURCE]
        return type(file), pixel, *stated

    properties = [properties_of(file) for file in files]
    boxes = np.array([placing.box_in(file, frame) for file in files])
    areas = shapely.area(boxes)
    first, second = shapely.STRtree(boxes).query(boxes, "dwithin", MAX_TILE_GAP * np.sqrt(areas))
    shared = shapely.area(shapely.intersection(boxes[first], boxes[second]))
    overlap = shared > MAX_TILE_OVERLAP * np.minimum(areas[first], areas[second])
    alike = np.array([properties[a] == properties[b] for a, b in zip(first, second, strict=True)])

    # Two tiled surveys of one area adjoin each other's tiles too. So each file goes to the first
    # survey in which it overlaps no earlier file.
    survey = np.zeros(len(files), int)
    for k in range(len(files)):
        taken = set(survey[second[(first == k) & (second < k) & overlap & alike]])
        survey[k] = min(set(range(len(taken) + 1)) - taken)
    joined = alike & (survey[first] == survey[second])
    graph = coo_array((joined[joined], (first[joined], second[joined])), (len(files), len(files)))
    _, labels = connected_components(graph, directed=False)
    groups: dict[int, list[HeightFile]] = {}
    for label, file in zip(labels, files, strict=True):
        groups.setdefault(label, []).append(file)
    return [tuple(group) for group in groups.values()]
