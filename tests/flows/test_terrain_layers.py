"""Water, change and Bohli's masks, from the sources to the catalogue, the report and the map."""

import numpy as np
import pystac
import pytest

from benchmarks.support.height_sources import Truth, write_cloud, write_heights
from benchmarks.terrain import run_terrain
from data_catalog.map.records import read_report
from data_catalog.map.terrain import open_terrain
from data_catalog.reports.terrain.result import TerrainReport, TerrainResult
from tasks.terrain import extent, fit, model
from tests.support import rms

GRID = Truth.hills(160).grid
XY = GRID.centres() - GRID.centre
LAKE = -40 + 40j
PIT = 35 - 35j


def old_heights(xy):
    shore = (abs(xy - LAKE) - 28).clip(0)
    return 100 + np.tanh(shore / 12) * (4 + np.sin(xy.real / 9) * np.cos(xy.imag / 13))


def pit_depth(xy):
    return 8 * ((32 - abs(xy - PIT)) / 12).clip(0, 1)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """A new survey with a lake, a pit and a wood, and an old raster with a mismatch, 1 m high."""
    folder = tmp_path_factory.mktemp("layers")
    random = np.random.default_rng(0)
    xy = Truth(GRID, XY.real).places(random, 1) - GRID.centre
    xy = xy[abs(xy - LAKE) > 28]
    is_tree = (abs(xy - 45 - 45j) < 15) & (random.random(len(xy)) < 0.5)
    z = old_heights(xy) - pit_depth(xy) + 12 * is_tree + random.normal(0, 0.03, len(xy))
    classes = np.where(is_tree, 5, 2)
    survey = write_cloud(folder / "new.laz", xy + GRID.centre, z, classification=classes)
    old = old_heights(XY) + 1 - 9 * (abs(XY + 50 + 50j) < 5) + random.normal(0, 0.1, XY.shape)
    sources = [survey, write_heights(folder / "old.tif", old, GRID)]
    with pytest.MonkeyPatch.context() as patch:
        for module in (fit, model, extent):
            patch.setattr(module, "BLOCK_CELLS", 128)
        return run_terrain(sources, folder / "out", indicators=True)


def layer(out, name):
    result = TerrainResult(**dict(read_report(out, TerrainReport)), out=out)
    centres = GRID.centres()
    raster = result.open(name).sel(x=centres[0].real, y=centres[:, 0].imag, method="nearest")
    return raster.to_numpy()


def test_the_lake_is_level_and_marked(out):
    is_lake = abs(XY - LAKE) < 26
    assert np.ptp(layer(out, "dtm")[is_lake]) == 0
    assert layer(out, "dtm")[is_lake] == pytest.approx(100, abs=0.1)
    assert layer(out, "dsm")[is_lake] == pytest.approx(100, abs=0.1)
    assert (layer(out, "water")[is_lake] == 1).all()
    assert (layer(out, "water")[abs(XY - LAKE) > 30] == 0).all()


def test_the_pit_is_mapped_and_is_no_canopy_of_the_old_raster(out):
    report = read_report(out, TerrainReport)
    old = report.sources[1]
    assert old.shift_up_m == pytest.approx(-1, abs=0.03)
    assert old.lowered_m3 == pytest.approx(pit_depth(XY).sum(), rel=0.03)
    assert not any("trees or roofs" in note for note in report.notes)
    east = XY.real > 0
    assert rms(np.nan_to_num(layer(out, "change") + pit_depth(XY))[east]) < 0.1
    assert rms((layer(out, "dtm") - old_heights(XY) + pit_depth(XY))[east]) < 0.05


def test_bohlis_masks_show_the_wood_and_the_mismatch(out):
    forest = layer(out, "forest")
    errors = layer(out, "errors")
    assert (forest[abs(XY - 45 - 45j) < 13] == 1).all()
    assert np.nansum(forest[abs(XY - 45 - 45j) > 30]) == 0
    assert np.array_equal(errors == 1, abs(XY + 50 + 50j) < 5)


def test_the_catalog_the_report_and_the_map_have_the_layers(out):
    (item,) = pystac.Catalog.from_file(out / "catalog.json").get_items()
    page = (out / "report.html").read_text("utf-8")
    product = open_terrain(out)
    for name in ("water", "change", "forest", "errors"):
        assert item.assets[name].href.endswith(f"{name}.vrt")
        assert f'<figure id="{name}">' in page
        assert 0 < (product.layers[name].draw(GRID)[3] > 0).mean() < 0.2
    assert dict(product.values_at(GRID.centre + LAKE))["Water"] == "still water"
    assert float(dict(product.values_at(GRID.centre + PIT))["Change"][:-2]) == pytest.approx(
        -8, abs=0.2
    )


@pytest.mark.parametrize(("robust", "height"), [("lower", 0), ("upper", 4)])
def test_an_envelope_follows_the_smaller_layer(tmp_path, robust, height):
    truth = Truth.hills(40)
    random = np.random.default_rng(0)
    xy = truth.places(random, 3)
    layers = np.where(random.random(len(xy)) < 0.3, height, 4 - height)
    cloud = write_cloud(
        tmp_path / "a.laz", xy, truth.at(xy) + layers + random.normal(0, 0.1, len(xy))
    )
    out = run_terrain([cloud], tmp_path / "out", method="flakes", robust=robust)
    assert rms(truth.errors(out) - height) < 0.1


def test_a_raster_in_whole_metres_states_its_rounding(tmp_path):
    truth = Truth(
        GRID.part(0, 0, 80, 80), 20 + 0.04 * XY.real[:80, :80] + np.sin(XY.imag[:80, :80] / 30)
    )
    raster = write_heights(tmp_path / "a.tif", truth.heights.round(), truth.grid)
    score = truth.score(run_terrain([raster], tmp_path / "out"))
    assert score["rmse"] < 0.29
    assert 0.55 < score["within_1"] < 0.9
    assert score["within_2"] > 0.95
