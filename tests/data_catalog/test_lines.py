from types import SimpleNamespace

import geopandas
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from affine import Affine
from PIL import Image

from data_catalog.readers.crs import StatedCrs
from data_catalog.readers.vector.reference_lines import Reference, data_area
from data_catalog.reports.lines import picture
from data_catalog.writers.lines.package import write_lines
from models.errors import InputError
from models.geometry.frame import MapFrame
from models.geometry.grid import Grid, block_mean
from tasks.lines import publish

FRAME = MapFrame("EPSG:25832")
WEST = 500_000
SOUTH = 5_900_000
GRID = Grid.covering((WEST, SOUTH, WEST + 100, SOUTH + 60), 1)
AREA = shapely.box(*GRID.bounds)


def across(north, west=0, east=100):
    return np.array(
        [shapely.LineString([(WEST + west, SOUTH + north), (WEST + east, SOUTH + north)])]
    )


def write_mask(path, values, nodata=None):
    profile = {
        "crs": FRAME.crs,
        "transform": Affine(1, 0, WEST, 0, -1, SOUTH + 60),
        "nodata": nodata,
    }
    with rasterio.open(path, "w", "GTiff", 100, 60, 1, dtype=values.dtype, **profile) as dataset:
        dataset.write(values, 1)
    return path


def opened(path):
    return Reference.open(path, StatedCrs(), FRAME, GRID)


def test_lines_are_written_in_the_unit_of_their_crs_with_heights_as_they_are(tmp_path):
    line = shapely.LineString([(0, 0, 5), (304.8, 0, 6)])
    write_lines(
        tmp_path / "a.gpkg",
        "a",
        np.array([line]),
        {"k": np.array([1])},
        MapFrame("EPSG:2222", 0.3048),
        True,
    )
    written = geopandas.read_file(tmp_path / "a.gpkg").geometry[0]
    assert written.coords[1] == pytest.approx((1000, 0, 6))
    assert (
        pyogrio.read_info(tmp_path / "a.gpkg")["dataset_metadata"]["KACHEL_FORMAT_VERSION"] == "1"
    )


@pytest.mark.parametrize("crs", [FRAME.crs, ""])
def test_no_lines_make_an_empty_layer_with_its_fields(tmp_path, crs):
    write_lines(tmp_path / "a.gpkg", "a", np.array([]), {"width": np.array([])}, MapFrame(crs))
    about = pyogrio.read_info(tmp_path / "a.gpkg")
    assert (about["features"], about["geometry_type"], list(about["fields"])) == (
        0,
        "LineString",
        ["width"],
    )
    assert [path.name for path in tmp_path.iterdir()] == ["a.gpkg"]


def test_reference_lines_in_degrees_count_only_where_the_source_has_data(tmp_path):
    geopandas.GeoSeries([*across(30, -500, 500), None], crs=FRAME.crs).to_crs(4326).to_file(
        tmp_path / "r.gpkg"
    )
    heights = np.zeros(GRID.shape)
    heights[:, 50:] = np.nan
    found, _ = opened(tmp_path / "r.gpkg").compare(
        across(30.5, 0, 50), FRAME, data_area(heights, GRID), 1, 1
    )
    assert (found.score.quality, found.score.rms_m) == pytest.approx((1, 0.5), abs=0.02)
    assert "quality 100.0 %" in found.summary()


@pytest.mark.parametrize("form", ["raster", "nodata 0", "polygons"])
def test_a_mask_is_met_by_pixels_or_along_its_outline(tmp_path, form):
    values = np.zeros(GRID.shape, "uint8")
    values[20:30] = 1
    path = write_mask(tmp_path / "m.tif", values, 0 if form == "nodata 0" else None)
    if form == "polygons":
        path = tmp_path / "m.gpkg"
        geopandas.GeoSeries(shapely.buffer(across(35), 5), crs=FRAME.crs).to_file(path)
    pixels = opened(path).compare(across(38), FRAME, AREA, 1, 1, np.array([8]))[0].score
    assert (pixels.completeness, pixels.correctness) == pytest.approx((6 / 10, 6 / 8))
    outline = opened(path).compare(across(40), FRAME, AREA, 1, 1)[0].score
    assert (outline.completeness, outline.correctness) == pytest.approx((0.5, 1))


def test_a_masks_outline_along_the_sources_border_is_no_line(tmp_path):
    values = np.zeros(GRID.shape, "uint8")
    values[2:30, 2:-2] = 1
    reference = opened(write_mask(tmp_path / "m.tif", values))
    score = reference.compare(across(30), FRAME, AREA, 1, 1)[0].score
    assert (score.completeness, score.correctness) == pytest.approx((1, 1))


def test_useless_references_are_refused(tmp_path):
    geopandas.GeoSeries(across(9000), crs=FRAME.crs).to_file(tmp_path / "far.gpkg")
    write_mask(tmp_path / "heights.tif", np.arange(6000.0).reshape(GRID.shape))
    (tmp_path / "cut.gpkg").write_bytes((tmp_path / "far.gpkg").read_bytes()[:300])
    causes = {
        "far.gpkg": "overlap",
        "heights.tif": "too many values",
        "cut.gpkg": "damaged",
        "no.shp": "no such file",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            opened(tmp_path / name)


def test_the_picture_reads_a_large_raster_in_small_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(publish, "MAX_PICTURE_PX", 25)
    monkeypatch.setattr(publish, "OVERVIEW_BLOCK_PX", 32)
    heights = np.random.default_rng(0).normal(size=GRID.shape)
    asked = []

    def read(window):
        asked.append(window)
        return heights[window.within(GRID)]

    means, coarse = publish.raster_overview(SimpleNamespace(grid=GRID, read=read))
    assert means == pytest.approx(block_mean(heights, 4), abs=1e-6)
    assert max(max(part.shape) for part in asked) == 32
    picture.draw_lines(
        tmp_path / "a.png", means, coarse, {"crest": across(30), "toe": np.array([])}, "$a_$.tif"
    )
    red, _, blue = np.asarray(Image.open(tmp_path / "a.png").convert("RGB"), int).transpose(2, 0, 1)
    assert (blue - red > 100).sum(1).max() > 800
