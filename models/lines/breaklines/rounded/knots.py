"""Which knots of the fitted profiles are edges, and how they are followed along a rough line."""

import numpy as np
from numpy.polynomial import legendre

from models.lines.breaklines.ridges import MIN_BEND_SHARE
from models.lines.breaklines.rounded.polylines import BENDS, KNOTS, Polylines
from models.lines.breaklines.rounded.profiles import HALF_WIDTH, Profiles

# In cells. `profile` numbers the profiles of a rough line, and `offset` is t. A knot `is_distinct`
# if its profile could not be that of a smooth hill.
KNOT = np.dtype(
    [("line", "int32"), ("profile", "int32"), ("height", "float64"), ("is_distinct", "bool")]
    + [(name, "float32") for name in ("offset", "bend", "rounding", "sigma_plan", "sigma_height")]
)

MAX_OFFSET = 6.0  # cells from the rough line, which runs midway between the crests of a crown
MAX_SIGMA_PLAN = 1.5  # cells, of a knot in one profile
# Waves and hills bend everywhere. Beside an edge lies a plane: ground that, for so many σ, has
# under this share of the edge's curvature.
MIN_PLANE_WIDTH = 2.0
PLANE_CURVATURE_SHARE = 0.15
MAX_JUMP = 2.0  # cells across the line, from a knot to that of the next profile
MAX_MISSING = 2  # profiles in a row without a knot, that a line runs across


def edge_knots(profiles: Profiles, signs: np.ndarray, min_bend: float) -> np.ndarray:
    """The `KNOT` records near the middle of the profiles, which bend as their `signs` say.

    `profile` is the index into `profiles`, and `line` is 0.
    """
    fits = Polylines.fit(profiles)
    offsets = fits.unknowns[:, KNOTS]
    bends = fits.unknowns[:, BENDS] * signs[:, None]
    sigmas = fits.sigmas[:, KNOTS]
    is_edge = (np.abs(offsets) < MAX_OFFSET) & (sigmas < MAX_SIGMA_PLAN)
    is_edge &= bends >= MIN_BEND_SHARE * min_bend
    rows = np.nonzero(is_edge)[0]
    knots = np.zeros(len(rows), KNOT)
    knots["profile"] = rows
    knots["offset"] = offsets[is_edge]
    knots["bend"] = bends[is_edge]
    knots["rounding"] = fits.rounding[rows]
    knots["sigma_plan"] = sigmas[is_edge]
    knots["height"] = fits.heights(offsets)[is_edge]
    slopes = (fits.heights(offsets + 0.5) - fits.heights(offsets - 0.5))[is_edge]
    bin_sigmas = 1 / profiles.weights[rows].max(axis=1)
    knots["sigma_height"] = np.hypot(slopes * knots["sigma_plan"], bin_sigmas)

    limits = PLANE_CURVATURE_SHARE * np.abs(fits.curvatures(offsets)[is_edge])
    is_plane = np.abs(fits.curvatures(profiles.across)[rows]) < limits[:, None]
    widths = _longest_runs(is_plane & (profiles.weights[rows] > 0))
    has_plane = widths >= MIN_PLANE_WIDTH * knots["rounding"]
    knots["is_distinct"] = has_plane & _beats_polynomial(profiles, fits)[rows]
    return knots


def tracks(knots: np.ndarray) -> list[np.ndarray]:
    """Splits one rough line's `KNOT` records into edges, each in the order of its profiles."""
    knots = knots[np.lexsort((-knots["bend"], knots["profile"]))]
    profile = knots["profile"].tolist()
    offset = knots["offset"].tolist()
    found: list[list[int]] = []
    unfinished: list[list[int]] = []
    for k in range(len(knots)):
        unfinished = [t for t in unfinished if profile[k] - profile[t[-1]] <= MAX_MISSING + 1]
        near = [
            track
            for track in unfinished
            if profile[track[-1]] < profile[k] and abs(offset[track[-1]] - offset[k]) < MAX_JUMP
        ]
        if near:
            max(near, key=len).append(k)
        else:
            found.append([k])
            unfinished.append(found[-1])
    return [knots[track] for track in found]


def _beats_polynomial(profiles: Profiles, fits: Polylines) -> np.ndarray:
    """Whether each polyline fits better than a polynomial with as many unknowns.

    Enough knots follow any smooth hill, but a polynomial does that better.
    """
    counts = 3 + 2 * (fits.unknowns[:, BENDS] != 0).sum(axis=1)
    terms = legendre.legvander(profiles.across / HALF_WIDTH, fits.unknowns.shape[1] - 1)
    terms = (
        terms * profiles.weights[..., None] * (np.arange(terms.shape[-1]) < counts[:, None, None])
    )
    observed = (profiles.weights * profiles.heights)[..., None]
    normals = terms.mT @ terms + 1e-6 * np.eye(terms.shape[-1])
    polynomial = observed - terms @ np.linalg.solve(normals, terms.mT @ observed)
    polyline = profiles.weights * (profiles.heights - fits.heights(profiles.across))
    return (polyline**2).sum(axis=1) < (polynomial**2).sum(axis=(1, 2))


def _longest_runs(flags: np.ndarray) -> np.ndarray:
    """The greatest number of consecutive true values in each row."""
    index = np.arange(flags.shape[1])
    last_false = np.maximum.accumulate(np.where(flags, -1, index), axis=1)
    return (index - last_false).max(axis=1)
