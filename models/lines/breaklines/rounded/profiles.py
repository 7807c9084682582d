"""The mean cross-sections of overlapping stretches of a rough line."""

from dataclasses import dataclass

import numpy as np

from models.lines.breaklines.cells import Cells
from models.lines.breaklines.corridor import Corridor

HALF_WIDTH = 22  # cells to either side: from a dike's crown to the level ground beyond its toes
HALF_LENGTH = 12  # stations to either side of a profile's own
BINS = 2 * HALF_WIDTH + 1
# Cells by which real ground differs from any simple section, however many points are averaged.
MODEL_ERROR = 0.006


@dataclass(frozen=True)
class Profiles:
    """Points averaged in bins of one cell across the line, as arrays of (profiles, `BINS`).

    Attributes:
        across: The mean t of each bin's points.
        heights: Their mean height, reduced to the profile's own station.
        weights: One over the standard deviation of that height, and 0 for an empty bin.
    """

    across: np.ndarray
    heights: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, corridor: Corridor, ground: Cells, centres: np.ndarray) -> "Profiles":
        """The profiles at these stations of a corridor."""
        station, local, heights = corridor.gather(ground, HALF_WIDTH)
        starts = np.searchsorted(station, centres - HALF_LENGTH)
        stops = np.searchsorted(station, centres + HALF_LENGTH, "right")
        profiles = [
            _profile(local[start:stop] - centre, heights[start:stop])
            for centre, start, stop in zip(centres, starts, stops, strict=True)
        ]
        return cls(*np.stack(profiles, axis=1))

    @classmethod
    def concatenated(cls, parts: list["Profiles"]) -> "Profiles":
        return cls(*np.concatenate([[*vars(part).values()] for part in parts], axis=1))

    def among(self, chosen: np.ndarray) -> "Profiles":
        return Profiles(self.across[chosen], self.heights[chosen], self.weights[chosen])


def _profile(local: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """From points at s + i·t to the fields of `Profiles`, as (3, `BINS`)."""
    bins = np.rint(local.imag).astype(int) + HALF_WIDTH
    counts = np.bincount(bins, minlength=BINS)

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(bins, values, BINS) / np.maximum(counts, 1)

    redundancy = len(bins) - (counts > 0).sum()
    if redundancy < BINS:
        return np.zeros((3, BINS))
    across = means(local.imag)
    mean_heights = means(heights)
    slopes = np.zeros(BINS)
    slopes[counts > 0] = np.gradient(mean_heights[counts > 0], across[counts > 0])
    # The ground may rise and twist along the line, and the section may drift across it.
    s = local.real / HALF_LENGTH
    drift = s * slopes[bins]
    terms = np.array([s, s * s, s * local.imag / HALF_WIDTH, drift, s * drift])
    term_means = np.array([means(term) for term in terms])
    design = terms - term_means[:, bins]
    residuals = heights - mean_heights[bins] - slopes[bins] * (local.imag - across[bins])
    solution = np.linalg.solve(design @ design.T + 0.01 * np.eye(len(terms)), design @ residuals)
    residuals -= solution @ design
    variances = (residuals @ residuals) / redundancy / np.maximum(counts, 1) + MODEL_ERROR**2
    return np.array([across, mean_heights - solution @ term_means, (counts > 0) / variances**0.5])
