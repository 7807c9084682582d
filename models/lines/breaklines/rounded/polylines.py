"""A smoothed polyline through each profile: z = a + b·t + Σ Δₖ·σ·h((t − tₖ) / σ).

h(u) = u·Φ(u) + φ(u) is the hinge max(u, 0), smoothed by the unit Gaussian. Knots are added one by
one, each where it helps most, and those that later ones have made needless are removed. After each
change all unknowns are adjusted by Levenberg and Marquardt's method. A row of unknowns holds a, b,
log σ, and then tₖ and Δₖ of each knot.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from models.lines.breaklines.rounded.profiles import HALF_WIDTH, Profiles

MAX_KNOTS = 7  # four of a dike, and three for the ground beside it
TRIAL_KNOTS = np.arange(-HALF_WIDTH + 1.0, HALF_WIDTH, 1.5)
MIN_GAIN = 12.0  # in χ², that a further knot must bring; chance gives its two unknowns less
ITERATIONS = 4  # after each change of the knots
FIRST_DAMPING = 0.02  # as a share of χ², for a step of one cell
# The limits of σ, in cells. While knots are missing, a large σ would stand in for them, and the
# fit would not find back. So until then it stays below its first value.
MIN_ROUNDING = 0.4
FIRST_ROUNDING = 2.2
MAX_ROUNDING = 6.0
BEND_PRIOR = 0.5  # the σ of a Δ, which keeps two close knots from cancelling each other
KNOTS = slice(3, None, 2)
BENDS = slice(4, None, 2)


@dataclass(frozen=True)
class Polylines:
    """The fits. A knot that is not used has no bend.

    Attributes:
        unknowns: (profiles, 3 + 2·`MAX_KNOTS`).
        sigmas: Their standard deviations, in the same shape.
    """

    unknowns: np.ndarray
    sigmas: np.ndarray

    @classmethod
    def fit(cls, profiles: Profiles) -> "Polylines":
        """Each profile's result is independent of the others."""
        result = cls(*np.zeros((2, len(profiles.heights), 3 + 2 * MAX_KNOTS)))
        knot_counts = _add_knots(profiles, result.unknowns)
        for count in range(MAX_KNOTS, 0, -1):
            rows = np.flatnonzero(knot_counts == count)
            if not len(rows):
                continue
            size = 3 + 2 * count
            some = profiles.among(rows)
            unknowns, misfits = _adjusted(some, result.unknowns[rows, :size])
            sigmas = _sigmas(some, unknowns)
            fewer, new_misfits = _adjusted(some, _without_knot(unknowns, sigmas))
            result.unknowns[rows, :size] = unknowns
            result.sigmas[rows, :size] = sigmas
            is_needless = new_misfits < misfits + MIN_GAIN
            result.unknowns[rows[is_needless], :size] = np.pad(fewer[is_needless], ((0, 0), (0, 2)))
            knot_counts[rows[is_needless]] -= 1
        return result

    @property
    def rounding(self) -> np.ndarray:
        """σ in cells, (profiles,)."""
        return np.exp(self.unknowns[:, 2])

    def heights(self, across: np.ndarray) -> np.ndarray:
        """At t (profiles, points)."""
        hinges, _, _ = _hinges(across, self.unknowns[:, KNOTS], self.rounding)
        plane = self.unknowns[:, :1] + self.unknowns[:, 1:2] * across
        return plane + (hinges * self.unknowns[:, None, BENDS]).sum(axis=-1)

    def curvatures(self, across: np.ndarray) -> np.ndarray:
        """∂²z/∂t² at t (profiles, points)."""
        _, _, densities = _hinges(across, self.unknowns[:, KNOTS], self.rounding)
        return (densities * self.unknowns[:, None, BENDS]).sum(axis=-1) / self.rounding[:, None]


def _add_knots(profiles: Profiles, result: np.ndarray) -> np.ndarray:
    """Fills in the rows of unknowns while further knots gain enough. Returns their counts."""
    rows = np.arange(len(result))
    counts = np.zeros(len(result), int)
    unknowns = np.zeros((len(result), 3))
    unknowns[:, 2] = np.log(FIRST_ROUNDING)
    *_, misfits = _linearised(profiles, unknowns)
    while len(rows) and unknowns.shape[1] < result.shape[1]:
        unknowns, new_misfits = _adjusted(profiles, _with_knot(profiles, unknowns), FIRST_ROUNDING)
        gains = new_misfits < misfits - MIN_GAIN
        rows = rows[gains]
        profiles = profiles.among(gains)
        unknowns = unknowns[gains]
        misfits = new_misfits[gains]
        result[rows, : unknowns.shape[1]] = unknowns
        counts[rows] += 1
    return counts


def _hinges(
    across: np.ndarray, knots: np.ndarray, rounding: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """σ·h(u), Φ(u) and φ(u), each as (profiles, points, knots)."""
    sigma = rounding[:, None, None]
    u = (across[..., None] - knots[:, None]) / sigma
    shares = ndtr(u)
    densities = np.exp(-u * u / 2) / np.sqrt(2 * np.pi)
    return sigma * (u * shares + densities), shares, densities


def _prior_weights(size: int) -> np.ndarray:
    """Of the unknowns. All but those of the bends only keep the normal equations regular."""
    weights = np.full(size, 1e-3)
    weights[:2] = 1e-9
    weights[BENDS] = BEND_PRIOR**-2
    return weights


def _linearised(
    profiles: Profiles, unknowns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solves for a, b and the bends in place, since the heights are linear in these.

    Returns:
        The weighted derivatives (profiles, points, unknowns), the weighted residuals, and χ².
    """
    size = unknowns.shape[1]
    rounding = np.exp(unknowns[:, 2])
    hinges, shares, densities = _hinges(profiles.across, unknowns[:, KNOTS], rounding)
    weights = profiles.weights[..., None]
    design = np.empty((*profiles.across.shape, size))
    design[..., 0] = profiles.weights
    design[..., 1] = profiles.weights * profiles.across
    design[..., BENDS] = weights * hinges
    linear = np.r_[0, 1, 4:size:2]
    terms = design[..., linear]
    observed = weights * profiles.heights[..., None]
    normals = terms.mT @ terms + np.diag(_prior_weights(size)[linear])
    solution = np.linalg.solve(normals, terms.mT @ observed)
    unknowns[:, linear] = solution[..., 0]
    bends = solution[:, 2:]
    design[..., 2] = profiles.weights * rounding[:, None] * (densities @ bends)[..., 0]
    design[..., KNOTS] = -weights * shares * bends.mT
    residuals = (observed - terms @ solution)[..., 0]
    misfits = (residuals**2).sum(axis=1) + ((bends / BEND_PRIOR) ** 2).sum(axis=(1, 2))
    return design, residuals, misfits


def _normals(design: np.ndarray) -> np.ndarray:
    return design.mT @ design + np.diag(_prior_weights(design.shape[-1]))


def _adjusted(
    profiles: Profiles, unknowns: np.ndarray, max_rounding: float = MAX_ROUNDING
) -> tuple[np.ndarray, np.ndarray]:
    """Better unknowns, and their χ²."""
    unknowns = unknowns.copy()
    design, residuals, misfits = _linearised(profiles, unknowns)
    # Only the knots and σ are damped, and σ the more as it is a logarithm.
    damped = np.zeros(unknowns.shape[1])
    damped[KNOTS] = 1
    damped[2] = 20
    damping = np.full(len(unknowns), FIRST_DAMPING)
    for _ in range(ITERATIONS):
        normals = _normals(design) + (damping * misfits)[:, None, None] * np.diag(damped)
        right_sides = design.mT @ residuals[..., None]
        right_sides[:, BENDS, 0] -= unknowns[:, BENDS] / BEND_PRIOR**2
        # At its upper limit σ is held, unless it wants to fall.
        is_held = (unknowns[:, 2] >= np.log(max_rounding)) & (right_sides[:, 2, 0] > 0)
        normals[is_held, 2, 2] = 1e12
        trial = unknowns + np.linalg.solve(normals, right_sides)[..., 0]
        trial[:, 2] = np.clip(trial[:, 2], np.log(MIN_ROUNDING), np.log(max_rounding))
        trial_design, trial_residuals, trial_misfits = _linearised(profiles, trial)
        better = trial_misfits < misfits
        unknowns[better] = trial[better]
        design[better] = trial_design[better]
        residuals[better] = trial_residuals[better]
        misfits[better] = trial_misfits[better]
        damping *= np.where(better, 0.4, 8)
    return unknowns, misfits


def _sigmas(profiles: Profiles, unknowns: np.ndarray) -> np.ndarray:
    """The standard deviations of the unknowns, enlarged if the fit is worse than the weights."""
    design, _, misfits = _linearised(profiles, unknowns)
    redundancy = np.maximum((profiles.weights > 0).sum(axis=1) - unknowns.shape[1], 1)
    cofactors = np.abs(np.diagonal(np.linalg.inv(_normals(design)), 0, 1, 2))
    return np.sqrt(np.maximum(misfits / redundancy, 1)[:, None] * cofactors)


def _with_knot(profiles: Profiles, unknowns: np.ndarray) -> np.ndarray:
    """The unknowns with the one of the `TRIAL_KNOTS` that explains most of the residuals."""
    design, residuals, _ = _linearised(profiles, unknowns)
    trials, _, _ = _hinges(profiles.across, TRIAL_KNOTS[None], np.exp(unknowns[:, 2]))
    trials *= profiles.weights[..., None]
    # What the present plane and bends can explain is taken out of each trial.
    terms = design[..., np.r_[0, 1, 4 : unknowns.shape[1] : 2]]
    normals = terms.mT @ terms + 1e-6 * np.eye(terms.shape[-1])
    trials -= terms @ np.linalg.solve(normals, terms.mT @ trials)
    products = (trials * residuals[..., None]).sum(axis=1)
    gains = products**2 / ((trials**2).sum(axis=1) + BEND_PRIOR**-2)
    return np.c_[unknowns, TRIAL_KNOTS[gains.argmax(axis=1)], np.zeros(len(unknowns))]


def _without_knot(unknowns: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """The unknowns without the knot whose bend is least significant."""
    weakest = (np.abs(unknowns[:, BENDS]) / sigmas[:, BENDS]).argmin(axis=1)
    knot_of_column = (np.arange(unknowns.shape[1]) - 3) // 2
    return unknowns[knot_of_column != weakest[:, None]].reshape(len(unknowns), -1)
