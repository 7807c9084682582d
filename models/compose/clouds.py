"""Cloud and shadow in one scene, from its summary cells. `disputes` adds what overlapping scenes tell."""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import fft, ndimage

from models.detection.survey import COVER, FIRST_BAND, MASKED, ROOF_SHARE, TEXTURE
from models.matching.correlation import rival_height


class Sky(IntEnum):
    """What a scene offers in a cell, the best first."""

    CLEAR = 1
    DOUBTFUL = 2  # beside a cloud or the scene's edge
    SHADOW = 3  # or thin cloud
    CLOUD = 4
    NOTHING = 5


# Brightness is 0 on the scene's darkest ground and 1 on its usual ground.
CORE_BRIGHTNESS = 2.8
RIM_BRIGHTNESS = 1.8
FRINGE_BRIGHTNESS = 1.35
LEAST_RATIO = 1.3  # to the usual ground, in counts: in a desert, ground of brightness 3 may be only a tenth brighter
# Texture along a rim, as a share of the step across it. Roofs and sand banks end more abruptly than either.
SOFT_RIM = 0.085
VERY_SOFT_RIM = 0.035
REDDEST = 1.35  # the brightness of red over that of blue. Sand and ripe fields are redder
SMALLEST_CELLS = 25
FARTHEST_SHADOW_M = 4000.0
# A lone cloud can fit a dark wood by up to six standard deviations, but then other places fit nearly as well.
SURE_SIGMAS, LIKELY_SIGMAS, LEAST_CONTRAST = 6.0, 4.5, 1.35


@dataclass(frozen=True)
class Light:
    """A scene's own scale of brightness, for red, green and blue."""

    colours: tuple[int, ...]
    dark: tuple[float, ...]
    usual: tuple[float, ...]
    white: float = math.inf  # where the scene's values are cut off

    @classmethod
    def of(cls, samples: np.ndarray, colours: tuple[int, ...], white: float) -> "Light":
        """The usual ground is taken where there is most texture, since neither cloud nor water has any."""
        if not samples.shape[1]:
            return cls(colours, (0.0,) * 3, (1.0,) * 3)
        rgb = samples[FIRST_BAND:][list(colours)].astype("float64")
        # Under a nearly closed sky, even the top quarter is cloud. The few gaps then set the standard.
        textured = samples[TEXTURE] >= max(np.quantile(samples[TEXTURE], [0.75, 0.99]) * [1, 0.2])
        dark, usual = np.quantile(rgb, 0.005, axis=1), np.median(rgb[:, textured], 1)
        # On ground that is itself dark, such as forest, the texture still tells how much contrast there is.
        contrast = np.maximum(usual - dark, 5 * np.median(samples[TEXTURE, textured]) + 1e-9)
        return cls(colours, tuple(dark.tolist()), tuple((dark + contrast).tolist()), white)

    @property
    def contrast(self) -> float:
        return float(np.mean(self.usual) - np.mean(self.dark))

    def brightness(self, summary: np.ndarray) -> np.ndarray:
        """(3, rows, columns)."""
        dark, usual = (np.array(level, "float32")[:, None, None] for level in (self.dark, self.usual))
        return (summary[FIRST_BAND:][list(self.colours)] - dark) / np.maximum(usual - dark, np.float32(1e-9))


def delivered_sky(summary: np.ndarray, valid: np.ndarray) -> np.ndarray:
    sky = np.select([summary[MASKED] > 0.7, summary[MASKED] > 0.2], [Sky.CLOUD, Sky.SHADOW], Sky.CLEAR)
    return np.where(valid, np.where((sky == Sky.CLEAR) & (summary[MASKED] > 0), Sky.DOUBTFUL, sky), Sky.NOTHING)


def find_clouds(summary: np.ndarray, valid: np.ndarray, light: Light, footprints: np.ndarray | None) -> np.ndarray:
    """Cloud is bright, white and large, fades out at its rim, and hides the buildings that the cadastre knows."""
    colours = light.brightness(summary)
    brightness, texture = colours.mean(0), summary[TEXTURE] / light.contrast
    grey = summary[FIRST_BAND:][list(light.colours)].mean(0)
    white = valid & (colours[0] < REDDEST * colours[2])
    bright = white & (brightness > RIM_BRIGHTNESS) & (grey > LEAST_RATIO * np.mean(light.usual))
    hidden = np.zeros(valid.shape, bool)
    if footprints is not None:
        known, seen = (
            ndimage.gaussian_filter(part * valid, 2) for part in (footprints, footprints * summary[ROOF_SHARE])
        )
        hidden = (known > 0.03) & (seen < 0.05 * known) & (footprints < 0.95)
    bright = ndimage.binary_opening(bright | ~valid, np.ones((3, 3), bool), border_value=1) & bright
    labels, count = ndimage.label(bright)
    if not count:
        return bright

    def mean_over(values: np.ndarray, where: np.ndarray) -> np.ndarray:
        totals = np.bincount(labels[where], values[where], count + 1)
        return totals / np.maximum(np.bincount(labels[where], minlength=count + 1), 1)

    whole = ndimage.minimum_filter(summary[COVER] > 0.99, 3)
    step = ndimage.maximum_filter(brightness, 5) - ndimage.minimum_filter(np.where(valid, brightness, np.inf), 5)
    rim = bright & whole & ~ndimage.minimum_filter(bright, 3) & (step > 0.3)
    sharpness = ndimage.maximum_filter(texture, 3) / np.maximum(step, 1e-6)
    soft, very_soft = (mean_over(sharpness > limit, rim) < 0.4 for limit in (SOFT_RIM, VERY_SOFT_RIM))
    has_core = mean_over((brightness > CORE_BRIGHTNESS) | (grey > 0.97 * light.white), bright) > 0.15
    swells = mean_over(brightness, bright) > RIM_BRIGHTNESS + 0.25
    hides_buildings = mean_over(hidden, bright) > 0.25
    large = np.bincount(labels.ravel(), minlength=count + 1) >= SMALLEST_CELLS
    is_roof = mean_over(np.zeros(valid.shape) if footprints is None else footprints, bright) > 0.5
    cloud = (large & ~is_roof & ((soft & (has_core | hides_buildings)) | (very_soft & swells)))[labels] & bright
    return ndimage.binary_dilation(cloud, iterations=4, mask=white & (brightness > FRINGE_BRIGHTNESS))


def shadow_offset(cloud: np.ndarray, brightness: np.ndarray, valid: np.ndarray, cell: float) -> complex | None:
    """From each cloud to its shadow, in metres: the one shift that lays the clouds on the darkest ground."""
    ground = valid & ~ndimage.maximum_filter(cloud, 3)
    if cloud.sum() < 10 or ground.sum() < 100:
        return None
    level = np.minimum(brightness, 1.5)
    darkness = np.where(ground, (level[ground].mean() - level) / (level[ground].std() + 1e-6), 0)
    sums, counts = (_correlate(part, cloud * 1.0) for part in (darkness, ground * 1.0))
    rows, columns = np.ogrid[1 - cloud.shape[0] : cloud.shape[0], 1 - cloud.shape[1] : cloud.shape[1]]
    offsets = (columns - 1j * rows) * cell
    # Only the true shift makes a sharp peak, where outlines fit. A lake beside the clouds makes a broad one.
    score = sums / np.sqrt(np.maximum(counts, 0.2 * cloud.sum()))
    peaks = (score - ndimage.gaussian_filter(score, 4)) * (abs(offsets) <= FARTHEST_SHADOW_M)
    rivals = peaks[(counts > 0.1 * cloud.sum()) & (peaks != 0)]
    peaks *= sums > 0.4 * np.maximum(counts, 1)  # the ground there must be dark, by its own standard deviation
    best = np.unravel_index(peaks.argmax(), peaks.shape)
    contrast = peaks[best] / rival_height(peaks, complex(best[1], best[0]), apart=6)
    believed = (
        len(rivals) and peaks[best] > (LIKELY_SIGMAS if contrast > LEAST_CONTRAST else SURE_SIGMAS) * rivals.std()
    )
    return complex(offsets[best]) if believed else None


def _correlate(values: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """At every shift at which the two overlap. `scipy.signal` does the same, but takes a second to import."""
    rows, columns = (2 * side - 1 for side in values.shape)
    padded = [fft.next_fast_len(side, real=True) for side in (rows, columns)]
    return fft.irfft2(fft.rfft2(values, padded) * fft.rfft2(pattern[::-1, ::-1], padded), padded)[:rows, :columns]


def find_shadows(cast: np.ndarray, brightness: np.ndarray) -> np.ndarray:
    """Dark ground is shadow only where a cloud, moved by `shadow_offset`, falls on it. So water is not."""
    level = ndimage.uniform_filter(brightness, 3)
    shadow = ndimage.maximum_filter(cast, 3) & (level < 0.75)
    # A cloud has depth, so its shadow is never quite its outline.
    return ndimage.binary_dilation(shadow, iterations=5, mask=level < 0.3)
