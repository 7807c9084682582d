"""One look at a chunk of a scene, from which all later steps but the last work."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from models.detection.normalise import normalise
from models.geometry.grid import block_mean

CELL_PX = 4  # working pixels per side of a summary cell
FRINGE_RINGS = 6

# The layers of the evidence: bytes at the working pixel size, 0 where there is no data.
ROOFS, DETAIL = range(2)
# The layers of the summary, which the scene's own bands follow.
COVER, TEXTURE, ROOF_SHARE, MASKED, FIRST_BAND = range(5)


@dataclass(frozen=True)
class Chunk:
    bands: np.ndarray
    valid: np.ndarray
    masked: np.ndarray | None = None  # how cloudy a delivered mask says each pixel is, 0 to 1
    roofs: np.ndarray | None = None  # a user's own segmentation


def survey(
    chunk: Chunk, colours: tuple[int, ...], reduction: int, detect: Callable[[np.ndarray], np.ndarray] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The evidence and the summary. The chunk's sides are multiples of `reduction * CELL_PX`."""
    bands, valid = _mean_of_valid(chunk.bands, chunk.valid, reduction)
    valid = valid > 0.5
    image = normalise(bands[list(colours)], valid)
    if chunk.roofs is not None:
        roofs = block_mean(chunk.roofs, reduction)
    else:
        roofs = detect(image) if detect else np.zeros(valid.shape, "float32")
    masked = np.zeros_like(roofs) if chunk.masked is None else block_mean(chunk.masked, reduction)
    layers = np.stack([roofs * (masked < 0.5), 0.5 + image.mean(0) / 8])
    evidence = (1.5 + 254 * layers.clip(0, 1)).astype("uint8") * valid

    grey = bands[list(colours)].mean(0)
    inner = ndimage.minimum_filter(valid, 3)
    texture = _mean_of_valid(abs(grey - ndimage.uniform_filter(grey, 3)), inner, CELL_PX)[0]
    means, cover = _mean_of_valid(np.concatenate([[roofs, masked], bands]), valid, CELL_PX)
    return evidence, np.concatenate([[cover, texture], means]).astype("float32")


def _mean_of_valid(values: np.ndarray, valid: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    share = block_mean(valid, size)
    return block_mean(np.where(valid, values, 0), size) / np.maximum(share, np.float32(1e-6)), share


def ring_sums(chunk: Chunk, colours: tuple[int, ...]) -> np.ndarray:
    """Sum of brightness and count of pixels in each one-pixel ring inside the nodata collar: (2, rings)."""
    if chunk.valid.all():
        return np.zeros((2, FRINGE_RINGS))
    depth = ndimage.distance_transform_cdt(chunk.valid)
    near = (depth > 0) & (depth <= FRINGE_RINGS)
    grey = chunk.bands[list(colours)][:, near].mean(0)
    return np.stack([np.bincount(depth[near] - 1, weights, FRINGE_RINGS) for weights in (grey, None)])


def fringe_width(sums: np.ndarray) -> int:
    """Rings that an earlier resampling or compression has darkened with the collar's black."""
    if sums[1].min() < 200:
        return 0
    brightness = sums[0] / sums[1]
    dark = brightness[:-2] < 0.93 * brightness[-2:].mean()
    # On a slanting edge, some darkened pixels hide in the ring after the last that is dark on average.
    return int(np.cumprod(dark).sum()) + 1 if dark[0] else 0
