"""What the mosaic's pixels hold."""

import shutil

import geopandas
import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.warp import Resampling, calculate_default_transform, reproject

import kachel
from data_catalog.jobs.mosaic_opening import open_job
from data_catalog.options.mosaic import MosaicOptions
from models.geometry.frame import MapFrame
from tests.products import LANDSAT_CORNER, write_landsat
from tests.support import (
    CORNER,
    CRS,
    landscape,
    north_up,
    read_raster,
    read_with_centres,
    write_raster,
)

pytestmark = pytest.mark.usefixtures("server")
GROUND = landscape((300, 520))


def two_halves(folder, second=lambda values: values, first=lambda values: values):
    """They overlap from column 200 to 320."""
    return [
        write_raster(
            folder / "west.tif", first(GROUND[..., :320].copy()).astype("uint16"), nodata=0
        ),
        write_raster(
            folder / "east.tif",
            second(GROUND[..., 200:].copy()).astype("uint16"),
            north_up(CORNER + 800),
            nodata=0,
        ),
    ]


def coordinates(path, transform, crs=CRS, shape=(240, 240)):
    """A scene whose two bands hold each pixel's own position, in metres from the corner."""
    rows, columns = np.indices(shape) + 0.5
    x, y = transform * (columns, rows)
    at = MapFrame(CRS).from_crs(x + 1j * y, crs) - CORNER
    return write_raster(path, np.stack([at.real, at.imag]).astype("float32"), transform, crs)


def position_errors(result):
    values, at = read_with_centres(result.mosaic)
    errors = abs(values[0] + 1j * values[1] - (MapFrame(CRS).from_crs(at, result.crs) - CORNER))
    return errors[np.isfinite(errors)]


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "float32"])
def test_nearest_without_balance_keeps_the_original_values(tmp_path, dtype):
    values = (GROUND / 32).astype(dtype)
    values[0, 5, 5] = 0
    scenes = [
        write_raster(tmp_path / "a.tif", values[..., :320]),
        write_raster(tmp_path / "b.tif", values[..., 200:] + 9, north_up(CORNER + 800)),
    ]
    result = kachel.mosaic(
        scenes, out=tmp_path / "out", adjust=False, balance=False, resampling="nearest"
    )
    mosaic, source = read_raster(result.mosaic), read_raster(result.out / "source.vrt")[0]
    assert mosaic.dtype == dtype
    np.testing.assert_array_equal(mosaic, np.where(source == 2, values + 9, values))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"resolution": 1.7},
        {"resolution": 12},
        {"crs": "EPSG:3857"},
        {"crs": "+proj=utm +zone=32 +ellps=GRS80 +units=ft"},
    ],
    ids=str,
)
def test_rotated_and_reprojected_scenes_of_other_pixel_sizes_land_unshifted(tmp_path, options):
    in_degrees = MapFrame(CRS).to_crs(np.array([CORNER + 500]), "EPSG:4326")[0]
    in_zone_33 = MapFrame(CRS).to_crs(np.array([CORNER - 1000j]), "EPSG:25833")[0]
    scenes = [
        coordinates(tmp_path / "a.tif", north_up() * Affine.rotation(25)),
        coordinates(tmp_path / "b.tif", north_up(in_degrees, 6e-5), "EPSG:4326"),
        coordinates(tmp_path / "c.tif", north_up(in_zone_33, 3), "EPSG:25833"),
    ]
    result = kachel.mosaic(scenes, out=tmp_path / "out", adjust=False, balance=False, **options)
    assert min(scene.mosaic_share for scene in result.scenes) > 0.05
    assert result.pixel_m == pytest.approx(options.get("resolution", 3), rel=0.02)
    assert np.quantile(position_errors(result), 0.9) < result.pixel_m / 150


def test_a_coarser_mosaic_is_an_average(tmp_path):
    checks = 100 + 100 * (np.indices((300, 300)).sum(0) % 2)
    result = kachel.mosaic(
        write_raster(tmp_path / "a.tif", checks.astype("uint8")),
        out=tmp_path / "out",
        adjust=False,
        resolution=12,
    )
    assert abs(read_raster(result.mosaic)[0, 3:-3, 3:-3] - 150.0).max() <= 1


def test_balance_removes_the_step_and_records_what_it_applied(tmp_path):
    result = kachel.mosaic(
        two_halves(tmp_path, lambda values: 1.3 * values + 200), out=tmp_path / "out", adjust=False
    )
    west, east = result.scenes
    expected = GROUND * np.reshape(west.gain, (3, 1, 1)) + np.reshape(west.offset, (3, 1, 1))
    assert abs(read_raster(result.mosaic) - expected).max() < 5
    np.testing.assert_allclose(np.divide(west.gain, east.gain), 1.3, rtol=0.002)


def test_a_seam_is_feathered(tmp_path):
    result = kachel.mosaic(
        two_halves(tmp_path, lambda values: values + 120),
        out=tmp_path / "out",
        adjust=False,
        balance=False,
    )
    lift = (read_raster(result.mosaic)[0] - GROUND[0])[20:-20]
    assert np.ptp(lift) > 118
    assert np.quantile(abs(np.diff(lift)).max(1), 0.95) < 25


def test_a_collar_and_its_dark_fringe_leave_no_line(tmp_path):
    def collared(values):
        depth = np.indices(values.shape[1:])[1] - 20 - np.arange(300)[:, None] // 6
        return values * np.clip(depth / 3, 0, 1)

    result = kachel.mosaic(two_halves(tmp_path, collared), out=tmp_path / "out", adjust=False)
    assert abs(read_raster(result.mosaic) / GROUND - 1).max() < 0.005


def test_a_delivered_mask_is_obeyed_and_what_stays_cloudy_is_flagged(tmp_path):
    scenes, mask = two_halves(tmp_path), np.zeros((300, 320), "uint8")
    mask[100:180, 120:260] = 1
    write_raster(tmp_path / "west_cloud.tif", mask)
    result = kachel.mosaic(scenes, out=tmp_path / "out", adjust=False)
    source, cloudy = read_raster(result.out / "source.vrt")
    assert (source[100:180, 200:260] == 2).all()
    assert (source[100:180, 120:200] == 1).all()
    assert cloudy[100:180, 120:200].all()
    assert cloudy.sum() < 1.25 * 80 * 80
    assert result.clouds.after < result.clouds.before


def test_a_hole_smaller_than_a_cell_is_filled_from_the_other_scene(tmp_path):
    def holed(values):
        values[:, 150, 215] = 0
        return values

    result = kachel.mosaic(two_halves(tmp_path, first=holed), out=tmp_path / "out", adjust=False)
    assert abs(read_raster(result.mosaic) / GROUND - 1).max() < 0.002


def test_alpha_and_band_names_carry_over(tmp_path):
    opaque = np.indices((300, 520)).sum(0) > 90
    with rasterio.open(
        write_raster(tmp_path / "a.tif", np.r_[GROUND / 32, [255 * opaque]].astype("uint8")), "r+"
    ) as scene:
        scene.descriptions = "red", "green", "blue <&>", None
    with rasterio.open(
        kachel.mosaic(tmp_path / "a.tif", out=tmp_path / "out", adjust=False).mosaic
    ) as mosaic:
        assert [colour.name for colour in mosaic.colorinterp] == ["red", "green", "blue", "alpha"]
        assert mosaic.descriptions[2] == "blue <&>"
        np.testing.assert_array_equal(mosaic.read(4), 255 * opaque)


def test_a_scene_in_degrees_is_tied_in_the_footprints_crs(delivery, tmp_path):
    with rasterio.open(delivery["scenes"][1]) as strip:
        transform, width, height = calculate_default_transform(
            strip.crs,
            "EPSG:4326",
            strip.width,
            strip.height,
            *strip.bounds,
            resolution=(5e-5, 3.4e-5),
        )
        values = np.zeros((3, height, width), "uint16")
        reproject(
            rasterio.band(strip, (1, 2, 3)),
            values,
            dst_transform=transform,
            dst_crs="EPSG:4326",
            resampling=Resampling.cubic,
        )
    result = kachel.mosaic(
        write_raster(tmp_path / "a.tif", values, transform, "EPSG:4326"),
        delivery["footprints"],
        tmp_path / "out",
    )
    assert result.crs == CRS
    assert result.scenes[0].residual_rmse_m < 2


@pytest.mark.parametrize("method", ["triangle", "sibson", "nearest", "grid"])
def test_neither_tile_size_nor_workers_change_a_pixel(finished, delivery, tmp_path, method):
    import dask

    rasters = []
    for tile_size, threads in ((256, 3), (2048, 1)):
        out = tmp_path / str(tile_size)
        if method != "triangle":  # which runs from the start, so that every step is compared
            shutil.copytree(finished.out, out)
        with dask.config.set(num_workers=threads):
            kachel.mosaic(**delivery, out=out, method=method, tile_size=tile_size)
        rasters.append(np.r_[read_raster(out / "mosaic.vrt"), read_raster(out / "source.vrt")])
    np.testing.assert_array_equal(*rasters)
    default = read_raster(finished.mosaic)
    assert np.array_equal(rasters[0][:3], default) == (method == "triangle")
    assert np.median(abs(rasters[0][:3] - default.astype(float))) < 0.005 * np.median(default)


def test_a_product_off_the_global_grid_is_copied_in_place(tmp_path):
    stored = GROUND[:, :60, :80].astype("uint16")
    product = write_landsat(
        tmp_path / "in", {4: stored[0], 3: stored[1], 2: stored[2]}, 0 * stored[0]
    )
    result = kachel.mosaic(product, out=tmp_path / "out", adjust=False, tile_size=64)
    with rasterio.open(result.mosaic) as mosaic:
        assert mosaic.transform == north_up(LANDSAT_CORNER, 30)
        assert (mosaic.descriptions, mosaic.offsets) == (("red", "green", "blue"), (-0.2,) * 3)
        np.testing.assert_array_equal(mosaic.read(), stored)
        outlines = geopandas.read_file(result.out / "tiepoints.gpkg", layer="scenes")
        np.testing.assert_allclose(outlines.total_bounds, mosaic.bounds, atol=0.01, rtol=0)
    (item,) = (result.out / "catalog").glob("LC08*.json")
    again = open_job(MosaicOptions(scenes=item, out=tmp_path / "again", adjust=False))
    assert again.scenes[0].files == [
        *sorted(product.glob("*_B?.TIF"))[::-1],
        *product.glob("*PIXEL*"),
    ]


def test_balance_keeps_the_first_scenes_unit(tmp_path):
    west, _ = two_halves(tmp_path)
    east = (GROUND[..., 200:] / 12 - 120).astype("uint8")
    scenes = [west, write_raster(tmp_path / "bytes.tif", east, north_up(CORNER + 800))]
    result = kachel.mosaic(scenes, out=tmp_path / "out", adjust=False, clouds="none")
    assert np.quantile(abs(read_raster(result.mosaic) - GROUND), 0.99) < 15


def test_an_empty_mosaic_is_a_failure(tmp_path):
    values = np.zeros((3, 64, 64), "uint16")
    values[:, 5, 5] = 1000
    scene = write_raster(tmp_path / "a.tif", values, nodata=0)
    with pytest.raises(kachel.KachelError, match="No scene has a valid pixel"):
        kachel.mosaic(scene, out=tmp_path / "out", adjust=False, resolution=80, clouds="none")
    assert not (tmp_path / "out/mosaic.vrt").exists()


@pytest.mark.parametrize("west", [179.99, -180.01])
def test_a_scene_in_degrees_runs_on_across_the_antimeridian(server, tmp_path, west):
    ramp = np.tile(np.arange(1, 201, dtype="float32"), (1, 100, 1))
    transform = Affine(1e-4, 0, west, 0, -1e-4, -16.8)
    scene = write_raster(tmp_path / "taveuni.tif", ramp, transform, "EPSG:4326")
    result = kachel.mosaic(scene, out=tmp_path / "out", adjust=False, clouds="none")
    with rasterio.open(result.mosaic) as mosaic:
        row = mosaic.read(1)[mosaic.height // 2, 3:-3]
    assert row[0] < 8 and row[-1] > 192
    assert np.diff(row) == pytest.approx(np.diff(row).mean(), abs=0.05)
