"""A workspace's rolling mosaic. Each date adds its day to the pixels, which shows their source."""

import json
import shutil
import threading
from datetime import UTC, datetime

import httpx
import numpy as np
import pytest
import rasterio
import shapely

from flows.unattended.workspace import orbit_pass, plan_passes, sweep
from infra.runtime import Runtime
from kachel.deployed import deployments
from models.errors import InputError
from tests.flows.unattended.workspaces import GROUND, connected, days, deliver, prepared, statuses  # noqa: F401
from tests.support import CORNER, north_up, omm_record, states, write_polygons, write_raster


def verdicts(server, state):
    query = {"flow_runs": {"id": {"any_": [str(state.state_details.flow_run_id)]}}}
    artifacts = httpx.post(f"{server}/artifacts/filter", json=query).json()
    return [artifact["data"] for artifact in artifacts if artifact["key"] == "verdict"]


def test_the_newest_clear_pixel_wins_whatever_the_order_of_arrival(tmp_path):
    passes = {1: (0, 600), 2: (100, 200), 3: (60, 400, (280, 340)), 4: (500, 900)}
    results = []
    for order in ((1, 2, 3, 4), (4, 3, 1, 2)):
        workspace = prepared(tmp_path / str(order[0]))
        for day in order:
            deliver(workspace, day, *passes[day])
            assert len(orbit_pass(str(workspace.root)).added) == 1
        results.append(days(workspace))
        assert statuses(workspace) == [
            ("01", "placed"),
            ("02", "superseded"),
            ("03", "placed"),
            ("04", "placed"),
        ]
    np.testing.assert_array_equal(*results)
    assert results[0][128, [30, 150, 310, 370, 450, 550, 890]].tolist() == [1, 3, 1, 3, 1, 4, 4]


def test_only_touched_tiles_are_rewritten_and_an_open_reader_keeps_its_mosaic(tmp_path):
    workspace = prepared(tmp_path)
    deliver(workspace, 1, 0, 900)
    orbit_pass(str(tmp_path))
    before = states(workspace.mosaic, "tiles/*")
    with rasterio.open(workspace.mosaic / "mosaic.vrt") as opened_before:
        deliver(workspace, 2, 400, 500)
        sweep(str(tmp_path))
        np.testing.assert_array_equal(opened_before.read(), GROUND + 1)
    assert (days(workspace)[128, 410:490] == 2).all()
    for path, state in states(workspace.mosaic, "tiles/*").items():
        with rasterio.open(path) as tile:
            touched = (
                tile.bounds.left < CORNER.real + 2000 and tile.bounds.right > CORNER.real + 1600
            )
        assert (state != before[path]) == touched
    unchanged = states(workspace.mosaic)
    assert not sweep(str(tmp_path)).added
    assert states(workspace.mosaic) == unchanged


def test_bad_and_repeated_deliveries_are_set_aside_and_hold_up_nothing(tmp_path, server):
    workspace = prepared(tmp_path)
    good = deliver(workspace, 2, 0, 300)
    shutil.copy(good, workspace.inbox / "copy.tif")
    (workspace.inbox / "0 cut.tif").write_bytes(good.read_bytes()[:5000])
    write_raster(workspace.inbox / "pan.tif", GROUND[0].astype("uint16"))
    contents = sorted(path.read_bytes() for path in workspace.inbox.iterdir())
    state = orbit_pass(str(tmp_path), return_state=True)
    assert state.result().added == [good.name]
    assert (state.name, state.is_completed()) == ("SetAside", True)
    (verdict,) = verdicts(server, state)
    assert verdict.startswith("**Set aside")
    assert "1 of 1 scenes placed" in verdict
    reasons = {
        path.parent.name.split("-", 3)[3]: path.read_text()
        for path in tmp_path.glob("set-aside/*/reason.txt")
    }
    assert "truncated" in reasons["0-cut.tif"]
    assert f"same content as {good.name}" in reasons["copy.tif"]
    assert "it has 1 bands" in reasons["pan.tif"]
    assert sorted(path.read_bytes() for path in tmp_path.glob("*/*/files/*")) == contents


def test_a_future_date_buries_nothing_and_a_sliver_retires(tmp_path):
    workspace = prepared(tmp_path)
    deliver(workspace, 2, 0, 300).rename(workspace.inbox / "order_20990312_20260302.tif")
    deliver(workspace, 3, 0, 400)
    # Only its corner of 6 × 8 pixels lies beyond the newer scenes.
    oldest = (GROUND[..., 300:408] + 1).astype("uint16")
    oldest[:, 6:, 100:] = 0
    write_raster(workspace.inbox / "20260301.tif", oldest, north_up(CORNER + 1200), nodata=0)
    orbit_pass(str(tmp_path))
    assert sorted(status for _, status in statuses(workspace)) == [
        "placed",
        "superseded",
        "superseded",
    ]
    assert (days(workspace) == 3).all()


def test_a_pass_is_overdue_unless_some_run_has_taken_a_delivery_since(tmp_path, server):
    workspace = prepared(tmp_path)
    assert orbit_pass(str(tmp_path), return_state=True).name == "Completed"
    state = orbit_pass(str(tmp_path), "CUBE 1", return_state=True)
    assert state.name == "Overdue"
    assert verdicts(server, state)[0].startswith("**Overdue")
    (workspace.inbox / "cut.tif").write_text("no picture")
    assert sweep(str(tmp_path), return_state=True).name == "SetAside"
    # The first pass after it repeats what the sweep has set aside.
    state = orbit_pass(str(tmp_path), "CUBE 1", return_state=True)
    assert state.name == "SetAside"
    assert [(each.name, each.is_repeated) for each in state.result().notices] == [("cut.tif", True)]
    assert orbit_pass(str(tmp_path), "CUBE 1", return_state=True).name == "Completed"


def test_a_fault_in_the_settings_is_not_blamed_on_the_deliveries(tmp_path):
    scene = deliver(prepared(tmp_path, "footprints = 'gone.gpkg'"), 1, 0, 100)
    with pytest.raises(InputError, match=r"gone\.gpkg: there is no such file"):
        orbit_pass(str(tmp_path))
    assert scene.exists()


def test_two_runs_never_write_at_once(tmp_path, server):
    workspace = prepared(tmp_path)
    scene = deliver(workspace, 1, 0, 100)
    updates = []

    def after_a_pass():
        with Runtime() as runtime, runtime.connected():
            updates.append(orbit_pass(str(tmp_path)))

    waiting = threading.Thread(target=after_a_pass)
    with workspace.lock("mosaic"):
        waiting.start()
        assert not sweep(str(tmp_path)).added
        waiting.join(2)
        assert scene.exists()
    waiting.join(120)
    assert updates[0].added == [scene.name]


def test_replanning_makes_no_duplicates_and_follows_new_elements(tmp_path, server):
    workspace = prepared(
        tmp_path, "area = 'area.gpkg'\nsatellites = 'cube.json'\noff_nadir = 50\nmin_sun = -90\n"
    )
    write_polygons(tmp_path / "area.gpkg", [shapely.box(600_000, 5_400_000, 630_000, 5_430_000)])
    deployment = next(each for each in deployments(tmp_path) if each.name == "orbit-pass").apply()

    def planned(**elements):
        (tmp_path / "cube.json").write_text(
            json.dumps(omm_record(f"{datetime.now(UTC):%Y-%m-%d}T00:00:00", **elements))
        )
        plan_passes(str(tmp_path))
        runs = httpx.post(
            f"{server}/flow_runs/filter",
            json={
                "deployments": {"id": {"any_": [str(deployment)]}},
                "sort": "EXPECTED_START_TIME_ASC",
            },
        )
        return [
            (run["id"], datetime.fromisoformat(run["expected_start_time"])) for run in runs.json()
        ]

    first = planned()
    assert len(first) >= 3
    assert planned() == planned(MEAN_ANOMALY=10.2) == first
    workspace.config.write_text(workspace.config.read_text() + "downlink_delay_minutes = 95")
    delayed = planned()
    pairs = zip(reversed(first), reversed(delayed), strict=False)
    delays = [(new - old).total_seconds() for (_, old), (_, new) in pairs]
    assert delays == [300] * len(first)
    assert planned(INCLINATION=5) == []
    state = plan_passes(str(tmp_path), return_state=True)
    assert (state.name, state.result()) == ("NoPass", 0)
    assert "No satellite comes within 60°" in state.message
