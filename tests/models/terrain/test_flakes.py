"""What sets Borkowski's flakes apart from a thin plate."""

import numpy as np
import pytest

from models.geometry.grid import Grid
from models.terrain.points import as_points
from models.terrain.surfaces.elastic import Smoothing, fit_surface
from models.terrain.surfaces.energies import flakes_by_ritz
from models.terrain.surfaces.gaussian import gaussian_flake
from tests.support import rms

GRID = Grid(1.0, 0, 0, 64, 24)
CENTRES = GRID.centres()


def test_tension_damps_a_wave_as_the_thesis_says_and_spares_a_slope():
    omega = 2 * np.pi / 8
    wave = np.sin(omega * CENTRES.real)
    slope = 0.5 * CENTRES.imag
    points = as_points(CENTRES.ravel(), (slope + wave).ravel())
    smoothing = Smoothing(
        flakes_by_ritz(0, 1), 1, 0.1, "constant", "none", True, flakes_by_ritz(1, 0)
    )
    kept = fit_surface(GRID, points, smoothing, None).heights - slope
    response = 1 / (1 + omega**2 + omega**4)  # (5.4-2) with α = β = 1
    inner = np.s_[4:-4, 16:-16]
    assert kept[inner] == pytest.approx(response * wave[inner], abs=0.02)
    assert abs(kept.mean(axis=1)).max() < 0.02


def test_a_gaussian_flake_fits_whole_heights_and_resists_blunders():
    grid = GRID.part(0, 0, 24, 24)
    random = np.random.default_rng(0)
    xy = grid.to_ground(random.uniform(0, 24, (900, 2)) @ (1, 1j))

    def heights(at):
        return 800 + 0.4 * at.real + np.sin(at.imag / 4)

    z = heights(xy) + random.normal(0, 0.05, 900) + 3 * (random.random(900) < 0.03)

    def error(robust):
        fitted = gaussian_flake(grid, as_points(xy, z, 400.0), 1.3, 0, 400, robust)
        return rms(fitted - heights(grid.centres()))

    assert error("two-sided") < 0.04 < 0.1 < error("none")
