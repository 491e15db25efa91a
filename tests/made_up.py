"""Small logs, jobs and results for tests of the warehouse, the flow and the commands."""

import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import duckdb
import numpy as np
import pandas as pd

from d2ope.core.results import DEBIASED, Comparison, Estimate, Evaluation, Result
from d2ope.jobs.attempt import Attempt
from d2ope.jobs.job import load_job
from d2ope.warehouse.connection import create_table
from d2ope.warehouse.delivery import deliver
from d2ope.warehouse.runs import Run

HOSTILE_NAME = "<script>alert(1)</script>|**x**"
JOB = """\
name = "pricing"
warehouse = "warehouse.duckdb"
gamma = 0.5

[log]
table = "decisions"
state = ["x"]

[policies]
candidate = "columns:pi_*"
"""
WINDOWED_JOB = """\
name = "churn"
warehouse = "warehouse.duckdb"
gamma = 1

[log]
table = "decisions"
step = "day"
state = ["x"]

[policies]
candidate = "uniform"

[estimator]
folds = 2
repeats = 1

[window]
time = "day"
length = "7d"
"""


def small_log(episodes=30, steps=8):
    rng = np.random.default_rng(0)
    rows = episodes * steps
    x, action = rng.normal(size=rows), rng.integers(2, size=rows)
    return pd.DataFrame(
        {
            "episode_id": np.repeat(np.arange(episodes), steps),
            "step": np.tile(np.arange(steps), episodes),
            "x": x,
            "action": action,
            "reward": x + action + rng.normal(size=rows),
            "pi_0": 0.3,
            "pi_1": 0.7,
        }
    )


def dated_log(days=40, arrivals=30, seed=0, shift_from=None):
    """Subscribers arrive daily from 1 January 2026, pay 1 a day, and leave with chance 0.1."""
    rng = np.random.default_rng(seed)
    arrived = np.repeat(np.arange(days), arrivals)
    life = rng.geometric(0.1, len(arrived))
    episode = np.repeat(np.arange(len(arrived)), np.minimum(life, days - arrived))
    log = pd.DataFrame({"episode_id": episode, "x": 1.0, "reward": 1.0})
    age = log.groupby("episode_id").cumcount()
    day = arrived[episode] + age
    log["day"] = pd.Timestamp("2026-01-01") + pd.to_timedelta(day, "D")
    log["action"], log["terminated"] = rng.integers(2, size=len(log)), age + 1 == life[episode]
    log.loc[day >= (days if shift_from is None else shift_from), "reward"] = 2.0
    return log


def write_job(folder, text=JOB, log=None):
    """A job file, and a warehouse that holds its log."""
    create_table(folder / "warehouse.duckdb", "decisions", small_log() if log is None else log)
    (folder / "job.toml").write_text(text, "utf-8")
    return folder / "job.toml"


def result(policy="candidate", estimate=1.0, std_error=0.25, findings=()):
    lower, upper = estimate - 2 * std_error, estimate + 2 * std_error
    return Result(
        policy=policy,
        estimate=estimate,
        std_error=std_error,
        lower=lower,
        upper=upper,
        level=0.95,
        order=2,
        paper_std_error=0.2,
        estimates=(
            Estimate("fqe", 7.0),
            Estimate(DEBIASED, 8.0, 0.5, 7.0, 9.0, order=1),
            Estimate(DEBIASED, estimate, std_error, lower, upper, order=2),
        ),
        findings=findings,
        diagnostics={"effective_rows": 120.0},
    )


def comparison(policy="candidate", decision="better", **fields):
    figures = {"estimate": 0.5, "std_error": 0.1, "lower": 0.3, "upper": 0.7, "level": 0.95}
    relative = {"relative": 1.0, "relative_lower": 0.5, "relative_upper": 1.6}
    rest = {"baseline": "current", "segment": None, "order": 1, "margin": 0.0, "verdict": "ok"}
    said = {"decision": decision, "data_factor": None, "message": f"{policy} is {decision}."}
    return Comparison(policy=policy, **figures | relative | rest | said | fields)


def as_stored(evaluation):
    """The warehouse holds actions as text."""
    changes = [
        replace(one, from_action=str(one.from_action), to_action=str(one.to_action))
        for one in evaluation.changes
    ]
    return replace(evaluation, changes=tuple(changes))


def run(*results, **facts):
    known = {"job": "pricing", "status": "succeeded", "gamma": 0.5, "seed": 0, "settings": {}}
    return Run(**{**known, "data_fingerprint": "a", **facts}, results=results)


def run_in_process(job_file, window_end=None, results=None, comparisons=()):
    """All that the flow does, without Prefect. Given `results`, nothing is fitted."""
    from d2ope.pipeline.graph import estimate_in_threads

    attempt = Attempt(load_job(job_file), window_end)
    with attempt.under_way():
        problem = attempt.problem()
        if results:
            attempt.finish(Evaluation(tuple(results), tuple(comparisons)))
        else:
            job = attempt.job
            attempt.finish(
                estimate_in_threads(problem, job.estimator, comparing=job.compare, workers=1)
            )
        attempt.store()
    return attempt.run


def save(warehouse, run, timeout):
    deliver(run, warehouse, None, timeout)


def query(warehouse, sql):
    with duckdb.connect(warehouse, read_only=True) as connection:
        return connection.execute(sql).fetchall()


@contextmanager
def held_open(warehouse, read_only):
    """Another process holds the file. Gives a function that makes it let go."""
    script = (
        "import duckdb, sys;"
        f"held = duckdb.connect(sys.argv[1], read_only={read_only});"
        "print(flush=True); sys.stdin.read()"
    )
    command = [sys.executable, "-c", script, warehouse]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline(), "The other process could not open the file."
        yield holder.communicate
