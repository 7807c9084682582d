"""What the classes of LAS 1.4 and of its topo-bathymetric profile mean for a terrain."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from models.geometry.grid import as_pairs
from models.terrain.points import Role

GROUND = 2
KEY_POINT = 8  # ground in point formats 0 to 5, and reserved from 6 on
WATER = 9
ROAD = 11  # reserved before format 6
IGNORED_GROUND = 20  # beside a break line, and reserved before format 6
BED = 40
WATER_SURFACES = (41, 42)  # measured, and derived
UNCLASSIFIED = (0, 1, 12)  # never classified, unclassified, and overlap
# Low and high noise, superseded by a later survey, and a sounding that found no bottom.
NOISE = (7, 18, 22, 45)
# Offices give these numbers other meanings too: in Germany, 20 is whatever is not ground.
DOUBTFUL_GROUND = (KEY_POINT, ROAD, IGNORED_GROUND)

MIN_GROUND_SHARE = 0.002  # a tile with less ground than this has not been classified
MIN_UNCLASSIFIED_SHARE = 0.05  # with less, a tile without ground is all water or roof
# A point is level with the nearest ground point within this height and this slope.
LEVEL_TOLERANCE_M = 0.25
LEVEL_SLOPE = 0.25
MIN_LEVEL_SHARE = 0.8
BED_REACH_M = 3
MIN_OVER_BED_SHARE = 0.2
PROBED_POINTS = 2000  # of a class in one batch


def specified_ground(is_legacy: bool) -> tuple[int, ...]:
    """The ground classes of the specification, for point formats 0 to 5 or for the later ones."""
    return (GROUND, KEY_POINT) if is_legacy else (GROUND, ROAD, IGNORED_GROUND, BED)


def role_table(ground: Sequence[int], water_over_bed: Sequence[int]) -> np.ndarray:
    """The `Role` of each class, shape (256,).

    Args:
        ground: The classes of the ground. With none, all points may be ground but noise and
            `water_over_bed`.
        water_over_bed: Those of the water's surface under which the bed was surveyed.
    """
    roles = np.full(256, Role.UNKNOWN, "u1")
    if ground:
        roles[GROUND:] = Role.ABOVE
        roles[list(UNCLASSIFIED)] = Role.UNKNOWN
        roles[[WATER, *WATER_SURFACES]] = Role.WATER
    roles[list(NOISE)] = Role.NOISE
    roles[list(water_over_bed)] = Role.WATER_OVER_BED
    roles[list(ground)] = Role.GROUND
    return roles


def lacks_ground(roles: np.ndarray) -> bool:
    """Whether a tile with so many points of each `Role` is still to be filtered."""
    total = roles.sum() - roles[Role.NOISE]
    has_ground = roles[Role.GROUND] > MIN_GROUND_SHARE * total
    return bool(not has_ground and roles[Role.UNKNOWN] > MIN_UNCLASSIFIED_SHARE * total)


def probe_classes(
    xy: np.ndarray, z: np.ndarray, classes: np.ndarray, beds: Sequence[int]
) -> np.ndarray:
    """Test the classes whose number alone does not tell what they are, in one batch of points.

    Args:
        xy: Complex positions (n,) in metres.
        z: Heights in metres.
        classes: LAS classes.
        beds: The classes that may be ground under water.

    Returns:
        By class, shape (2, 256): how many points were tested, and how many of them lie level with
        class 2 or, for water, over a bed.
    """
    counts = np.zeros((2, 256), int)
    present = np.bincount(classes, minlength=256) > 0
    for probed, references in ((DOUBTFUL_GROUND, [GROUND]), ((WATER,), list(beds))):
        numbers = [number for number in probed if present[number]]
        if not numbers or not present[references].any():
            continue
        reference = np.flatnonzero(np.isin(classes, references))
        tree = KDTree(as_pairs(xy[reference]), balanced_tree=False, compact_nodes=False)
        for number in numbers:
            own = np.flatnonzero(classes == number)
            own = own[:: len(own) // PROBED_POINTS + 1]
            distance, nearest = tree.query(as_pairs(xy[own]))
            above = z[own] - z[reference[nearest]]
            if number == WATER:
                passed = (distance < BED_REACH_M) & (above > LEVEL_TOLERANCE_M)
            else:
                passed = abs(above) < LEVEL_TOLERANCE_M + LEVEL_SLOPE * distance
            counts[:, number] = len(own), passed.sum()
    return counts


def confirmed_ground(specified: Sequence[int], probes: np.ndarray) -> tuple[int, ...]:
    """The ground classes, where the summed `probe_classes` overrule the specification."""
    tested, level = probes
    probed = [number for number in DOUBTFUL_GROUND if tested[number]]
    confirmed = {number for number in probed if level[number] >= MIN_LEVEL_SHARE * tested[number]}
    return tuple(sorted(set(specified).difference(probed) | confirmed))


def water_over_bed(has_bed: bool, probes: np.ndarray) -> tuple[int, ...]:
    """The classes of water that are no part of the terrain, given the summed `probe_classes`."""
    if not has_bed:
        return ()
    tested, over_bed = probes[:, WATER]
    return (WATER, *WATER_SURFACES) if over_bed > MIN_OVER_BED_SHARE * tested else WATER_SURFACES
