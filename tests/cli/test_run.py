import json
import os
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import made_up
import numpy as np
import pytest
from made_up import JOB, query, small_log, write_job

from d2ope.cli.demo import _new_folder
from d2ope.flows import server
from d2ope.jobs.attempt import Attempt
from d2ope.jobs.job import load_job

ROOT = Path(__file__).parents[2]


@pytest.fixture
def no_server(monkeypatch):
    monkeypatch.setattr(server, "temporary_server", lambda: pytest.fail("A server was started."))


def d2ope(*arguments, cwd, **environment):
    """The command in a process of its own, with none of the suite's quiet settings."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("PREFECT_LOGGING")}
    return subprocess.run(
        [sys.executable, "-m", "d2ope", *arguments],
        cwd=cwd,
        env={**inherited, **environment},
        capture_output=True,
        text=True,
        check=False,
    )


def assert_one_message(err, words):
    assert err.startswith("Error: ")
    assert words in err
    assert err.count("\n") == 1


@pytest.mark.slow
def test_the_demo_needs_no_server_and_comes_near_the_true_values(tmp_path):
    done = d2ope("demo", cwd=tmp_path, PREFECT_HOME=str(tmp_path / "prefect"))

    assert done.returncode == 0, done.stderr
    assert "| INFO" not in done.stderr
    warehouse, lines = tmp_path / "d2ope-demo" / "warehouse.duckdb", done.stdout.splitlines()
    stored = query(warehouse, "SELECT policy, estimate, std_error FROM ope.latest_estimates")
    assert {row[0] for row in stored} == {"candidate", "current", "when_high", "sliding_scale"}
    values = lines[next(at for at, line in enumerate(lines) if "true value" in line) :]
    truths = {}
    for policy, estimate, std_error in stored:
        row = next(line for line in values if line.startswith(policy))
        _, shown, _, _, _, true_value, *_ = row.split()
        truths[policy] = float(true_value)
        assert float(shown) == pytest.approx(estimate, abs=0.05)
        assert abs(estimate - float(true_value)) < 3.5 * std_error < 25
    best, standing, *_, true_lift, _, _ = next(x for x in lines if " recommended " in x).split()
    assert (best, standing) == (max(truths, key=truths.get), "recommended")
    assert float(true_lift) == pytest.approx(truths[best] - truths["current"], abs=0.15)
    sql = "SELECT message FROM ope.latest_comparisons WHERE policy = 'candidate'"
    ((decision,),) = query(warehouse, sql)
    assert f"Better: {decision}" in lines
    assert lines[-1] == f"The report is {Path('d2ope-demo/report.html')}"
    assert decision in (tmp_path / "d2ope-demo" / "report.html").read_text("utf-8")

    with closing(sqlite3.connect(tmp_path / "prefect" / "prefect.db")) as kept:
        assert set(kept.execute("SELECT state_type FROM task_run")) == {("COMPLETED",)}

    example = tmp_path / "deployments" / "dosing.toml"
    example.parent.mkdir()
    example.write_bytes((ROOT / "deployments" / example.name).read_bytes())
    assert len(Attempt(load_job(example)).problem().log) == 20 * 149


def test_the_demo_never_reuses_a_folder(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    assert [_new_folder(None).name for _ in range(2)] == ["d2ope-demo", "d2ope-demo-2"]
    done = cli("demo", tmp_path)
    assert done.status == 2
    assert_one_message(done.err, "is not empty")


@pytest.mark.usefixtures("prefect_client", "no_server")
def test_run_prints_a_table_or_json_on_the_configured_server(tmp_path, cli, monkeypatch):
    monkeypatch.setattr(
        "d2ope.flows.evaluate.estimate", lambda *_, **__: made_up.Evaluation((made_up.result(),))
    )
    job_file = write_job(tmp_path)

    table, as_json = cli("run", job_file), cli("run", job_file, "--json")

    assert (table.status, as_json.status) == (0, 0)
    assert "0.50 to 1.50" in table.out
    printed = json.loads(as_json.out)
    stored = query(printed["warehouse"], "SELECT run_id, upper FROM ope.latest_estimates")
    assert stored == [(printed["run_id"], printed["results"][0]["upper"])]


@pytest.mark.usefixtures("no_server")
@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"decisions"', '"decision"', "decisions"),
        ('["x"]', '["x"]\nreward = "rewards"', "rewards"),
        ("columns:pi_*", "columns:p_*", "p_*"),
        ('table = "decisions"', 'query = "DELETE FROM decisions"', "SELECT"),
        ('table = "decisions"', 'query = "SELECT * FROM decisions LIMIT 3"', "20"),
        ('table = "decisions"', 'path = "absent.csv"', "absent.csv"),
        ("[log]", "[estimator]\nreward_range = [0, 1]\n[log]", "Widen the range"),
        (
            '[log]\ntable = "decisions"',
            '[estimator]\nfolds = 20\n[log]\nquery = "FROM decisions LIMIT 80"',
            "fewer folds",
        ),
    ],
)
def test_bad_input_is_refused_before_a_server_starts(tmp_path, cli, old, new, words):
    job_file = write_job(tmp_path, JOB.replace(old, new))
    done = cli("run", job_file, "--json")

    assert (done.status, done.out) == (2, "")
    assert_one_message(done.err, words)
    assert cli("check", job_file) == done
    warehouse = tmp_path / "warehouse.duckdb"
    ((status, error),) = query(warehouse, "SELECT status, error FROM ope.runs")
    assert (status, f"Error: {error}\n") == ("failed", done.err)
    assert query(warehouse, "FROM ope.estimates") == []
    assert query(warehouse, "SELECT count(*) FROM decisions") == [(240,)]


@pytest.mark.slow
def test_bad_input_inside_the_flow_is_one_message_too(tmp_path, prefect_url):
    log = small_log()
    log.loc[17, "reward"] = np.inf
    done = d2ope("run", write_job(tmp_path, log=log), cwd=tmp_path, PREFECT_API_URL=prefect_url)

    assert (done.returncode, done.stdout) == (2, "")
    assert_one_message(done.stderr, "reward")
    sql = "SELECT status, prefect_run_id IS NOT NULL FROM ope.runs"
    assert query(tmp_path / "warehouse.duckdb", sql) == [("failed", True)]


@pytest.mark.usefixtures("no_server")
def test_a_missing_job_file_or_warehouse_creates_nothing(tmp_path, cli):
    job_file = tmp_path / "job.toml"
    no_job = cli("run", job_file)
    job_file.write_text(JOB)
    no_warehouse = cli("run", job_file)

    assert (no_job.status, no_warehouse.status) == (2, 2)
    assert_one_message(no_job.err, "No such file")
    assert_one_message(no_warehouse.err, "warehouse.duckdb does not exist")
    assert list(tmp_path.iterdir()) == [job_file]


def test_a_locked_warehouse_is_a_failure_with_one_message(tmp_path, cli):
    job_file = write_job(tmp_path, "lock_timeout = 0.1\n" + JOB)
    with made_up.held_open(tmp_path / "warehouse.duckdb", read_only=False):
        done = cli("run", job_file)
    assert done.status == 1
    assert_one_message(done.err, "not released in 0.1 s")


def test_a_server_that_is_down_is_a_failure_with_one_message(tmp_path, cli):
    from prefect.settings import PREFECT_API_URL, temporary_settings

    with socket.socket() as unserved:
        unserved.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unserved.getsockname()[1]}/api"
        with temporary_settings({PREFECT_API_URL: url}):
            done = cli("run", write_job(tmp_path))
    assert done.status == 1
    assert_one_message(done.err, f"{url}/ does not answer")
    assert query(tmp_path / "warehouse.duckdb", "SELECT status FROM ope.runs") == [("failed",)]


def test_usage_reporting_is_off_before_prefect_is_imported():
    names = ("DO_NOT_TRACK", "PREFECT_SERVER_ANALYTICS_ENABLED")
    script = (
        f"import os, sys, d2ope.flows; print(*map(os.getenv, {names}), 'prefect' in sys.modules)"
    )
    environment = {k: v for k, v in os.environ.items() if k not in names}
    shown = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert shown == "1 false False\n"
