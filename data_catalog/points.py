"""Ground control points and check points: surveyed places, and where a scene shows them."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import geopandas
import numpy as np
import pandas
import pyproj

from data_catalog.crs import StatedCrs
from data_catalog.scenes import Scene
from data_catalog.tables import column_for, parse_number, read_table
from data_catalog.text import printable
from data_catalog.vectors import choose_layer, reading_vectors
from models.errors import InputError
from models.geometry.frame import LONGITUDE_LATITUDE, MapFrame
from models.sensors.sensor import MapSensor

SPELLINGS = {
    "id": ("id", "name", "point", "punkt", "punktnummer", "nr"),
    "scene": ("scene", "file", "filename", "image", "szene", "bild"),
    "column": ("column", "col", "sample", "pixel", "pixelx", "spalte"),
    "row": ("row", "line", "pixely", "zeile"),
    "ji": ("ji",),
    "image_x": ("imagex", "claimedx"),
    "image_y": ("imagey", "claimedy"),
    "x": ("x", "e", "east", "easting", "rechtswert", "ostwert", "mapx"),
    "y": ("y", "n", "north", "northing", "hochwert", "nordwert", "mapy"),
    "longitude": ("longitude", "lon", "long", "lng", "länge"),
    "latitude": ("latitude", "lat", "breite"),
    "z": ("z", "h", "height", "elevation", "höhe", "hoehe"),
}
CURE = "Give a header such as: id,scene,column,row,x,y,z. Here column and row say where the scene shows the point."
TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".pts"}
FARTHEST_M = 50_000


@dataclass(frozen=True)
class SurveyedPoint:
    name: str
    scene: int
    pixel: complex
    target: complex
    height: float  # ellipsoidal; NaN if not given


def read_points(
    path: Path, scenes: Sequence[Scene], frame: MapFrame, stated: StatedCrs
) -> tuple[list[SurveyedPoint], int]:
    """The points, and how many more belong to scenes that are not in this job."""
    if path.suffix.lower() in TEXT_SUFFIXES:
        rows = read_table(path, SPELLINGS, CURE)
        in_degrees = bool(rows) and "x" not in rows[0][1] and "longitude" in rows[0][1]
        crs = stated.find(path, LONGITUDE_LATITUDE if in_degrees else None) or frame.crs
    else:
        rows, crs = _read_vector(path, stated)
    points = [_parse(where, cells, k, scenes, frame, crs) for k, (where, cells) in enumerate(rows, 1)]
    if not any(points):
        cause = f"none of its points names one of the scenes, such as {scenes[0].name}" if rows else "it has no points"
        raise InputError(path, cause, CURE)
    return [point for point in points if point], points.count(None)


def _read_vector(path: Path, stated: StatedCrs) -> tuple[list[tuple[str, dict[str, str]]], str]:
    layer = choose_layer(path, "Point")
    with reading_vectors(path):
        table = geopandas.read_file(path, layer=layer)
    rows = []
    for number, (record, shape) in enumerate(zip(table.to_dict("records"), table.geometry, strict=True), 1):
        where, cells = f"{path}, feature {number}", {}
        if shape is None or shape.is_empty or len(parts := getattr(shape, "geoms", [shape])) > 1 or shape.length:
            raise InputError(where, "it is not a single point", "Remove it.")
        for heading, value in record.items():
            if (column := column_for(str(heading), SPELLINGS)) and (np.ndim(value) or not pandas.isna(value)):
                cells[column] = json.dumps(np.asarray(value).tolist()) if np.ndim(value) else str(value)
        rows.append((where, cells | dict(zip("xyz", map(repr, parts[0].coords[0]), strict=False))))
    return rows, stated.of(path, table.crs)


def _parse(
    where: str, cells: dict[str, str], count: int, scenes: Sequence[Scene], frame: MapFrame, crs: str
) -> SurveyedPoint | None:
    def pair(first: str, second: str) -> complex:
        return complex(*(parse_number(cells.get(column, ""), where, column) for column in (first, second)))

    index = _scene_index(cells.get("scene", ""), scenes, where)
    if index is None:
        return None
    scene, sensor = scenes[index], scenes[index].sensor
    if "ji" in cells:  # Orthority's files count from the first pixel's centre
        cells |= dict(zip(("column", "row"), cells["ji"].strip("[]() ").split(","), strict=False))
        pixel = pair("column", "row") + 0.5 + 0.5j
    elif "column" in cells:
        pixel = pair("column", "row")
    elif "image_x" in cells and isinstance(sensor, MapSensor):
        pixel = complex(sensor.to_pixel(frame.from_crs(np.array([pair("image_x", "image_y")]), sensor.crs))[0])
    else:
        raise InputError(where, "it does not say where the scene shows the point", CURE)
    surveyed = pair("longitude", "latitude") if "x" not in cells and "longitude" in cells else pair("x", "y")
    target = complex(frame.from_crs(np.array([surveyed]), crs)[0])
    if not abs(target - sensor.to_ground(np.array([pixel]), sensor.mean_height or 0.0)[0]) < FARTHEST_M:
        cause = f"read as {pyproj.CRS(crs).name}, the point is over {FARTHEST_M // 1000} km from {scene.name}"
        raise InputError(where, cause, "Check that x is east and y north, or name the CRS with --source-crs.")
    given = cells.get("z", "").casefold() not in ("", "nan", "na", "n/a", "null", "-")
    height = parse_number(cells["z"], where, "z") if given else math.nan
    return SurveyedPoint(printable(cells.get("id") or str(count)), index, pixel, target, height)


def _scene_index(name: str, scenes: Sequence[Scene], where: str) -> int | None:
    if not name:
        if len(scenes) > 1:
            raise InputError(where, "it does not name its scene", CURE)
        return 0
    file = name.replace("\\", "/").rpartition("/")[2].casefold()
    matches = [k for k, scene in enumerate(scenes) if name == scene.name] or [
        k
        for k, scene in enumerate(scenes)
        if file in (scene.raster.path.name.casefold(), scene.raster.path.stem.casefold())
    ]
    if len(matches) > 1:
        raise InputError(where, f"several scenes are called {name}", f"Write it like {scenes[matches[0]].name}.")
    return matches[0] if matches else None
