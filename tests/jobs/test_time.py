"""Time is the job's, or UTC. It is never the machine's, and never the future."""

import json
import os
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from made_up import WINDOWED_JOB, dated_log, query, result, run, run_in_process, save, write_job

from d2ope import InputError
from d2ope.core.results import Evaluation
from d2ope.jobs.attempt import Attempt
from d2ope.jobs.job import load_job
from d2ope.warehouse.stored import stored_run

JOB = """warehouse = "warehouse.duckdb"
gamma = 0
[log]
query = "SELECT *, hour(seen) AS h FROM decisions"
state = ["seen", "h"]
reward = "sql:hour(seen)"
[policies]
in_sql = "sql:(hour(seen) < 12)::INT"
in_python = "python:rule.py:mornings"
"""
SHOW = """
import json, sys
from d2ope.jobs.inputs import Tables
from d2ope.jobs.job import load_job

found = []
for file in sys.argv[1:]:
    tables = Tables.read(load_job(file), None)
    problem = tables.problem()
    shares = [sample.policy[:, 1].mean() for sample in problem.samples.values()]
    found.append([tables.fingerprint, problem.log.reward.mean(), *shares])
print(json.dumps(found))
"""


@pytest.mark.slow
def test_the_machine_s_zone_changes_nothing_and_the_job_s_does(tmp_path):
    seen = pd.date_range("2026-01-01 09:00", periods=40, tz="UTC")
    write_job(tmp_path, JOB, pd.DataFrame({"seen": seen, "action": np.arange(40) % 2}))
    (tmp_path / "tokyo.toml").write_text(JOB + '[schedule]\ntimezone = "Asia/Tokyo"\n')
    (tmp_path / "rule.py").write_text(
        "def mornings(states):\n    return 1 * (states.seen.dt.hour < 12)\n"
    )
    command = [sys.executable, "-c", SHOW, "job.toml", "tokyo.toml"]
    first, *others = (
        json.loads(subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"TZ": zone}))
        for zone in ("UTC", "Asia/Tokyo", "America/Sao_Paulo")
    )
    assert others == [first, first]
    assert [found[1:] for found in first] == [[9, 1, 1], [18, 0, 0]]


END = datetime(2026, 1, 30, tzinfo=UTC)
ALERTING = WINDOWED_JOB + "[alerts]\nfloor = 100\n"


def finished(job_file):
    attempt = Attempt(load_job(job_file), END)
    with attempt.under_way():
        attempt.problem()
        attempt.finish(Evaluation((result(estimate=2.0),)))
        attempt.store()
    return attempt


def test_a_window_cannot_end_in_the_future(tmp_path):
    with pytest.raises(InputError, match="in the future"):
        run_in_process(
            write_job(tmp_path, ALERTING, dated_log()), datetime.now(UTC) + timedelta(hours=1)
        )


@pytest.mark.parametrize(
    "end", [datetime(2999, 1, 1, tzinfo=UTC), None], ids=["future", "no window"]
)
def test_an_earlier_run_that_is_dated_later_mutes_nothing(end, tmp_path):
    job_file, warehouse = write_job(tmp_path, ALERTING, dated_log()), tmp_path / "warehouse.duckdb"
    save(warehouse, run(result(), job="churn", window_end=end, transitions=10), 0)
    attempt = finished(job_file)
    assert attempt.is_latest
    assert query(warehouse, "SELECT estimate FROM ope.latest_estimates") == [(2.0,)]
    assert stored_run(warehouse, None, None, 0).run_id == attempt.run.run_id
    assert query(warehouse, "SELECT count(*) FROM ope.estimate_history") == [(2,)]
