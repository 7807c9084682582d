import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.enums import ColorInterp

from data_catalog.jobs.mosaic_opening import open_job
from data_catalog.options.mosaic import MosaicOptions
from data_catalog.readers.crs import StatedCrs
from data_catalog.readers.remote import Downloads
from data_catalog.readers.scenes.scenes import scene_names
from data_catalog.readers.scenes.sources import find_scenes
from models.errors import InputError
from tests.support import CORNER, landscape, north_up, write_raster

PIXELS = landscape((40, 50), bands=4).astype("uint16")


def scenes_of(*paths, **options):
    return open_job(
        MosaicOptions(scenes=paths, out=paths[0].parent / "out", adjust=False, **options)
    ).scenes


def test_a_window_holds_the_bands_that_were_asked_for(tmp_path):
    (scene,) = scenes_of(write_raster(tmp_path / "a.tif", PIXELS))
    window = scene.raster.extent.part(3, 5, 1, 7)
    np.testing.assert_array_equal(scene.raster.read(window), PIXELS[:, 3:4, 5:12])
    np.testing.assert_array_equal(scene.raster.read(window, [2, 0]), PIXELS[[2, 0], 3:4, 5:12])


@pytest.mark.parametrize(
    "transform", [north_up() * Affine.rotation(33), north_up() * Affine.scale(1, -1)]
)
def test_rotated_and_south_up_scenes_follow_their_geotransform(tmp_path, transform):
    (scene,) = scenes_of(write_raster(tmp_path / "a.tif", PIXELS, transform))
    ground = np.array([complex(*(transform * (12.5, 30.5)))])
    assert scene.sensor.to_pixel(ground, 0) == pytest.approx(12.5 + 30.5j)
    assert scene.pixel == pytest.approx(4)


@pytest.mark.parametrize(
    ("count", "colours"), [(1, (0, 0, 0)), (3, (0, 1, 2)), (4, (2, 1, 0)), (8, (5, 3, 1))]
)
def test_unlabelled_bands_are_in_planetscopes_order(tmp_path, count, colours):
    (scene,) = scenes_of(
        write_raster(tmp_path / "a.tif", landscape((9, 9), bands=count).astype("uint16"))
    )
    assert scene.bands.colours == colours


def test_scenes_in_bgr_and_rgb_order_are_read_alike(tmp_path):
    with rasterio.open(write_raster(tmp_path / "b.tif", PIXELS[2::-1]), "r+") as dataset:
        dataset.colorinterp = ColorInterp.blue, ColorInterp.green, ColorInterp.red
    for scene in scenes_of(write_raster(tmp_path / "a.tif", PIXELS[:3]), tmp_path / "b.tif"):
        np.testing.assert_array_equal(scene.read(scene.raster.extent)[0], PIXELS[:3])


@pytest.mark.parametrize(
    "form",
    [
        "0",
        "65535",
        "-9999",
        "nan",
        "-3.4e38",
        "?0",
        "?65535",
        "?-9999",
        "?nan",
        "?-3.4e38",
        "alpha",
        "mask",
    ],
)
def test_every_form_of_nodata_marks_the_same_pixels(tmp_path, form):
    """Those with a question mark are not declared."""
    valid, path = abs(np.indices((40, 50)).sum(0) - 44) < 24, tmp_path / "a.tif"
    values = PIXELS[:3].copy()
    values[0, 30, 30] = 0  # one dark band is still ground
    if form == "alpha":
        write_raster(path, np.r_[values // 32, [valid * 255]].astype("uint8"))
    elif form == "mask":
        with rasterio.open(write_raster(path, values), "r+") as dataset:
            dataset.write_mask(valid)
    else:
        nodata = float(form.lstrip("?"))
        dtype = "uint16" if nodata >= 0 else "int16" if nodata == -9999 else "float32"
        write_raster(
            path,
            np.where(valid, values, nodata).astype(dtype),
            nodata=None if "?" in form else nodata,
        )
    (scene,) = scenes_of(path)
    bands, found = scene.read(scene.raster.extent)
    assert len(bands) == 3
    np.testing.assert_array_equal(found, valid)


@pytest.mark.parametrize("width", [50, 1])
def test_infrared_that_gdal_calls_alpha_stays_a_band_however_wide_the_collar(tmp_path, width):
    (scene,) = scenes_of(
        write_raster(tmp_path / "a.tif", (PIXELS // 32 * (np.arange(50) < width)).astype("uint8"))
    )
    bands, valid = scene.read(scene.raster.extent)
    assert len(bands) == 4
    assert valid.sum() == 40 * width


def test_folders_yield_each_scene_once_and_no_masks_or_litter(tmp_path):
    for name in ("a.TIF", "a_udm2.tif", "._a.tif", "Thumbs.db", "day 2/a.TIF", "out/tiles/t.tif"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    found = [
        source.path
        for source in find_scenes(
            [tmp_path, tmp_path / "a.TIF", tmp_path / "a_udm2.tif"],
            tmp_path / "out",
            Downloads(tmp_path),
        )
    ]
    assert found == [tmp_path / "a.TIF", tmp_path / "day 2/a.TIF"]
    assert scene_names(found) == [f"{tmp_path.name}/a.TIF", "day 2/a.TIF"]


def test_a_udm2_belongs_to_the_scene_with_its_item_id(tmp_path):
    udm2 = np.zeros((8, 40, 50), "uint8")
    udm2[0, :, :20] = udm2[2, :, 20:30] = udm2[5, :, 30:] = 1
    write_raster(tmp_path / "20240501_093015_24_24a1_3B_udm2_clip.tif", udm2)
    items = (f"20240501_093015_{frame}_24a1_3B_AnalyticMS_SR_clip.tif" for frame in (24, 88))
    own, other = scenes_of(
        *(write_raster(tmp_path / name, PIXELS + k) for k, name in enumerate(items))
    )
    np.testing.assert_allclose(
        own.cloud_mask.cloudiness(own.raster.extent)[5, [10, 25, 40]], [0, 0.6, 1]
    )
    assert other.cloud_mask is None


def test_a_coarser_mask_is_read_through_its_geotransform(tmp_path):
    write_raster(tmp_path / "a_cloud.tif", np.eye(10, dtype="uint8"), north_up(CORNER, 20))
    (scene,) = scenes_of(write_raster(tmp_path / "a.tif", PIXELS))
    np.testing.assert_array_equal(
        scene.cloud_mask.cloudiness(scene.raster.extent), np.kron(np.eye(10), np.ones((5, 5)))[:40]
    )


def test_a_stated_crs_fills_in_but_overrules_only_by_name(tmp_path):
    stated = StatedCrs(["+proj=utm +zone=31 +datum=WGS84", "b.tif=EPSG:25833"])
    assert "zone 31" in stated.of(tmp_path / "a.tif", None)
    assert "zone 32" in stated.of(tmp_path / "a.tif", "EPSG:25832")
    assert "zone 33" in stated.of(tmp_path / "b.tif", "EPSG:25832")
    with pytest.raises(InputError, match="not a known CRS"):
        StatedCrs(["EPSG:1"])


def test_a_stated_crs_that_no_input_lacks_overrules_the_scenes_and_says_so(tmp_path):
    scene = write_raster(tmp_path / "a.tif", PIXELS, crs="EPSG:25833")
    job = open_job(
        MosaicOptions(scenes=scene, out=tmp_path / "out", adjust=False, source_crs="EPSG:25832")
    )
    assert "zone 32" in job.frame.crs
    assert job.notes == ["--source-crs overruled the CRS of a.tif."]
