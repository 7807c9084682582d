"""Relief as it looks under a low sun in the north-west."""

import numpy as np

SUN = np.array([-0.5, 0.5, np.sqrt(0.5)])  # east, north, up


def hillshade(heights: np.ndarray, pixel: float, exaggeration: float | None = None) -> np.ndarray:
    """From 0 to 1, and NaN where there is no height. By default, flat country is exaggerated until it shows."""
    south, east = np.gradient(np.pad(heights, 1, "edge"), pixel)
    south, east = (np.nan_to_num(slope[1:-1, 1:-1]) for slope in (south, east))
    factor = exaggeration or exaggeration_for(heights, pixel)
    lit = (-factor * east * SUN[0] + factor * south * SUN[1] + SUN[2]) / np.hypot(1, factor * np.hypot(east, south))
    return np.where(np.isnan(heights), np.nan, lit.clip(0, 1))


def exaggeration_for(heights: np.ndarray, pixel: float) -> float:
    slopes = abs(np.diff(heights)) / pixel
    slopes = slopes[np.isfinite(slopes)]
    return float(np.clip(0.4 / max(np.quantile(slopes, 0.9), 1e-6), 1, 10)) if slopes.size else 1.0
