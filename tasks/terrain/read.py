"""Reading a source's files into a store of points in metres."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.cache.point_store import PointStore
from data_catalog.readers.height_units import is_height
from data_catalog.readers.heights.height_file import HeightFile
from data_catalog.readers.heights.sources import HeightSource
from data_catalog.writers.output_folder import OutputFolder
from models.errors import InputError
from models.geometry.frame import MapFrame
from models.terrain.points import Role, as_points, select
from models.terrain.weighting.grading import merit_to_quality
from tasks.step import step
from tasks.terrain.stores import Piece, fill_store

READ_VERSION = 3
# These low bits of a point's `index` number it within its file, and those above number the file.
POINT_NUMBER_BITS = 40

ROLE_OF_LAS_CLASS = np.full(256, Role.ABOVE, "u1")
ROLE_OF_LAS_CLASS[[0, 1, 12]] = Role.UNKNOWN  # never classified, unclassified, overlap
ROLE_OF_LAS_CLASS[[2, 8, 40]] = Role.GROUND  # ground, key points, the bed under water
ROLE_OF_LAS_CLASS[9] = Role.WATER
ROLE_OF_LAS_CLASS[41] = Role.WATER_OVER_BED
ROLE_OF_LAS_CLASS[[7, 18]] = Role.NOISE  # low and high noise


@step("Read heights")
def read_heights(source: HeightSource, out: OutputFolder, use_classes: bool = True) -> PointStore:
    """Store a source's points in the job's frame, with positions and heights in metres.

    A raster counts as ground unless it is known to be a surface. Without `use_classes`, only
    noise is taken from a cloud's classification.
    """
    is_terrain = source.kind == "terrain" or (source.kind is None and source.pixel is not None)
    default_role = Role.GROUND if is_terrain else Role.UNKNOWN

    def pieces() -> list[Piece]:
        return [
            partial(_read_part, file, part, number, source.frame, use_classes, default_role)
            for number, file in enumerate(source.files)
            for part in range(file.part_count)
        ]

    key = fingerprint(READ_VERSION, source.files, source.frame, use_classes, default_role)
    return fill_store(f"Reading {source.name}", out.work("heights", key), pieces)


def has_heights(store: PointStore) -> bool:
    """Whether any point is not noise. Only reading shows that a raster is nodata throughout."""
    return store.count > store.only(Role.NOISE).count


def no_heights(source: HeightSource) -> InputError:
    """The error for a source that fails `has_heights`."""
    cause = "it holds no heights, only nodata or noise"
    return InputError(source.files[0].path, cause, "Give another source.")


def split_index(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point that was read, the number of its file and its own number in that file."""
    return points["index"] >> POINT_NUMBER_BITS, points["index"] & (2**POINT_NUMBER_BITS - 1)


def _read_part(
    file: HeightFile,
    part: int,
    file_number: int,
    frame: MapFrame | None,
    use_classes: bool,
    default_role: Role,
) -> Iterator[np.ndarray]:
    for records in file.read_part(part):
        heights = records.z * file.metres_per_height
        plausible = is_height(heights)
        points = as_points(file.in_frame(records.xy, frame), np.where(plausible, heights, 0))
        points["index"] += records.first + (file_number << POINT_NUMBER_BITS)

        roles = np.full(len(points), default_role, "u1")
        classes = records.classes
        # A cloud that is stated to be terrain stays ground unless it really is classified.
        if classes is not None and (default_role == Role.UNKNOWN or (classes > 1).any()):
            roles = ROLE_OF_LAS_CLASS[classes.clip(0, 255).astype("u1")]
            if not use_classes:
                roles = np.where(roles == Role.NOISE, roles, Role.UNKNOWN)
        if records.is_last is not None:
            # Only a pulse's last return can come from the ground.
            roles = np.where(records.is_last | (roles != Role.UNKNOWN), roles, Role.ABOVE)
        if records.quality is not None:
            points["weight"] = merit_to_quality(records.quality)
        points["role"] = np.where(points["weight"] > 0, roles, Role.NOISE)
        yield select(points, plausible & np.isfinite(points["xy"]))
