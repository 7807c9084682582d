"""Two errors of a raster that variance components take for relief: rounding and correlated noise.

Both change slowly from pixel to pixel, so no smoothing removes them.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, optimize

from models.geometry.grid import Grid, bounds_of
from models.terrain.points import cell_means

STEP_RANGE_M = (0.05, 1.001)  # a finer step does not matter, and a coarser one is a real terrace
MIN_STEP_SHARE = 0.6  # of the heights lie on the steps. Averaged pixels at their edges do not
MIN_LEVEL_FREQUENCY = 0.1  # of the second most frequent height. The first may be a lake's
STEP_TOLERANCE = 0.02  # of a step: allows for float32, and for feet

SPECTRUM_CELLS = 128  # along a window's side
SPECTRUM_WINDOWS = 12
SQUARE_CELLS = (SPECTRUM_CELLS, 96, 64, 48, 32)  # a small raster fills only the smaller ones
MAX_EMPTY_SHARE = 0.15  # of a window. Its empty cells are given their neighbours' heights
FIRST_RING = 3  # longer waves are distorted by the taper, and by taking off the trend
# The power of real ground falls at least with the third power of the frequency.
RELIEF_EXPONENTS = (3.0, 10.0)
# The σ of the Gaussian that would give white noise such a correlation, in cells and as a share
# of the window. Longer waves are taken for relief.
MIN_CORRELATION_CELLS = 0.4
MAX_CORRELATION_SHARE = 0.04
MIN_POWER_M2 = 0.003**2  # keeps the shape of a noise-free spectrum from deciding
MIN_MISFIT_RATIO = 2  # by which correlated noise must explain the spectrum better than none
# The variance of band-passed heights is taken in patches. Both sizes are in the shoulder's widths.
BAND_WIDTHS = 0.7
PATCH_WIDTHS = 8
QUIET_QUANTILE = 0.1
QUIET_RATIO = 0.7  # of that quantile to the median, for pure noise
MIN_QUIET_SHARE = 0.62  # of a shoulder must be everywhere. LiDAR models show 0.1 to 0.6
MIN_WHITE_RATIO = 3  # more white noise would make relief look as even as itself


def rounding_step(heights: np.ndarray) -> float:
    """The step in metres to which a sample of heights (n,) was rounded, or 0 if there is none."""
    values, counts = np.unique(heights.astype("f8"), return_counts=True)
    if len(values) < 2:
        return 0.0
    levels = values[counts >= MIN_LEVEL_FREQUENCY * np.sort(counts)[-2]]
    gaps = np.diff(levels)
    step = float(gaps[gaps < 1.5 * gaps.min()].mean())
    if not STEP_RANGE_M[0] <= step <= STEP_RANGE_M[1]:
        return 0.0
    steps = (values - values[counts.argmax()]) / step
    is_on_step = abs(steps - steps.round()) < STEP_TOLERANCE
    return step if counts[is_on_step].sum() >= MIN_STEP_SHARE * len(heights) else 0.0


def correlated_noise(windows: Sequence[np.ndarray], cell: float) -> float:
    """Estimate the standard deviation in metres of a raster's correlated noise.

    The power spectrum of relief is a power law, and that of white noise is flat. Correlated noise,
    as from matching or resampling, adds a shoulder to the two. Without one, the result is 0.

    Args:
        windows: Arrays of `POINT`, each from a square of up to `SPECTRUM_CELLS` cells.
        cell: In metres, and no less than the raster's pixel.
    """
    squares = _full_squares(windows, cell)
    if not squares:
        return 0.0
    size = len(squares[0])
    frequency, power = _radial_spectrum(squares)
    observed = np.log(power + MIN_POWER_M2)
    weights = frequency**-0.5 / np.linalg.norm(frequency**-0.5)  # each octave counts the same

    def misfit(parameters: np.ndarray) -> np.ndarray:
        relief, exponent, white, *shoulder = parameters
        model = np.exp(relief) * (frequency / frequency[0]) ** -exponent + np.exp(white)
        if shoulder:
            model += np.exp(shoulder[0] - (shoulder[1] * frequency) ** 2)
        return weights * (np.log(model + MIN_POWER_M2) - observed)

    start = [observed[0], 4, observed[-1]]
    lower = [-40, RELIEF_EXPONENTS[0], -40, -40, MIN_CORRELATION_CELLS]
    upper = [40, RELIEF_EXPONENTS[1], 40, 40, MAX_CORRELATION_SHARE * size]
    without = optimize.least_squares(misfit, start, bounds=(lower[:3], upper[:3]))
    fits = [
        optimize.least_squares(
            misfit,
            [*start, np.interp(1 / width, frequency, observed), width],
            bounds=(lower, upper),
        )
        for width in np.geomspace(lower[-1], upper[-1], 5)[1:-1]
    ]
    best = min(fits, key=lambda fit: fit.cost)
    if without.cost < MIN_MISFIT_RATIO * best.cost:
        return 0.0
    white, level, width = best.x[2:]
    return _noise_in_quiet_places(squares, np.exp(white), np.exp(level), width)


def _noise_in_quiet_places(
    squares: Sequence[np.ndarray], white: float, level: float, width: float
) -> float:
    """The standard deviation in metres of as much of a shoulder as the quietest places show too.

    Gullies also make a shoulder, but only noise is everywhere. `white` and `level` are the power
    in m² of the white noise and of the shoulder, and `width` is its correlation in cells.
    """

    def band_pass(heights: np.ndarray) -> np.ndarray:
        return ndimage.laplace(ndimage.gaussian_filter(heights, BAND_WIDTHS * max(width, 0.7)))

    margin = int(3 * width) + 2
    patch = int(PATCH_WIDTHS * width) + 3
    local = [
        ndimage.uniform_filter(band_pass(square) ** 2, patch)[margin:-margin, margin:-margin]
        for square in squares
    ]
    quiet, median = np.quantile(local, [QUIET_QUANTILE, 0.5])

    size = len(squares[0])
    impulse = np.zeros((size, size))
    impulse[size // 2, size // 2] = 1
    gain = abs(np.fft.fft2(band_pass(impulse))) ** 2
    of_white = white * gain.mean()
    quiet = quiet / QUIET_RATIO - of_white
    if median < MIN_WHITE_RATIO * of_white or quiet < MIN_QUIET_SHARE * (median - of_white):
        return 0.0
    along_axis = np.exp(-((width * 2 * np.pi * np.fft.fftfreq(size)) ** 2))
    shape = np.outer(along_axis, along_axis)
    quiet_level = quiet / np.mean(gain * shape)
    return float(np.sqrt(min(quiet_level, level) * shape.mean()))


def _full_squares(windows: Sequence[np.ndarray], cell: float) -> list[np.ndarray]:
    """The windows' heights as squares of one size, which is the largest that half of them fill."""
    arrays = []
    for points in windows:
        grid = Grid.covering(bounds_of(points["xy"], cell / 100), cell)
        means = cell_means(points, cell)
        pixels = grid.to_pixel(means["xy"])
        heights = np.full(grid.shape, np.nan)
        heights[pixels.imag.astype(int), pixels.real.astype(int)] = means["z"]
        arrays.append(heights)
    for size in SQUARE_CELLS:
        squares = [
            heights[top : top + size, left : left + size]
            for heights in arrays
            for top in range(0, heights.shape[0] - size + 1, size)
            for left in range(0, heights.shape[1] - size + 1, size)
        ]
        squares = [square for square in squares if np.isnan(square).mean() <= MAX_EMPTY_SHARE]
        if squares and len(squares) >= len(windows) / 2:
            return [_without_holes(square) for square in squares]
    return []


def _without_holes(heights: np.ndarray) -> np.ndarray:
    _, nearest = ndimage.distance_transform_edt(np.isnan(heights), return_indices=True)
    return heights[*nearest]


def _radial_spectrum(squares: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in radians per cell, and the power there in m², which for white noise is σ².

    It is taken from the lower quartile over the squares and all directions, since noise is in all
    of them, and a dike or a field's furrows are not.
    """
    size = len(squares[0])
    taper = np.outer(np.hanning(size), np.hanning(size))
    line = np.vander(np.arange(size), 2)
    without_line = np.eye(size) - line @ np.linalg.pinv(line)
    level = without_line @ np.array(squares) @ without_line
    power = abs(np.fft.fft2(level * taper)) ** 2 / np.sum(taper**2)
    waves = np.fft.fftfreq(size, 1 / size)
    ring = np.rint(np.hypot(waves, waves[:, None]))
    rings = np.arange(FIRST_RING, size // 2 + 1)
    # The lower quartile of an exponential distribution is ln(4/3) times its mean.
    quartiles = np.array([np.quantile(power[:, ring == number], 0.25) for number in rings])
    return 2 * np.pi * rings / size, quartiles / np.log(4 / 3)
