"""Recognising the constants that stand for nodata where a file does not declare them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from models.geometry.grid import as_pairs

# What programs write for nodata. Values beyond all heights are no concern here.
CUSTOMARY_FILLS = (
    *(0, -1, -9, -88, -99, -99.9, -99.99, -100, -500, -999, -999.9, -999.99, -1000, -8888),
    *(255, 999, 999.9, 999.99, 8888),
)
# A fill is a peak in the histogram, or lies apart from all other heights.
MIN_PEAK_RATIO = 3  # to the counts of the values beside it
MIN_PEAK_POINTS = 10
MIN_GAP_M = 10
MIN_SHARE = 0.005  # of a constant that is not customary
# A step to the neighbouring heights is more than the terrain explains if it is over both of these.
MIN_STEP_M = 1
MIN_STEP_RATIO = 5  # to the median difference between neighbours
MIN_CROSSING_SHARE = 0.15  # no water or roof has so much of its rim both above and below it
# No lake lies so far below nearly all of its shore.
MIN_CLIFF_AT_EDGE_M = 20
MIN_CLIFF_M = 100  # nor is any level roof or quarry floor so far from all around it
CLIFF_QUANTILE = 0.1
RIM_SPACINGS = 1.5
MIN_COLLAR_SIDES = 3  # of the bounding box. A canal on a dam touches two
MIN_ROUNDING_M = 0.5  # heights in such steps make level areas of any plain
MIN_BLEND_SHARE = 0.02  # of the step, by which resampling has pulled a pixel towards the fill


@dataclass(frozen=True)
class Fill:
    """A constant that is no height.

    Attributes:
        value: In the file's unit.
        is_stepped: Whether the heights jump at its rim. If not, it is a sea at 0.
    """

    value: float
    is_stepped: bool


def find_fills(xy: np.ndarray, z: np.ndarray, unit: float, is_grid: bool) -> list[Fill]:
    """The fill values in a sample of a source.

    Args:
        xy: Complex positions (n,) from all over it, in metres.
        z: Their float32 heights in metres.
        unit: Metres per unit of the file's heights.
        is_grid: Whether it is a raster. A cloud has no collar and no sea, only missing heights.
    """
    values, counts = np.unique(z, return_counts=True)
    if len(values) < 2:
        return []
    customary = {np.float32(value * unit): value for value in CUSTOMARY_FILLS}
    is_customary = np.isin(values, list(customary))
    padded = np.pad(counts, 1)
    is_peak = counts >= np.maximum(padded[:-2], padded[2:]) * MIN_PEAK_RATIO
    # In whole metres, a coast has many heights of 1 m, but few below its sea.
    is_peak |= (values == 0) & (counts >= padded[:-2] * MIN_PEAK_RATIO) & (counts > padded[2:])
    is_peak &= counts >= MIN_PEAK_POINTS
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    is_apart = np.minimum(gaps[:-1], gaps[1:]) > MIN_GAP_M

    if is_grid:
        is_common = counts >= MIN_SHARE * len(z)
        suspects = (is_customary & is_apart) | (is_peak & (is_customary | is_common))
    else:  # a cloud of heights above the ground is mostly 0
        suspects = is_customary & is_apart & ((values != 0) | (counts < len(z) / 2))
    fills = []
    for height in values[suspects]:
        value = customary.get(height, float(height) / unit)
        if fill := _judge(xy, z, height, value, height in customary):
            fills.append(fill)
    return fills


def _judge(
    xy: np.ndarray, z: np.ndarray, height: np.float32, value: float, is_customary: bool
) -> Fill | None:
    """Compare a constant with the heights on its rim."""
    is_constant = z == height
    others = z[~is_constant]
    other_values, other_counts = np.unique(others, return_counts=True)
    is_level = other_counts.max() > len(others) / 2
    if len(others) < 2 or (is_level and abs(np.median(others) - height) < MIN_GAP_M):
        return None  # terraces, or a plain in whole metres

    tree = KDTree(as_pairs(xy[~is_constant]), balanced_tree=False)
    probes = slice(None, None, len(others) // 2000 + 1)
    spacings, pairs = tree.query(tree.data[probes], [2])
    usual_step = np.median(abs(others[probes] - others[pairs[:, 0]]))
    reach = RIM_SPACINGS * np.quantile(spacings, 0.9)
    constant = as_pairs(xy[is_constant])
    distances, nearest = tree.query(constant, distance_upper_bound=reach)
    if np.isinf(distances).all():  # a void lies between them
        distances, nearest = tree.query(constant[:: len(constant) // 200 + 1])
    steps = others[nearest[distances <= distances.min() + reach]] - height
    min_step = max(MIN_STEP_M, MIN_STEP_RATIO * usual_step)
    is_stepped = bool(np.median(abs(steps)) > min_step)

    if is_customary and is_stepped:
        return Fill(value, True)
    if value == 0:
        rounding = abs(other_values).min()
        is_plain = rounding >= MIN_ROUNDING_M and np.median(abs(others)) <= rounding
        return None if is_plain else Fill(0.0, False)

    positions = as_pairs(xy)
    sides = np.sum(constant.min(axis=0) <= positions.min(axis=0) + reach)
    sides += np.sum(constant.max(axis=0) >= positions.max(axis=0) - reach)
    is_crossed = min(np.mean(steps < -min_step), np.mean(steps > min_step)) > MIN_CROSSING_SHARE
    is_collar = sides >= MIN_COLLAR_SIDES and is_crossed
    is_sunk = sides > 0 and np.quantile(steps, CLIFF_QUANTILE) > MIN_CLIFF_AT_EDGE_M
    is_far = np.quantile(abs(steps), CLIFF_QUANTILE) > MIN_CLIFF_M
    return Fill(value, True) if is_stepped and (is_collar or is_sunk or is_far) else None


def is_fill(values: np.ndarray, fills: tuple[Fill, ...]) -> np.ndarray:
    """Mask the values, in the file's unit, that equal a fill value to the precision of float32."""
    found = np.zeros(values.shape, bool)
    for fill in fills:
        found |= abs(values - fill.value) <= 2 * np.finfo("f4").eps * abs(fill.value)
    return found


def without_fills(values: np.ndarray, fills: tuple[Fill, ...], unit: float) -> np.ndarray:
    """A raster's values (rows, columns) with NaN for its fills and the pixels blended with them.

    A raster that was resampled with its fill has a rim of values between that and the terrain.
    `unit` is in metres.
    """
    values_left = np.where(is_fill(values, fills), np.nan, values)
    for fill in fills:
        mask = is_fill(values, (fill,))
        if not fill.is_stepped or not mask.any():
            continue
        distance = np.nan_to_num(abs(values_left - fill.value))
        farthest = ndimage.maximum_filter(distance, 3)
        is_pulled = farthest - distance > np.maximum(MIN_BLEND_SHARE * farthest, 1 / abs(unit))
        values_left[is_pulled & ndimage.maximum_filter(mask, 3)] = np.nan
    return values_left
