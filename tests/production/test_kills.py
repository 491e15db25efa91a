import os
import signal
import subprocess
import sys
from pathlib import Path
from uuid import UUID

import numpy as np
import pytest
from made_up import JOB, query, run_in_process, small_log, write_job
from prefect.client.schemas.filters import FlowRunFilter

from d2ope.flows.launch import launch
from d2ope.flows.server import await_task_records
from d2ope.jobs.job import load_job
from d2ope.tasks.job import LAST_TASK

pytestmark = pytest.mark.slow
QUICK = JOB + "[estimator]\nfolds = 2\nrepeats = 1\n"
STAGES = 16
# Before and after each of: the journal's write of the result, 13 inserts, and its removal.
WRITE_MOMENTS = 30

VICTIM = """
import os, sys
from d2ope.flows.launch import launch
from d2ope.jobs.job import load_job
from d2ope.warehouse import journal, runs

left = int(sys.argv[2])

def tick(*_):
    global left
    left -= 1
    if not left:
        os.kill(os.getpid(), 9)

def watch(owner, name, when=lambda *_: True):
    original = getattr(owner, name)
    def watched(*arguments, **keywords):
        when(*arguments) and tick()
        original(*arguments, **keywords)
        when(*arguments) and tick()
    setattr(owner, name, watched)

watch(runs, "_insert")
watch(journal.Journal, "remove")
watch(journal.Journal, "write", lambda _, run: run.status == "succeeded")
launch(load_job(sys.argv[1]), on_progress=tick)
"""
PARTS = """
SELECT status, (SELECT count(*) FROM ope.estimates AS e WHERE e.run_id = r.run_id),
       (SELECT count(*) FROM ope.diagnostics AS d WHERE d.run_id = r.run_id)
FROM ope.runs AS r ORDER BY started_at
"""


def moments():
    rng = np.random.default_rng(0)
    fitting, writing = rng.permutation(STAGES)[:10], STAGES + rng.permutation(WRITE_MOMENTS)[:10]
    return sorted(1 + int(moment) for moment in [*fitting, *writing])


@pytest.mark.parametrize("moment", moments())
def test_after_a_kill_the_warehouse_is_whole_and_the_next_run_resumes(
    tmp_path, prefect_client, prefect_url, moment
):
    # A log of its own, so that only this test's victim can have left fits to reuse.
    log = small_log().assign(reward=lambda log: log.reward + moment)
    job_file, warehouse = write_job(tmp_path, QUICK, log), tmp_path / "warehouse.duckdb"
    (expected,) = run_in_process(job_file).results
    # The headline is a blend of the orders, and has a row of its own.
    whole = ("succeeded", len(expected.estimates) + 1, len(expected.diagnostics))

    environment = {**os.environ, "PREFECT_API_URL": prefect_url}
    assert (
        subprocess.call([sys.executable, "-c", VICTIM, job_file, str(moment)], env=environment)
        == -signal.SIGKILL
    )
    assert query(warehouse, PARTS) in ([whole], [whole, whole])
    assert query(warehouse, "SELECT count(*) FROM ope.estimates") == [
        (whole[1] * len(query(warehouse, PARTS)),)
    ]

    run = launch(load_job(job_file))
    assert run.results == (expected,)
    had_finished = moment > STAGES + 1
    assert query(warehouse, PARTS) == [whole, whole if had_finished else ("crashed", 0, 0), whole]
    assert query(warehouse, "SELECT estimate FROM ope.estimate_history") == [(expected.estimate,)]

    await_task_records(run.prefect_run_id, LAST_TASK)
    tasks = prefect_client.read_task_runs(
        flow_run_filter=FlowRunFilter(id={"any_": [run.prefect_run_id]})
    )
    # Eight of the stages are fits. The two checks and one assembly may finish among them.
    assert (
        min(8, moment) - 3 * (moment < STAGES)
        <= sum(task.name.endswith("(reused)") for task in tasks)
        <= moment + 1
    )
    for (dead,) in query(warehouse, "SELECT prefect_run_id FROM ope.runs WHERE status = 'crashed'"):
        assert prefect_client.read_flow_run(UUID(dead)).state.is_crashed()


FINISHER = """
import sys, made_up
from d2ope.jobs.job import load_job
from d2ope.jobs.attempt import Attempt

attempt = Attempt(load_job(sys.argv[1]))
with attempt.under_way():
    attempt.problem()
    attempt.finish(made_up.Evaluation((made_up.result(estimate=float(sys.argv[2])),)))
    print(flush=True)
    sys.stdin.read()
    attempt.store()
"""


def test_four_jobs_that_finish_at_once_are_each_stored_once(tmp_path):
    write_job(tmp_path)
    jobs = []
    for number in range(4):
        job_file = tmp_path / f"{number}.toml"
        job_file.write_text('publish = "copy.duckdb"\n' + JOB.replace("pricing", f"job {number}"))
        command = [sys.executable, "-c", FINISHER, job_file, str(number)]
        jobs.append(
            subprocess.Popen(
                command,
                cwd=Path(__file__).parents[1],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
        )
    assert all(job.stdout.readline() for job in jobs)
    for job in jobs:
        job.stdin.close()
    assert [job.wait() for job in jobs] == [0] * 4
    joined = "ope.runs JOIN ope.estimates USING (run_id)"
    sql = f"SELECT job, estimate FROM {joined} WHERE is_headline ORDER BY 1"
    for file in ("warehouse.duckdb", "copy.duckdb"):
        assert query(tmp_path / file, sql) == [(f"job {number}", number) for number in range(4)]
