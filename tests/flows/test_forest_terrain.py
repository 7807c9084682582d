"""The terrain under vegetation, and whether its stated uncertainty holds there."""

import numpy as np

from benchmarks.ground import score_survey
from benchmarks.support.height_sources import Truth, write_cloud
from benchmarks.terrain import run_terrain


def test_under_a_matched_canopy_at_the_edge_the_uncertainty_covers_the_error(tmp_path):
    truth = Truth.hills(140, relief=0.5)
    random = np.random.default_rng(0)
    xy = truth.places(random, 1.5)
    edge = truth.grid.centre.real
    canopy = (xy.real > edge) * (18 + 2 * np.sin(xy.real / 3) * np.cos(xy.imag / 4))
    z = truth.at(xy) + canopy + random.normal(0, 0.1, len(xy))
    out = run_terrain([write_cloud(tmp_path / "a.laz", xy, z)], tmp_path / "out")

    in_wood = truth.grid.centres().real > edge + 10
    errors = truth.errors(out)[in_wood]
    sigma = truth.sample(out / "uncertainty.vrt")[in_wood]
    assert np.isfinite(errors).mean() > 0.98
    assert np.nanmedian(abs(errors)) < 2
    assert np.nanmedian(sigma) > 0.5
    assert np.mean(abs(errors) < 2 * sigma) > 0.85


def test_a_real_forest_without_its_classes(shared, tmp_path):
    scores = score_survey("Topography", tmp_path)
    assert scores["coverage"] >= 0.98
    assert scores["rmse_m"] <= 0.17
    assert scores["within_2_sigma"] >= 0.88
    assert scores["median_sigma_m"] <= 1.5 * scores["rmse_m"]
