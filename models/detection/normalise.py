"""Local contrast normalisation, which makes the detector blind to each band's gain and haze."""

from functools import lru_cache

import numpy as np

CELL_PX = 8
SIGMA_PX = 20.0


@lru_cache(maxsize=32)
def _spread(size: int) -> np.ndarray:
    """Gaussian weights from the cells of one axis to its pixels."""
    centres = np.arange(0, size, CELL_PX) + CELL_PX / 2
    distance = (np.arange(size)[:, None] + 0.5 - centres) / SIGMA_PX
    return np.exp(-0.5 * distance**2) * (abs(distance) < 3)


def _local_sum(values: np.ndarray) -> np.ndarray:
    rows, cols = values.shape[-2:]
    cells = np.add.reduceat(values, np.arange(0, rows, CELL_PX), axis=-2, dtype="float64")
    cells = np.add.reduceat(cells, np.arange(0, cols, CELL_PX), axis=-1)
    return _spread(rows) @ cells @ _spread(cols).T


def normalise(bands: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Each band minus its local mean, over its local mean deviation. Zero where there is no data."""
    bands = np.where(valid, bands, 0)
    weight = _local_sum(valid) + 1e-12
    mean = _local_sum(bands) / weight
    detail = (bands - mean) * valid
    # The mean deviation, unlike the variance, is not swamped by one glint. The floor hides rounding on flat ground.
    deviation = _local_sum(abs(detail)) / weight + 1e-6 * abs(mean) + 1e-30
    return np.arcsinh((detail / deviation).astype("float32") / 2) * 2
