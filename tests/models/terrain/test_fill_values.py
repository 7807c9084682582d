"""Constants that stand for nodata are told from level land and water."""

import numpy as np
import pytest
from scipy import ndimage

from models.terrain.inputs.fill_values import Fill, find_fills, without_fills

XY = np.arange(120) + 1j * np.arange(120)[:, None]
X = XY.real
NOISE = np.random.default_rng(0).normal(0, 0.03, XY.shape)
RELIEF = 6 * np.sin(X / 27) * np.cos(XY.imag / 31) + NOISE
HILLS = 100 + RELIEF
DISC = abs(XY - 60 - 60j) < 45
POND = abs(XY - 60 - 60j) < 15
COAST = (X - 40) / 5 + RELIEF / 3
STEPPED_ZERO = [Fill(0, True)]

RASTERS = {
    "a collar of zeros": (np.where(DISC, HILLS, 0), STEPPED_ZERO),
    "around low land": (np.where(DISC, 3 + RELIEF / 6, 0), STEPPED_ZERO),
    "scattered zeros": (np.where(NOISE > 0.1, 0, HILLS), STEPPED_ZERO),
    "voids of -999": (np.where(POND, -999, HILLS), [Fill(-999, True)]),
    "255 among the heights": (np.where(DISC, 250 + 3 * RELIEF, 255).round(), [Fill(255, True)]),
    "a collar of the mean": (np.where(DISC, HILLS, 100.5), [Fill(100.5, True)]),
    "a corner of 1": (np.where(X + XY.imag < 50, 1, HILLS), [Fill(1, True)]),
    "a sea": (COAST.clip(0), [Fill(0, False)]),
    "a sea in whole metres": (COAST.clip(0).round(), [Fill(0, False)]),
    "land as 0 in a chart": (-COAST.clip(0), [Fill(0, False)]),
    "hills": (HILLS, []),
    "hills in whole metres": (HILLS.round(), []),
    "a lake": (HILLS.clip(98.25), []),
    "a lake at 255 m": ((HILLS + 157).clip(255), []),
    "a harbour with a quay": (np.where(X < 50, 92, 95 + NOISE), []),
    "a flooded quarry": (np.where(POND, 70, HILLS), []),
    "a level roof": (np.where(X < 15, 130, HILLS), []),
    "a polder in centimetres": (NOISE.round(2), []),
    "a polder in whole metres": ((0.2 + RELIEF / 12).round(), []),
    "land through 0 in whole metres": (RELIEF.round(), []),
    "a drawn wall": (np.where(X < 70, 0, 3), []),
    "a plane at 0": (0 * X, []),
}


@pytest.mark.parametrize(("heights", "fills"), RASTERS.values(), ids=RASTERS)
def test_a_rasters_fill_values(heights, fills):
    assert find_fills(XY.ravel(), heights.ravel().astype("f4"), 1, is_grid=True) == fills


@pytest.mark.parametrize(
    ("heights", "fills"),
    [
        (np.where(XY == 5, 0, HILLS), STEPPED_ZERO),
        (np.where(POND, 12 + NOISE, 0), []),  # heights above the ground
        (COAST.clip(0), []),
    ],
)
def test_a_cloud_has_only_missing_heights(heights, fills):
    assert find_fills(XY.ravel(), heights.ravel().astype("f4"), 1, is_grid=False) == fills


def test_a_fill_is_named_in_the_files_unit():
    metres = (np.where(POND, -999, HILLS) * 0.3048).astype("f4")
    assert find_fills(XY.ravel(), metres.ravel(), 0.3048, is_grid=True) == [Fill(-999, True)]


def test_pixels_blended_with_a_collar_go_with_it():
    clipped = np.where(DISC, HILLS, 0)
    assert np.array_equal(np.isfinite(without_fills(clipped, (Fill(0, True),), 1)), DISC)
    resampled = ndimage.shift(clipped, (0.3, 0.4), order=1)
    fills = find_fills(XY.ravel(), resampled.ravel().astype("f4"), 1, is_grid=True)
    assert np.nanmax(abs(without_fills(resampled, tuple(fills), 1) - HILLS)) < 2.5
