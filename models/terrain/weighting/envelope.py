"""The lower or upper envelope of a source's points, by Borkowski's one-sided energy (§6.1).

It is found before the points are averaged and their noise is estimated, since both would take the
other layers for part of the surface.
"""

from typing import Literal

import numpy as np

from models.geometry.grid import Grid, bounds_of
from models.terrain.surfaces.energies import flakes_by_ritz
from models.terrain.weighting.components import SampleWindow
from models.terrain.weighting.screening import SUPPORT_RADIUS_SPACINGS, count_support

Envelope = Literal["lower", "upper"]

# His α, β and σ (§7.4), on a grid of the point spacing. His α = 1 would cut off every crest.
TENSION = 0.01
RIGIDITY = 1.0
SIGMA_M = 0.1**0.5
# σ shrinks from that of the first residuals, which takes the place of his hundreds of steps.
START_DEVIATIONS = 2
SHRINKAGE = 0.7
FINAL_ITERATIONS = 4  # at his σ, in which the surface rises onto crests again
MIN_NEIGHBOURS = 6  # a point is isolated if so many are near, and none at its height
MIN_WEIGHT = 1e-6  # keeps the equations regular


def off_envelope(
    points: np.ndarray, spacing: float, envelope: Envelope
) -> tuple[np.ndarray, np.ndarray]:
    """Find the points that do not belong to an envelope.

    Args:
        points: `POINT` records (n,).
        spacing: Their spacing in metres.
        envelope: Which one.

    Returns:
        Two masks (n,): the points of the other layers, and the isolated ones, to which the surface
        would otherwise be drawn.
    """
    tolerance = np.full(len(points), 1 + spacing)
    radius = SUPPORT_RADIUS_SPACINGS * spacing
    everyone = np.arange(len(points))
    has_neighbours = (
        count_support(points, everyone, radius, np.full(len(points), np.inf)) >= MIN_NEIGHBOURS
    )
    is_isolated = has_neighbours & (count_support(points, everyone, radius, tolerance) == 0)
    if is_isolated.all():
        return ~is_isolated, ~is_isolated

    z = points["z"].astype("f8") * (1 if envelope == "lower" else -1)
    grid = Grid.covering(bounds_of(points["xy"]), spacing).padded(1)
    window = SampleWindow(grid, points["xy"], z, points["weight"], np.zeros(len(z), int))
    terms = flakes_by_ritz(TENSION, RIGIDITY)

    def residuals(weights: np.ndarray) -> np.ndarray:
        surface = window.surface(np.where(is_isolated, 0, weights) + MIN_WEIGHT, terms, 1.0)
        return z - window.design.interpolate(surface)

    above = residuals(np.ones(len(z)))
    start = max(START_DEVIATIONS * float(above[~is_isolated].std()), SIGMA_M)
    count = int(np.log(SIGMA_M / start) / np.log(SHRINKAGE)) + 1
    for sigma in [*np.geomspace(start, SIGMA_M, count), *[SIGMA_M] * FINAL_ITERATIONS]:
        above = residuals(np.exp(-((above.clip(0) / sigma) ** 2)))  # f(r)/r of (6.1-3)
    return (above > SIGMA_M) & ~is_isolated, is_isolated
