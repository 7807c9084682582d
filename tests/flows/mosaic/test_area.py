"""`--area` and `--each-scene`."""

import json
import shutil
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from rio_cogeo import cog_validate

import kachel
from data_catalog.jobs import mosaic_area
from data_catalog.jobs.mosaic_opening import open_job
from data_catalog.options.mosaic import MosaicOptions
from data_catalog.readers.vector.boundary import Boundary
from data_catalog.workspace.folder import Workspace
from flows.unattended.workspace import sweep
from infra.runtime import Runtime
from models.geometry.frame import MapFrame
from tests.support import (
    CORNER,
    CRS,
    landscape,
    north_up,
    read_raster,
    read_with_centres,
    states,
    write_polygons,
    write_raster,
)

GROUND = landscape((128, 1500)).round().astype("uint16")
AS_DELIVERED = {"adjust": False, "resampling": "nearest", "clouds": "none"}


def box(left, top, right, bottom):
    """From metres east and south of the scenes' corner."""
    east, north = CORNER.real, CORNER.imag
    return shapely.box(east + left, north - bottom, east + right, north - top)


def strip(path, first, last, gain=1):
    values = gain * GROUND[..., first:last]
    return write_raster(path, values, north_up(CORNER + 4 * first), nodata=0)


def ground_at(centres):
    pixels = np.conj(centres - CORNER) / 4
    return GROUND[:, pixels.imag.astype(int), pixels.real.astype(int)]


def test_only_the_area_is_worked_on_shown_and_counted(server, tmp_path):
    scenes = [
        strip(tmp_path / "long.tif", 0, 1200),
        strip(tmp_path / "short.tif", 1200, 1500),
        strip(tmp_path / "far.tif", 0, 100),
    ]
    area = box(4500, 100, 4900, 400) - box(4600, 201, 4650, 301)
    area |= box(4500, 0, 4501, 500).centroid.buffer(90)
    in_degrees = geopandas.GeoSeries([area], crs=CRS).to_crs(4326)
    in_degrees.to_file(tmp_path / "area.geojson")
    out = tmp_path / "out"
    options = {"area": tmp_path / "area.geojson", "tile_size": 64, "balance": False}
    result = kachel.mosaic(scenes, out=out, each_scene=True, **options, **AS_DELIVERED)

    values, centres = read_with_centres(result.mosaic)
    inside = shapely.contains_xy(area, centres.real, centres.imag)
    np.testing.assert_array_equal(values, ground_at(centres) * inside)
    assert inside.sum() == pytest.approx(area.area / 16, rel=0.01)
    assert max(values.shape) < 126
    np.testing.assert_array_equal(read_raster(out / "source.vrt")[0] > 0, inside)
    in_short = inside & (centres.real > CORNER.real + 4800)
    assert [scene.name for scene in result.scenes] == ["long", "short"]
    assert result.scenes[1].mosaic_share == round(in_short.sum() / inside.sum(), 4)
    assert "Left out as too far from the area: far." in result.notes
    chunks = {path.stem for path in out.glob(".kachel/work/detection-*/pixels/*")}
    assert len(list(out.glob(".kachel/work/detection-*/pixels/*"))) == 3  # of 5
    assert chunks == {"0_0", "1_0", "2_0"}
    item = json.loads((out / "catalog/mosaic.json").read_text())
    assert item["bbox"] == pytest.approx(in_degrees.total_bounds, abs=1e-5)
    alone, centres = read_with_centres(out / "corrected/long.tif")
    inside = shapely.contains_xy(area, centres.real, centres.imag)
    np.testing.assert_array_equal(alone, ground_at(centres) * inside)


def test_an_area_has_the_pixels_and_the_position_of_the_whole_mosaic(finished, delivery, tmp_path):
    out = shutil.copytree(finished.out, tmp_path / "out")
    area = box(700, 500, 1300, 1000)
    result = kachel.mosaic(**delivery, out=out, area=area.bounds, each_scene=True)
    with rasterio.open(finished.mosaic) as whole, rasterio.open(result.mosaic) as cut:
        assert tuple(cut.bounds) == area.bounds
        np.testing.assert_array_equal(cut.read(), whole.read(window=whole.window(*cut.bounds)))
        assert "--area is not in degrees, and was read in EPSG:25832." in result.notes
        assert 0 < len(result.checkpoints.points) < len(finished.checkpoints.points)
        assert 0 < result.accuracy.rmse_m < finished.accuracy.rmse_m  # its edges are weakest
        with rasterio.open(out / "corrected/strip_2.tif") as scene:
            alone = scene.read(2, masked=True)
            blended = whole.read(2, window=whole.window(*scene.bounds))
    assert np.corrcoef(alone.compressed(), blended[~alone.mask])[0, 1] > 0.98


@pytest.mark.slow
def test_a_scene_is_placed_by_ground_far_beyond_the_area(town, tmp_path, server, monkeypatch):
    """The margins are cut down to the size of the town, which is mapped only in its east."""
    monkeypatch.setattr(mosaic_area, "SEARCH_MARGIN_M", 50)
    monkeypatch.setattr(mosaic_area, "MIN_CONTEXT_TO_PLACE_PX", 10)
    scene = write_raster(
        tmp_path / "scene.tif", read_raster(town.picture), north_up(CORNER + 30, 1.5)
    )
    east = shapely.intersects(town.drawn.footprints, box(900, 0, 2100, 1500))
    footprints = write_polygons(tmp_path / "east.gpkg", np.array(town.drawn.footprints)[east])
    area = box(100, 700, 200, 800).bounds
    result = kachel.mosaic(scene, footprints, tmp_path / "out", area=area, max_shift=60)
    assert result.scenes[0].shift_east_m == pytest.approx(-30, abs=2)


def test_scenes_beside_the_area_give_a_report_and_no_mosaic(server, tmp_path):
    scene = strip(tmp_path / "scene.tif", 0, 100)
    with pytest.raises(kachel.NothingPlacedError) as raised:
        kachel.mosaic(scene, out=tmp_path / "out", area=box(500, 0, 600, 99).bounds, **AS_DELIVERED)
    assert raised.value.result.scenes[0].cause == "outside the area"
    assert not (tmp_path / "out/mosaic.vrt").exists()


@pytest.mark.parametrize(
    ("area", "message"),
    [
        ("10,49,11", "is not four numbers"),
        ("10,3,48,7,10,4,48,8", "with decimal points"),
        ("10.4,48.7,10.3,48.8", "west is not less than east"),
        ("48.7,10.3,48.8,10.4", "no scene lies in it. scene is at longitude 10.36"),
        ("-180,-90,180,90", "beyond what EPSG:25832 can map"),
        ("gone.gpkg", "no such file"),
        ("line.gpkg", "it holds no polygons"),
    ],
)
def test_an_area_that_cannot_be_used_is_refused_at_once(tmp_path, monkeypatch, area, message):
    monkeypatch.chdir(tmp_path)
    write_polygons("line.gpkg", [box(0, 0, 9, 9).boundary])
    scene = strip(tmp_path / "scene.tif", 0, 100)
    with pytest.raises(kachel.InputError, match=message):
        open_job(MosaicOptions.checked(scenes=scene, out="out", adjust=False, area=area))


def test_a_box_follows_its_parallels_and_may_cross_the_antimeridian():
    frame = MapFrame("EPSG:32760")
    area = Boundary.of_box("179,-17,-179,-16").in_frame(frame)
    places = np.array([180 - 16.0001j, -179.5 - 16.9999j, 180 - 15.9999j, 178.9 - 16.5j])
    assert area.contains(frame.from_crs(places, "EPSG:4326")).tolist() == [True, True, False, False]


@pytest.mark.parametrize("written", ["'-1.5, 2,3,4'", "[-1.5, 2, 3, 4]", "'a.gpkg'"])
def test_a_config_holds_a_box_or_a_path_from_its_folder(tmp_path, written):
    (tmp_path / "job.toml").write_text(f"area = {written}")
    area = MosaicOptions.checked(tmp_path / "job.toml", scenes="a.tif", out="out").area
    assert area.replace(" ", "") == (
        str(tmp_path / "a.gpkg") if "gpkg" in written else "-1.5,2,3,4"
    )


def test_a_workspace_is_cut_to_its_area_only_with_clip(server, tmp_path):
    workspace = Workspace.prepared(tmp_path)
    write_polygons(tmp_path / "area.gpkg", [box(40, 80, 200, 400)])
    strip(workspace.inbox / "20260301T100000.tif", 0, 100)
    strip(workspace.inbox / "20260302T100000.tif", 110, 200)
    settings = "settle_seconds = 0\nadjust = false\nresampling = 'nearest'\narea = 'area.gpkg'\n"

    def swept(more):
        workspace.config.write_text(settings + more)
        with Runtime() as runtime, runtime.connected():
            update = sweep(str(tmp_path))
        return update, read_raster(workspace.mosaic / "mosaic.vrt")

    assert swept("")[1].shape == (3, 128, 200)
    strip(workspace.inbox / "20260303T100000.tif", 1000, 1100)
    update, values = swept("clip = true")
    np.testing.assert_array_equal(values, GROUND[:, 20:100, 10:50])
    assert "no scene lies in it" in update.set_aside["20260303T100000.tif"]


def test_each_scene_keeps_its_own_values_on_the_mosaics_grid(server, tmp_path):
    scenes = [strip(tmp_path / "May/a.tif", 0, 600), strip(tmp_path / "may/a.tif", 70, 150, gain=2)]
    out = tmp_path / "out"

    def run(given=scenes, **options):
        return kachel.mosaic(given, out=out, **options, **AS_DELIVERED)

    run(each_scene=True)
    items = [json.loads(path.read_text()) for path in sorted(out.glob("catalog/*-a.tif-*"))]
    files = [out / "catalog" / item["assets"]["corrected"]["href"] for item in items]
    assert {file.resolve() for file in files} == set(out.glob("corrected/*"))
    assert [file.name for file in files] == ["May_a.tif-1.tif", "may_a.tif-2.tif"]
    for file, scene in zip(files, scenes, strict=True):
        assert cog_validate(file, strict=True, quiet=True)[0]
        np.testing.assert_equal(read_with_centres(file), read_with_centres(scene))

    before = states(out, "corrected/*")
    run(each_scene=True, priority="order")
    assert states(out, "corrected/*") == before
    with pytest.raises(kachel.InputError, match="would replace its own input"):
        run(files[0])
    Path(out, "corrected/mine.tif").write_text("mine")
    with pytest.raises(kachel.InputError, match="did not write this file"):
        run(strip(tmp_path / "mine.tif", 0, 50), each_scene=True)
    run()
    assert [path.name for path in out.glob("corrected/*")] == ["mine.tif"]
