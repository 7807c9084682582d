"""The CRS of each file of heights, whether that can be true, and the frame in which they meet."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyproj
import shapely

from data_catalog.readers.crs import Axes, StatedCrs, parse_crs, short_name
from data_catalog.readers.height_units import FOOT
from data_catalog.readers.heights.height_file import HeightFile
from data_catalog.readers.heights.height_raster import HeightRaster
from data_catalog.readers.heights.text_cloud import TextCloud
from data_catalog.readers.text.points import TEXT_SUFFIXES
from models.errors import InputError
from models.geometry.frame import LONGITUDE_LATITUDE, MapFrame, reproject, unit_in_metres, utm_zone
from models.geometry.grid import bounds_of

AREA_OF_USE_MARGIN_DEGREES = 1.0  # a CRS is often used a little beyond the area that it is for
# Coordinates are degrees if, as metres, they would give a higher density or a smaller area.
MAX_POINTS_PER_M2 = 1e5
MIN_AREA_M2 = 0.01
MIN_EPSG_CONFIDENCE = 25  # in PROJ's terms: a similar name is enough to look up the area of use
SCALE_RANGE = (0.1, 1.5)  # of ground to map distance. Beyond it, the projection is for elsewhere
MIN_SWAP_DISTANCE = 10_000  # in map units. A text this near to other files lies where it should
CLOUD_MARGIN_M = 0.01  # gives an area to the box of points that lie on one line


def with_crs(
    files: Sequence[HeightFile],
    source_crs: Sequence[str],
    crs: str | None,
    notes: list[str],
    others: Sequence[Path] = (),
) -> list[HeightFile]:
    """The same files, each with the CRS that it is taken to be in, checked for plausibility.

    A file without a CRS takes that of another which it then overlaps, or else the output's. It
    may be left with none. A text is read with north first if only that puts it in place.

    Args:
        files: As they were opened.
        source_crs: The values of `--source-crs`.
        crs: The output's, if the user gave one.
        notes: Receives a sentence for each CRS that was assumed.
        others: Further inputs that `source_crs` may name.
    """
    stated = StatedCrs(source_crs)
    declared = {file.path: stated.find(file.path, file.crs) for file in files}
    # A CRS without a file's name may be meant for a text file of check points, which has none.
    if not any(path.suffix.lower() in TEXT_SUFFIXES for path in others):
        stated.overrule(declared)
    located = [replace(file, crs=stated.find(file.path, file.crs)) for file in files]
    other_names = {path.name for path in others}
    if unused := [name for name in stated.unused() if Path(name).name not in other_names]:
        cure = "Write FILE=CRS with the file's name."
        raise InputError("--source-crs", f"no input is called {unused[0]}", cure)

    anchors = [file for file in located if file.crs and not isinstance(file, TextCloud)]
    located = [_in_axis_order(file, anchors, crs) for file in located]
    for k, file in enumerate(located):
        if file.crs:
            _check_crs(file, is_declared=file.crs == StatedCrs().find(file.path, files[k].crs))
            continue
        if assumed := _assumed_crs(file, located, crs):
            located[k] = replace(file, crs=assumed)
            name = short_name(assumed)
            notes.append(f"{file.path.name} states no CRS, and was taken to be in {name}.")
        _check_crs(located[k], is_declared=False)
    return located


def require_crs(files: Sequence[HeightFile]) -> None:
    """Raises InputError for the first file that has no CRS."""
    for file in files:
        StatedCrs().of(file.path, file.crs)


def choose_frame(first: HeightFile, crs: str | None) -> MapFrame:
    """The output's frame: in `crs`, or else in the first file's projection or its UTM zone."""
    centre = _centre_in_degrees(first)
    centre = complex((centre.real + 180) % 360 - 180, centre.imag)
    zone = utm_zone(centre)
    if crs and not parse_crs(crs, "--crs").is_projected:
        cause = f"{crs} is not a map projection, and cells are measured in metres"
        raise InputError("--crs", cause, f"Choose a projected one, such as {zone}.")
    candidates = (pyproj.CRS(text) for text in (crs, first.crs, zone) if text)
    system = next(candidate for candidate in candidates if candidate.is_projected).to_2d()
    frame = MapFrame.near(system.to_wkt(), centre)
    if not SCALE_RANGE[0] < frame.metres_per_unit / unit_in_metres(frame.crs) < SCALE_RANGE[1]:
        raise InputError(first.path, f"it lies far outside {system.name}", f"Try --crs {zone}.")
    return frame


def box_in(file: HeightFile, frame: MapFrame | None) -> shapely.Polygon:
    """The bounding box of a file in `frame`, in metres."""
    outline = file.in_frame(file.outline(), frame)
    if not np.isfinite(outline).any():
        cure = "Check its CRS, or name it with --source-crs."
        raise InputError(file.path, "it lies outside the output's CRS", cure)
    margin = 0 if isinstance(file, HeightRaster) else CLOUD_MARGIN_M
    return shapely.box(*bounds_of(outline, margin))


def _in_axis_order(file: HeightFile, anchors: Sequence[HeightFile], crs: str | None) -> HeightFile:
    """Exchanges a text's x and y if only that puts it on other files, or into its CRS's area."""
    if not isinstance(file, TextCloud):
        return file
    swapped = file.with_north_first()
    boxes = np.array([shapely.box(*other.own_bounds) for other in anchors], object)
    is_in_degrees = file.crs and pyproj.CRS(file.crs).is_geographic
    reach = 0 if is_in_degrees else MIN_SWAP_DISTANCE
    if shapely.dwithin(boxes, shapely.box(*file.own_bounds), reach).any():
        return file
    if shapely.intersects(boxes, shapely.box(*swapped.own_bounds)).any():
        return swapped
    own_crs = file.crs or (crs and parse_crs(crs, "--crs").to_wkt())
    return swapped if own_crs and Axes.of(file.own_bounds, own_crs).swapped else file


def _assumed_crs(file: HeightFile, files: Sequence[HeightFile], crs: str | None) -> str | None:
    box = shapely.box(*file.own_bounds)
    for other in files:
        if other.crs and box.intersects(shapely.box(*other.own_bounds)):
            return pyproj.CRS(other.crs).to_2d().to_wkt()
    return pyproj.CRS(parse_crs(crs, "--crs").to_wkt()).to_2d().to_wkt() if crs else None


def _centre_in_degrees(file: HeightFile, scale: float = 1.0) -> complex:
    """Longitude + i·latitude, with the file's coordinates multiplied by `scale`."""
    assert file.crs
    centre = (file.outline().mean() - file.zone_prefix) * scale
    return complex(reproject(np.array([centre]), file.crs, LONGITUDE_LATITUDE)[0])


def _check_crs(file: HeightFile, is_declared: bool) -> None:
    """Refuses coordinates that cannot be in the file's CRS. `is_declared` if it is the file's."""
    system = pyproj.CRS(file.crs).to_2d() if file.crs else None
    cure = f"Name the right one with --source-crs {file.path.name}=EPSG:…"
    west, south, east, north = file.own_bounds
    could_be_degrees = max(abs(west), abs(east)) <= 360.5 and max(abs(south), abs(north)) <= 90.5
    if system and system.is_geographic:
        if not could_be_degrees:
            cause = f"its CRS is in degrees, but its x is {west:,.0f} and its y {south:,.0f}"
            raise InputError(file.path, cause, cure)
        return
    area = max(east - west, north - south) ** 2
    if could_be_degrees and 0 < area < max(file.count / MAX_POINTS_PER_M2, MIN_AREA_M2):
        cause = "its coordinates look like degrees, but its CRS does not say so"
        raise InputError(file.path, cause, cure)
    if not system:
        return
    if not np.isfinite(_centre_in_degrees(file)):
        raise InputError(file.path, f"its coordinates cannot be in {system.name}", cure)
    unit = unit_in_metres(system.to_wkt())
    headed_unit = file.columns.plan_unit if isinstance(file, TextCloud) else None
    if headed_unit and not np.isclose(headed_unit, unit, rtol=1e-3):  # "ft" may be either foot
        cause = f"its header gives x in another unit than that of {system.name}"
        raise InputError(file.path, cause, cure)
    in_metres = unit == 1
    if is_declared and _fits_only_if_scaled(file, system, FOOT if in_metres else 1 / FOOT):
        stated, found = ("metres", "feet") if in_metres else ("feet", "metres")
        cause = f"its CRS, {system.name}, is in {stated}, but its coordinates are {found}"
        raise InputError(file.path, cause, cure)


def _fits_only_if_scaled(file: HeightFile, system: pyproj.CRS, scale: float) -> bool:
    """Whether the file lies far outside the CRS's area of use, and inside it when scaled."""
    area = system.area_of_use
    if not area and (code := system.to_epsg(MIN_EPSG_CONFIDENCE)):
        area = pyproj.CRS(code).area_of_use
    if not area or area.west >= area.east:
        return False
    region = shapely.box(*area.bounds)
    centre = _centre_in_degrees(file)
    scaled = _centre_in_degrees(file, scale)
    distance = region.distance(shapely.Point(centre.real, centre.imag))
    is_inside_if_scaled = shapely.contains_xy(region, scaled.real, scaled.imag)
    return distance > AREA_OF_USE_MARGIN_DEGREES and is_inside_if_scaled
