"""Which of a scene's pixels are ground, what its bands and values mean, and where it lies."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from scipy import ndimage

from data_catalog.jobs.mosaic_layout import mosaic_layouts
from data_catalog.jobs.mosaic_opening import open_job
from data_catalog.options.mosaic import MosaicOptions
from data_catalog.readers.scenes import collars
from models.errors import InputError
from models.geometry.frame import reproject
from models.geometry.grid import Grid
from tests.support import CORNER, CRS, landscape, north_up, write_raster

COUNTS = landscape((96, 128), bands=5).astype("uint16")
BYTES = (COUNTS // 28).astype("uint8")
ROWS, COLUMNS = np.indices((96, 128))
INSIDE = (ROWS + 2 * COLUMNS > 70) & (COLUMNS - ROWS / 4 < 100)
LAKE = np.hypot(ROWS - 50, COLUMNS - 60) < 15


def job_of(*paths, **options):
    out = paths[0].parent / "out"
    return open_job(MosaicOptions.checked(None, scenes=paths, out=out, adjust=False, **options))


def read(path, **options):
    (scene,) = job_of(path, **options).scenes
    return scene.read(scene.raster.extent)


@pytest.mark.parametrize(
    ("ground", "fill"), [(BYTES, 0), (BYTES, 255), (COUNTS, 0), (COUNTS, 65535), (COUNTS / 1e4, 0)]
)
def test_undeclared_fill_is_nodata_in_the_collar_and_ground_in_a_lake(tmp_path, ground, fill):
    values = np.where(INSIDE & ~LAKE, ground[:3], fill).astype(ground.dtype)
    np.testing.assert_array_equal(read(write_raster(tmp_path / "a.tif", values))[1], INSIDE)


def test_declared_nodata_is_so_in_a_lake_too(tmp_path):
    _, valid = read(write_raster(tmp_path / "a.tif", BYTES[:3] * ~LAKE, nodata=0))
    np.testing.assert_array_equal(valid, ~LAKE)


def test_a_saturated_cloud_in_a_corner_is_no_collar_nor_is_noise_on_water(tmp_path):
    cloud = 400 * np.exp(-(ROWS**2 + COLUMNS**2) / 30**2)
    values = (BYTES[:3] + cloud).clip(0, 255).astype("uint8")
    values[:, 60:90, 100:] = np.random.default_rng(0).normal(0, 1.2, (3, 30, 28)).clip(0).round()
    assert read(write_raster(tmp_path / "a.tif", values))[1].all()


def test_a_winding_collar_is_the_same_in_every_window(tmp_path, monkeypatch):
    monkeypatch.setattr(collars, "BLOCK_PX", 16)
    is_black = COUNTS[0] < np.median(COUNTS[0])
    is_black[[0, -1]] = is_black[:, [0, -1]] = False
    is_black[0] = is_black[:, 0] = True
    labels, count = ndimage.label(is_black)
    assert count > 3
    (scene,) = job_of(write_raster(tmp_path / "a.tif", COUNTS[:3] * ~is_black)).scenes
    for window in scene.raster.extent.pieces(50):
        expected = labels[window.within(scene.raster.extent)] != labels[0, 0]
        np.testing.assert_array_equal(scene.read(window)[1], expected)


@pytest.mark.parametrize(("fill", "nodata"), [(0, 0), (0, None), (255, None)])
def test_a_jpeg_collar_leaves_no_specks_and_takes_little_ground(tmp_path, fill, nodata):
    jpeg = {"compress": "jpeg", "photometric": "ycbcr", "jpeg_quality": 75, "nodata": nodata}
    values = np.where(INSIDE, BYTES[:3], fill).astype("uint8")
    (scene,) = job_of(write_raster(tmp_path / "a.tif", values, **jpeg)).scenes
    _, valid = scene.read(scene.raster.extent)
    assert not valid[~INSIDE].any()
    assert valid[ndimage.minimum_filter(INSIDE, 7)].all()
    for window in scene.raster.extent.pieces(23):
        np.testing.assert_array_equal(
            scene.read(window)[1], valid[window.within(scene.raster.extent)]
        )


@pytest.mark.parametrize(("ground", "opaque"), [(BYTES, 255), (COUNTS, 65535)])
def test_alpha_after_four_bands_is_no_band(tmp_path, ground, opaque):
    values = np.r_[ground[:4], [opaque * ~LAKE]].astype(ground.dtype)
    path = write_raster(tmp_path / "a.tif", values, photometric="minisblack")
    with rasterio.open(path, "r+") as dataset:
        dataset.colorinterp = [*dataset.colorinterp[:4], ColorInterp.alpha]
    bands, valid = read(path)
    np.testing.assert_array_equal(bands, ground[:4])
    np.testing.assert_array_equal(valid, ~LAKE)


def test_five_bands_begin_with_blue_unless_the_user_says_otherwise(tmp_path):
    path = write_raster(tmp_path / "a.tif", COUNTS)
    job = job_of(path)
    assert (job.scenes[0].bands.colours, job.scenes[0].bands.infrared) == ((2, 1, 0), 4)
    assert "taken as 1 (blue), 2 (green), 3 (red), 4 (rededge), 5 (nir)" in job.notes[0]
    job = job_of(path, bands="red=1,green=2,blue=3,nir=4")
    assert (job.scenes[0].bands.colours, job.scenes[0].bands.infrared) == ((0, 1, 2), 3)
    assert not job.notes
    np.testing.assert_array_equal(read(path, bands=[5, 3])[0], COUNTS[[4, 2]])


def test_a_number_that_means_another_band_in_another_scene_is_remarked_on(tmp_path):
    paths = [write_raster(tmp_path / f"{count}.tif", COUNTS[:count]) for count in (3, 4)]
    notes = job_of(*paths, bands="1").notes
    assert notes[0] == "4: Its blue band stands in the mosaic where 3 has red."


def test_bands_that_are_described_by_sentinel_2s_numbers_have_its_colours(tmp_path):
    with rasterio.open(write_raster(tmp_path / "a.tif", COUNTS[:4]), "r+") as dataset:
        dataset.descriptions = "B4", "B3", "B2", "B8"
    bands = job_of(tmp_path / "a.tif").scenes[0].bands
    assert (bands.colours, bands.infrared) == ((0, 1, 2), 3)


@pytest.mark.parametrize(
    ("bands", "message"),
    [("red,,blue", "is missing"), ("6", "no band '6'"), ("red,3", "twice"), ("rot=1", "'rot'")],
)
def test_bands_that_cannot_be_chosen_are_refused(tmp_path, bands, message):
    with pytest.raises(InputError, match=message):
        job_of(write_raster(tmp_path / "a.tif", COUNTS), bands=bands)


@pytest.mark.parametrize(
    ("first", "second", "tolerance"),
    [
        (COUNTS, np.float32(COUNTS / 1e4), 1e-6),
        (np.float32(COUNTS / 1e4), COUNTS, 1e-6),
        (np.float32(COUNTS), np.float32(COUNTS / 1e4), 1e-6),
        (COUNTS, BYTES, 0.03),  # one 8-bit count of the darkest ground
    ],
)
def test_a_scene_in_another_unit_is_brought_into_the_firsts(tmp_path, first, second, tolerance):
    paths = (
        write_raster(tmp_path / "a.tif", first[:3]),
        write_raster(tmp_path / "b.tif", second[:3]),
    )
    job = job_of(*paths)
    values, _ = job.scenes[1].read(job.scenes[1].raster.extent)
    np.testing.assert_allclose(values, first[:3], rtol=tolerance)
    assert mosaic_layouts(job)["mosaic"].dtype == first.dtype
    assert job.scenes[1].bands.has_foreign_unit
    assert "in another unit than those of a" in job.notes[0]


def test_a_brighter_scene_in_the_same_unit_keeps_its_values(tmp_path):
    dark = write_raster(tmp_path / "a.tif", np.float32(COUNTS[:3] / 6e4))
    job = job_of(dark, write_raster(tmp_path / "b.tif", np.float32(COUNTS[:3] / 4e3)))
    assert (job.scenes[1].bands.conversion, job.notes) == (None, [])


def with_gcps(path, pixels, crs=CRS):
    transform = north_up() * Affine.rotation(20)
    ground = np.array([complex(*(transform * (each.real, each.imag))) for each in pixels])
    pairs = zip(pixels, reproject(ground, CRS, crs), strict=True)
    with rasterio.open(write_raster(path, COUNTS[:3], None, None), "r+") as dataset:
        gcps = [GroundControlPoint(at.imag, at.real, xy.real, xy.imag) for at, xy in pairs]
        dataset.gcps = gcps, rasterio.CRS.from_string(crs)
    return complex(*(transform * (40, 70)))


@pytest.mark.parametrize("crs", [CRS, "EPSG:4258"])
def test_embedded_gcps_give_the_position(tmp_path, crs):
    expected = with_gcps(tmp_path / "a.tif", [0j, 128 + 0j, 96j, 128 + 96j], crs)
    job = job_of(tmp_path / "a.tif", crs=CRS)
    assert abs(job.scenes[0].sensor.to_ground(np.array([40 + 70j]), 0)[0] - expected) < 0.01
    assert "4 GCPs in the file, which misses them by up to 0.0 px" in job.notes[0]


def test_gcps_on_one_line_are_refused(tmp_path):
    with_gcps(tmp_path / "a.tif", [0j, 40 + 30j, 80 + 60j])
    with pytest.raises(InputError, match="lie on one line"):
        job_of(tmp_path / "a.tif")


def test_the_first_of_two_pages_is_the_scene(tmp_path):
    path = write_raster(tmp_path / "a.tif", COUNTS[:3])
    small = write_raster(tmp_path / "b.tif", BYTES[:3, ::8, ::8], None, None)
    rasterio.shutil.copy(small, path, driver="GTiff", APPEND_SUBDATASET="YES")
    job = job_of(path)
    np.testing.assert_array_equal(job.scenes[0].read(Grid(1, 5, 3, 7, 2))[0], COUNTS[:3, 3:5, 5:12])
    assert "only the first" in job.notes[0]


@pytest.mark.parametrize(
    ("second", "options", "origin"),
    [(402 - 1j, {}, 2 - 1j), (403 - 1j, {}, 0), (402 - 1j, {"resolution": 5}, 0)],
)
def test_the_mosaic_has_the_grid_that_all_scenes_share(tmp_path, second, options, origin):
    one = write_raster(tmp_path / "a.tif", BYTES[:3], north_up(CORNER + 2 + 3j))
    other = write_raster(tmp_path / "b.tif", BYTES[:3], north_up(CORNER + second))
    assert job_of(one, other, **options).frame.origin == origin
