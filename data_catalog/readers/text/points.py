"""Ground control points and check points, from text tables and vector files."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyproj

from data_catalog.readers.crs import Axes, StatedCrs, bounds_in, zone_prefix
from data_catalog.readers.paths import folded
from data_catalog.readers.scenes.scenes import Scene
from data_catalog.readers.text import georeferencer, height_headings
from data_catalog.readers.text.cells import Row, filled_width
from data_catalog.readers.text.numbers import as_number, parse_number
from data_catalog.readers.text.table_layout import (
    COORDINATE_SPELLINGS,
    MAX_HEIGHT_FT,
    MIN_MAP_COORDINATE,
    Columns,
    column_for,
)
from data_catalog.readers.text.tables import Record, read_table
from data_catalog.readers.text.text import printable
from data_catalog.readers.vector.vectors import find_layer, read_shapes
from models.errors import InputError
from models.geometry.frame import LONGITUDE_LATITUDE, MapFrame, reproject
from models.geometry.grid import Bounds, Grid, bounds_of

if TYPE_CHECKING:
    import geopandas

HEIGHT_POINT_SPELLINGS = COORDINATE_SPELLINGS | {
    "id": (
        "id",
        "name",
        "point",
        "punkt",
        "punktnummer",
        "punktnr",
        "pktnr",
        "pnr",
        "nr",
        "pointid",
    ),
    "x": (*COORDINATE_SPELLINGS["x"], "rw", "mapx"),
    "y": (*COORDINATE_SPELLINGS["y"], "hw", "mapy"),
    "z": (*COORDINATE_SPELLINGS["z"], "alt", "hohe"),
}
SPELLINGS = HEIGHT_POINT_SPELLINGS | {
    "scene": ("scene", "file", "filename", "image", "szene", "bild"),
    "column": ("column", "col", "sample", "pixel", "pixelx", "sourcex", "spalte"),
    "row": ("row", "line", "pixely", "sourcey", "zeile"),
    "ji": ("ji",),
    "enable": ("enable", "enabled"),
    "image_x": ("imagex", "claimedx"),
    "image_y": ("imagey", "claimedy"),
}
CURE = (
    "Give a header such as: id,scene,column,row,x,y,z. "
    "Here column and row say where the scene shows the point."
)
HEIGHTS_CURE = "Give a header such as: id,x,y,z."
TEXT_SUFFIXES = {
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".pts",
    ".xyz",
    ".asc",
    ".koo",
    georeferencer.SUFFIX,
}
NO_HEIGHT_WORDS = ("", "nan", "na", "n/a", "null", "-")
MAX_POINTS = 100_000
MAX_OFFSET_M = 50_000  # from where the scene shows a point. Beyond it, the CRS or a value is wrong


@dataclass(frozen=True)
class SurveyedPoint:
    """A ground control point or check point, and where one scene shows it."""

    name: str
    scene: int  # its index in the job
    pixel: complex  # column + i·row
    target: complex  # the surveyed position in the map frame, in metres
    height: float  # ellipsoidal, in metres; NaN if not given
    crs: str  # in which it was surveyed


@dataclass(frozen=True)
class HeightPoints:
    """Check points for a terrain model."""

    names: list[str]
    positions: np.ndarray  # x + i·y, in the CRS that was asked for
    heights: np.ndarray  # in the file's unit, and positive up
    source_crs: str | None
    north_first: bool = False
    heading: str = ""  # of the heights, which may state their unit


def read_points(
    path: Path, scenes: Sequence[Scene], frame: MapFrame, stated: StatedCrs
) -> tuple[list[SurveyedPoint], list[str]]:
    """Reads the ground control points or check points of a mosaic.

    A text file without a CRS is taken to be in that of `frame`.

    Args:
        path: A table, a vector file, or a folder of QGIS's .points files.
        scenes: Those of the job.
        frame: That of the mosaic.
        stated: What the user says about CRSs.

    Returns:
        The points in `scenes`, and sentences on what was assumed or left out.
    """
    points = []
    notes: list[str] = []
    for file in georeferencer.points_files(path) or [path]:
        records, crs = _read_records(file, scenes, frame, stated)
        if file.suffix.lower() == georeferencer.SUFFIX and (
            file != path or _named_scene(file.stem, scenes, str(file))
        ):
            records = [(where, {"scene": file.stem} | cells) for where, cells in records]
        points += _surveyed_points(file, records, scenes, frame, crs, notes)
    if not points:
        cause = f"none of its points names one of the scenes, such as {scenes[0].name}"
        raise InputError(path, cause, CURE)
    return points, notes


def _read_records(
    path: Path, scenes: Sequence[Scene], frame: MapFrame, stated: StatedCrs
) -> tuple[list[Record], str]:
    """A file's rows or features, and their CRS."""
    if path.suffix.lower() in TEXT_SUFFIXES:
        records, _ = read_table(path, SPELLINGS, CURE, lambda rows: _guess_columns(rows, scenes))
        in_degrees = bool(records) and _in_degrees(records[0][1])
        crs = _table_crs(path, in_degrees, stated) or frame.crs
    else:
        table = read_shapes(find_layer(path, ["Point"]), None, stated)
        records = _vector_records(path, table)
        crs = table.attrs["source_crs"]
    if len(records) > MAX_POINTS:
        cause = f"it has over {MAX_POINTS:,} points"
        raise InputError(path, cause, "Check that it is the right file, or thin it out.")
    if not records:
        raise InputError(path, "it has no points", CURE)
    return records, crs


def _table_crs(path: Path, in_degrees: bool, stated: StatedCrs) -> str | None:
    declared = georeferencer.crs_in_title(path, stated)
    return stated.find(path, declared or (LONGITUDE_LATITUDE if in_degrees else None))


def _surveyed_points(
    path: Path,
    records: Sequence[Record],
    scenes: Sequence[Scene],
    frame: MapFrame,
    crs: str,
    notes: list[str],
) -> list[SurveyedPoint]:
    """Those of a file's records that are switched on, and name one of the scenes."""
    by_scene: dict[str, list[Record]] = {}
    for number, (where, cells) in enumerate(records, 1):
        if georeferencer.is_enabled(cells, where):
            named = cells | {"id": _point_name(cells, number)}
            by_scene.setdefault(cells.get("scene", ""), []).append((where, named))
    enabled = sum(map(len, by_scene.values()))
    if not enabled:
        raise InputError(path, "all its points are switched off", "Enable some.")
    if enabled < len(records):
        notes.append(
            f"Of {len(records)} points in {path.name}, only the {enabled} enabled were used."
        )

    points = []
    for name, own in by_scene.items():
        found = _named_scene(name, scenes, own[0][0])
        if found is None:
            continue
        index, place, shown_in = found
        pixels = np.array([_pixel(cells, where, shown_in, frame) for where, cells in own])
        if all("column" in cells and "ji" not in cells for _, cells in own):
            pixels, reading = georeferencer.as_pixels(pixels, shown_in, frame)
            note = f"The places in {path.name} were read as {reading}, as QGIS writes them."
            if reading != georeferencer.AS_PIXELS and note not in notes:
                notes.append(note)
        pixels += complex(place.column, place.row)
        for (where, cells), pixel in zip(own, pixels.tolist(), strict=True):
            target = _target(cells, where, scenes[index], pixel, frame, crs)
            has_height = cells.get("z", "").casefold() not in NO_HEIGHT_WORDS
            height = parse_number(cells["z"], where, "z") if has_height else math.nan
            points.append(SurveyedPoint(cells["id"], index, pixel, target, height, crs))
    if foreign := enabled - len(points):
        notes.append(f"{foreign} points in {path.name} name other scenes, and were left out.")
    return points


def read_height_points(
    path: Path, crs: str | None, stated: StatedCrs, near: Bounds | None = None
) -> HeightPoints:
    """Reads the check points of a terrain model.

    Args:
        path: A text table or a vector file.
        crs: That of the result. A file without a CRS is taken to be in it.
        stated: What the user says about CRSs.
        near: Where the points are expected, in `crs`, which tells whether north comes first.
            Points elsewhere are still returned.
    """
    is_text = path.suffix.lower() in TEXT_SUFFIXES
    headings: dict[str | None, str] = {}
    if is_text:
        how = (HEIGHTS_CURE, _guess_height_columns, height_headings.height_columns)
        records, headings = read_table(path, HEIGHT_POINT_SPELLINGS, *how)
        in_degrees = bool(records) and _in_degrees(records[0][1])
        source_crs = _table_crs(path, in_degrees, stated) or crs
    else:
        table = read_shapes(find_layer(path, ["Point"]), crs, stated, near, assume=True)
        records = _vector_records(path, table)
        in_degrees = False
        source_crs = table.attrs["source_crs"]
    if not records:
        raise InputError(path, "it has no points", HEIGHTS_CURE)

    columns = ("longitude", "latitude", "z") if in_degrees else ("x", "y", "z")
    x, y, heights = np.array([_numbers(cells, where, *columns) for where, cells in records]).T
    heading = headings.get("z", "")
    if height_headings.is_positive_down(heading, heights):
        heights = -heights
    positions = x + 1j * y
    axes = Axes()
    if is_text and source_crs:  # a vector file has been reprojected as it was read
        expected = near and bounds_in(near, crs or source_crs, source_crs)
        axes = Axes.of(bounds_of(positions), source_crs, expected)
        positions = reproject(axes.to_crs(positions), source_crs, crs or source_crs)
    names = [_point_name(cells, number) for number, (_, cells) in enumerate(records, 1)]
    return HeightPoints(names, positions, heights, source_crs, axes.swapped, heading)


def _as_matrix(rows: list[Row]) -> np.ndarray:
    """The columns that all rows have, with NaN for what is no number."""
    width = min(map(len, rows))
    return np.array([[as_number(cell) for cell in cells[:width]] for cells in rows])


def _guess_columns(rows: list[Row], scenes: Sequence[Scene]) -> Columns | None:
    """Without a header, only the usual order is taken: [id] [scene] column row x y [z]."""
    magnitudes = np.nan_to_num(np.median(abs(_as_matrix(rows)), 0), nan=-1)
    x = max(range(len(magnitudes) - 1), key=lambda k: magnitudes[k : k + 2].min())
    if not 2 <= x <= 4 or magnitudes[x - 2 : x].min() < 0 or filled_width(rows[0]) > x + 3:
        return None
    files = [tile for scene in scenes for _, tile in scene.delivered]
    scene_names = {name for file in files for name in _file_names(file)}
    scene_names |= {_file_name(scene.name) for scene in scenes if scene.tiles}
    labels = []
    for k in range(x - 2):
        names_a_scene = any(_file_name(cells[k]) in scene_names for cells in rows)
        labels.append("scene" if names_a_scene else "id")
    if len(labels) == 2 and labels[0] == labels[1]:
        labels = ["id", "scene"]
    return [*labels, "column", "row", "x", "y", "z"]


def _guess_height_columns(rows: list[Row]) -> Columns | None:
    """Three adjacent numbers are x, y and z. Of several runs, that with the largest x, y."""
    numbers = _as_matrix(rows)
    magnitudes = np.median(abs(numbers), 0)
    is_whole = (numbers % 1 == 0).all(0)
    is_numeric = np.isfinite(numbers).mean(0) > 0.5
    starts = [k for k in range(len(magnitudes) - 2) if is_numeric[k : k + 3].all()]
    if len(starts) > 1 and is_whole[starts[0]]:  # these may be point numbers, and large too
        is_counted = len(rows) > 1 and (np.diff(numbers[:, starts[0]]) == 1).all()
        has_no_height = magnitudes[starts[0] + 2] > MIN_MAP_COORDINATE
        if not is_whole[starts[1]] or (is_counted and has_no_height):
            starts.pop(0)
    if not starts:
        return None

    def map_magnitude(start: int) -> float:
        smaller = magnitudes[start : start + 2].min()
        # A time is as large as x, but the y that follows them is no height.
        is_time = magnitudes[start + 2] > MAX_HEIGHT_FT and not is_whole[start + 2]
        return smaller if smaller > MIN_MAP_COORDINATE and not is_time else 0

    labels: Columns = [None] * max(starts, key=map_magnitude)
    if labels:
        labels[0] = "id"
    return [*labels, "x", "y", "z"]


def _vector_records(path: Path, table: "geopandas.GeoDataFrame") -> list[Record]:
    """The features of a vector file, as if they were the rows of a text table."""
    import pandas

    records = []
    features = zip(table.to_dict("records"), table.geometry, strict=True)
    for number, (attributes, shape) in enumerate(features, 1):
        where = f"{path}, feature {number}"
        parts = getattr(shape, "geoms", [shape])
        if shape is None or shape.is_empty or len(parts) > 1 or shape.length:
            raise InputError(where, "it is not a single point", "Remove it.")
        cells = {}
        for heading, value in attributes.items():
            column = column_for(str(heading), SPELLINGS)
            if column and np.ndim(value):
                cells[column] = json.dumps(np.asarray(value).tolist())
            elif column and not pandas.isna(value):
                cells[column] = str(value)
        x, y, z = (*parts[0].coords[0], math.nan)[:3]
        cells |= {"x": repr(x), "y": repr(y)}
        if math.isfinite(z) and (z != 0 or "z" not in cells):  # exports to 3D fill in zeros
            cells["z"] = repr(z)
        records.append((where, cells))
    return records


def _in_degrees(cells: dict[str, str]) -> bool:
    return "x" not in cells and "longitude" in cells


def _point_name(cells: dict[str, str], number: int) -> str:
    return printable(cells.get("id") or str(number))


def _numbers(cells: dict[str, str], where: str, *columns: str) -> list[float]:
    return [parse_number(cells.get(column, ""), where, column) for column in columns]


def _pixel(cells: dict[str, str], where: str, scene: Scene, frame: MapFrame) -> complex:
    """Where the scene shows the point, as column + i·row."""
    if "ji" in cells:  # Orthority's files count from the first pixel's centre
        pair = dict(zip(("column", "row"), cells["ji"].strip("[]() ").split(","), strict=False))
        return complex(*_numbers(cells | pair, where, "column", "row")) + 0.5 + 0.5j
    if "column" in cells:
        return complex(*_numbers(cells, where, "column", "row"))
    if "image_x" in cells and (sensor := scene.geotransform):
        claimed = np.array([complex(*_numbers(cells, where, "image_x", "image_y"))])
        return complex(sensor.to_pixel(frame.from_crs(claimed, sensor.crs))[0])
    raise InputError(where, "it does not say where the scene shows the point", CURE)


def _target(
    cells: dict[str, str], where: str, scene: Scene, pixel: complex, frame: MapFrame, crs: str
) -> complex:
    """The surveyed position in the frame."""
    columns = ("longitude", "latitude") if _in_degrees(cells) else ("x", "y")
    x, y = _numbers(cells, where, *columns)
    # Surveyors call north x. That axis order is taken only where the other is out of reach.
    orders = np.array([complex(x - zone_prefix(crs, x), y), complex(y - zone_prefix(crs, y), x)])
    targets = frame.from_crs(orders, crs)
    claimed = scene.sensor.to_ground(np.array([pixel]), scene.sensor.mean_height or 0.0)[0]
    near = targets[abs(targets - claimed) < MAX_OFFSET_M]
    if not len(near):
        distance = f"over {MAX_OFFSET_M // 1000} km from {scene.name}"
        cause = f"read as {pyproj.CRS(crs).name}, the point is {distance}"
        raise InputError(where, cause, "Check its coordinates, or name the CRS with --source-crs.")
    return complex(near[0])


def _file_name(name: str) -> str:
    return folded(name.replace("\\", "/").rpartition("/")[2])


def _file_names(scene: Scene) -> tuple[str, str]:
    return folded(scene.raster.path.name), folded(scene.raster.path.stem)


def _named_scene(name: str, scenes: Sequence[Scene], where: str) -> tuple[int, Grid, Scene] | None:
    """The index of a point's scene, and the window and the tile or scene whose pixels it counts.

    None if the point names a scene that is not in the job.
    """
    files = [(k, *tile) for k, scene in enumerate(scenes) for tile in scene.delivered]
    if not name:
        if len(files) > 1:
            cure = f"{CURE} Name a file from QGIS like {files[0][2].raster.path.name}.points."
            raise InputError(where, "it does not name its scene", cure)
        return files[0]
    joined = [(k, scene.raster.extent, scene) for k, scene in enumerate(scenes) if scene.tiles]
    matches = [(k, place, scene) for k, place, scene in files + joined if name == scene.name]
    if not matches:
        wanted = _file_name(name)
        matches = [(k, place, file) for k, place, file in files if wanted in _file_names(file)]
    if len(matches) > 1:
        _, _, first = matches[0]
        raise InputError(where, f"several scenes are called {name}", f"Write it like {first.name}.")
    return matches[0] if matches else None
