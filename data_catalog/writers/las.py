"""Writing a cloud again with new classes.

Its points, their order, their attributes and the CRS stay as they were.
"""

import copy
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import laspy
import numpy as np
import pyproj
from laspy.vlrs.known import WktCoordinateSystemVlr
from laspy.vlrs.vlrlist import VLRList

from data_catalog.cache.fingerprints import RELEASE
from data_catalog.readers.heights.height_file import BATCH_POINTS, HeightFile
from data_catalog.readers.heights.las import LOW_NOISE, LasFile, read_exactly, reading_las
from data_catalog.readers.heights.text_cloud import TextCloud
from models.errors import InputError
from models.terrain.inputs.classes import BED, GROUND, WATER
from models.terrain.points import Role

UNCLASSIFIED = 1  # the LAS class

SOFTWARE_OFFSET = 58  # of the header's "generating software", in bytes
MAX_COORDINATE = 2**31 - 1  # LAS stores scaled 32-bit integers
FIRST_WKT_POINT_FORMAT = 6  # older ones name their CRS by GeoTIFF keys
MAX_NAME_LENGTH = 24  # LAS allows 32 characters for an extra dimension, and a number may follow
# Text is stored to the millimetre, or to about that in degrees.
LINEAR_SCALE = 1e-3
DEGREE_SCALE = 1e-8
MAX_TEXT_HEIGHT = 1e6  # a larger value is nodata, and might not fit at that scale


def written_by_kachel(path: Path) -> bool:
    """Whether a LAS or LAZ file's header names kachel as its software."""
    with path.open("rb") as file:
        file.seek(SOFTWARE_OFFSET)
        return file.read(len(b"kachel")) == b"kachel"


def is_same_crs(first: str | None, second: str | None) -> bool:
    """Whether both are missing or both describe one CRS."""
    if first == second:
        return True
    return bool(first and second and pyproj.CRS(first).equals(second))


def check_mergeable(files: Sequence[HeightFile]) -> None:
    """Raise an `InputError` unless the points of all files have the same attributes."""
    expected = _attributes(files[0])
    for file in files[1:]:
        if _attributes(file) != expected:
            cause = f"its points have other attributes than those of {files[0].path.name}"
            cure = "Filter the two separately, or convert one to the other's format."
            raise InputError(file.path, cause, cure)


def _attributes(file: HeightFile) -> object:
    if isinstance(file, TextCloud):
        return file.names
    with reading_las(file.path) as reader:
        return reader.header.point_format.id, reader.header.point_format.dtype()


def write_classified(
    path: Path,
    files: Sequence[HeightFile],
    roles: Sequence[np.ndarray],
    advance: Callable[[], None],
) -> int:
    """Write the points of all files into one LAS or LAZ file, with the ground as class 2.

    Args:
        path: Its suffix decides whether it is compressed.
        files: Clouds that have passed `check_mergeable`.
        roles: For each file, the `Role` of each point. Those missing at the end have none.
        advance: Called after each batch of points.

    Returns:
        How many points have class 2.
    """
    header = (
        _header_for_text(files[0]) if isinstance(files[0], TextCloud) else _merged_header(files)
    )
    header.generating_software = f"kachel {RELEASE}"
    compress = path.suffix.lower() == ".laz"
    ground_count = 0
    # Through Python's own file object, a full disk raises an error that says so.
    with (
        path.open("w+b") as stream,
        laspy.open(stream, "w", header=header, closefd=False, do_compress=compress) as writer,
    ):
        for file, file_roles in zip(files, roles, strict=True):
            start = 0
            for points in _read_points(file, header):
                end = start + len(points)
                classes = _new_classes(np.asarray(points.classification), file_roles[start:end])
                points.classification = classes
                writer.write_points(points)
                ground_count += int((classes == GROUND).sum())
                start = end
                advance()
        if header.evlrs:
            writer.write_evlrs(header.evlrs)
    return ground_count


def _new_classes(classes: np.ndarray, roles: np.ndarray) -> np.ndarray:
    """Ground becomes 2, unless it is water or its bed. Other points keep a class above 2."""
    roles = np.pad(roles, (0, len(classes) - len(roles)))
    by_default = np.where(roles == Role.NOISE, LOW_NOISE, UNCLASSIFIED)
    unless_ground = np.where(classes > GROUND, classes, by_default)
    is_ground = (roles == Role.GROUND) & (classes != WATER) & (classes != BED)
    return np.where(is_ground, GROUND, unless_ground).astype("u1")


def _merged_header(files: Sequence[HeightFile]) -> laspy.LasHeader:
    """The first file's header, with the finest scales of all and the CRS that the user stated."""
    headers = []
    for file in files:
        with reading_las(file.path) as reader:
            headers.append(reader.header)
    merged = copy.copy(headers[0])
    # COPC's index describes chunks that are not kept.
    merged.vlrs = _without(merged.vlrs, "copc")
    merged.evlrs = _without(merged.evlrs, "copc")
    merged.scales = np.min([header.scales for header in headers], axis=0)

    first = files[0]
    for file, header in zip(files[1:], headers[1:], strict=True):
        corners = np.array([header.mins, header.maxs])
        if (abs(corners - merged.offsets) / merged.scales).max() > MAX_COORDINATE:
            cause = f"it lies too far from {first.path.name} for one file to hold both"
            raise InputError(file.path, cause, "Filter the two separately.")
    if first.crs and not is_same_crs(first.crs, LasFile.open(first.path).crs):
        _set_crs(merged, first.crs)
    return merged


def _without(records: VLRList | None, *user_ids: str) -> VLRList:
    return VLRList(record for record in records or [] if record.user_id not in user_ids)


def _set_crs(header: laspy.LasHeader, crs: str) -> None:
    """Older point formats get an EPSG code. A CRS without one goes in as WKT, which most read."""
    system = pyproj.CRS(crs)
    header.evlrs = _without(header.evlrs, "LASF_Projection")
    header.vlrs = _without(header.vlrs, "LASF_Projection", "liblas")
    takes_code = header.point_format.id < FIRST_WKT_POINT_FORMAT
    if takes_code and system.to_epsg() and not system.is_compound:
        header.add_crs(system)
    else:
        header.vlrs.append(WktCoordinateSystemVlr(system.to_wkt("WKT1_GDAL") or system.to_wkt()))
        header.global_encoding.wkt = header.version.minor >= 4


def _read_points(
    file: HeightFile, header: laspy.LasHeader
) -> Iterator[laspy.ScaleAwarePointRecord]:
    if isinstance(file, TextCloud):
        yield from _points_from_text(file, header)
        return
    with reading_las(file.path) as reader:
        for first in range(0, file.count, BATCH_POINTS):
            points = read_exactly(reader, file.path, first, BATCH_POINTS)
            if (points.scales != header.scales).any() or (points.offsets != header.offsets).any():
                points.change_scaling(header.scales, header.offsets)
            yield points


def _extra_dimensions(file: TextCloud, header: laspy.LasHeader) -> dict[str, str]:
    """For each further column, a name that LAS allows and does not use itself."""
    taken = {name.casefold() for name in header.point_format.standard_dimension_names}
    dimensions = {}
    for number, column in enumerate(file.names, 1):
        if column in ("x", "y", "z", "classification"):
            continue
        name = re.sub(r"\W", "_", column, flags=re.ASCII)[:MAX_NAME_LENGTH]
        if name.casefold() in taken:
            name = f"{name}_{number}"
        taken.add(name.casefold())
        dimensions[column] = name
    return dimensions


def _header_for_text(file: TextCloud) -> laspy.LasHeader:
    header = laspy.LasHeader(version="1.4", point_format=6)
    is_geographic = file.crs and pyproj.CRS(file.crs).is_geographic
    plan_scale = DEGREE_SCALE if is_geographic else LINEAR_SCALE
    header.scales = np.array([plan_scale, plan_scale, LINEAR_SCALE])
    header.offsets = np.floor([*file.own_bounds[:2], 0])
    names = _extra_dimensions(file, header).values()
    header.add_extra_dims([laspy.ExtraBytesParams(name, "f8") for name in names])
    if file.crs:
        _set_crs(header, file.crs)
    return header


def _points_from_text(
    file: TextCloud, header: laspy.LasHeader
) -> Iterator[laspy.ScaleAwarePointRecord]:
    dimensions = _extra_dimensions(file, header)
    # LAS has no heading that could state another unit of height than that of the CRS.
    crs_unit = replace(file, height_unit=None).metres_per_height
    scale = file.metres_per_height / crs_unit if file.crs else 1.0
    for table in file.tables():
        points = laspy.ScaleAwarePointRecord.zeros(len(table), header=header)
        has_height = abs(table["z"].to_numpy()) < MAX_TEXT_HEIGHT
        try:
            points.x = table["x"].to_numpy()
            points.y = table["y"].to_numpy()
            points.z = np.where(has_height, table["z"] * scale, 0)
        except OverflowError:
            cause = "some of its points lie thousands of kilometres from the others"
            raise InputError(file.path, cause, "Remove them, or check their columns.") from None
        points.return_number = np.ones(len(table), "u1")
        points.number_of_returns = np.ones(len(table), "u1")
        points.withheld = ~has_height
        if "classification" in table:
            points.classification = table["classification"].fillna(0).clip(0, 255).to_numpy("u1")
        for column, name in dimensions.items():
            points[name] = table[column].to_numpy()
        yield points
