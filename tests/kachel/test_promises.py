"""Programs keep working, and stored data keeps opening."""

import json
import os
import shutil
import sqlite3
import subprocess
import zipfile
from contextlib import closing
from pathlib import Path

import geopandas
import numpy as np
import pyogrio
import pytest

import kachel
from data_catalog.cache.values import cached
from data_catalog.options.catalog import CatalogOptions
from data_catalog.readers.catalog import search
from data_catalog.reports.mosaic.result import MosaicReport
from data_catalog.reports.terrain.result import TerrainReport
from data_catalog.workspace.solutions import read_values, write_values
from flows.unattended.workspace import sweep
from infra.runtime import Runtime
from infra.server import start_server
from kachel import deployed
from tests.kachel.serving import ENDED, PREFECT, PrefectApi, serving
from tests.released.interface import interface, recorded
from tests.support import CORNER, north_up, read_raster, wait_for, write_raster

RELEASED = Path(__file__).parents[1] / "released"
DATABASE = ".kachel/prefect/prefect.db"
FIRST_STRIP = "20260301T100000"
SECOND_STRIP = "20260302T100000"
RAMP = (1000 + np.add.outer(np.arange(64), np.arange(64))).astype("uint16")


@pytest.fixture
def stored(tmp_path):
    for archive in RELEASED.glob("*.zip"):
        with zipfile.ZipFile(archive) as files:
            files.extractall(tmp_path)
    return tmp_path


@pytest.fixture
def served_before(stored):
    """The workspace that was served, with its deployments and runs pointed at its new folder."""
    root = stored / "served"
    with closing(sqlite3.connect(root / DATABASE)) as database, database:
        for table in ("deployment", "flow_run"):
            update = f"UPDATE {table} SET parameters = json_replace(parameters, '$.workspace', ?)"
            database.execute(update, [str(root)])
    return root


def keys(value, prefix=""):
    if isinstance(value, list):
        return {key for item in value for key in keys(item, prefix)}
    inner = value.items() if isinstance(value, dict) else ()
    return {key for name, item in inner for key in (prefix + name, *keys(item, f"{prefix}{name}."))}


def keys_in(folder):
    files = [
        *folder.glob("*.json"),
        *folder.glob("catalog/mosaic.json"),
        *folder.glob("catalog/terrain.json"),
    ]
    return {key for path in files for key in keys(json.loads(path.read_text()), f"{path.name}:")}


def test_nothing_that_was_released_is_gone_and_all_that_is_new_is_recorded():
    before = recorded()
    now = interface()
    for name, facts in before.items():
        assert not facts - now.get(name, set()), f"gone from {name}"
    assert now == before, "record what is new: python -m tests.released.interface"


def test_a_released_mosaic_opens_and_is_made_again_in_place(server, stored):
    out = stored / "mosaic"
    before = keys_in(out)
    assert np.array_equal(read_raster(out / "mosaic.vrt")[0], RAMP)
    assert (
        MosaicReport.model_validate_json((out / "report.json").read_text()).scenes[0].status
        == "placed"
    )
    assert sorted(entry.kind for entry in search(CatalogOptions(folder=out))) == ["mosaic", "scene"]
    write_raster(stored / "scene.tif", RAMP + 1, nodata=0)
    kachel.mosaic(stored / "scene.tif", out=out, adjust=False, tile_size=64, resampling="nearest")
    assert np.array_equal(read_raster(out / "mosaic.vrt")[0], RAMP + 1)
    assert before <= keys_in(out)


def test_a_released_workspace_takes_the_next_delivery_and_keeps_the_first(server, stored):
    root = stored / "workspace"
    write_raster(root / "inbox/20260302T100000.tif", RAMP + 2, north_up(CORNER + 4 * 64), nodata=0)
    with Runtime() as runtime, runtime.connected():
        sweep(workspace=str(root))
    assert np.array_equal(read_raster(root / "mosaic/mosaic.vrt")[0], np.hstack([RAMP, RAMP + 2]))


def test_a_released_terrain_model_is_a_source_and_is_made_again_in_place(server, stored):
    out = stored / "terrain"
    before = keys_in(out)
    assert TerrainReport.model_validate_json((out / "report.json").read_text()).cells == RAMP.size
    copy = kachel.terrain(out, stored / "copy")
    assert read_raster(copy.out / "dtm.vrt")[0] == pytest.approx(RAMP, abs=0.01)
    kachel.terrain(copy.out, out, tile_size=64)
    assert before <= keys_in(out)


def read_report(workspace):
    return MosaicReport.model_validate_json((workspace / "mosaic/report.json").read_text())


def deliver_second_strip(workspace):
    shutil.copy(workspace.parent / f"served-next/{SECOND_STRIP}.tif", workspace / "inbox")


def assert_has_both_strips(workspace, before):
    """The first strip keeps its number and its place, and the second is tied beside it."""
    scenes = {scene.name: scene for scene in read_report(workspace).scenes}
    assert {name: scene.number for name, scene in scenes.items()} == {
        FIRST_STRIP: 1,
        SECOND_STRIP: 2,
    }
    assert all(scene.placed_by == "footprints" for scene in scenes.values())
    assert set(np.unique(read_raster(workspace / "mosaic/source.vrt")[0])) >= {1, 2}
    # A later release may place it better, but within a quarter of its pixel of 4 m.
    assert scenes[FIRST_STRIP].shift_east_m == pytest.approx(before.shift_east_m, abs=1)
    assert scenes[FIRST_STRIP].shift_north_m == pytest.approx(before.shift_north_m, abs=1)
    assert not (workspace / "set-aside").exists()


def test_a_workspace_that_was_served_opens_and_is_carried_on(server, served_before):
    (first,) = read_report(served_before).scenes
    keys_before = keys_in(served_before / "mosaic")
    entries = search(CatalogOptions(folder=served_before))
    assert sorted(entry.status for entry in entries) == ["placed", "published"]
    assert read_raster(served_before / "mosaic/mosaic.vrt").any()

    deliver_second_strip(served_before)
    with Runtime() as runtime, runtime.connected():
        assert sweep(workspace=str(served_before)).added == [f"{SECOND_STRIP}.tif"]
    assert_has_both_strips(served_before, first)
    assert keys_before <= keys_in(served_before / "mosaic")


def test_values_that_a_release_cached_are_loaded_or_computed_again(served_before):
    files = list(served_before.glob("mosaic/.kachel/work/*/value.json"))
    with_classes = [file for file in files if "$class" in file.read_text()]
    assert len(with_classes) >= 3
    for file in with_classes:
        assert "$class" not in repr(cached(file.parent, lambda: "computed again"))


@pytest.mark.parametrize("name", ["linked", "calibrated-and-refused", "radiometric-control"])
def test_a_stored_solution_opens_whole(stored, name):
    """It names classes of `models`. If one were renamed, its delivery would be adjusted again."""
    path = stored / f"solutions/{name}.json"
    values = read_values(path)
    assert values is not None
    write_values(stored / "again.json", values)
    before, again = (json.loads(each.read_text()) for each in (path, stored / "again.json"))
    assert keys(before) <= keys(again)


def test_released_deployments_name_flows_that_take_their_parameters(served_before):
    with closing(sqlite3.connect(served_before / DATABASE)) as database:
        query = "SELECT name, entrypoint, parameter_openapi_schema FROM deployment"
        rows = database.execute(query).fetchall()
    assert len(rows) == 8
    for name, entrypoint, schema in rows:
        flow = getattr(deployed, entrypoint.removeprefix("kachel.deployed."))
        assert flow.name == name
        assert set(json.loads(schema)["properties"]) <= set(flow.parameters.properties)


@pytest.mark.slow
def test_a_workspace_that_was_served_is_served_again_with_its_history(served_before):
    (first,) = read_report(served_before).scenes
    with closing(sqlite3.connect(served_before / DATABASE)) as database:
        deployment_ids = dict(database.execute("SELECT name, id FROM deployment"))
    deliver_second_strip(served_before)
    with serving(served_before) as served:
        wait_for(lambda: len(read_report(served_before).scenes) == 2, 400)
        wait_for(lambda: not served.runs("sweep", "PENDING", "RUNNING"))
        # Runs older than 90 days are deleted, so the history is known by its deployments.
        assert {name: served.deployment(name)["id"] for name in deployment_ids} == deployment_ids
        assert {run["state_type"] for run in served.runs("sweep", *ENDED)} == {"COMPLETED"}
    assert_has_both_strips(served_before, first)


@pytest.mark.slow
def test_released_deployments_run_without_being_registered_again(served_before):
    (first,) = read_report(served_before).scenes
    deliver_second_strip(served_before)
    rows, columns = np.indices((30, 30)).reshape(2, -1)
    points = np.c_[CORNER.real + columns, CORNER.imag + rows, 100 + 0.1 * rows]
    np.savetxt(served_before / "cloud.xyz", points, "%.2f")

    def at(name):  # Prefect's own executor runs in a temporary folder
        return str((served_before / name).resolve())

    parameters = {
        "mosaic": {"scenes": [at("../scene.tif")], "out": at("plain"), "adjust": False},
        "terrain": {"sources": [at("../lines/dike.tif")], "out": at("terrain")},
        "ground": {
            "clouds": [at("cloud.xyz")],
            "out": at("ground.laz"),
            "source_crs": ["EPSG:25832"],
        },
        "breaklines": {"source": at("../lines/dike.tif"), "out": at("edges.gpkg")},
        "channels": {"raster": at("../lines/creek.tif"), "out": at("creeks.gpkg")},
        "orbit-pass": {},
        "sweep": {},
        "plan-passes": {},
    }
    with start_server((served_before / DATABASE).parent) as old_server:
        old_server.wait_until_ready()
        prefect = PrefectApi(old_server.address)
        environment = os.environ | {"PREFECT_API_URL": old_server.api_url, "PYTHONSAFEPATH": "1"}
        for name, given in parameters.items():
            run = prefect.start(name, **given)
            command = [PREFECT, "flow-run", "execute", run]
            subprocess.run(command, cwd=served_before, env=environment, check=True, timeout=600)
            assert prefect.state(run) == "COMPLETED", name
            assert (served_before / given.get("out", "mosaic")).exists()
    assert_has_both_strips(served_before, first)


@pytest.mark.parametrize(
    ("command", "raster", "name"),
    [("breaklines", "dike.tif", "edges"), ("channels", "creek.tif", "creeks")],
)
def test_released_lines_are_a_reference_and_are_replaced_in_place(
    server, stored, command, raster, name
):
    folder = stored / "lines"
    out = folder / f"{name}.gpkg"
    files_before = set(folder.iterdir())
    picture_before = out.with_suffix(".png").stat().st_mtime_ns
    assert pyogrio.list_layers(out)[0][0] == command
    released = geopandas.read_file(out)
    reference = shutil.copy(out, stored / "reference.gpkg")

    result = getattr(kachel, command)(folder / raster, out, reference=reference)
    assert result.comparisons[0].score.quality > 0.9
    replaced = geopandas.read_file(out, layer=command)
    assert len(replaced) == len(released) > 0
    assert replaced.crs == released.crs
    assert replaced.dtypes[released.columns].equals(released.dtypes)
    # GDAL leaves an .aux.xml beside a GeoPackage that it reads.
    assert set(folder.iterdir()) - set(folder.glob("*.aux.xml")) == files_before
    assert out.with_suffix(".png").stat().st_mtime_ns != picture_before


def test_released_lines_are_break_lines_of_a_terrain_and_an_earlier_network(server, stored):
    folder = stored / "lines"
    terrain = kachel.terrain(
        folder / "dike.tif", stored / "sharp", breaklines=folder / "edges.gpkg"
    )
    assert terrain.breaklines == len(geopandas.read_file(folder / "edges.gpkg"))

    # With no sampling from an empty graph, all that is found comes from the earlier network.
    unsampled = {"start": "empty", "effort": 0, "earlier": folder / "creeks.gpkg"}
    assert kachel.channels(folder / "creek.tif", stored / "later.gpkg", **unsampled).length_m > 90
