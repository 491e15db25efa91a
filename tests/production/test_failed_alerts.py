"""With a real server and the shipped webhook, each failure arrives exactly once."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest
from made_up import JOB, held_open, query, small_log, write_job
from processes import background, free_port, wait_for

pytestmark = pytest.mark.slow
WEBHOOK = Path(__file__).parents[2] / "deployments" / "alert_webhook.py"
QUICK = JOB.replace("gamma = 0.5", "gamma = 0") + "[estimator]\nfolds = 2\nrepeats = 1\n"
RENAMED = small_log().rename(columns={"x": "size"})
STORED = "SELECT run_id, status FROM ope.runs JOIN ope.alerts USING (run_id) WHERE kind = 'failed'"
# A policy runs in the flow's own process.
FATAL = """
import os, pathlib
def act(states):
    if (flag := pathlib.Path(__file__).with_name("die")).exists():
        flag.unlink()
        os.kill(os.getpid(), 9)
    return [1] * len(states)
"""


def job_in(folder, text=QUICK, log=None):
    folder.mkdir(exist_ok=True)
    (folder / "fatal.py").write_text(FATAL)
    return write_job(folder, text.replace("pricing", folder.name), log)


def fatal_job_in(folder):
    return job_in(folder, QUICK.replace("columns:pi_*", "python:fatal:act"))


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder, port, received = tmp_path_factory.mktemp("failures"), free_port(), []

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    jobs = fatal_job_in(folder / "killed"), job_in(folder / "renamed", log=RENAMED)
    url, home, log = f"http://127.0.0.1:{port}/api", str(folder / "prefect"), folder / "serve.log"
    environment = {**os.environ, "PREFECT_API_URL": url, "PREFECT_HOME": home}
    settings = {"PREFECT_HOME": home, "PREFECT_RUNNER_POLL_FREQUENCY": "2"}
    with (
        HTTPServer(("127.0.0.1", 0), Receiver) as receiver,
        background("d2ope", "serve", *jobs, "--port", port, log=log, **settings),
        httpx.Client(base_url=url, trust_env=False, timeout=60) as api,
    ):
        threading.Thread(target=receiver.serve_forever, daemon=True).start()
        wait_for(lambda: "The Prefect UI is at" in log.read_text())
        address = f"http://127.0.0.1:{receiver.server_port}"
        subprocess.run([sys.executable, WEBHOOK, address], env=environment, check=True)
        yield SimpleNamespace(folder=folder, api=api, environment=environment, received=received)
        receiver.shutdown()


def run(served, job_file, **more):
    command = [sys.executable, "-m", "d2ope", "run", job_file]
    return subprocess.run(command, env=served.environment | more, check=False).returncode


def run_served(served, name):
    """The type of the state in which the run ends."""
    found = f"/deployments/name/d2ope/{name}"
    deployment = wait_for(lambda: served.api.get(found).json().get("id"))
    asked = f"/deployments/{deployment}/create_flow_run"
    started = wait_for(lambda: served.api.post(asked, json={}).json().get("id"))
    return wait_for(lambda: {state_of(served, started)} & {"COMPLETED", "FAILED", "CRASHED"}).pop()


def state_of(served, flow_run):
    return served.api.get(f"/flow_runs/{flow_run}").json().get("state_type")


def heard(served, job, count):
    """All that the webhook has of that job, some time after it had so many."""

    def of_job():
        return [alert for alert in served.received if alert["job"] == job]

    wait_for(lambda: len(of_job()) >= count, 90)
    time.sleep(5)
    assert {alert["kind"] for alert in of_job()} == {"failed"}
    return of_job()


def test_a_renamed_column_under_serve_and_by_hand(served):
    job_file = served.folder / "renamed" / "job.toml"
    assert (run_served(served, "renamed"), run(served, job_file)) == ("FAILED", 2)
    alerts = heard(served, "renamed", 2)
    stored = query(job_file.with_name("warehouse.duckdb"), STORED)
    assert sorted((alert["run_id"], "failed") for alert in alerts) == sorted(stored)
    assert all("'x'" in alert["message"] for alert in alerts)


def test_a_kill_under_serve_is_heard_at_once_and_not_again(served):
    (served.folder / "killed" / "die").touch()
    assert run_served(served, "killed") == "CRASHED"
    (alert,) = heard(served, "killed", 1)
    assert query(served.folder / "killed" / "warehouse.duckdb", STORED) == [
        (alert["run_id"], "crashed")
    ]
    assert run_served(served, "killed") == "COMPLETED"
    assert heard(served, "killed", 1) == [alert]


def test_a_kill_under_a_worker_is_heard_at_once(served):
    job_file = fatal_job_in(served.folder / "on-worker")
    job_file.with_name("die").touch()
    worker = [
        "prefect",
        "worker",
        "start",
        "--pool",
        "d2ope",
        "--type",
        "process",
        "--install-policy",
        "never",
    ]
    settings = served.environment | {
        "PREFECT_WORKER_QUERY_SECONDS": "2",
        "D2OPE_JOB": str(job_file),
    }
    with background(*worker, log=served.folder / "worker.log", **settings):
        wait_for(lambda: served.api.get("/work_pools/d2ope").is_success)
        deploy = [sys.executable, "-m", "prefect", "--no-prompt", "deploy", "--all"]
        file = ["--prefect-file", WEBHOOK.with_name("prefect.yaml")]
        subprocess.run([*deploy, *file], env=settings, cwd=WEBHOOK.parents[1], check=True)
        assert run_served(served, "dosing") == "CRASHED"
        (alert,) = heard(served, "on-worker", 1)
    assert query(job_file.with_name("warehouse.duckdb"), STORED) == [(alert["run_id"], "crashed")]


def test_a_kill_by_hand_is_heard_from_the_next_run_though_that_is_killed_too(served):
    job_file = fatal_job_in(served.folder / "by-hand")
    for _ in range(2):
        job_file.with_name("die").touch()
        assert run(served, job_file) == -signal.SIGKILL
    assert len(heard(served, "by-hand", 1)) == 1
    assert run(served, job_file) == 0
    alerts, warehouse = heard(served, "by-hand", 2), job_file.with_name("warehouse.duckdb")
    assert [(alert["run_id"], "crashed") for alert in alerts] == query(warehouse, STORED)
    dead = query(warehouse, "SELECT prefect_run_id FROM ope.runs WHERE status = 'crashed'")
    assert [state_of(served, one) for (one,) in dead] == ["CRASHED"] * 2


def test_failures_before_the_flow_are_heard_even_if_the_server_was_away(served):
    job_file = job_in(served.folder / "early", "lock_timeout = 0\n" + QUICK)
    text, warehouse = job_file.read_text(), job_file.with_name("warehouse.duckdb")
    assert run(served, job_file, PREFECT_API_URL=f"http://127.0.0.1:{free_port()}/api") == 1
    with held_open(warehouse, read_only=False):
        assert run(served, job_file) == 1
    job_file.write_text("gama = 0\n" + text)
    assert run(served, job_file) == 2
    job_file.write_text(text)
    assert run(served, job_file) == 0
    messages = [alert["message"] for alert in heard(served, "early", 3)]
    causes = ("does not answer", "not released", "gama")
    assert [sum(cause in message for message in messages) for cause in causes] == [1, 1, 1]
    assert (len(messages), len(query(warehouse, STORED))) == (3, 2)
