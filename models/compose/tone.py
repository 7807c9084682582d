"""One gain and one offset for each band of each scene, from one adjustment of all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

FEWEST_CELLS = 60
# How far scenes are believed to differ before they are compared: in log gain, and in offset over contrast.
USUAL_GAIN = 0.3
USUAL_OFFSET = 1.0
OVERLAP_SIGMA = 0.002
NEIGHBOUR_SEGMENTS = 6
ACROSS_GAP_SIGMA = 0.45  # the land may differ all along a gap, as town does from forest


@dataclass(frozen=True)
class Comparison:
    """Level and contrast of the same ground, or of like ground, in two scenes: each (2, bands)."""

    levels: np.ndarray
    contrasts: np.ndarray
    gain_sigma: float
    level_sigma: float  # as a share of the contrast
    misfit: float = 0.0  # what gain and offset leave unexplained on clear ground, in the first scene's counts


@dataclass(frozen=True)
class Tone:
    gain: np.ndarray
    offset: np.ndarray
    misfit: float = 0.0  # the most by which it still differs from a neighbour on clear ground

    @classmethod
    def unchanged(cls, bands: int) -> "Tone":
        return cls(np.ones(bands), np.zeros(bands))

    def apply(self, bands: np.ndarray) -> np.ndarray:
        return bands * self.gain[:, None, None].astype("float32") + self.offset[:, None, None].astype("float32")


def compare_overlap(a: np.ndarray, b: np.ndarray) -> Comparison | None:
    """From (bands, n) samples of the same cells. Up to two thirds of them may be cloud, shadow or change."""
    if a.shape[1] < FEWEST_CELLS:
        return None
    a, b = a.astype("float64"), b.astype("float64")
    same = _on_one_line(a.mean(0), b.mean(0))
    if same is None:
        return None
    # Matching the moments treats both scenes alike, whereas a regression would flatten the noisier one.
    levels = np.stack([a[:, same].mean(1), b[:, same].mean(1)])
    contrasts = np.stack([a[:, same].std(1), b[:, same].std(1)])
    agreement = np.corrcoef(a[:, same].mean(0), b[:, same].mean(0))[0, 1]
    sigma = OVERLAP_SIGMA + np.sqrt(max(1 - agreement**2, 0) * FEWEST_CELLS / same.sum()) / 4
    misfit = float(a[:, same].mean(0).std() * np.sqrt(max(2 - 2 * agreement, 0)))
    if agreement < 0.6:  # the line is one of chance, or the ground too flat to tell
        return None
    return Comparison(levels, np.maximum(contrasts, 1e-9), sigma, sigma, misfit)


def _on_one_line(a: np.ndarray, b: np.ndarray) -> np.ndarray | None:
    """The cells on the rising line that a third of all fit best, found among lines through random pairs."""
    if not (a.std() > 0 and b.std() > 0):
        return None
    a, b = (a - a.mean()) / a.std(), (b - b.mean()) / b.std()
    rng = np.random.default_rng(0)
    i, j = rng.integers(len(a), size=(2, 400))
    usable = (a[i] - a[j]) * (b[i] - b[j]) > 0.1
    if not usable.any():
        return None
    slopes = (b[i] - b[j])[usable] / (a[i] - a[j])[usable]
    intercepts = b[i][usable] - slopes * a[i][usable]
    some = rng.integers(len(a), size=2000)
    misses = abs(b[some] - slopes[:, None] * a[some] - intercepts[:, None]) / np.sqrt(slopes[:, None])
    widths = np.quantile(misses, 1 / 3, axis=1)
    best = widths.argmin()
    slope, intercept, limit = slopes[best], intercepts[best], 3 * widths[best]
    for _ in range(8):
        residuals = abs(b - slope * a - intercept) / np.sqrt(slope)
        same = residuals <= limit + 1e-9
        if same.sum() < FEWEST_CELLS / 3 or not (a[same].std() > 0 and b[same].std() > 0):
            return None
        slope = b[same].std() / a[same].std()
        intercept, limit = b[same].mean() - slope * a[same].mean(), 4.5 * np.median(residuals[same])
    return same


def compare_neighbours(a: Sequence[np.ndarray], b: Sequence[np.ndarray]) -> Comparison | None:
    """From the ground on either side of a gap, in segments along it. How well the segments agree sets the weight."""
    pairs = [(x, y) for x, y in zip(a, b, strict=True) if min(x.shape[1], y.shape[1]) >= FEWEST_CELLS]
    if len(pairs) < 3:
        return None

    def moments(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.stack([np.quantile(side, [0.05, 0.95], axis=1) for side in (x, y)], 1)
        return (low + high) / 2, np.maximum(high - low, 1e-9) / 3.3

    levels, contrasts = moments(*(np.concatenate(side, 1) for side in zip(*pairs, strict=True)))
    segments = np.array([moments(x, y) for x, y in pairs])  # (segments, level or contrast, scene, bands)
    gains = np.log(segments[:, 1, 0] / segments[:, 1, 1]).mean(1)
    steps = np.diff(segments[:, 0] / contrasts, axis=1).mean((1, 2))
    gain_sigma, level_sigma = (
        float(part.std(ddof=1) / np.sqrt(len(pairs))) + ACROSS_GAP_SIGMA for part in (gains, steps)
    )
    return Comparison(levels, contrasts, gain_sigma, level_sigma)


def balance(count: int, bands: int, by_pair: Mapping[tuple[int, int], Comparison]) -> list[Tone]:
    """g_a·contrast_a = g_b·contrast_b, then g_a·level_a + o_a = g_b·level_b + o_b.

    A weak pull towards "unchanged" fixes the datum. In each connected group the gains' geometric mean stays 1,
    so contrast is kept, and so is the mean level. A scene that was compared with none stays as it is.
    """
    if not by_pair:
        return [Tone.unchanged(bands)] * count
    scenes, comparisons = np.array(list(by_pair)), list(by_pair.values())
    levels, contrasts = np.array([c.levels for c in comparisons]), np.array([c.contrasts for c in comparisons])
    rows = np.arange(len(scenes)).repeat(2)
    incidence = sparse.csr_array((np.tile([1.0, -1.0], len(scenes)), (rows, scenes.ravel())), (len(scenes), count))

    def solve(differences: np.ndarray, sigmas: list[float], usual: float) -> np.ndarray:
        weighted = incidence.T @ sparse.diags_array(1 / np.square(sigmas))
        normal = weighted @ incidence + sparse.eye_array(count) / usual**2
        return spsolve(normal.tocsc(), weighted @ differences).reshape(count, bands)

    gains = np.exp(solve(np.log(contrasts[:, 1] / contrasts[:, 0]), [c.gain_sigma for c in comparisons], USUAL_GAIN))
    # Each gain turns about its scene's own level, so that the pull on the offsets does not depend on it.
    pivots = np.zeros((count, bands))
    np.add.at(pivots, scenes, levels)
    pivots /= np.maximum(np.bincount(scenes.ravel(), minlength=count), 1)[:, None]
    turned = pivots[scenes] + gains[scenes] * (levels - pivots[scenes])
    lifts = solve(turned[:, 1] - turned[:, 0], [c.level_sigma for c in comparisons], USUAL_OFFSET)
    misfits = np.zeros(count)
    np.maximum.at(misfits, scenes, np.array([[c.misfit * gains[first].mean()] for (first, _), c in by_pair.items()]))
    return [Tone(*parts) for parts in zip(gains, pivots * (1 - gains) + lifts, misfits.tolist(), strict=True)]
