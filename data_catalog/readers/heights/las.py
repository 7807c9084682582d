"""Reading LAS, LAZ and COPC."""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import laspy
import lazrs
import numpy as np
import pyproj
from laspy import DecompressionSelection as Fields
from laspy.vlrs.known import GeoKeyDirectoryVlr, WktCoordinateSystemVlr

from data_catalog.cache.fingerprints import file_stamp
from data_catalog.readers.height_units import FOOT, US_FOOT
from data_catalog.readers.heights.height_file import BATCH_POINTS, HeightFile, PointBatch
from data_catalog.readers.heights.laz_chunks import read_from_chunks, varying_compression
from data_catalog.readers.text.text import damaged
from models.errors import InputError
from models.geometry.grid import Bounds, bounds_of

SIGNATURE = b"LASF"
LOW_NOISE = 7  # the ASPRS class
LAST_LEGACY_FORMAT = 5
# Sizes in bytes, from the LAS specification.
MIN_HEADER_BYTES = 227
MAX_HEADER_BYTES = 375
VLR_HEADER_BYTES = 54
EVLR_HEADER_BYTES = 60
# GeoTIFF keys, and their values.
GEOGRAPHIC_KEY = 2048
PROJECTED_KEY = 3072
LINEAR_UNIT_KEY = 3076
VERTICAL_KEY = 4096
VERTICAL_UNIT_KEY = 4099
UNIT_CODES = {9001: 1.0, 9002: FOOT, 9003: US_FOOT}
USER_DEFINED = 32767
BOUNDS_TOLERANCE = 1  # in map units, for headers whose bounds are rounded
ALL_FIELDS = Fields.all()
TERRAIN_FIELDS = Fields.XY_RETURNS_CHANNEL | Fields.Z | Fields.CLASSIFICATION | Fields.FLAGS
DAMAGE_ERRORS = (
    laspy.LaspyException,
    lazrs.LazrsError,
    ValueError,
    struct.error,
    EOFError,
    OverflowError,
)


@contextmanager
def reading_las(path: Path, fields: Fields = ALL_FIELDS) -> Iterator[laspy.LasReader]:
    """Opens a LAS or LAZ file. Any failure to decode it becomes an InputError.

    From point format 6 on, a LAZ decodes only these `fields`, and the others are meaningless.
    """
    backend = laspy.LazBackend.Lazrs
    try:
        with laspy.open(path, laz_backend=backend, decompression_selection=fields) as reader:
            yield reader
    except DAMAGE_ERRORS as error:
        raise damaged(path) from error


def read_exactly(
    reader: laspy.LasReader, path: Path, first: int, count: int, fields: Fields = ALL_FIELDS
) -> laspy.ScaleAwarePointRecord:
    """Up to `count` points from index `first`. Fewer than the header promises are an error."""
    if compression := varying_compression(reader.header):
        return read_from_chunks(path, reader.header, compression, first, count, fields)
    if first != reader.points_read:
        reader.seek(first)
    points = reader.read_points(count)
    if len(points) < min(count, reader.header.point_count - first):
        raise damaged(path)
    return points


@dataclass(frozen=True, kw_only=True)
class LasFile(HeightFile):
    """A point cloud in LAS, LAZ or COPC."""

    is_legacy: bool  # whether its point format is one of 0 to 5, which define fewer classes

    @classmethod
    def open(cls, path: Path, quality: str | None = None) -> "LasFile":
        """Checks the header and the first and last points. `quality` names a dimension."""
        _check_header(path)
        with reading_las(path) as reader:
            header = reader.header
            bounds = _checked_bounds(reader, path)
        dimensions = {name.casefold(): name for name in header.point_format.dimension_names}
        if quality and quality.casefold() not in dimensions:
            cure = f"Choose one of: {', '.join(dimensions.values())}."
            raise InputError(path, f"its points have no {quality!r}", cure)
        keys = _geo_keys(header)
        return cls(
            path=path,
            stamp=file_stamp(path),
            count=header.point_count,
            own_bounds=bounds,
            crs=_crs(header, keys),
            height_unit=UNIT_CODES.get(keys.get(VERTICAL_UNIT_KEY, 0)),
            quality=quality and dimensions[quality.casefold()],
            is_legacy=header.point_format.id <= LAST_LEGACY_FORMAT,
        )

    @property
    def part_count(self) -> int:
        return math.ceil(self.count / BATCH_POINTS)

    def read_part(self, part: int) -> Iterator[PointBatch]:
        first = part * BATCH_POINTS
        fields = ALL_FIELDS if self.quality else TERRAIN_FIELDS
        with reading_las(self.path, fields) as reader:
            points = read_exactly(reader, self.path, first, BATCH_POINTS, fields)
        return_number = np.asarray(points.return_number)
        withheld = np.asarray(points.withheld)
        yield PointBatch(
            first,
            _positions(points),
            np.asarray(points.z),
            classes=np.where(withheld, LOW_NOISE, np.asarray(points.classification)),
            is_last=(return_number == 0) | (return_number >= np.asarray(points.number_of_returns)),
            quality=np.asarray(points[self.quality], float) if self.quality else None,
        )


def _positions(points: laspy.ScaleAwarePointRecord) -> np.ndarray:
    return np.asarray(points.x) + 1j * np.asarray(points.y)


def _check_header(path: Path) -> None:
    """laspy believes the counts of a damaged header, and would read records for minutes."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(MAX_HEADER_BYTES).ljust(MAX_HEADER_BYTES, b"\0")
    points_offset, vlr_count = struct.unpack_from("<II", header, 96)
    if size < MIN_HEADER_BYTES or not VLR_HEADER_BYTES * vlr_count <= points_offset <= size:
        raise damaged(path)
    minor_version = header[25]
    if minor_version >= 4:
        evlr_offset, evlr_count = struct.unpack_from("<QI", header, 235)
        if evlr_count and evlr_offset + EVLR_HEADER_BYTES * evlr_count > size:
            raise damaged(path)


def _checked_bounds(reader: laspy.LasReader, path: Path) -> Bounds:
    """The header's bounds, unless points lie outside them: some writers leave them at zero."""
    header = reader.header
    stated = (*header.mins[:2].tolist(), *header.maxs[:2].tolist())
    if not header.point_count:
        return stated
    first = read_exactly(reader, path, 0, 1000)
    last = read_exactly(reader, path, header.point_count - 1, 1)  # an interrupted copy lacks it
    west, south, east, north = bounds_of(np.concatenate([_positions(first), _positions(last)]))
    margins = (west - stated[0], south - stated[1], stated[2] - east, stated[3] - north)
    if all(margin > -BOUNDS_TOLERANCE for margin in margins):
        return stated
    return float(west), float(south), float(east), float(north)


def _geo_keys(header: laspy.LasHeader) -> dict[int, int]:
    """The GeoTIFF keys whose value is a code."""
    directories = [record for record in header.vlrs if isinstance(record, GeoKeyDirectoryVlr)]
    keys = [key for directory in directories for key in directory.geo_keys]
    return {key.id: key.value_offset for key in keys if not key.tiff_tag_location}


def _crs(header: laspy.LasHeader, keys: dict[int, int]) -> str | None:
    """From the WKT record, or from the GeoTIFF keys if that is missing, blank or invalid."""
    for record in [*header.vlrs, *(header.evlrs or [])]:
        if isinstance(record, WktCoordinateSystemVlr):
            with suppress(pyproj.exceptions.CRSError):
                return pyproj.CRS(record.string.strip("\0 ")).to_wkt()
    code = keys.get(PROJECTED_KEY) or keys.get(GEOGRAPHIC_KEY)
    if code in (None, USER_DEFINED):
        return None
    try:
        system = pyproj.CRS(code)
    except pyproj.exceptions.CRSError:
        return None
    unit = UNIT_CODES.get(keys.get(LINEAR_UNIT_KEY, 0))
    # The two feet differ by 2 ppm, which this tolerance tells apart.
    if (
        system.is_projected
        and unit
        and not np.isclose(unit, system.axis_info[0].unit_conversion_factor, rtol=1e-7)
    ):
        system = _in_unit(system, unit)
    with suppress(pyproj.exceptions.CRSError):
        vertical = pyproj.CRS(keys.get(VERTICAL_KEY, 0))
        if vertical.is_vertical:
            system = pyproj.crs.CompoundCRS(f"{system.name} + {vertical.name}", [system, vertical])
    return system.to_wkt()


def _in_unit(system: pyproj.CRS, metres: float) -> pyproj.CRS:
    """American files often give the code of a system in metres, and feet in a key beside it."""
    definition = system.to_json_dict()
    name = {1.0: "metre", FOOT: "foot", US_FOOT: "US survey foot"}[metres]
    definition.pop("id", None)
    definition["name"] += f" ({name})"
    for axis in definition["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    return pyproj.CRS.from_json_dict(definition)
