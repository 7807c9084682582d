"""The faults of a small satellite, from simulated files to the mosaic's check points."""

import re

import pytest
import rasterio

import kachel
from data_catalog.options.simulate import SimulateOptions
from flows.simulate import simulate

FAULTS = {"off_nadir": 15, "vibration": 1, "vibration_frequency": [14, 23]}


@pytest.mark.parametrize("heading", [10, 100])
def test_relief_and_vibration_are_removed_on_a_turned_track(server, town, tmp_path, heading):
    options = SimulateOptions(
        orthophoto=town.picture, out=tmp_path / "in", satellites=1, heading=heading, **FAULTS
    )
    strips = simulate(options)
    result = kachel.mosaic(
        strips.scenes,
        town.footprints,
        out=tmp_path / "out",
        dtm=strips.dtm,
        checkpoints=strips.checkpoints,
    )
    assert result.checkpoints.rmse_px < 0.2
    assert result.checkpoints.rmse_px < 1.4 * result.accuracy.rmse_px
    (scene,) = result.scenes
    assert scene.view.off_nadir_deg == pytest.approx(15, abs=1.5)
    assert scene.vibration.track_deg == pytest.approx(heading, abs=1)
    assert sorted(scene.vibration.wavelengths_m[:2]) == pytest.approx(
        [7000 / 23, 7000 / 14], rel=0.02
    )
    assert "vibrates" in result.report.read_text()


def test_a_void_in_the_dtm_is_measured_where_the_scene_really_lies(server, town, tmp_path):
    options = SimulateOptions(
        orthophoto=town.picture, out=tmp_path / "in", satellites=1, off_nadir=15
    )
    strips = simulate(options)
    with rasterio.open(strips.dtm, "r+") as dtm:
        heights = dtm.read(1)
        heights[: dtm.height // 2, : dtm.width // 2] = dtm.nodata = -9999
        dtm.write(heights, 1)
    result = kachel.mosaic(strips.scenes, town.footprints, out=tmp_path / "out", dtm=strips.dtm)
    (percent,) = re.findall(r"lacks heights for (\d+)%", " ".join(result.notes))
    assert int(percent) == pytest.approx(25, abs=5)


def test_without_a_dtm_the_relief_is_named(server, town, tmp_path):
    options = SimulateOptions(
        orthophoto=town.picture, out=tmp_path / "in", satellites=1, off_nadir=25
    )
    result = kachel.mosaic(simulate(options).scenes, town.footprints, out=tmp_path / "out")
    assert any("like relief" in note and "--dtm" in note for note in result.notes)


def test_a_good_scene_is_left_as_it_is(finished):
    for scene in finished.scenes:
        assert (scene.view, scene.vibration, scene.band_offsets_px) == (None, None, None)
    assert not any("relief" in note for note in finished.notes)
