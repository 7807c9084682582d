"""Reading a part of a file as points in metres, each with its role."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from data_catalog.readers.height_units import is_height
from data_catalog.readers.heights.height_file import HeightFile, PointBatch
from models.geometry.frame import MapFrame
from models.terrain.inputs.classes import probe_classes, role_table
from models.terrain.inputs.fill_values import is_fill
from models.terrain.inputs.tally import Tally
from models.terrain.points import Role, as_points, select
from models.terrain.weighting.grading import merit_to_quality

# These low bits of a point's `index` number it within its file, and those above number the file.
POINT_NUMBER_BITS = 40


@dataclass(frozen=True)
class Reading:
    """One file, and the rules by which its points get their roles.

    Attributes:
        file: With its fill values.
        number: The file's place in its source.
        frame: That of the points.
        is_bare: Whether points without a class are ground.
        ground_classes: With none, only noise and water over a bed are taken from the classes.
        water_over_bed: The classes of water that are no part of the terrain.
        trusts_returns: Whether a return that is not its pulse's last lies above the ground.
    """

    file: HeightFile
    number: int
    frame: MapFrame | None
    is_bare: bool
    ground_classes: tuple[int, ...]
    water_over_bed: tuple[int, ...]
    trusts_returns: bool = True

    def points(self, part: int, beds: tuple[int, ...]) -> Iterator[tuple[np.ndarray, Tally]]:
        """Arrays of `POINT`, each with its counts. `beds` are the classes to seek under water."""
        file = self.file
        for records in file.read_part(part):
            heights = records.z * file.metres_per_height
            valid = is_height(heights) & ~is_fill(records.z, file.fills)
            points = as_points(file.in_frame(records.xy, self.frame), np.where(valid, heights, 0))
            points["index"] += records.first + (self.number << POINT_NUMBER_BITS)
            valid &= np.isfinite(points["xy"])

            classes = None if records.classes is None else records.classes.clip(0, 255).astype("u1")
            points["role"] = self._roles(records, classes)
            if records.quality is not None:
                points["weight"] = merit_to_quality(records.quality)
                points["role"][~(points["weight"] > 0)] = Role.NOISE
            if not valid.all():
                points = select(points, valid)

            tally = Tally.empty()
            tally.roles[:] = np.bincount(points["role"], minlength=len(tally.roles))
            if records.is_last is not None:
                tally.returns[:] = len(valid), np.count_nonzero(records.is_last)
            if classes is not None:
                tally.classes[:] = np.bincount(classes[valid], minlength=256)
                if self.ground_classes:
                    tally.probes[:] = probe_classes(points["xy"], points["z"], classes[valid], beds)
            yield points, tally

    def _roles(self, records: PointBatch, classes: np.ndarray | None) -> np.ndarray:
        roles = np.full(len(records.z), Role.UNKNOWN, "u1")
        if classes is not None:
            roles = role_table(self.ground_classes, self.water_over_bed)[classes]
        # A cloud that is stated to be terrain is ground throughout, unless it has a ground class.
        if self.is_bare and not (roles == Role.GROUND).any():
            roles[roles == Role.UNKNOWN] = Role.GROUND
        if records.is_last is not None and self.trusts_returns:
            roles[~records.is_last & (roles == Role.UNKNOWN)] = Role.ABOVE
        return roles
