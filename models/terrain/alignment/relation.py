"""Whether two height sources measure the same thing: both the terrain, and in the same unit."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from models.terrain.alignment.shift import Overlap, height_differences

FEET_PER_METRE = 1 / 0.3048
MAX_DATUM_OFFSET_M = 200.0  # the geoid stays within about 100 m of the ellipsoid

# A point is on a tree or a roof if it lies above the ground by the sum of these three.
MIN_OBJECT_HEIGHT_M = 2.5
OBJECT_MODE_WIDTHS = 12  # of the differences' mode: allows for their noise
OBJECT_SHIFT_M = 4  # times the slope: allows for the shift in plan, which is not yet corrected
MIN_OBJECT_SHARE = 0.04  # by which such points must outnumber those as far on the other side
MAX_OBJECT_POSITIONS = 100

# Another unit explains the relief if the heights correlate and the differences' spread shrinks.
MIN_CORRELATION = 0.9
MIN_SPREAD_REDUCTION = 4
# On flat ground it explains the offset, if that is large and all but vanishes.
MIN_UNIT_OFFSET_M = 20
MIN_OFFSET_REDUCTION = 50
MAX_SPREAD_GROWTH = 1.5


@dataclass(frozen=True)
class HeightRelation:
    """How a source's heights relate to those of the reference."""

    offset: float  # of its ground above the reference's, in metres
    scale: float  # of its heights to the reference's: 1, or feet against metres either way
    standing: int  # 1 if only the source shows trees and roofs, −1 if only the reference, else 0
    objects: np.ndarray = field(default_factory=lambda: np.empty(0, complex))  # where some stand

    @property
    def is_comparable(self) -> bool:
        """Whether the two have the same unit, and an offset that a datum can explain."""
        return self.scale == 1 and abs(self.offset) < MAX_DATUM_OFFSET_M


def height_relation(overlaps: Sequence[Overlap]) -> HeightRelation:
    """Compare a source with the reference in windows that they share, before co-registration."""
    differences = height_differences(overlaps)
    z = np.concatenate([overlap.z for overlap in overlaps])
    slopes = []
    for overlap in overlaps:
        south, east = np.gradient(overlap.heights, overlap.grid.pixel)
        slopes.append(overlap.sample(np.hypot(south, east)))
    known = np.isfinite(differences)
    differences = differences[known]
    slope = np.concatenate(slopes)[known]

    offset, mode_width = _mode(differences)
    threshold = MIN_OBJECT_HEIGHT_M + OBJECT_MODE_WIDTHS * mode_width + OBJECT_SHIFT_M * slope
    excess = np.mean(differences - offset > threshold) - np.mean(offset - differences > threshold)
    object_sign = int(np.sign(excess)) if abs(excess) > MIN_OBJECT_SHARE else 0
    xy = np.concatenate([overlap.xy for overlap in overlaps])[known]
    objects = xy[object_sign * (differences - offset) > threshold]
    objects = objects[:: len(objects) // MAX_OBJECT_POSITIONS + 1]
    return HeightRelation(offset, _unit_scale(z[known], differences, offset), object_sign, objects)


def _unit_scale(z: np.ndarray, differences: np.ndarray, offset: float) -> float:
    """The ratio of the two units. In the right one, the heights differ much less."""
    reference = z - differences
    spread = _interquartile_range(differences)
    scale = 1.0
    for ratio in (FEET_PER_METRE, 1 / FEET_PER_METRE):
        converted = (z - ratio * reference) / max(ratio, 1)
        new_spread = _interquartile_range(converted)
        new_offset = abs(np.median(converted))
        explains_relief = (
            new_spread < spread / MIN_SPREAD_REDUCTION
            and new_offset < abs(offset) + 1
            and np.corrcoef(z, reference)[0, 1] > MIN_CORRELATION
        )
        explains_offset = (
            abs(offset) > MIN_UNIT_OFFSET_M
            and new_offset < abs(offset) / MIN_OFFSET_REDUCTION
            and new_spread <= MAX_SPREAD_GROWTH * spread
        )
        if explains_relief or explains_offset:
            scale = ratio
    return scale


def _interquartile_range(values: np.ndarray) -> float:
    upper, lower = np.percentile(values, [75, 25])
    return upper - lower


def _mode(differences: np.ndarray) -> tuple[float, float]:
    """The middle and the width of the narrowest range that holds a fifth of the differences.

    That is the bare ground, even in a forest.
    """
    ordered = np.sort(differences)
    count = max(len(differences) // 5, 1)
    widths = ordered[count:] - ordered[:-count]
    first = int(np.argmin(widths))
    return float(ordered[first + count // 2]), float(widths[first])
