"""The paper's options in whole runs, and the records that a survey office keeps."""

import geopandas
import numpy as np
import pytest
import rasterio
import shapely

import kachel
from tests.support import CRS, read_raster

pytestmark = pytest.mark.usefixtures("server")


def layer(result, name):
    return geopandas.read_file(result.out / "tiepoints.gpkg", layer=name, fid_as_index=True)


def test_triangles_place_distant_strips_with_no_correlation(deliver, tmp_path, monkeypatch):
    monkeypatch.delattr("models.numerics.correlation.SearchArea.correlate")
    monkeypatch.delattr("models.mosaic.matching.windows.CorrelatedWindows.of")
    delivery = deliver(pointing=5000, rotation=2, satellites=2)
    result = kachel.mosaic(**delivery, out=tmp_path, matcher="triangles", free_net=True)
    assert [scene.placed_by for scene in result.scenes] == ["footprints"] * 2
    assert result.checkpoints.before.rmse_m > 1000
    assert result.checkpoints.rmse_px < 0.4
    page = result.report.read_text()
    assert "<h3>Constrained minus free net</h3>" in page
    assert f"{result.accuracy.ties:,} residuals" in page


def test_a_single_mesh_carries_an_empty_strip_across_the_gaps(deliver, tmp_path):
    delivery = deliver(overlap=-0.1)
    with rasterio.open(delivery["scenes"][1], "r+") as strip:
        values = strip.read()
        strip.write(np.where(values > 0, np.median(values[values > 0]), 0).astype(values.dtype))
    refused = kachel.mosaic(**delivery, out=tmp_path)
    assert [scene.status for scene in refused.scenes] == ["placed", "refused", "placed"]

    result = kachel.mosaic(**delivery, out=tmp_path, single_mesh=True)
    assert [scene.carried for scene in result.scenes] == [False, True, False]
    carried = result.scenes[1]
    assert (carried.status, carried.placed_by, carried.weak) == ("placed", "neighbours", True)
    assert carried.mosaic_share > 0.1
    assert 2 in read_raster(result.out / "source.vrt")[0]
    points = [point for point in result.checkpoints.points if point.scene == carried.name]
    error = np.mean([np.hypot(point.east_m, point.north_m) for point in points])
    assert error / 3 < carried.expected_error_m < 3 * error
    assert result.scenes[0].expected_error_m < 2


def test_the_ties_are_listed_by_building_with_its_identifier(delivery, town, tmp_path):
    houses = town.drawn.footprints
    names = [f"{number:06}" for number in range(len(houses))]
    path = tmp_path / "named.gpkg"
    geopandas.GeoDataFrame({"akte": names}, geometry=houses, crs=CRS).to_file(path)
    result = kachel.mosaic(delivery["scenes"], path, tmp_path / "out", footprint_id="akte")
    buildings = layer(result, "buildings")
    assert set(buildings.footprint_id) <= set(names)
    assert buildings.footprint_id.nunique() > 0.8 * len(houses)
    assert not buildings.duplicated(["footprint_id", "scene"]).any()
    own = houses[buildings.footprint_id.astype(int)]
    assert shapely.intersects(shapely.envelope(own), buildings.geometry.to_numpy()).all()
    ties = layer(result, "ties").loc[buildings.tie]
    for field in ("scene", "shift_east_m", "residual_north_m"):
        np.testing.assert_array_equal(ties[field], buildings[field])
    assert ties.distance(buildings, align=False).max() <= 16 * result.pixel_m


def test_the_report_says_that_no_membrane_was_chosen(finished):
    assert [scene.membrane for scene in finished.scenes] == [False] * 3
    assert "The adjustment chose no membrane" in finished.report.read_text()
