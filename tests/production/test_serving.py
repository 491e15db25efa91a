"""One `d2ope serve` and its server: the schedule, the UI, a worker and a webhook."""

import json
import os
import re
import shutil
import subprocess
import sys
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import httpx
import pandas as pd
import pytest
from made_up import HOSTILE_NAME, WINDOWED_JOB, dated_log, write_job
from processes import background, free_port, wait_for

from d2ope.warehouse.history import series

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
SECONDS = 25


def history(folder):
    return series(folder / "warehouse.duckdb", None, None, 100, timeout=60)


def post(api, path, body=None):
    """Prefect answers 503 while its SQLite file is busy, and expects to be asked again."""
    wait_for(lambda: api.post(path, json=body).is_success, 30)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """Stays up, with the schedule turned off after it has run twice."""
    folder, port = tmp_path_factory.mktemp("served"), free_port()
    log = dated_log()
    log["day"] += pd.Timestamp.now("UTC").tz_localize(None).floor("D") - log.day.max()
    schedule = f'[schedule]\ninterval = "{SECONDS}s"\ntimezone = "Asia/Tokyo"'
    text = WINDOWED_JOB.replace("candidate", f"'{HOSTILE_NAME}'") + schedule
    job_file, home = write_job(folder, text, log), str(folder / "prefect")
    with (
        background(
            "d2ope", "serve", job_file, "--port", port, log=folder / "serve.log", PREFECT_HOME=home
        ) as process,
        httpx.Client(base_url=f"http://127.0.0.1:{port}/api", trust_env=False, timeout=60) as api,
    ):
        output = folder / "serve.log"
        wait_for(lambda: process.poll() is not None or len(history(folder)) >= 2, 150)
        assert process.poll() is None, output.read_text()
        deployment = api.get("/deployments/name/d2ope/churn").json()
        post(api, f"/deployments/{deployment['id']}/pause_deployment")
        environment = {"PREFECT_API_URL": f"http://127.0.0.1:{port}/api", "PREFECT_HOME": home}
        yield SimpleNamespace(
            folder=folder, api=api, port=port, deployment=deployment, environment=environment
        )
    with pytest.raises(httpx.ConnectError):
        httpx.get(f"http://127.0.0.1:{port}/api/health", trust_env=False)


def python(*arguments, served, **more):
    environment = {**os.environ, **served.environment, **more}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def finished_runs(served):
    completed = {"flow_runs": {"state": {"type": {"any_": ["COMPLETED"]}}}}
    return served.api.post("/flow_runs/filter", json=completed).json()


def test_serve_runs_a_job_twice_with_windows_that_end_on_the_schedule(served):
    first, second = history(served.folder)[:2]
    assert second["window_end"] - first["window_end"] == timedelta(seconds=SECONDS)
    assert first["window_end"] - first["window_start"] == timedelta(days=7)
    scheduled = {
        datetime.fromisoformat(run["expected_start_time"])
        for run in wait_for(lambda: finished_runs(served))
    }
    assert first["window_end"] in scheduled


def test_the_form_for_starting_a_run_explains_its_two_fields(served):
    fields = served.deployment["parameter_openapi_schema"]["properties"]
    assert {name: bool(field["description"]) for name, field in fields.items()} == {
        "job_file": True,
        "window_end": True,
    }


def test_the_ui_shows_a_runs_named_tasks_and_its_results(served):
    from playwright.sync_api import sync_playwright

    run = min(wait_for(lambda: finished_runs(served)), key=lambda run: run["start_time"])
    origin, browser_path = f"http://127.0.0.1:{served.port}", shutil.which("chromium")
    assert browser_path, "Install chromium."
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path)
        page = browser.new_page(viewport={"width": 1400, "height": 760})
        page.route(lambda url: not url.startswith(origin), lambda route: route.abort())
        page.set_default_timeout(30_000)
        # A deep link would open the older pages. The front door leads to those that users get.
        page.goto(origin)
        home = re.match(rf"{origin}(/v\d+)?", page.url)[0]
        page.goto(f"{home}/runs/flow-run/{run['id']}")
        page.get_by_role("tab", name="Task Runs").click()
        for name in ("fit Q", "fit omega", "fit tau"):
            page.get_by_placeholder("Search by run name").fill(name)
            page.get_by_text(f"{name}: fold 1").first.wait_for()
        page.screenshot(path=served.folder / "tasks.png")
        of_run = {"flow_runs": {"id": {"any_": [run["id"]]}}}
        found = served.api.post("/artifacts/filter", json=of_run).json()
        artifacts = {artifact["key"]: artifact for artifact in found}
        artifact = artifacts["d2ope-churn"]
        page.goto(f"{home}/artifacts/artifact/{artifact['id']}")
        page.locator("table").get_by_text("alert(1)").first.wait_for()
        assert str(json.loads(artifact["data"])[0]["estimate"])[:6] in page.inner_text("table")
        page.screenshot(path=served.folder / "results.png")
        page.goto(f"{home}/artifacts/artifact/{artifacts['d2ope-churn--report']['id']}")
        page.locator("table").get_by_text(HOSTILE_NAME, exact=True).first.wait_for()
        assert f"The value of {HOSTILE_NAME} is" in page.inner_text("body")
        page.screenshot(path=served.folder / "report.png")
        page.goto(f"{home}/artifacts/artifact/{artifacts['d2ope-churn--history']['id']}")
        page.wait_for_function("document.querySelector('img[src^=data]')?.naturalWidth == 800")
        page.screenshot(path=served.folder / "history.png")
        browser.close()


def test_a_planted_change_reaches_a_webhook_from_a_deployment_on_a_worker(served, tmp_path):
    received = []

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    job_file = write_job(
        tmp_path, WINDOWED_JOB + "[alerts]\nchange = 0.05", dated_log(shift_from=30)
    )
    worker = (
        "prefect",
        "worker",
        "start",
        "--pool",
        "d2ope",
        "--type",
        "process",
        "--install-policy",
        "never",
    )
    with (
        HTTPServer(("127.0.0.1", 0), Receiver) as receiver,
        background(
            *worker,
            log=tmp_path / "worker.log",
            PREFECT_WORKER_QUERY_SECONDS="2",
            **served.environment,
        ),
    ):
        threading.Thread(target=receiver.serve_forever, daemon=True).start()
        python(
            "deployments/alert_webhook.py",
            f"http://127.0.0.1:{receiver.server_port}",
            served=served,
        )
        wait_for(lambda: served.api.get("/work_pools/d2ope").is_success)
        deploy = (
            "-m",
            "prefect",
            "--no-prompt",
            "deploy",
            "--all",
            "--prefect-file",
            "deployments/prefect.yaml",
        )
        python(*deploy, served=served, D2OPE_JOB=str(job_file))
        deployment = served.api.get("/deployments/name/d2ope/dosing").json()["id"]
        for count, end in enumerate(
            (datetime(2026, 1, 30, tzinfo=UTC), datetime(2026, 2, 8, tzinfo=UTC)), 1
        ):
            asked = {"parameters": {"window_end": end.isoformat()}}
            post(served.api, f"/deployments/{deployment}/create_flow_run", asked)
            wait_for(lambda count=count: len(history(tmp_path)) == count)
        (alert,) = wait_for(lambda: received)
        receiver.shutdown()
    assert (alert["kind"], alert["job"], alert["policy"]) == ("change", "churn", "candidate")
    assert alert["value"] == pytest.approx(10, abs=5)
    assert [row["alerts"] for row in history(tmp_path)] == [[], ["change"]]
