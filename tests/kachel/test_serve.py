"""`kachel serve` and `prefect.yaml`, on real servers, runners and workers."""

import json
import os
import re
import shutil
import signal
import subprocess
import threading
import time
from contextlib import suppress
from functools import partial
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import psutil
import pytest
import shapely

from data_catalog.workspace.folder import Workspace
from data_catalog.workspace.settings import Settings
from data_catalog.writers.passes import predict_passes, utc
from tests.kachel.serving import ENDED, PREFECT, run_examples, serving
from tests.support import ROOT, omm_record, run_kachel, states, wait_for, write_polygons

slow = pytest.mark.slow


def are_gone(processes):
    return not any(
        process.is_running() and process.status() != psutil.STATUS_ZOMBIE for process in processes
    )


def processes_of(served, run):
    found = []
    for process in served.processes:
        with suppress(psutil.Error):  # it has just ended
            own_run = process.environ().get("PREFECT__FLOW_RUN_ID", "")
            if own_run.replace("-", "") == run.replace("-", ""):
                found.append(process)
    return found


def artifacts_of(served, run):
    found = served.api.post("/artifacts/filter", json={"flow_runs": {"id": {"any_": [run]}}})
    return {artifact["key"] or artifact["type"]: artifact for artifact in found.json()}


def configure(folder, footprints, more=""):
    Workspace.prepared(folder).config.write_text(
        f"footprints = '{footprints}'\nsettle_seconds = 1\n{more}"
    )


def placed(folder):
    rows = run_kachel("catalog", folder, "--status", "placed").stdout.splitlines()[1:]
    return sorted(row.split()[4] for row in rows)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workspace")
    (folder / "tasks.py").write_text("raise SystemExit('the wrong module')")
    with serving(folder) as served:
        wait_for(
            lambda: served.runs("sweep", "COMPLETED") and served.runs("plan-passes", "COMPLETED")
        )
        yield served


@pytest.fixture
def webhook_calls(served):
    """What a local receiver gets from the manual's automations, in place of webhook and mail."""
    calls = {"/hook": [], "/mail": []}

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            calls[self.path].append(json.loads(body))
            self.send_response(204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Receiver) as receiver:
        threading.Thread(target=receiver.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{receiver.server_port}"
        arguments = f"name='mail', url='{address}/mail', json_data=" + "{'text': '{{body}}'}"
        local_mail = r"SendgridEmail\([^)]*\)", f"CustomWebhookNotificationBlock({arguments})"
        run_examples("Get a webhook", served, ("https://example.org", address), local_mail)
        yield calls
        for automation in served.api.post("/automations/filter").json():
            served.api.delete(f"/automations/{automation['id']}").raise_for_status()
        receiver.shutdown()


def test_any_address_but_loopback_needs_a_password(tmp_path):
    run = run_kachel(
        "serve",
        "--workspace",
        tmp_path,
        "--host",
        "0.0.0.0",
        env=os.environ | {"KACHEL_PASSWORD": ""},
    )
    assert run.returncode == 2
    assert "KACHEL_PASSWORD" in run.stderr


@slow
def test_it_listens_on_loopback_alone_and_lets_no_other_page_in(served):
    connections = [each for process in served.processes for each in process.net_connections()]
    sockets = [connection for connection in connections if connection.status == "LISTEN"]
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}
    response = served.api.get("/health", headers={"Origin": "https://elsewhere.example"})
    assert response.status_code == 403
    assert "access-control-allow-origin" not in response.headers
    for path in ("/", "/api/health", "/map/", "/map/map.json"):
        assert served.api.get(served.address + path, follow_redirects=True).status_code == 200
        rebound = httpx.get(served.address + path, headers={"Host": "elsewhere.example"})
        assert rebound.status_code == 403
    taken = run_kachel(
        "serve", "--workspace", served.workspace.root / "other", "--port", sockets[0].laddr.port
    )
    assert taken.returncode == 2
    assert "Choose another --port" in taken.stderr


@slow
def test_a_run_fires_after_a_pass_and_sorts_three_deliveries(served, delivery, webhook_calls):
    workspace = served.workspace
    now = time.time()
    served.api.post(
        f"/deployments/{served.deployment('sweep')['id']}/pause_deployment"
    ).raise_for_status()
    wait_for(lambda: not served.runs("sweep", "PENDING", "RUNNING"))
    (workspace.root / "cube.json").write_text(json.dumps(omm_record(utc(now - 86_400).isoformat())))
    write_polygons(
        workspace.root / "area.gpkg", [shapely.box(600_000, 5_400_000, 630_000, 5_430_000)]
    )
    for strip in delivery["scenes"][:2]:
        shutil.copy(strip, workspace.inbox)
    (workspace.inbox / "strip_3.tif").write_bytes(delivery["scenes"][2].read_bytes()[:50_000])

    # The downlink of the latest pass is due in half a minute.
    orbit = "area = 'area.gpkg'\nsatellites = 'cube.json'\noff_nadir = 60\nmin_sun = -90\n"
    (workspace.root / "draft.toml").write_text(orbit)
    draft = Settings.checked(workspace.root / "draft.toml")
    latest = predict_passes(draft.for_passes(start=utc(now - 90_000), days=1)).passes[-1]
    delay_minutes = (time.time() + 30 - latest.end) / 60
    configure(
        workspace.root, delivery["footprints"], f"{orbit}downlink_delay_minutes = {delay_minutes}"
    )

    (run,) = wait_for(lambda: served.runs("orbit-pass", *ENDED))
    assert (run["state_type"], run["state_name"]) == ("COMPLETED", "SetAside")
    assert run["name"] == f"CUBE 1 pass of {utc(latest.start):%Y-%m-%d %H:%M} UTC"
    assert len(served.runs("orbit-pass", "SCHEDULED")) > 3
    assert placed(workspace.root) == ["strip_1", "strip_2"]
    links = wait_for(lambda: artifacts_of(served, run["id"]).get("links"))
    assert re.findall(r"\((.*?)\)", links["data"]) == ["/map/report.html", "/map/"]
    described = served.api.get(f"{served.address}/map/map.json").json()
    assert described["workspace"]["fates"] == {"placed": 2, "set-aside": 1}
    assert described["product"]["pixel_m"] == 4
    report = json.loads((workspace.mosaic / "report.json").read_text())
    assert all(scene["mosaic_share"] > 0.3 for scene in report["scenes"])
    assert (
        "strip_3.tif: it is truncated"
        in run_kachel("catalog", workspace.root, "--status", "set-aside").stdout
    )
    (call,) = wait_for(lambda: webhook_calls["/hook"])
    assert call["event"] == "kachel.trouble.set-aside"
    assert "strip_3.tif: it is truncated" in call["text"]
    assert wait_for(lambda: webhook_calls["/mail"]) == [{"text": call["text"]}]
    for line in ("Added: strip_1.tif", "Added: strip_2.tif", "Set aside: strip_3.tif"):
        wait_for(partial(served.has_printed, line))

    mistyped = served.start("withdraw", name="strip_22")
    withdrawal = served.start("withdraw", name="strip_2")
    wait_for(lambda: served.state(mistyped) == "FAILED" and served.state(withdrawal) in ENDED)
    assert placed(workspace.root) == ["strip_1"]
    for line in ("Withdrawn: strip_2.tif", "Failed: Withdraw strip_22. "):
        wait_for(partial(served.has_printed, line))
    wait_for(
        lambda: all(
            "Did you mean strip_2.tif?" in got[-1]["text"] for got in webhook_calls.values()
        )
    )


@slow
def test_a_mosaic_from_the_form_in_chromium(served, delivery, browser, tmp_path):
    with browser() as page:
        page.set_viewport_size({"width": 1200, "height": 1000})
        page.goto(
            f"{served.address}/v2/deployments/deployment/{served.deployment('mosaic')['id']}/run"
        )
        form = page.get_by_role("tabpanel", name="Form")
        form.get_by_role("button", name="Add item").first.click()
        form.get_by_role("textbox").first.fill(str(delivery["scenes"][0].parent))
        assert form.locator("label").all_inner_texts()[:3] == [
            "scenes",
            "footprints (Optional)",
            "out",
        ]
        form.get_by_role("tabpanel", name="str").first.get_by_role("textbox").fill(
            str(delivery["footprints"])
        )
        form.get_by_role("textbox", name="out", exact=True).fill("from the form")
        assert "The largest offset to search for" in form.inner_text()
        assert form.get_by_role("spinbutton", name="max_shift").input_value() == "10000"
        page.screenshot(path=tmp_path / "form.png")
        page.get_by_role("button", name="Submit").click()
        page.wait_for_timeout(1000)
        (run,) = wait_for(
            lambda: [run for run in served.runs("mosaic", *ENDED) if "form" in run["name"]]
        )
        assert (run["state_type"], run["name"]) == (
            "COMPLETED",
            "Mosaic of scenes into from the form",
        )
        assert (served.workspace.root / "from the form/mosaic.vrt").exists()

        page.goto(f"{served.address}/v2/runs/flow-run/{run['id']}")
        page.get_by_role("tab", name="Task Runs").click()
        page.get_by_text("Rectify the tiles").first.wait_for()
        page.screenshot(path=tmp_path / "run.png")
        wait_for(lambda: "links" in artifacts_of(served, run["id"]))
        by_key = artifacts_of(served, run["id"])
        assert by_key["progress"]["data"] == 100
        for key, text in (("verdict", "3 of 3 scenes placed"), ("scenes", "strip_2")):
            page.goto(f"{served.address}/v2/artifacts/artifact/{by_key[key]['id']}")
            page.get_by_text(text).first.wait_for()
            page.screenshot(path=tmp_path / f"{key}.png")
        page.goto(f"{served.address}/v2/artifacts/artifact/{by_key['preview']['id']}")
        page.wait_for_function(
            "[...document.images].some(image => image.naturalWidth > 300)", timeout=15_000
        )
        page.screenshot(path=tmp_path / "preview.png")

        for link, text in (("Open the report", "3 of 3 scenes"), ("Open the map", "Swipe")):
            page.goto(f"{served.address}/v2/artifacts/artifact/{by_key['links']['id']}")
            page.goto(served.address + page.get_by_role("link", name=link).get_attribute("href"))
            page.get_by_text(text).first.wait_for()
        assert page.inner_text("#title") == "from the form"
    assert httpx.get(f"{served.address}/map/runs/{'0' * 20}/map.json").status_code == 404


@slow
def test_a_mistyped_path_gives_its_message_once_and_no_traceback(served):
    run = served.start("mosaic", scenes=["scnees"], footprints=None, out="x", adjust=False, dtm="")
    wait_for(lambda: served.state(run) in ENDED and not processes_of(served, run))
    assert served.state(run) == "FAILED"
    logs = served.api.post("/logs/filter", json={"logs": {"flow_run_id": {"any_": [run]}}}).json()
    messages = [log["message"] for log in logs]
    message = "scnees: there is no such file. Check the spelling and the folder."
    assert messages.count(f"{served.workspace.root}/{message}") == 1
    assert "Traceback" not in "".join(messages)
    assert "links" not in artifacts_of(served, run)


@slow
def test_a_cancelled_run_stops_its_work(served, delivery, tmp_path):
    run = served.start(
        "mosaic",
        scenes=list(map(str, delivery["scenes"])),
        out=str(tmp_path),
        adjust=False,
        resolution=0.25,
        tile_size=256,
        method="grid",
    )
    wait_for(lambda: states(tmp_path, "tiles/*"))
    working = processes_of(served, run)
    served.api.post(
        f"/flow_runs/{run}/set_state", json={"state": {"type": "CANCELLING"}}
    ).raise_for_status()
    wait_for(lambda: served.state(run) == "CANCELLED" and are_gone(working), 90)
    assert working
    assert not (tmp_path / "mosaic.vrt").exists()


@slow
def test_the_ad_hoc_examples_in_the_docs(served, delivery):
    root = served.workspace.root
    shutil.copytree(delivery["scenes"][0].parent, root / "scenes")
    shutil.copy(delivery["footprints"], root / "buildings.gpkg")
    run_examples("Ad hoc runs", served)
    wait_for(lambda: len(list(root.glob("by-*/report.html"))) == 3)


@slow
def test_prefect_yaml_gives_the_same_deployments_and_a_worker_runs_them(
    served, server, delivery, tmp_path
):
    configure(tmp_path, delivery["footprints"])
    shutil.copy(delivery["scenes"][0], tmp_path / "inbox")
    shutil.copy(ROOT / "prefect.yaml", tmp_path)
    environment = os.environ | {"KACHEL_WORKSPACE": str(tmp_path)}

    def prefect(*words):
        run = subprocess.run(
            [PREFECT, "--no-prompt", *words],
            env=environment,
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert run.returncode == 0, run.stdout + run.stderr

    def deployed(url, workspace):
        keys = ("entrypoint", "description", "parameters", "parameter_openapi_schema")
        described = {}
        for deployment in httpx.post(f"{url}/deployments/filter").json():
            crons = [entry["schedule"]["cron"] for entry in deployment["schedules"]]
            described[deployment["name"]] = [*map(deployment.get, keys), crons]
        return json.loads(json.dumps(described).replace(str(workspace), "WORKSPACE"))

    prefect("work-pool", "create", "kachel", "--type", "process")
    prefect("deploy", "--all")
    ours = deployed(f"{served.address}/api", served.workspace.root)
    assert set(ours) == {
        "mosaic",
        "terrain",
        "ground",
        "breaklines",
        "channels",
        "orbit-pass",
        "sweep",
        "plan-passes",
        "withdraw",
        "restore",
        "readjust",
    }
    assert deployed(server, tmp_path) == ours
    prefect("deployment", "run", "orbit-pass/orbit-pass")
    prefect("worker", "start", "--pool", "kachel", "--run-once")
    assert placed(tmp_path) == ["strip_1"]


@slow
def test_across_a_crash_and_a_restart_no_delivery_is_lost_or_done_twice(delivery, tmp_path):
    configure(tmp_path, delivery["footprints"])
    for strip in delivery["scenes"][:2]:
        shutil.copy(strip, tmp_path / "inbox")
    with serving(tmp_path) as first:
        wait_for(lambda: list(tmp_path.glob("mosaic/.kachel/work/ties-*")))
        interrupted = first.runs("sweep", "RUNNING")[0]
        processes = first.processes
        os.killpg(first.process.pid, signal.SIGKILL)
        for process in processes[2:]:
            if process.is_running():
                process.kill()
    wait_for(lambda: are_gone(processes), 30)  # the server notices by itself
    shutil.copy(delivery["scenes"][2], tmp_path / "inbox")
    shutil.copy(delivery["scenes"][0], tmp_path / "inbox/again.tif")

    with serving(tmp_path, KACHEL_PASSWORD="a long secret") as second:
        assert second.api.post("/flow_runs/filter").status_code == 401
        second.api.auth = "kachel", "a long secret"
        assert httpx.get(f"{second.address}/map/map.json").status_code == 401
        assert second.api.get(f"{second.address}/map/map.json").status_code == 200
        assert second.state(interrupted["id"]) == "CRASHED"
        wait_for(
            lambda: (
                (tmp_path / "mosaic/catalog.json").exists() and second.runs("sweep", "COMPLETED")
            )
        )
        busy = second.start(
            "mosaic",
            scenes=[str(delivery["scenes"][0])],
            out="busy",
            adjust=False,
            resolution=0.25,
            method="grid",
        )
        wait_for(lambda: second.state(busy) == "RUNNING")
        processes = second.processes
        os.killpg(second.process.pid, signal.SIGINT)  # as Ctrl-C does
        assert second.process.wait(90) == 0
        assert are_gone(processes)
    assert placed(tmp_path) == ["strip_1", "strip_2", "strip_3"]
    assert (
        "same content as strip_1.tif" in next(tmp_path.glob("set-aside/*/reason.txt")).read_text()
    )
