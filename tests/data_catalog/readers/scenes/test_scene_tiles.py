"""Tiles of one picture are opened as one scene, and other neighbours are not."""

import numpy as np
import pytest
from affine import Affine

from benchmarks.trial.rpc import fit_rpc
from data_catalog.cache.fingerprints import fingerprint
from data_catalog.jobs.mosaic_opening import open_job
from data_catalog.options.mosaic import MosaicOptions
from tests.support import CORNER, CRS, landscape, north_up, write_raster

PICTURE = landscape((90, 130)).astype("uint16")
QUARTERS = {
    "x_R1C1": np.s_[0:40, 0:70],
    "x_R1C2": np.s_[0:40, 70:130],
    "x_R2C1": np.s_[40:90, 0:70],
    "x_R2C2": np.s_[40:90, 70:130],
}
LEFT = np.s_[0:90, 0:70]
RIGHT = np.s_[0:90, 70:130]


def cut(folder, parts, picture=PICTURE, transform=north_up()):  # noqa: B008
    for name, (rows, columns) in parts.items():
        at = transform * Affine.translation(columns.start, rows.start)
        write_raster(folder / "scenes" / f"{name}.tif", picture[..., rows, columns], at)


def job_of(folder, **options):
    reference = write_raster(folder / "reference.tif", PICTURE)
    control = {"reference_image": reference} if options.get("adjust", True) else {}
    inputs = {"scenes": folder / "scenes", "out": folder / "out"}
    return open_job(MosaicOptions.checked(None, **inputs, **control, **options))


@pytest.mark.parametrize("transform", [north_up(), north_up() * Affine.rotation(100)])
def test_numbered_tiles_read_as_the_picture_that_they_were_cut_from(tmp_path, transform):
    cut(tmp_path, QUARTERS, transform=transform)
    job = job_of(tmp_path)
    (scene,) = job.scenes
    values, valid = scene.read(scene.raster.extent.part(5, 9, 80, 100))
    np.testing.assert_array_equal(values, PICTURE[:, 5:85, 9:109])
    assert valid.all()
    assert scene.name == "x"
    assert "x_R1C1 and 3 more are tiles of one picture" in job.notes[0]
    assert {path.stem for path in job.files} >= set(QUARTERS)
    assert not (tmp_path / "out").exists()


def test_a_missing_first_tile_is_nodata_and_moves_nothing(tmp_path):
    cut(tmp_path, {name: part for name, part in QUARTERS.items() if name != "x_R1C1"})
    (scene,) = job_of(tmp_path).scenes
    _, valid = scene.read(scene.raster.extent)
    assert not valid[:40, :70].any()
    assert valid.sum() == 90 * 130 - 40 * 70
    assert scene.sensor.to_ground(np.array([0j]), 0) == pytest.approx(CORNER, abs=1e-6)


def test_raw_tiles_that_share_their_rpcs_are_joined(tmp_path):
    for name, (rows, columns) in QUARTERS.items():
        rpcs = fit_rpc(CRS, CORNER, 520 + 360j, 4, 0.3)
        rpcs.samp_off -= columns.start
        rpcs.line_off -= rows.start
        path = tmp_path / "scenes" / f"{name}.tif"
        write_raster(path, PICTURE[:, rows, columns], None, None, rpcs=rpcs)
    (scene,) = job_of(tmp_path, crs=CRS).scenes
    np.testing.assert_array_equal(scene.read(scene.raster.extent)[0], PICTURE)
    corner = scene.sensor.to_ground(np.array([0j]), scene.sensor.mean_height)
    assert corner == pytest.approx(CORNER, abs=0.05)


@pytest.mark.parametrize(
    ("parts", "count"),
    [
        ({"west": LEFT, "east": RIGHT}, 1),
        ({"a": np.s_[40:90, 0:130], "b": np.s_[0:40, 20:100]}, 1),
        ({"a_20260301": LEFT, "b_20260301": RIGHT}, 1),
        ({"a_20260301": LEFT, "a_20260302": RIGHT}, 2),
        ({"x_20260301_R1C1": LEFT, "x_20260302_R1C2": RIGHT}, 2),
        ({"x_R1C1": np.s_[0:90, 0:80], "x_R1C2": RIGHT}, 1),
        ({"west": np.s_[0:90, 0:80], "east": RIGHT}, 2),
        ({"west": np.s_[0:90, 0:69], "east": RIGHT}, 2),
    ],
)
def test_only_abutting_parts_of_one_acquisition_are_joined(tmp_path, parts, count):
    cut(tmp_path, parts)
    assert len(job_of(tmp_path).scenes) == count


def test_abutting_scenes_with_errors_of_their_own_stay_apart(tmp_path):
    cut(tmp_path, {"west": LEFT})
    cut(tmp_path, {"east": RIGHT}, np.roll(PICTURE, 3, 1))
    assert len(job_of(tmp_path).scenes) == 2


def test_no_adjust_leaves_the_tiles_apart(tmp_path):
    cut(tmp_path, QUARTERS)
    assert len(job_of(tmp_path, adjust=False).scenes) == 4


def test_each_tile_brings_its_own_masks(tmp_path):
    mask = (np.random.default_rng(0).random((90, 130)) > 0.7).astype("uint8")
    cut(tmp_path, QUARTERS)
    cut(tmp_path, {"x_R2C2_cloud": QUARTERS["x_R2C2"]}, mask)
    cut(tmp_path, {f"{name}_buildings": part for name, part in QUARTERS.items()}, mask)
    (scene,) = job_of(tmp_path).scenes
    cloudiness = scene.cloud_mask.cloudiness(scene.raster.extent)
    np.testing.assert_array_equal(scene.building_mask.roof_share(scene.raster.extent), mask)
    np.testing.assert_array_equal(cloudiness[40:, 70:], mask[40:, 70:])
    assert cloudiness.sum() == mask[40:, 70:].sum()

    (tmp_path / "scenes" / "x_R1C2_buildings.tif").unlink()
    job = job_of(tmp_path)
    assert job.scenes[0].building_mask is None
    assert "Some tiles of x lack a building mask, so none was used." in job.notes


def test_a_point_counts_the_pixels_of_the_tile_or_the_picture_that_it_names(tmp_path):
    cut(tmp_path, QUARTERS)
    points = tmp_path / "points.csv"
    rows = [
        "id,scene,column,row,x,y",
        "a,x_R2C2.tif,5,7,600300,5399812",
        "b,x,75,47,600300,5399812",
    ]
    points.write_text("\n".join(rows))
    found = job_of(tmp_path, checkpoints=points).checkpoints
    assert [(point.scene, point.pixel) for point in found] == [(0, 75 + 47j)] * 2


def test_a_change_in_any_tile_changes_the_fingerprint(tmp_path):
    cut(tmp_path, QUARTERS)
    before = fingerprint(job_of(tmp_path).scenes[0].raster)
    assert fingerprint(job_of(tmp_path).scenes[0].raster) == before
    cut(tmp_path, {"x_R2C2": QUARTERS["x_R2C2"]}, PICTURE + 1)
    assert fingerprint(job_of(tmp_path).scenes[0].raster) != before
