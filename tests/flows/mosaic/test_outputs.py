"""The output folder: its files, reruns, and the report."""

import json
import re
import shutil

import geopandas
import numpy as np
import pyogrio
import pytest
import rasterio

import kachel
from tests.support import CRS, read_raster, states

LINES_OF_EACH_WORD = """cell => [...cell.childNodes].filter(node => node.data).map(word => {
    const range = new Range();
    range.selectNode(word);
    return range.getClientRects().length;
})"""


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished.out, tmp_path / "moved")


def test_the_folder_holds_cogs_on_the_global_grid_and_can_be_moved(finished, out):
    assert str(finished.out) not in (out / "mosaic.vrt").read_text()
    np.testing.assert_array_equal(read_raster(out / "mosaic.vrt"), read_raster(finished.mosaic))
    tiles = sorted(out.glob("tiles/*.tif"))
    assert tiles
    for path in tiles:
        with rasterio.open(path) as tile:
            assert (tile.crs, tile.dtypes, tile.nodata) == (CRS, ("uint16",) * 3, 0)
            assert tile.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
            assert [colour.name for colour in tile.colorinterp] == ["red", "green", "blue"]
            assert (
                path.stem == f"e{tile.bounds.left / 4096:05.0f}_n{tile.bounds.bottom / 4096:05.0f}"
            )
            assert tile.bounds.left % 4096 == tile.bounds.bottom % 4096 == 0


def test_report_json_keeps_its_contract(finished):
    report = json.loads((finished.out / "report.json").read_text())
    assert report["format_version"] == 1
    assert [(s["name"], s["status"], s["reason"]) for s in report["scenes"]] == [
        (f"strip_{k}", "placed", None) for k in (1, 2, 3)
    ]
    assert (
        0
        < report["accuracy"]["rmse_m"]
        < report["accuracy"]["ce90_m"]
        < report["accuracy"]["withheld_raw"]["ce90_m"]
    )


def test_the_geopackage_holds_the_adjustment(finished):
    path = finished.out / "tiepoints.gpkg"
    assert set(pyogrio.list_layers(path)[:, 0]) == {
        "buildings",
        "ties",
        "nodes",
        "mesh",
        "links",
        "scenes",
        "disagreements",
    }
    ties, outlines = (geopandas.read_file(path, layer=layer) for layer in ("ties", "scenes"))
    assert (~ties.outlier).sum() == finished.accuracy.ties
    for scene, outline in zip(finished.scenes, outlines.geometry, strict=True):
        own = ties[ties.scene == scene.name]
        assert own.within(outline).all()
        assert own.shift_east_m.mean() == pytest.approx(scene.shift_east_m, abs=8)


def test_an_unchanged_rerun_rewrites_no_output_and_no_work(delivery, tmp_path, server):
    kachel.mosaic(**delivery, out=tmp_path)
    before = states(tmp_path, "**/*.[tnvgh]*") | states(tmp_path, "**/value.json")
    kachel.mosaic(**delivery, out=tmp_path)
    assert len(before) > 20
    assert states(tmp_path, "**/*.[tnvgh]*") | states(tmp_path, "**/value.json") == before


def test_new_parameters_leave_no_stale_tile_and_touch_nothing_foreign(delivery, out):
    for name in ("notes.txt", "tiles/mine.tif"):
        (out / name).write_text("mine")
    inputs, old = states(delivery["scenes"][0].parents[1]), set(out.glob("tiles/e*"))
    kachel.mosaic(**delivery, out=out, resolution=8)
    assert not old & set(out.glob("tiles/*"))
    assert (out / "notes.txt").read_text() == (out / "tiles/mine.tif").read_text() == "mine"
    assert states(delivery["scenes"][0].parents[1]) == inputs


def test_a_foreign_file_under_a_tiles_name_stops_the_run(finished, delivery, tmp_path):
    foreign = tmp_path / next(finished.out.glob("tiles/*")).relative_to(finished.out)
    foreign.parent.mkdir()
    foreign.write_text("mine")
    with pytest.raises(kachel.InputError, match="did not write this file"):
        kachel.mosaic(**delivery, out=tmp_path)
    assert foreign.read_text() == "mine"


def test_a_changed_scene_of_the_same_name_is_noticed(delivery, tmp_path, server):
    scene = shutil.copy(delivery["scenes"][0], tmp_path)
    first = read_raster(kachel.mosaic(scene, out=tmp_path / "out", adjust=False).mosaic)
    with rasterio.open(scene, "r+") as dataset:
        dataset.write(2 * dataset.read())
    np.testing.assert_array_equal(
        read_raster(kachel.mosaic(scene, out=tmp_path / "out", adjust=False).mosaic), 2 * first
    )


def test_the_report_works_offline_and_keeps_names_as_text(delivery, browser, tmp_path, server):
    name = "<img src=x onerror=document.title=1>&'\""
    long_name = "20260301_101530_24_2479_3B_AnalyticMS_SR_8b_harmonized_clip"
    scenes = [
        shutil.copy(scene, tmp_path / f"{stem}.tif")
        for scene, stem in zip(delivery["scenes"], (name, long_name), strict=False)
    ]
    (tmp_path / "checks.csv").write_text(
        delivery["checkpoints"]
        .read_text()
        .replace("p2_1,", "<b id=bold>,")
        .replace("strip_2", long_name)
    )
    result = kachel.mosaic(
        scenes, delivery["footprints"], tmp_path / "out", checkpoints=tmp_path / "checks.csv"
    )
    with rasterio.open(result.out / "source.vrt") as sources:
        assert sources.read(1).max() == 2
    with browser() as page:
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", errors.append)
        page.goto(result.report.as_uri())
        assert f"{result.accuracy.rmse_m:.1f} m" in page.inner_text("#verdict")
        assert "relative to the footprints" in page.inner_text("#verdict")
        assert f"{result.checkpoints.rmse_m:.2f}" in page.inner_text("#checks")
        assert "Only independent check points can reveal a bias" in page.inner_text("#bias")
        assert name in page.inner_text("#scenes")
        assert page.locator("img, #bold").count() == 0
        for figure in ("whole", "sources", "residuals", "weakness", "mesh"):
            assert page.locator(f"#{figure} svg").is_visible()
        pictures = set()
        for position in ("0", page.get_attribute("#slider", "max")):
            page.fill("#slider", position)
            pictures.add(page.locator("#close svg").screenshot())
        page.uncheck("#outlines")
        assert len(pictures | {page.locator("#close svg").screenshot()}) == 3

        assert re.match(
            r"1\.5\d × 1\.5\d km around 48\.7\d+°.N, 10\.3\d+°.E", page.inner_text("#place")
        )
        assert "Taken on 2026-03-01. For 1 of 2 scenes" in page.inner_text("#place")
        assert "2026-03-01 10:15" in page.inner_text("#scenes")
        for width in (1200, 375):
            page.set_viewport_size({"width": width, "height": 800})
            page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
            assert page.evaluate("document.documentElement.scrollWidth") == width
            for table in ("accuracy", "checks", "scenes"):
                frame = page.locator(f".scroll:has(#{table})")
                assert frame.evaluate("frame => frame.scrollWidth <= frame.clientWidth")
            lines = page.locator("#scenes tbody th").last.evaluate(LINES_OF_EACH_WORD)
            assert lines == [1] * len(long_name.split("_"))
        assert not errors
        assert [url for url in requests if not url.startswith("data:")] == [result.report.as_uri()]
