"""A projected scene is used by its RPCs only if they describe its own pixels."""

import numpy as np
import pytest

from benchmarks.trial.rpc import fit_rpc
from benchmarks.trial.world import MEAN_HEIGHT
from data_catalog.jobs.mosaic_opening import open_job
from data_catalog.options.mosaic import MosaicOptions
from tests.support import CORNER, CRS, landscape, north_up, write_raster

PICTURE = landscape((90, 130)).astype("uint16")
SIZE = 520 + 360j
LEAN = 0.3 + 0.1j
RPCS = fit_rpc(CRS, CORNER, SIZE, 4, LEAN)


def job_of(folder, has_dtm=True, adjust=True, **options):
    if adjust:
        options["reference_image"] = write_raster(folder / "reference.tif", PICTURE)
    if has_dtm:
        heights = np.full((100, 100), 450, "float32")
        at = north_up(CORNER - 2000 + 2000j, 50)
        options["dtm"] = write_raster(folder / "dtm.tif", heights, at)
    inputs = {"scenes": folder / "scenes", "out": folder / "out", "adjust": adjust}
    return open_job(MosaicOptions.checked(None, **inputs, **options))


def test_the_height_of_projection_is_found_and_the_rpcs_are_used(tmp_path):
    corner = CORNER + 120 * LEAN
    write_raster(tmp_path / "scenes" / "a.tif", PICTURE, north_up(corner), rpcs=RPCS)
    points = tmp_path / "points.csv"
    points.write_text(f"image_x,image_y,x,y\n{corner.real + 40},{corner.imag - 80},600040,5399920")
    job = job_of(tmp_path, checkpoints=points)
    (scene,) = job.scenes
    assert job.dtm
    assert job.resolution == 4
    assert f"at a height of {MEAN_HEIGHT + 120:.0f} m" in job.notes[0]
    raised = scene.sensor.to_ground(np.array([0j]), MEAN_HEIGHT + 200)
    assert raised == pytest.approx(CORNER + 200 * LEAN, abs=0.05)
    assert job.checkpoints[0].pixel == pytest.approx(10 + 20j)


def test_tiles_may_each_carry_the_whole_pictures_rpcs(tmp_path):
    for name, left in (("x_R1C1", 0), ("x_R1C2", 65)):
        path = tmp_path / "scenes" / f"{name}.tif"
        write_raster(path, PICTURE[..., left : left + 65], north_up(CORNER + 4 * left), rpcs=RPCS)
    (scene,) = job_of(tmp_path).scenes
    assert scene.is_raw
    assert scene.raster.columns == 130


@pytest.mark.parametrize(
    "transform",
    [north_up(pixel=4.2), north_up(CORNER + 40j * LEAN), north_up(CORNER + 3000 * LEAN)],
    ids=["resampled", "cropped across the lean", "cropped along the lean"],
)
def test_an_orthophoto_with_stale_rpcs_keeps_its_geotransform(tmp_path, transform):
    write_raster(tmp_path / "scenes" / "a.tif", PICTURE, transform, rpcs=RPCS)
    job = job_of(tmp_path)
    assert not job.scenes[0].is_raw
    assert "left over from the raw image" in job.notes[0]


def test_a_damaged_rpc_file_does_not_stop_a_projected_scene(tmp_path):
    write_raster(tmp_path / "scenes" / "a.tif", PICTURE)
    (tmp_path / "scenes" / "a_RPC.TXT").write_text("LINE_OFF: 12")
    job = job_of(tmp_path)
    assert not job.scenes[0].is_raw
    assert job.notes[0].startswith("The RPCs of a were not used.")
    np.testing.assert_array_equal(job.scenes[0].read(job.scenes[0].raster.extent)[0], PICTURE)


@pytest.mark.parametrize("options", [{"has_dtm": False}, {"adjust": False}])
def test_without_a_dtm_or_an_adjustment_the_geotransform_stays(tmp_path, options):
    write_raster(tmp_path / "scenes" / "a.tif", PICTURE, rpcs=RPCS)
    assert not job_of(tmp_path, **options).scenes[0].is_raw
