"""Break lines against true 3D lines, as in tables 8.3-1 and 8.3-2 of Borkowski (2004)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from models.lines.breaklines.lines import BreakLine

STEP_M = 0.25  # between samples of the found lines
OVERSAMPLING = 10  # of the true lines, so that the nearest sample is as good as the nearest point
# This share of a difference in height counts as distance, to tell a wall's top from its foot.
HEIGHT_SHARE = 0.1


@dataclass(frozen=True)
class LineErrors:
    """Shares of the length within the buffer, and the errors there in metres."""

    completeness: float
    correctness: float
    plan_mean: float
    plan_rms: float
    height_rms: float


def line_errors(
    lines: Sequence[BreakLine], truth: Sequence[np.ndarray], buffer: float = 1.0
) -> LineErrors:
    """Compares lines with the true ones, each of which is rows of x, y, z. All is in metres."""
    if not lines:
        return LineErrors(0, 0, np.nan, np.nan, np.nan)
    found = _sampled([line.vertices for line in lines], STEP_M)
    true = _sampled(truth, STEP_M / OVERSAMPLING)
    scale = np.array([1, 1, HEIGHT_SHARE])
    _, nearest = cKDTree(true * scale).query(found * scale)
    errors = found - true[nearest]
    plan_errors = np.hypot(errors[:, 0], errors[:, 1])
    is_correct = plan_errors <= buffer
    to_found, _ = cKDTree(found * scale).query(true[::OVERSAMPLING] * scale)
    return LineErrors(
        completeness=float((to_found <= buffer).mean()),
        correctness=float(is_correct.mean()),
        plan_mean=float(plan_errors[is_correct].mean()),
        plan_rms=float(np.sqrt(np.mean(plan_errors[is_correct] ** 2))),
        height_rms=float(np.sqrt(np.mean(errors[is_correct, 2] ** 2))),
    )


def _sampled(lines: Sequence[np.ndarray], step: float) -> np.ndarray:
    parts = []
    for line in lines:
        chainage = np.r_[0, np.cumsum(np.hypot(*np.diff(line[:, :2], axis=0).T))]
        stations = np.arange(0, chainage[-1], step)
        parts.append(np.column_stack([np.interp(stations, chainage, axis) for axis in line.T]))
    return np.vstack(parts)
