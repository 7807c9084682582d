"""New scenes among those that a rolling mosaic holds, and undoing mistakes in it."""

import shutil
import zipfile

import geopandas
import numpy as np
import pytest
import shapely
from typer.testing import CliRunner

from data_catalog.reports.mosaic.result import MosaicReport
from data_catalog.workspace.deliveries import Deliveries
from data_catalog.workspace.folder import Workspace
from flows.unattended.corrections import readjust, restore, withdraw
from flows.unattended.workspace import sweep
from kachel.cli import app
from models.errors import InputError
from tests.flows.unattended.workspaces import (  # noqa: F401
    GROUND,
    UNADJUSTED,
    connected,
    days,
    deliver,
    pixels,
    prepared,
    statuses,
)
from tests.support import CORNER, ROOT, north_up, states, write_polygons, write_raster


def folder_of(workspace, day):
    kept = Deliveries(workspace.root).kept()
    return next(each.folder for each in kept if each.record.name.startswith(f"202603{day:02}"))


def report_of(workspace):
    return MosaicReport.model_validate_json((workspace.mosaic / "report.json").read_text())


def test_a_scene_is_balanced_alone_and_its_withdrawal_gives_the_pixels_of_before(tmp_path):
    workspace = prepared(tmp_path, UNADJUSTED)
    deliver(workspace, 1, 0, 300)
    deliver(workspace, 2, 200, 800, gain=1.2)
    deliver(workspace, 3, 720, 860, gain=0.9)
    sweep(str(tmp_path))
    before = pixels(workspace)
    tiles = states(workspace.mosaic, "tiles/*")

    name = deliver(workspace, 4, 680, 900, gain=0.7).name
    sweep(str(tmp_path))
    after = pixels(workspace)
    assert statuses(workspace)[2:] == [("03", "superseded"), ("04", "placed")]
    response = np.polynomial.Polynomial.fit(GROUND[0, :, :860].ravel(), before[0].ravel(), 1)
    assert abs(after[0] / response(GROUND[0]) - 1).max() < 0.005
    np.testing.assert_array_equal(after[..., :600], before[..., :600])
    assert len(tiles.items() & states(workspace.mosaic, "tiles/*").items()) >= len(tiles) / 2

    shutil.rmtree(workspace.mosaic / ".kachel/work")
    printed = CliRunner().invoke(app, ["withdraw", name, "--workspace", str(tmp_path)]).output
    assert f"Withdrawn: {name}" in printed
    np.testing.assert_array_equal(pixels(workspace), before)
    assert statuses(workspace)[2:] == [("03", "placed"), ("04", "withdrawn")]

    assert name in restore(name.removesuffix(".tif"), str(tmp_path)).reasons("restored")
    np.testing.assert_array_equal(pixels(workspace), after)
    assert statuses(workspace)[2:] == [("03", "superseded"), ("04", "placed")]


def test_a_folder_that_is_moved_away_is_withdrawn_unless_it_was_superseded(tmp_path):
    workspace = prepared(tmp_path / "survey")
    for day in (1, 2):
        deliver(workspace, day, 0, 100)
    sweep(str(workspace.root))
    first, second = (folder_of(workspace, day) for day in (1, 2))
    first.rename(tmp_path / "archived")
    published = states(workspace.mosaic)
    assert not sweep(str(workspace.root)).notices
    assert states(workspace.mosaic) == published

    second.rename(tmp_path / "bad")
    state = sweep(str(workspace.root), return_state=True)
    assert state.name == "LeftOut"
    assert f"{first}/files/20260301T100000.tif is not there" in state.message
    assert not (workspace.mosaic / "mosaic.vrt").exists()
    assert not sweep(str(workspace.root)).notices

    (tmp_path / "archived").rename(first)
    sweep(str(workspace.root))
    assert (days(workspace) == 1).all()
    assert statuses(workspace) == [("01", "placed"), ("02", "withdrawn")]


def test_a_wrong_first_delivery_binds_no_other_and_a_damaged_old_one_stops_none(tmp_path):
    workspace = prepared(tmp_path)
    write_raster(workspace.inbox / "pan.tif", GROUND[0, :64, :64].astype("uint16"))
    sweep(str(tmp_path))
    with pytest.raises(InputError, match=r"Did you mean pan\.tif"):
        withdraw("pam.tif", str(tmp_path))
    withdraw("pan.tif", str(tmp_path))
    deliver(workspace, 1, 0, 100)
    assert sweep(str(tmp_path)).added

    (scene,) = (folder_of(workspace, 1) / "files").iterdir()
    scene.write_bytes(scene.read_bytes()[:5000])
    name = deliver(workspace, 2, 0, 50).name
    update = sweep(str(tmp_path))
    assert update.added == [name]
    assert "truncated" in update.reasons("left-out")[scene.name]
    assert (days(workspace) == 2).all()
    assert "it has 1 bands" in restore("pan", str(tmp_path)).reasons("left-out")["pan.tif"]


def test_a_released_mosaic_keeps_its_delivered_values_until_balance_is_set(tmp_path):
    with zipfile.ZipFile(ROOT / "tests/released/mosaic-formats-1.zip") as archive:
        archive.extractall(tmp_path)
    workspace = Workspace.prepared(tmp_path / "workspace")
    first = pixels(workspace)
    write_raster(workspace.inbox / "20260302.tif", 2 * first, north_up(CORNER + 4 * 64), nodata=0)
    sweep(str(workspace.root))
    np.testing.assert_array_equal(pixels(workspace), np.dstack([first, 2 * first]))
    assert "Set balance = true" in report_of(workspace).notes[0]

    workspace.config.write_text(workspace.config.read_text() + "\nbalance = true")
    sweep(str(workspace.root))
    assert not report_of(workspace).notes
    assert all(scene.gain for scene in report_of(workspace).scenes)


@pytest.mark.slow
def test_scenes_are_tied_to_those_of_earlier_passes_and_outlast_their_footprints(
    delivery, town, tmp_path
):
    workspace = prepared(tmp_path, "footprints = 'buildings.gpkg'\ntile_size = 256")
    houses = town.drawn.footprints
    eastings = shapely.bounds(houses)[:, 2] - town.drawn.grid.bounds[0]
    write_polygons(tmp_path / "buildings.gpkg", houses[eastings < 1200])
    shifts = {}
    for strip in delivery["scenes"]:
        shutil.copy(strip, workspace.inbox)
        assert sweep(str(tmp_path), return_state=True).name == "Completed"
        scenes = {scene.name: scene for scene in report_of(workspace).scenes}
        now = {name: each.shift_east_m + 1j * each.shift_north_m for name, each in scenes.items()}
        assert shifts.items() <= now.items()
        shifts = now
    assert (scenes["strip_3"].placed_by, scenes["strip_3"].carried) == ("neighbours", False)
    links = geopandas.read_file(workspace.mosaic / "tiepoints.gpkg", layer="links")
    assert set(links.scene) == {"strip_2", "strip_3"}
    assert np.hypot(links.residual_east_m, links.residual_north_m).median() < 1
    buildings = geopandas.read_file(workspace.mosaic / "tiepoints.gpkg", layer="buildings")
    assert set(buildings.scene) == {"strip_1", "strip_2"}

    # The first strip was adjusted alone, and now gains from its neighbour.
    readjust(str(tmp_path))
    first = next(scene for scene in report_of(workspace).scenes if scene.name == "strip_1")
    assert 0 < abs(first.shift_east_m + 1j * first.shift_north_m - shifts["strip_1"]) < 2
    assert first.expected_error_m <= scenes["strip_1"].expected_error_m

    before = pixels(workspace)
    (tmp_path / "buildings.gpkg").unlink()
    write_polygons(tmp_path / "buildings.gpkg", shapely.transform(houses, lambda xy: xy + 50_000))
    state = sweep(str(tmp_path), return_state=True)
    assert (state.name, len(state.result().troubles)) == ("PositionKept", 3)
    np.testing.assert_array_equal(pixels(workspace), before)
    assert not sweep(str(tmp_path)).notices
