"""A real `kachel serve` on loopback, and a client for a Prefect server's REST API."""

import os
import re
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import psutil

from data_catalog.workspace.folder import Workspace
from tests.support import ROOT, command

PREFECT = str(Path(sys.executable).with_name("prefect"))
ENDED = ("COMPLETED", "FAILED", "CRASHED")


class RetryingTransport(httpx.HTTPTransport):
    """While its SQLite database is busy, Prefect answers 503 and expects to be asked again."""

    def handle_request(self, request):
        for _ in range(20):
            response = super().handle_request(request)
            if response.status_code != httpx.codes.SERVICE_UNAVAILABLE:
                break
            response.close()
            time.sleep(0.5)
        return response


class PrefectApi:
    def __init__(self, address):
        self.address = address
        self.api = httpx.Client(
            base_url=f"{address}/api", timeout=60, transport=RetryingTransport()
        )

    def runs(self, flow, *state_types):
        query = {"flows": {"name": {"any_": [flow]}}, "sort": "EXPECTED_START_TIME_ASC"}
        runs = self.api.post("/flow_runs/filter", json=query).json()
        return [run for run in runs if run["state_type"] in state_types]

    def deployment(self, name):
        return self.api.get(f"/deployments/name/{name}/{name}").json()

    def start(self, name, /, **parameters):
        """Schedule a run of the deployment, and return its id."""
        address = f"/deployments/{self.deployment(name)['id']}/create_flow_run"
        response = self.api.post(address, json={"parameters": parameters})
        assert response.is_success, response.text
        return response.json()["id"]

    def state(self, run):
        return self.api.get(f"/flow_runs/{run}").json()["state_type"]


class Served(PrefectApi):
    def __init__(self, process, workspace):
        super().__init__(process.stdout.readline().split()[-1])
        self.process = process
        self.workspace = workspace
        self.lines = []  # that it has printed since
        threading.Thread(target=self._read_lines, daemon=True).start()

    def _read_lines(self):
        with suppress(ValueError):  # the pipe is closed when the process ends
            for line in self.process.stdout:
                self.lines.append(line)

    def has_printed(self, text):
        return any(text in line for line in self.lines)

    @property
    def processes(self):
        """The command's own, then the server's and the runs'."""
        parent = psutil.Process(self.process.pid)
        return [parent, *parent.children(recursive=True)]


@contextmanager
def serving(folder, **variables):
    environment = os.environ | variables
    environment.pop("PREFECT_API_URL", None)
    arguments = command("serve", "--workspace", folder, "--port", 0)
    with subprocess.Popen(
        arguments, stdout=subprocess.PIPE, text=True, env=environment, start_new_session=True
    ) as process:
        try:
            yield Served(process, Workspace(folder))
        finally:
            process.terminate()
            process.wait()


def run_examples(heading, served, *replaced):
    """Run the code under a heading of the manual against this server, with patterns replaced."""
    manual = (ROOT / "docs/unattended.md").read_text()
    section = manual.partition(f"## {heading}")[2].partition("\n## ")[0]
    for pattern, replacement in replaced:
        section, count = re.subn(pattern, replacement, section)
        assert count == 1
    environment = os.environ | {
        "PREFECT_API_URL": f"{served.address}/api",
        "PATH": f"{Path(PREFECT).parent}:{os.environ['PATH']}",
    }
    for block in section.split("```")[1::2]:
        language, _, code = block.replace("http://127.0.0.1:4200", served.address).partition("\n")
        subprocess.run(
            [{"sh": "bash", "python": sys.executable}[language], "-c", code],
            env=environment,
            check=True,
            timeout=300,
        )
