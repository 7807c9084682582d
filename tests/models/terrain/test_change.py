"""Sources of different dates are aligned on the ground that has not changed."""

import numpy as np
import pytest

from models.geometry.grid import Grid
from models.terrain.alignment.warp import fit_warp, robust_cell_means
from models.terrain.points import as_points
from models.terrain.weighting.screening import contradicted_by
from tests.support import rms

SURVEY = Grid.around(0j, 100, 2.0).centres().ravel()
OLD_MODEL = Grid.around(0j, 60, 10.0)
CHANGES = {
    "quarry": lambda xy: 12 * ((90 - abs(xy)) / 25).clip(0, 1),
    "shallow pit": lambda xy: 1.0 * ((85 - abs(xy)) / 10).clip(0, 1),
    "spoil heap": lambda xy: -0.15 * (85 - abs(xy)).clip(0),
    "two pits": lambda xy: 5.0 * (np.minimum(abs(xy - 45 - 45j), abs(xy + 45 + 45j)) < 55),
    "landslide at the edge": lambda xy: 3 * np.sin(xy.imag / 15) * (xy.real > 20),
    "subsidence": lambda xy: 2 * np.exp(-(abs(xy) ** 2) / (2 * 30**2)),
}


def warp_of(differences):
    noise = np.random.default_rng(0).normal(0, 0.1, len(SURVEY))
    squares = robust_cell_means(as_points(SURVEY, differences + noise), 16.0)
    return fit_warp(squares, 16.0, OLD_MODEL.bounds)


def beyond_the_survey():
    xy = OLD_MODEL.centres().ravel()
    return xy[np.maximum(abs(xy.real), abs(xy.imag)) > 105]


@pytest.mark.parametrize("offset", [0, 2, -47])
@pytest.mark.parametrize("name", CHANGES)
def test_change_moves_no_untouched_land(name, offset):
    warp = warp_of(offset + CHANGES[name](SURVEY))
    assert rms(warp.at(beyond_the_survey()) - offset) < 0.05
    if name != "subsidence":  # which is as smooth as a sensor's error
        assert rms(warp.at(SURVEY) - offset) < 0.05
        assert warp.changed.contains(SURVEY[abs(CHANGES[name](SURVEY)) > 0.9]).mean() > 0.9


def test_of_two_halves_the_one_in_the_same_datum_is_stable():
    warp = warp_of(-3.0 * (SURVEY.real > -30))
    assert abs(warp.heights).max() < 0.05


def test_a_tilt_is_removed_within_its_evidence_and_doubted_beyond():
    warp = warp_of(1 + 0.01 * SURVEY.real)
    assert rms(warp.at(SURVEY) - 1 - 0.01 * SURVEY.real) < 0.03
    assert warp.changed.share == 0
    far = np.array([280, -280, 280j])
    assert warp.at(far) == pytest.approx(1, abs=0.15)
    assert (warp.at(far, warp.variance) > 0.5**2).all()


@pytest.mark.parametrize("density", [0.25, 0.0005])
def test_separate_surveys_all_bear_on_one_warp(density):
    def dome(xy):
        return 3 - 3 * abs(xy / 500) ** 2

    random = np.random.default_rng(0)
    xy = random.uniform(-500, 500, (round(density * 1000**2), 2)) @ (1, 1j)
    if density > 0.1:
        xy = xy[(xy.real % 330 < 100) & (xy.imag % 330 < 100)]
    squares = robust_cell_means(as_points(xy, dome(xy) + random.normal(0, 0.1, len(xy))), 16.0)
    warp = fit_warp(squares, 16.0, (-500, -500, 500, 500))
    assert rms(warp.at(xy) - dome(xy)) < 0.06


def test_a_layer_that_is_thinner_than_the_noise_is_ruled_out_as_a_whole():
    random = np.random.default_rng(0)
    better = as_points(SURVEY + 0.7 + 0.7j, random.normal(0, 0.03, len(SURVEY)))
    is_filled = SURVEY.real > 0
    older = as_points(SURVEY, random.normal(0, 0.2, len(SURVEY)) - 0.4 * is_filled)
    rejected = contradicted_by(older, 0.2, better, 2.0, side=8.0)
    assert rejected[is_filled].mean() > 0.95
    assert rejected[~is_filled].mean() < 0.005
