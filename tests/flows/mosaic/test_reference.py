"""A reference image as control. The truth is the simulator's check points."""

import json

import geopandas
import numpy as np
import pytest
import rasterio
from rasterio.vrt import WarpedVRT
from rasterio.warp import Resampling
from scipy import ndimage

import kachel
from models.geometry.grid import block_mean
from tests.support import CORNER, landscape, north_up, write_raster

pytestmark = pytest.mark.usefixtures("server")


def without_footprints(delivery):
    return {"scenes": delivery["scenes"], "checkpoints": delivery["checkpoints"]}


def test_an_orthophoto_places_strips_that_are_kilometres_off(deliver, town, tmp_path):
    delivery = without_footprints(deliver(pointing=9000, rotation=2))
    result = kachel.mosaic(**delivery, out=tmp_path, reference_image=town.picture)
    assert [scene.placed_by for scene in result.scenes] == ["reference image"] * 3
    assert result.checkpoints.rmse_px < 0.08
    assert result.accuracy.relative_to == "reference image"
    assert 0.4 < result.checkpoints.rmse_px / result.accuracy.rmse_px < 2


def test_a_coarse_cloudy_negative_in_degrees_serves_too(delivery, town, tmp_path):
    grey = 255 - block_mean(town.drawn.picture.mean(0), 8)
    grey[ndimage.gaussian_filter(np.random.default_rng(0).normal(size=grey.shape), 8) > 0.025] = 250
    plain = write_raster(tmp_path / "plain.tif", grey, north_up(CORNER, 12))
    with (
        rasterio.open(plain) as source,
        WarpedVRT(source, crs="EPSG:4326", resampling=Resampling.lanczos) as warped,
    ):
        reference = write_raster(
            tmp_path / "degrees.tif", warped.read(), warped.transform, warped.crs
        )
    result = kachel.mosaic(
        **without_footprints(delivery), out=tmp_path / "out", reference_image=reference
    )
    assert len(result.placed) == 3
    assert result.checkpoints.rmse_px < 0.6


def test_of_a_folder_of_tiles_only_those_under_the_scenes_are_read(delivery, town, tmp_path):
    picture = town.drawn.picture.astype("uint8")
    for row, column in np.ndindex(3, 4):
        part = picture[:, 350 * row : 350 * (row + 1), 350 * column : 350 * (column + 1)]
        write_raster(
            tmp_path / f"tiles/a{row}/{column}.tif",
            part,
            north_up(CORNER + 525 * (column - 1j * row), 1.5),
        )
    # Within the search range, and cut off after its header.
    damaged = write_raster(tmp_path / "tiles/z/0.tif", picture, north_up(CORNER + 6000, 1.5))
    damaged.write_bytes(damaged.read_bytes()[:20_000])
    result = kachel.mosaic(
        **without_footprints(delivery), out=tmp_path / "out", reference_image=tmp_path / "tiles"
    )
    assert result.checkpoints.rmse_px < 0.08


def test_the_folder_of_an_earlier_mosaic_is_a_reference_but_not_for_itself(
    finished, deliver, tmp_path
):
    delivery = without_footprints(deliver(seed=5, satellites=2))
    result = kachel.mosaic(**delivery, out=tmp_path, reference_image=finished.out)
    assert result.checkpoints.rmse_px < finished.checkpoints.rmse_px + 0.08
    with pytest.raises(kachel.InputError, match="would replace its own reference image"):
        kachel.mosaic(**delivery, out=tmp_path, reference_image=result.mosaic)


@pytest.mark.parametrize(
    ("offset", "datum", "limit"), [(0, "reference image", 0.08), (30 - 12j, "footprints", 0.25)]
)
def test_with_both_controls_their_offset_is_stated_and_bends_nothing(
    delivery, town, tmp_path, offset, datum, limit
):
    reference = write_raster(
        tmp_path / "ortho.tif", town.drawn.picture.astype("uint8"), north_up(CORNER + offset, 1.5)
    )
    result = kachel.mosaic(**delivery, out=tmp_path / "out", reference_image=reference)
    assert abs(complex(result.control_offset.east_m, result.control_offset.north_m) - offset) < 0.8
    assert result.accuracy.relative_to == datum
    assert result.checkpoints.rmse_px < limit
    assert result.control_offset.stated in result.report.read_text()
    ties = geopandas.read_file(result.out / "tiepoints.gpkg", layer="ties")
    assert set(ties.control) == {"footprints", "reference image"}


def test_a_reference_of_another_place_places_nothing_and_is_shown(delivery, tmp_path):
    other = write_raster(tmp_path / "other.tif", landscape((500, 600)).astype("uint16"))
    with pytest.raises(kachel.NothingPlacedError):
        kachel.mosaic(delivery["scenes"][0], out=tmp_path / "out", reference_image=other)
    (scene,) = json.loads((tmp_path / "out/report.json").read_text())["scenes"]
    assert (scene["cause"], scene["reason"]) == (
        "no match",
        "it matches no part of the reference image within 10 km",
    )
    assert "The reference image there" in (tmp_path / "out/report.html").read_text()
    result = kachel.mosaic(
        delivery["scenes"][0], delivery["footprints"], tmp_path / "out", reference_image=other
    )
    assert result.notes == ["No scene could be tied to the reference image."]


def test_a_reference_that_cannot_be_used_is_refused_with_its_cause(delivery, tmp_path):
    values = landscape((50, 50)).astype("uint16")
    for name, profile, options, message in (
        (
            "far",
            {"transform": north_up(CORNER + 90_000)},
            {},
            "far.tif: none of it lies within 10 km",
        ),
        (
            "coarse",
            {"transform": north_up(pixel=300)},
            {},
            "coarse.tif: its pixels of 300 m are too coarse",
        ),
        ("bare", {"crs": None}, {}, "bare.tif: it has no coordinate reference system"),
        ("idle", {}, {"adjust": False}, "--no-adjust would ignore it"),
    ):
        reference = write_raster(tmp_path / f"{name}.tif", values, **profile)
        with pytest.raises(kachel.InputError, match=message):
            kachel.mosaic(
                delivery["scenes"][0], out=tmp_path / "out", reference_image=reference, **options
            )
