"""Fine ties: one from each small window, to a fraction of a pixel and with its uncertainty."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from models.geometry.filters import gaussian, minimum
from models.geometry.grid import Grid
from models.matching.correlation import correlate_windows, find_peaks, high_pass
from models.matching.ties import Picture, Ties

WINDOW_PX = 32
HOUSE_HEIGHT_M = 6.0
MARGIN_PX = 16  # around a block: room for the search and for the filters
PIXELS_PER_SAMPLE = 10.0  # neighbouring pixels of a blurred map err together


@dataclass(frozen=True)
class WindowRule:
    search_px: int
    blur_px: float  # brings the reference to the sharpness of what the scene shows
    high_pass_px: float
    least_energy: float
    least_value: float  # of what the scene shows. A faint answer on water or cloud is no evidence either way
    least_correlation: float
    floor_px: float  # the error that is left when a match is perfect


BUILDINGS = WindowRule(6, 0.5, 2.0, least_energy=0.3, least_value=0.35, least_correlation=0.2, floor_px=0.1)
IMAGES = WindowRule(4, 0.0, 2.0, least_energy=0.05, least_value=0.0, least_correlation=0.6, floor_px=0.04)


def match_windows(
    reference: Picture, seen: Picture, block: Grid, rule: WindowRule, heights: np.ndarray | None = None
) -> tuple[Ties, np.ndarray]:
    """Ties whose `starts` are where the scene, as placed so far, shows the `targets`; and all windows tried.

    Both pictures lie on `block.padded(MARGIN_PX)`, and the block's sides are multiples of `WINDOW_PX`.
    """
    # A roof that the scene's edge cuts would pull its window inwards.
    both = reference[1] & seen[1]
    pattern = high_pass((gaussian(reference[0], rule.blur_px), both), rule.high_pass_px)
    pattern *= minimum(both, 7)
    if heights is not None:
        # The taller a building, the further its roof leans from its footprint. So houses get the say.
        heights = (gaussian(heights, 1.5) + 0.006) / (gaussian(reference[0], 1.5) + 0.001)
        pattern *= np.minimum(HOUSE_HEIGHT_M / heights, 1)
    templates = _windows(pattern, 0)
    areas = _windows(high_pass(seen, rule.high_pass_px), rule.search_px)
    energy, seen_energy = (np.einsum("...ij,...ij", part, part) for part in (templates, areas))
    bold = _windows(seen[0] >= rule.least_value, 0).any((2, 3))
    row, column = np.nonzero((energy > rule.least_energy) & (seen_energy > rule.least_energy) & bold)
    if not len(row):
        return Ties.join([]), np.zeros(0, complex)
    templates = templates[row, column]
    peaks = find_peaks(correlate_windows(areas[row, column], templates, floor=0.001))

    # The shift holds where the window's edges are, which need not be its middle.
    edges = np.add(*map(np.square, np.gradient(templates, axis=(1, 2))))
    edges /= edges.sum((1, 2), keepdims=True)
    within = np.arange(WINDOW_PX) + 0.5
    at = WINDOW_PX * (column + 1j * row) + edges.sum(1) @ within + 1j * edges.sum(2) @ within

    tall = np.zeros(len(at)) if heights is None else (edges * _windows(heights, 0)[row, column]).sum((1, 2))

    # Least-squares matching: σ² = (1 − ρ²) / ρ · tr(H⁻¹) / n, for a peak of height ρ and curvature H from n samples.
    samples = 1 / (edges**2).sum((1, 2)) / PIXELS_PER_SAMPLE
    rho = peaks.height.clip(0.01, 0.999)
    sigmas = np.sqrt((1 - rho**2) / rho * peaks.softness / samples + rule.floor_px**2)
    shifts = peaks.at - rule.search_px * (1 + 1j)
    ties = Ties(block.to_ground(at + shifts), block.to_ground(at), sigmas * block.pixel, tall)
    return ties[(rho >= rule.least_correlation) & (sigmas < 2.5)], ties.targets


def _windows(values: np.ndarray, search_px: int) -> np.ndarray:
    skip, size = MARGIN_PX - search_px, WINDOW_PX + 2 * search_px
    return sliding_window_view(values[skip:-skip, skip:-skip], (size, size))[::WINDOW_PX, ::WINDOW_PX]
