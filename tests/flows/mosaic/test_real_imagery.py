"""The independent trial, and real sensors. The limits are those that the project promises."""

import json

import numpy as np
import pytest
import rasterio
from scipy import ndimage, signal

import kachel
from benchmarks import real
from benchmarks.clouds import score_stack
from benchmarks.support.trial import NO_FOOTPRINTS_ON_A_STRIP, Trial, run_script
from tests.support import read_raster, read_with_centres

pytestmark = pytest.mark.usefixtures("shared", "server")
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("town", "case", "limits"),
    [
        ("pardubice", "nominal", {"rmse_px": 0.2, "tone_spread": 0.01}),
        ("molndal", "nominal", {"rmse_px": 0.3, "scatter_px": 0.2}),
        ("molndal", "cloudy", {"cloud_left": 0.05, "tone_spread": 0.01}),
        ("pardubice", "relief", {"rmse_px": 0.25}),
        pytest.param(
            "pardubice",
            "cloudy",
            {"rmse_px": 0.3, "cloud_left": 0.05, "tone_spread": 0.01},
            marks=slow,
        ),
        pytest.param("pardubice", "shaded", {"rmse_px": 0.2, "tone_spread": 0.02}, marks=slow),
        pytest.param("pardubice", "gap", {"rmse_px": 0.25}, marks=slow),
        pytest.param("pardubice", "lost", {"rmse_px": 0.25}, marks=slow),
        pytest.param("pardubice", "warped", {"rmse_px": 0.6}, marks=slow),
        pytest.param("pardubice", "outdated", {"rmse_px": 0.25}, marks=slow),
        pytest.param("pardubice", NO_FOOTPRINTS_ON_A_STRIP, {"rmse_px": 0.4}, marks=slow),
        pytest.param("pardubice", "oblique", {"rmse_px": 0.2}, marks=slow),
        pytest.param("pardubice", "shaky", {"rmse_px": 0.3}, marks=slow),
        pytest.param(
            "pardubice",
            "cubesat",
            {"rmse_px": 0.35, "band_px": 0.1, "tone_spread": 0.025},
            marks=slow,
        ),
        pytest.param("uganda", "nominal", {"scatter_px": 0.4}, marks=slow),
    ],
)
def test_the_trial(tmp_path, town, case, limits):
    trial = Trial.make(tmp_path, town, case, seed=1)
    result = kachel.mosaic(**trial.inputs, out=tmp_path / "out")
    score = trial.score(result.mosaic)
    assert len(result.placed) == 3
    assert score["coverage"] >= 0.99
    assert (result.clouds.before > 0.01) == (case in ("cloudy", "cubesat"))
    assert {
        name: score[name]
        for name, limit in (limits | {"lost": 0.02}).items()
        if score[name] > limit
    } == {}
    if town == "uganda":  # whose footprints are themselves 0.7 px off
        assert 1 < result.accuracy.rmse_px / score["scatter_px"] < 2
    else:
        assert 0.6 < score["rmse_px"] / result.accuracy.rmse_px < 1.4
    if case == NO_FOOTPRINTS_ON_A_STRIP:
        assert (result.scenes[2].placed_by, result.scenes[2].weak) == ("neighbours", True)


@pytest.mark.parametrize(
    ("case", "coarse", "limit"),
    [pytest.param("nominal", False, 0.08, marks=slow), ("lost", True, 0.2)],
)
def test_the_trial_with_a_reference_image(tmp_path, case, coarse, limit):
    trial = Trial.make(tmp_path, "pardubice", case, seed=1)
    result = kachel.mosaic(**trial.with_reference(coarse), out=tmp_path / "out")
    score = trial.score(result.mosaic)
    assert (len(result.placed), score["lost"]) == (3, 0)
    assert score["rmse_px"] <= limit
    assert not any(scene.vibration for scene in result.scenes)


@pytest.mark.parametrize(
    ("name", "rmse", "scatter"),
    [("dartford", 0.55, 0.15), ("brentwood", 0.55, 0.15), ("astrakhan", 0.7, 0.7)],
)
def test_real_planetscope_is_placed_and_its_error_is_not_understated(
    shared, tmp_path, name, rmse, scatter
):
    place = shared / f"real/planet-{name}"
    scores = []
    for seed in (1, 2, 3):
        scenes = real.misplaced(place, tmp_path / "scenes", seed)
        result = kachel.mosaic(scenes, real.footprints_of(place), tmp_path / "out")
        scores.append(real.score(place, result.mosaic))
        assert scores[-1]["lost"] <= 0.05
        assert result.accuracy.rmse_px >= scores[-1]["scatter_px"]
    assert np.mean([score["rmse_px"] for score in scores]) <= rmse
    assert np.mean([score["scatter_px"] for score in scores]) <= scatter


@slow
def test_real_scenes_are_refused_by_the_control_of_other_places(tmp_path):
    assert [(row["runs"], row["placed"]) for row in real.wrong(tmp_path, 10, only="")] == [
        (4, 0),
        (6, 0),
        (0, 0),
    ]


def test_a_panchromatic_raw_scene_is_tied_to_sentinel_2_of_another_decade(shared, tmp_path):
    """Sentinel-2 is itself about a pixel off the surveyed points, so their scatter counts."""
    folder = shared / "sensors/rpc-quickbird"
    terrain = {
        "dtm": folder / "dem.tif",
        "geoid_offset": 28,
        "checkpoints": folder / "gcps.geojson",
    }
    reference = shared / "sensors/overlapping-orthos/sentinel2_b432_byte.tif"
    checks = kachel.mosaic(
        folder / "qb2_basic1b.tif", out=tmp_path, reference_image=reference, **terrain
    ).checkpoints
    print(f"RMSE {checks.rmse_m:.1f} m, against {checks.before.rmse_m:.1f} m uncorrected")
    print([(round(point.east_m, 1), round(point.north_m, 1)) for point in checks.points])
    assert checks.rmse_px < 0.6 * checks.before.rmse_px
    errors = np.array([complex(point.east_m, point.north_m) for point in checks.points])
    # Two of the five points lie outside the picture.
    assert np.sort(abs(errors - complex(np.median(errors.real), np.median(errors.imag))))[2] < 3


@pytest.mark.parametrize("town", ["molndal", pytest.param("pardubice", marks=slow)])
def test_a_mirrored_cadastre_places_nothing(tmp_path, town):
    with pytest.raises(kachel.NothingPlacedError):
        kachel.mosaic(
            **Trial.make(tmp_path, town, "wrong-place", seed=1).inputs, out=tmp_path / "out"
        )


@pytest.mark.parametrize("counts", [1200, pytest.param(9000, marks=slow)], ids=["water", "cloud"])
def test_a_lost_strip_that_is_nineteen_twentieths_blank_is_captured(tmp_path, counts):
    inputs = Trial.make(tmp_path, "pardubice", "lost", seed=1).inputs
    strip = inputs["scenes"] / "strip_2.tif"
    whole = kachel.mosaic(strip, inputs["footprints"], tmp_path / "whole").scenes[0]
    with rasterio.open(strip, "r+") as dataset:
        values, blank = dataset.read(), np.ones(dataset.shape)
        blank[720:860, 150:330] = 0
        noise = counts + np.random.default_rng(0).normal(0, 30, values.shape)
        dataset.write(
            ((values + ndimage.gaussian_filter(blank, 6) * (noise - values)) * (values > 0)).astype(
                "uint16"
            )
        )
    part = kachel.mosaic(strip, inputs["footprints"], tmp_path / "part").scenes[0]
    assert (
        np.hypot(part.shift_east_m - whole.shift_east_m, part.shift_north_m - whole.shift_north_m)
        < 15
    )
    assert part.expected_error_m > 2 * whole.expected_error_m
    assert (part.cloud_share > 0.8) == (counts == 9000)


def test_quickbird_with_each_control_point_left_out_and_its_real_cloud(shared, tmp_path):
    folder = shared / "sensors/rpc-quickbird"
    result = kachel.mosaic(
        folder / "qb2_basic1b.tif",
        out=tmp_path,
        dtm=folder / "dem.tif",
        gcps=folder / "gcps.geojson",
        geoid_offset=28,
    )
    print(json.dumps(result.accuracy.model_dump()))
    assert result.accuracy.ties == 5
    assert result.accuracy.before.rmse_px > 3
    assert result.accuracy.withheld_raw.rmse_px < 0.5

    picture, (source, cloudy) = (
        read_raster(result.mosaic)[0],
        read_raster(tmp_path / "source.vrt") > 0,
    )
    north = np.indices(picture.shape)[0] / len(picture)
    cloud_rows = (north > 0.59) & (north < 0.73)
    assert cloudy[cloud_rows & (picture > 240)].mean() > 0.7
    dark, west = (
        cloud_rows & source & (picture < 45),
        np.indices(picture.shape)[1] < 0.6 * picture.shape[1],
    )
    assert cloudy[dark & west].mean() > 0.8  # the cloud's shadow
    assert not cloudy[dark & ~west].any()  # the shade of cliffs
    assert not cloudy[~cloud_rows].any()  # the river's sand banks are as white as the cloud


def test_two_views_of_a_mountain_agree_only_with_a_dtm(shared, tmp_path):
    """Pléiades' stereo pair: without the right heights, parallax parts them by tens of metres."""
    folder = shared / "sensors/rpc-pleiades-ventoux"

    def apart(label, **terrain):
        results = [
            kachel.mosaic(
                folder / f"{side}_image.tif",
                out=tmp_path / label / side,
                adjust=False,
                resolution=2,
                **terrain,
            )
            for side in ("left", "right")
        ]
        (a, at_a), (b, at_b) = (read_with_centres(result.mosaic) for result in results)
        a, b = (
            np.where(values[0] > 0, values[0] - values[values > 0].mean(), 0) for values in (a, b)
        )
        row, column = np.unravel_index(
            signal.correlate(a, b).argmax(), np.add(a.shape, b.shape) - 1
        )
        return abs(at_a[0, 0] - at_b[-1, -1] + 2 * (column - 1j * row)), results[0].notes

    metres, notes = apart("flat")
    assert metres > 50
    assert "There is no DTM" in notes[0]
    assert apart("srtm", dtm=folder / "N44E005.hgt", geoid_offset=50.9)[0] < 6


def test_aerial_frames_have_no_cloud_and_no_gaps(shared, tmp_path):
    result = kachel.mosaic(
        sorted(shared.glob("sensors/overlapping-orthos/ngi*")), out=tmp_path, adjust=False
    )
    assert result.clouds.before < 0.01
    assert read_raster(result.mosaic)[:, 100:-150, 100:-100].min() > 0


@pytest.mark.parametrize(("name", "likeness"), [("harvard", 0.9), ("lazio", 0.5)])
def test_a_real_stack_gives_a_mosaic_without_cloud_and_a_clear_date_would_give_nearly_all(
    shared, tmp_path, name, likeness
):
    stack = shared / "clouds/stacks" / name
    score = score_stack(name, kachel.mosaic(stack / "scenes", out=tmp_path, adjust=False))
    assert score["cloud_left"] <= 0.005
    assert score["likeness"] >= likeness
    assert score["coverage"] >= 0.99
    with_clear = kachel.mosaic([stack / "scenes", stack / "clear.tif"], out=tmp_path, adjust=False)
    assert with_clear.scenes[-1].mosaic_share >= 0.95


@pytest.mark.parametrize("place", ["dartford", "brentwood", "astrakhan"])
def test_cloudless_planetscope_is_not_flagged(shared, tmp_path, place):
    assert (
        kachel.mosaic(
            shared / f"real/planet-{place}/scene.tif", out=tmp_path, adjust=False
        ).clouds.after
        <= 0.01
    )


@slow
def test_two_cloudy_dates_of_sentinel_2_are_placed_and_the_clearer_gives_the_mosaic(
    shared, tmp_path
):
    place = shared / "real/sentinel-horice"
    run_script("real.py", "make", place, tmp_path / "scenes")
    result = kachel.mosaic(tmp_path / "scenes", next(place.glob("buildings.*")), tmp_path / "out")
    cloudy, clear = result.placed
    assert cloudy.cloud_share > 0.1
    assert clear.mosaic_share > 0.85
    assert result.clouds.after < 0.015
    score = real.score(place, result.mosaic)
    assert score["rmse_px"] <= 0.55
    assert score["scatter_px"] <= min(0.15, result.accuracy.rmse_px)
    assert score["lost"] <= 0.05
    assert score["scatter_px"] < 0.15
