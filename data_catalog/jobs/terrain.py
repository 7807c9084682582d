"""The inputs of `kachel terrain`, opened and checked before any work begins."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyproj
import shapely

from data_catalog.cache.point_store import PointStore
from data_catalog.options.terrain import TerrainOptions
from data_catalog.readers.crs import StatedCrs
from data_catalog.readers.datums import datum_transformation
from data_catalog.readers.height_units import HEIGHT_UNITS, stated_height_unit
from data_catalog.readers.heights.assumptions import is_surveyed_list
from data_catalog.readers.heights.height_raster import HeightRaster
from data_catalog.readers.heights.source_options import SourceOptions
from data_catalog.readers.heights.sources import MAX_GAP_M, HeightSource, open_sources
from data_catalog.readers.text.height_headings import heading_unit, is_depth
from data_catalog.readers.text.points import HeightPoints, read_height_points
from data_catalog.readers.vector.vectors import read_lines
from data_catalog.writers.output_folder import OutputFolder
from models.errors import InputError
from models.geometry.frame import LONGITUDE_LATITUDE, MapFrame, unit_in_metres
from models.geometry.grid import Bounds
from models.terrain.inputs.surveyed import CELLS_PER_SPACING
from models.terrain.points import Role
from models.terrain.resolution import (
    ALWAYS_ALLOWED_CELLS,
    MIN_DEFAULT_CELL_M,
    averaging_factor,
    cell_for_spacing,
    limit_cell_count,
)

RASTERS = ("dtm.vrt", "uncertainty.vrt", "dsm.vrt", "chm.vrt", "water.vrt")
REPORTS = ("report.json", "report.html", "catalog.json")
# A model beyond these limits comes from a resolution in the wrong unit, or from a stray point.
MIN_CELLS = 50
MAX_CELLS = 2 * 10**10
MAX_CELLS_PER_HEIGHT = 10_000
# The English, German and French abbreviations for a surface model, as words of a file's name.
SURFACE_NAME = re.compile(r"(?<![a-z])(dsm|b?dom|mns)(?![a-z])", re.IGNORECASE)
CRS_CURE = "Name its true CRS with --source-crs."


@dataclass(frozen=True)
class TerrainJob:
    """All that a run of `kachel terrain` works from.

    Attributes:
        options: As the user gave them.
        sources: In the order given. The first fixes the datum.
        frame: The output's CRS, scaled to metres.
        out: The output folder.
        breaklines: Shapely lines in metres, from the user's file. Empty without one.
        checkpoints: With positions and heights in metres.
        notes: What was assumed about the inputs, for the report.
    """

    options: TerrainOptions
    sources: list[HeightSource]
    frame: MapFrame
    out: OutputFolder
    breaklines: np.ndarray
    checkpoints: HeightPoints | None
    notes: list[str]

    @property
    def files(self) -> list[Path]:
        """The files of all sources."""
        return [file.path for source in self.sources for file in source.files]

    @property
    def unpacked(self) -> set[Path]:
        """The folders above those files, and so the folders of all that came in archives."""
        return {folder for path in self.files for folder in path.parents}

    @property
    def crs(self) -> str:
        """The output's CRS, with the first source's vertical datum if that is in metres."""
        first = pyproj.CRS(self.sources[0].files[0].crs)
        horizontal = pyproj.CRS(self.frame.crs)
        if first.is_compound and stated_height_unit(first) == 1:
            vertical = first.sub_crs_list[1]
            name = f"{horizontal.name} + {vertical.name}"
            return pyproj.crs.CompoundCRS(name, [horizontal, vertical]).to_wkt()
        if len(first.axis_info) == 3 and not first.is_compound:
            return horizontal.to_3d().to_wkt()
        return self.frame.crs

    def choose_cell(self, classified: Mapping[int, PointStore]) -> float:
        """The model's cell in metres, given the points of the sources by their numbers.

        Raises:
            InputError: The model would have far too many or too few cells.
        """
        if self.options.resolution:
            cell = _stated_cell(self.options.resolution, self.frame)
        else:
            sources = [self.sources[number] for number in classified]
            spacings = [store.only(Role.GROUND).spacing for store in classified.values()]
            finest = int(np.argmin(spacings))
            cell = _natural_cell(sources[finest], spacings[finest], self.frame)
            if is_surveyed_list(sources[finest], list(classified.values())[finest]):
                cell = cell_for_spacing(spacings[finest] / CELLS_PER_SPACING)
            cell = limit_cell_count(cell, [source.box.area for source in sources], spacings)
            _check_cell_count(cell, self.sources)
        for number, store in classified.items():
            _check_for_stray_points(self.sources[number], store, cell)
        return cell


def open_terrain(options: TerrainOptions) -> TerrainJob:
    """Open and check all inputs and the output folder. No heights are read yet.

    Raises:
        InputError: With the file or flag, the cause and the cure.
    """
    out = _checked_output(options)
    if options.breaklines and options.method == "idw":
        cure = "Use --method elastic or flakes."
        raise InputError("--breaklines", "idw cannot keep edges sharp", cure)
    lines_path = None if options.finds_breaklines else options.breaklines
    other_inputs = [Path(path) for path in (lines_path, options.checkpoints) if path]
    stated = SourceOptions(
        options.source_crs,
        options.height_unit,
        options.kind,
        options.accuracy,
        options.weight,
        options.quality,
        other_inputs,
        options.ground_classes,
        options.nodata,
        unpack_in=out.downloads,
    )

    notes: list[str] = []
    sources = open_sources(options.sources, stated, options.crs, notes)
    _check_not_replaced(sources, out)
    frame = sources[0].frame
    assert frame
    notes += _datum_notes(sources, frame)
    if options.resolution:
        _check_cell_count(_stated_cell(options.resolution, frame), sources)
    min_cell = options.resolution or MIN_DEFAULT_CELL_M
    sources = [_configure_raster(source, min_cell) for source in sources]

    area = shapely.union_all([source.box for source in sources])
    breaklines = np.empty(0, object)
    if lines_path:
        breaklines = _read_breaklines(Path(lines_path), options.layer, frame, area, stated)
    checkpoints = None
    if options.checkpoints:
        path = Path(options.checkpoints)
        checkpoints = _read_checkpoints(path, frame, area, stated)
        if checkpoints.north_first:
            notes.append(
                f"{path.name} fits the sources only with north before east, and was read so."
            )
        if is_depth(checkpoints.heading):
            notes.append(f"The depths in {path.name} were read as heights below 0.")
    is_matched = any(source.pixel or source.files[0].quality for source in sources)
    notes += options.idle_notes(len(sources), is_matched)
    return TerrainJob(options, sources, frame, out, breaklines, checkpoints, notes)


def _datum_notes(sources: Sequence[HeightSource], frame: MapFrame) -> list[str]:
    """A note on each source whose transformation to the frame's datum adds an error."""
    notes = []
    for source in sources:
        centre = np.array([complex(*source.box.centroid.coords[0])])
        place = complex(frame.to_crs(centre, LONGITUDE_LATITUDE)[0])
        transformation = datum_transformation(source.files[0].crs, frame.crs, place)
        if transformation and transformation.error_m:
            notes.append(transformation.note(source.name))
    return notes


def _checked_output(options: TerrainOptions) -> OutputFolder:
    out = OutputFolder(Path(options.out))
    names = [*RASTERS, *REPORTS]
    if options.indicators:
        names.append("indicators.vrt")
    if options.indicators or options.zones:
        names += ["forest.vrt", "errors.vrt"]
    if len(options.sources) > 1:
        names.append("change.vrt")
    out.check(names)
    if "mosaic.vrt" in out.ledger():
        cause = "it holds a mosaic, whose report would be replaced"
        raise InputError(out.root, cause, "Choose another --out.")
    return out


def _check_not_replaced(sources: Sequence[HeightSource], out: OutputFolder) -> None:
    earlier_outputs = {(out.root / name).resolve() for name in out.ledger()}
    for source in sources:
        for file in source.files:
            if file.path.resolve() in earlier_outputs:
                raise InputError(file.path, "this run would replace it", "Choose another --out.")


def _configure_raster(source: HeightSource, cell: float) -> HeightSource:
    """Take a raster's kind from its name, and have it averaged if much finer than the cells."""
    if not source.pixel:
        return source
    kind = source.kind
    if kind is None and SURFACE_NAME.search(source.files[0].path.stem):
        kind = "surface"
    if not isinstance(source.files[0], HeightRaster):
        return replace(source, kind=kind)
    factor = averaging_factor(source.pixel, cell, is_surface=kind == "surface")
    files = [replace(file, thinning=factor) for file in source.files]  # type: ignore[call-arg]
    return replace(source, kind=kind, files=tuple(files))


def _stated_cell(resolution: float, frame: MapFrame) -> float:
    """`--resolution` is in the CRS's nominal metres, which may differ from the frame's."""
    return resolution / unit_in_metres(frame.crs) * frame.metres_per_unit


def _natural_cell(source: HeightSource, spacing: float, frame: MapFrame) -> float:
    """A raster in the output's CRS keeps its own pixel, and other spacings are rounded."""
    file = source.files[0]
    if not file.pixel_sides or not source.pixel or source.pixel < MIN_DEFAULT_CELL_M:
        return cell_for_spacing(spacing)
    width, height = map(abs, file.pixel_sides)
    if math.isclose(width, height, rel_tol=1e-9) and pyproj.CRS(file.crs).to_2d().equals(frame.crs):
        thinning = file.thinning if isinstance(file, HeightRaster) else 1
        return width * thinning * frame.metres_per_unit
    return float(f"{source.pixel:.2g}")


def _check_cell_count(cell: float, sources: Sequence[HeightSource]) -> None:
    cells = shapely.union_all([source.box for source in sources]).area / cell**2
    heights = sum(file.count for source in sources for file in source.files)
    # A few cells are fine if there are only a few heights, too.
    if cells < MIN_CELLS and heights > MIN_CELLS * max(cells, 10):
        cause = (
            f"cells of {cell:g} m would make only about {math.ceil(cells)} from {heights:,} heights"
        )
        raise InputError("--resolution", cause, "Give it in metres, or leave it out.")
    if cells > min(MAX_CELLS, max(MAX_CELLS_PER_HEIGHT * heights, ALWAYS_ALLOWED_CELLS)):
        cause = (
            f"cells of {cell:g} m would make {cells:.1e} from {heights:,} heights. "
            f"The limits are {MAX_CELLS:.0e} cells, and {MAX_CELLS_PER_HEIGHT:,} for each height"
        )
        cure = "Give a coarser one in metres, and check the sources for stray points."
        raise InputError("--resolution", cause, cure)


def _check_for_stray_points(source: HeightSource, store: PointStore, cell: float) -> None:
    """Only reading finds a stray point, such as one at 0, 0."""
    west, south, east, north = store.bounds
    width = east - west
    height = north - south
    max_cells = min(MAX_CELLS, MAX_CELLS_PER_HEIGHT * store.count)
    if max(width, height) > MAX_GAP_M and width * height / cell**2 > max_cells:
        size = f"{width / 1000:,.0f} × {height / 1000:,.0f} km"
        cause = f"its points are scattered over {size}, so some must be stray"
        cure = "Remove those with wrong coordinates, such as 0, 0."
        raise InputError(source.files[0].path, cause, cure)


def _metres_per_height(
    path: Path, crs: str | None, stated: SourceOptions, heading: str = ""
) -> float:
    """The unit that the user or a heading states, or else that of the CRS's heights or map."""
    unit = stated.choice("height_unit", path, list(HEIGHT_UNITS))
    if unit:
        return HEIGHT_UNITS[unit]
    if headed_unit := heading_unit(heading):
        return headed_unit
    if not crs:
        return 1
    system = pyproj.CRS(crs)
    return stated_height_unit(system) or (unit_in_metres(crs) if system.is_projected else 1)


def _bounds_in_crs_units(area: shapely.Geometry, frame: MapFrame) -> Bounds:
    return tuple(edge / frame.metres_per_unit for edge in area.bounds)


def _read_breaklines(
    path: Path, layer: str | None, frame: MapFrame, area: shapely.Geometry, stated: SourceOptions
) -> np.ndarray:
    table = read_lines(
        path,
        frame.crs,
        StatedCrs(stated.source_crs),
        near=_bounds_in_crs_units(area, frame),
        layer=layer,
        flag="--layer",
        first=True,
    )
    height_unit = 1.0
    if "sigma_height" not in table:  # kachel's own lines have it, and their heights are in metres
        height_unit = _metres_per_height(path, table.attrs["source_crs"], stated)
    scale = np.array([frame.metres_per_unit, frame.metres_per_unit, height_unit])
    lines = shapely.transform(table.geometry.to_numpy(), lambda xyz: xyz * scale, include_z=True)
    if len(lines) and not shapely.intersects(lines, area).any():
        raise InputError(path, "none of its lines touches the sources", CRS_CURE)
    if "kind" not in table:
        return lines
    # A wall's line cuts the surface, but its heights hold for only one side.
    is_wall = table["kind"].astype(str).str.startswith("wall").to_numpy()
    return np.where(is_wall, shapely.force_2d(lines), lines)


def _read_checkpoints(
    path: Path, frame: MapFrame, area: shapely.Geometry, stated: SourceOptions
) -> HeightPoints:
    near = _bounds_in_crs_units(area, frame)
    points = read_height_points(path, frame.crs, StatedCrs(stated.source_crs), near)
    positions = points.positions * frame.metres_per_unit
    if not shapely.contains_xy(area.buffer(1), positions.real, positions.imag).any():
        raise InputError(path, "none of its points lies on the sources", CRS_CURE)
    unit = _metres_per_height(path, points.source_crs, stated, points.heading)
    heights = points.heights * (abs(unit) if is_depth(points.heading) else unit)
    return replace(points, positions=positions, heights=heights)
