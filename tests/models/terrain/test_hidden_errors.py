"""Rounding and correlated noise are told from relief."""

import numpy as np
import pytest
from scipy import ndimage

from models.geometry.grid import Grid
from models.terrain.points import as_points
from models.terrain.weighting.hidden_errors import correlated_noise, rounding_step
from models.terrain.weighting.weighing import SourceStatistics

GRID = Grid(2.0, 0, 0, 256, 256)
HEIGHTS = np.random.default_rng(0).uniform(200, 212, 2000)


def relief():
    """Fractal ground, whose power falls with the 3.6th power of the frequency."""
    waves = np.fft.fftfreq(GRID.rows)
    amplitude = np.hypot(waves, waves[:, None]).clip(waves[1]) ** -1.8
    white = np.fft.fft2(np.random.default_rng(1).normal(size=GRID.shape))
    heights = np.fft.ifft2(white * amplitude).real
    return 100 + 2 * heights / heights.std()


def noise(sigma, correlation):
    field = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=GRID.shape), correlation)
    return sigma * field / field.std()


def estimate(heights):
    windows = [
        as_points(block.centres().ravel(), heights[block.within(GRID)].ravel())
        for block in GRID.blocks(128)
    ]
    return correlated_noise(windows, GRID.pixel)


@pytest.mark.parametrize("step", [1, 0.3048, 0.1])
def test_a_step_is_found_whatever_offset_was_added(step):
    rounded = (HEIGHTS / step).round() * step + 47.13
    assert rounding_step(rounded.astype("f4")) == pytest.approx(step, rel=1e-3)


def test_a_flattened_lake_and_real_terraces_are_no_rounding():
    assert rounding_step(np.r_[HEIGHTS, np.full(8000, 200.0)]) == 0
    assert rounding_step(4 * (HEIGHTS / 4).round()) == 0
    assert rounding_step(np.full(100, 50.0)) == 0


def test_noise_before_the_rounding_lets_it_average_out():
    assert SourceStatistics(5, 12**-0.5, 0.1, True, 1).rounding_variance == pytest.approx(1 / 12)
    assert SourceStatistics(5, 0.6, 0.1, True, 1).rounding_variance < 1e-4


@pytest.mark.parametrize("correlation", [1, 2, 3])
def test_correlated_noise_is_recovered(correlation):
    assert estimate(relief() + noise(0.5, correlation)) == pytest.approx(0.5, rel=0.2)


def test_relief_white_noise_and_a_gullied_slope_are_none():
    is_gullied = np.arange(GRID.columns) % 128 < 70
    assert estimate(relief()) == 0
    assert estimate(relief() + noise(0.3, 0)) == 0
    assert estimate(relief() + noise(0.5, 2) * is_gullied) == 0
