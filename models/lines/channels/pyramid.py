"""The raster at four resolutions. A channel is judged at the one on which it spans a few pixels."""

import math

import numpy as np
from scipy import ndimage

from models.geometry.grid import block_mean
from models.geometry.voids import fill_voids
from models.lines.channels import jitable, kernel

LEVELS = 4
COARSEST_PX = 2 ** (LEVELS - 1)  # the side of a pixel of the last level
SMOOTHING = 0.8  # the σ of the Gaussian and its derivatives, in pixels of each level
SPANS = 2.3, 3.6, 5.0, 6.5  # those that are calibrated and scanned, in pixels of their level
DIRECTIONS = 8  # likewise, over half a turn
MIN_SPAN = 2.0  # below it, the two banks are not resolved
MAX_LEVEL_SPAN = 7.0  # in pixels of a level; a wider channel is judged at the next
MAX_SPAN = MAX_LEVEL_SPAN * COARSEST_PX
BEYOND_TOPS = 2.5  # spans between two points that lie beyond a channel's bank tops
MIN_BANK_RATIO = 1.3  # of a bank's slope to that beyond its top; a valley's side varies by less
HEIGHT, EAST, SOUTH, KNOWN = range(4)  # the layers: height, its two slopes, and 1 off nodata


def build_pyramid(heights: np.ndarray) -> np.ndarray:
    """From heights (rows, columns) with NaN as nodata to (level, row, column, layer).

    A level fills the top-left corner of its plane. Slopes are per pixel of the finest level.
    """
    padding = [(0, -size % COARSEST_PX) for size in heights.shape]
    values = fill_voids(np.pad(heights.astype("float32"), padding, constant_values=np.nan))
    # Single missing pixels and thin stripes are as good as known once they are filled.
    known = np.pad(np.isfinite(heights), padding)
    known = ndimage.maximum_filter(known, 4, mode="nearest")
    known = ndimage.minimum_filter(known, 4, mode="nearest", origin=-1)
    pyramid = np.zeros((LEVELS, *values.shape, 4), "float32")
    for level in range(LEVELS):
        plane = pyramid[level, : len(values), : values.shape[1]]
        plane[..., HEIGHT] = ndimage.gaussian_filter(values, SMOOTHING, mode="nearest")
        plane[..., EAST] = (
            ndimage.gaussian_filter(values, SMOOTHING, (0, 1), mode="nearest") / 2**level
        )
        plane[..., SOUTH] = (
            ndimage.gaussian_filter(values, SMOOTHING, (1, 0), mode="nearest") / 2**level
        )
        plane[..., KNOWN] = known
        if level < LEVELS - 1:
            values = block_mean(plane[..., HEIGHT], 2)
            known = block_mean(known, 2)
    return pyramid


@jitable
def level_of(span: float) -> int:
    """The level at which a channel of this span is judged."""
    level = 0
    while span >= MAX_LEVEL_SPAN * (1 << level) and level < LEVELS - 1:
        level += 1
    return level


def levels_of(spans: np.ndarray) -> np.ndarray:
    """`level_of` for an array."""
    return np.clip(np.floor(np.log2(spans / MAX_LEVEL_SPAN)) + 1, 0, LEVELS - 1).astype(int)


@jitable
def is_known(pyramid: np.ndarray, at: complex) -> bool:
    """Whether a position lies on the raster and off nodata."""
    inside = 0 <= at.real < pyramid.shape[2] and 0 <= at.imag < pyramid.shape[1]
    return inside and pyramid[0, int(at.imag), int(at.real), KNOWN] > 0


def known_at(pyramid: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Like `is_known` for an array, but interpolated between pixels."""
    rows, columns = pyramid.shape[1:3]
    x, y = positions.real, positions.imag
    inside = (x >= 0) & (x < columns) & (y >= 0) & (y < rows)
    return inside & (read_at(pyramid, positions, KNOWN) > 0.5)


@jitable
def read(pyramid: np.ndarray, level: int, at: complex, layer: int) -> float:
    """A layer at a position in the finest pixels: bilinear, and constant beyond the border."""
    scale = 1.0 / (1 << level)
    last_row = (pyramid.shape[1] >> level) - 1
    last_column = (pyramid.shape[2] >> level) - 1
    x = min(max(at.real * scale - 0.5, 0.0), last_column)
    y = min(max(at.imag * scale - 0.5, 0.0), last_row)
    left = int(x)
    top = int(y)
    right = min(left + 1, last_column)
    bottom = min(top + 1, last_row)
    u = x - left
    v = y - top
    upper = pyramid[level, top, left, layer] * (1 - u) + pyramid[level, top, right, layer] * u
    lower = pyramid[level, bottom, left, layer] * (1 - u) + pyramid[level, bottom, right, layer] * u
    return upper * (1 - v) + lower * v


def read_at(
    pyramid: np.ndarray, positions: np.ndarray, layer: int, levels: np.ndarray | int = 0
) -> np.ndarray:
    """`read` for an array of any shape."""
    values = np.empty(positions.size)
    levels = np.broadcast_to(levels, positions.shape).astype("int64")
    _read_all(pyramid, levels.ravel(), positions.flatten(), layer, values)
    return values.reshape(positions.shape)


@kernel
def _read_all(
    pyramid: np.ndarray, levels: np.ndarray, positions: np.ndarray, layer: int, values: np.ndarray
) -> None:
    for k in range(len(positions)):
        values[k] = read(pyramid, levels[k], positions[k], layer)


@jitable
def normal_of(direction: int) -> complex:
    """The unit normal of one of the `DIRECTIONS`."""
    angle = math.pi * direction / DIRECTIONS
    return complex(math.cos(angle), math.sin(angle))


@jitable
def bank_slopes(
    pyramid: np.ndarray, level: int, at: complex, normal: complex, span: float
) -> tuple[complex, complex]:
    """The gradients half a span to either side: real away from the axis, imaginary along it."""
    half = normal * (span / 2)
    return _gradient(pyramid, level, at + half, normal), _gradient(
        pyramid, level, at - half, -normal
    )


@jitable
def _gradient(pyramid: np.ndarray, level: int, at: complex, outward: complex) -> complex:
    gradient = complex(read(pyramid, level, at, EAST), read(pyramid, level, at, SOUTH))
    return gradient * outward.conjugate()


@jitable
def bank_response(left: float, right: float) -> float:
    """G(a1) + G(a2) of equation 4.3, from the outward slopes of both banks.

    The steeper bank's excess fades out, so that the foot of a scarp gives no response.
    """
    gentler = min(left, right)
    excess = abs(left - right)
    return 2 * gentler + excess * gentler**2 / (gentler**2 + excess**2 + 1e-30)


@jitable
def channel_response(
    pyramid: np.ndarray, level: int, at: complex, normal: complex, span: float
) -> tuple[float, complex]:
    """The `bank_response` of a line that lies on a bed, and the sum of its `bank_slopes`.

    In a V-shaped valley the banks alone would give the same response to every span, and to every
    line between them. So the response fades where the ground slopes across the line itself. On the
    coarser levels a bank must also be steeper than the ground behind it. The finest level keeps
    the valley's crease.
    """
    left, right = bank_slopes(pyramid, level, at, normal, span)
    response = bank_response(left.real, right.real)
    if response <= 0:
        return 0.0, left + right
    tilt = 2 * _gradient(pyramid, level, at, normal).real / response  # ±1 on a bank
    response *= 1 - tilt**4
    if response > 0 and level > 0:
        far_left, far_right = bank_slopes(pyramid, level, at, normal, BEYOND_TOPS * span)
        beyond = max(bank_response(far_left.real, far_right.real), 0.0)
        response *= 1 - (MIN_BANK_RATIO * beyond / response) ** 2
    return max(response, 0.0), left + right
