"""What one feature costs, as CPU seconds with it and without, taken turn about.

`python -m benchmarks.speed.costs [CASE…]` keeps the figures in costs.json. Run nothing else
meanwhile.
"""

from __future__ import annotations

import json
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import d2ope
from benchmarks.saved_runs import processes
from d2ope.pipeline import verdicts
from d2ope.reading.loading import load, reader
from d2ope.study.drawn import DrawnTask
from d2ope.study.idle import with_idle_columns
from d2ope.study.simulators import Shifting
from d2ope.study.simulators.continuous import Dosing
from d2ope.study.simulators.discounts import Discounts
from d2ope.study.store import estimator_version

Figures = dict[str, Any]
RESULTS = Path(__file__).with_name("costs.json")
SEED, TASK = 30_000, Shifting()
JOB = """\
warehouse = "warehouse.duckdb"
gamma = 0.9
log = { path = "log.parquet", state = ["x*"], segments = ["x1:-0.5,0.5"], outcomes = ["cost"] }
policies = { target = "columns:pi_*", logged = "logged" }
runner = { keep_fits = 0 }
"""


def cpu_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def medians(timings: dict[str, Callable[[], float]], turns: int) -> Figures:
    found = np.array([[timing() for timing in timings.values()] for _ in range(turns)])
    return dict(zip(timings, np.median(found, axis=0).round(2).tolist(), strict=True))


def shifting(rows: int) -> pd.DataFrame:
    log = TASK.log(rows // TASK.steps, SEED)
    return log.assign(cost=log.action + log.x1**2)


def comparing(log: pd.DataFrame, gamma: float, candidates: int, **options: Any) -> float:
    """Threshold rules beside `logged`."""
    cuts = (np.arange(candidates) - candidates // 2) / 20
    policies = {f"above {cut}": f"sql:if(x1 > {cut}, 1, 0)" for cut in cuts} | {"now": "logged"}
    return cpu_seconds(partial(d2ope.compare, log, policies, TASK.state, gamma, **options))


def candidates(rows: int, gamma: float, many: int, turns: int, _: Path) -> Figures:
    comparing(shifting(1000), gamma, 1)
    timed = partial(comparing, shifting(rows), gamma)
    cases = {
        "one": partial(timed, 1),
        str(many): partial(timed, many),
        "one more outcome": partial(timed, 1, outcomes="cost"),
    }
    return medians(cases, turns)


def improving(_: Path) -> Figures:
    """Beside `compare` with one candidate, on about 20,000 rows of several tasks."""
    comparing(shifting(1000), 0.9, 1)
    logs = {"shifting": (shifting(20_000), TASK.state, 0.9)}
    logs["shifting, single decisions"] = logs["shifting"][0], TASK.state, 0
    for seed in range(128_000, 128_004):
        task = DrawnTask(seed, 20_000 / len(DrawnTask(seed).log))
        logs[f"drawn {seed}"] = task.log, task.state, task.gamma
    policies, found = {"new": "columns:pi_*", "now": "logged"}, {}
    for name, (log, state, gamma) in logs.items():
        calls = {
            "compare": partial(d2ope.compare, log, policies, state, gamma),
            "improve": partial(d2ope.improve, log, state, gamma),
        }
        seconds = {key: round(cpu_seconds(call), 2) for key, call in calls.items()}
        found[name] = {"rows": len(log), **seconds}
    return found


def improving_a_million(folder: Path) -> Figures:
    """Ten state columns. A process of its own reads the file, so its peak memory is the run's."""
    log, rng = Discounts().log(SEED, customers=50_000), np.random.default_rng(SEED)
    noise = {f"noise_{at}": rng.normal(size=len(log)) for at in range(8)}
    log.assign(**noise).to_parquet(file := folder / "log.parquet")
    with processes() as pool:
        return pool.submit(improve_file, file).result()


def improve_file(file: Path) -> Figures:
    found = d2ope.improve(file, [*Discounts().state, "noise_*"], 0.9)
    peak_kb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    figures = {"cpu_seconds": time.process_time(), "peak_gb": peak_kb * 1024 / 1e9}
    return {key: round(one, 2) for key, one in figures.items()} | {"sql": found.sql}


def continuous_action(_: Path) -> Figures:
    """4,000 doses, as numbers and rounded to five."""
    task = Dosing()
    log = task.log(100, SEED).drop(columns="propensity")
    log["aim"] = task.target(log)
    five = log.assign(action=log.action.round().astype(int), aim=log.aim.round().astype(int))

    def seconds(rows: Any, **options: Any) -> float:
        asked = rows, "column:aim", task.state, task.gamma
        return cpu_seconds(partial(d2ope.evaluate, *asked, **options))

    timings = {"number": lambda: seconds(log, bandwidth=0.35), "five": lambda: seconds(five)}
    return medians(timings, 3)


def small_job(folder: Path) -> Figures:
    """800 rows with three segments and one more outcome. The server's CPU time is counted apart."""
    os.environ["PREFECT_HOME"] = str(folder / "prefect")
    import psutil
    from prefect.client.orchestration import get_client
    from prefect.client.schemas.filters import FlowRunFilter

    from d2ope.flows import server
    from d2ope.flows.launch import launch
    from d2ope.jobs.job import load_job
    from d2ope.tasks.job import LAST_TASK

    shifting(800).to_parquet(folder / "log.parquet")
    (folder / "job.toml").write_text(JOB)
    job, runs, of_server = load_job(folder / "job.toml"), [], []
    options = {"segments": job.log.segments, "outcomes": "cost"}
    compare = partial(d2ope.compare, folder / "log.parquet", job.policies, "x*", 0.9, **options)

    def spent_by_server() -> float:
        return sum(sum(one.cpu_times()[:2]) for one in psutil.Process().children(recursive=True))

    def run() -> float:
        before, seconds = spent_by_server(), cpu_seconds(lambda: runs.append(launch(job)))
        server.await_task_records(runs[-1].prefect_run_id, LAST_TASK)
        of_server.append(spent_by_server() - before)
        return seconds

    with server.temporary_server(), get_client(sync_client=True) as client:
        found = medians({"compare": partial(cpu_seconds, compare), "job": run}, 3)
        of_run = FlowRunFilter(id={"any_": [runs[-1].prefect_run_id]})
        tasks = len(client.read_task_runs(flow_run_filter=of_run))
    return found | {"server": round(float(np.median(of_server)), 2), "tasks": tasks}


def checks(rows: int, turns: int, _: Path) -> Figures:
    """The share of a run that the checks on an export take, with nine unused columns to look at."""
    log, spent = with_idle_columns(shifting(rows), SEED).drop(columns="propensity"), []

    def timed(check: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.thread_time()
            found = check(*arguments)
            spent.append(time.thread_time() - began)
            return found

        return call

    run = partial(d2ope.evaluate, policy="columns:pi_*", state=TASK.state, gamma=0.9)
    run(log[:1000])
    with (
        patch.object(verdicts, "suspicions_of", timed(verdicts.suspicions_of)),
        patch.object(load, "_unused", timed(load._unused)),  # noqa: SLF001
        patch.object(reader, "find_periods", timed(reader.find_periods)),
    ):
        whole = sum(cpu_seconds(partial(run, log)) for _ in range(turns))
    return {"run": round(whole / turns, 2), "checks": round(sum(spent) / turns, 2)}


def counted(_: Path) -> Figures:
    """The same 200 rows of a grouped export, standing for ever more decisions."""
    kinds = pd.MultiIndex.from_product([range(50), [0, 1], [0, 1]], names=["x", "action", "reward"])
    log = kinds.to_frame(index=False).assign(propensity=0.5)
    share = np.abs(1 - log.reward - 0.1 - 0.005 * log.x - 0.02 * log.action) / 100

    def seconds(decisions: int) -> float:
        rows = log.assign(n=np.random.default_rng(SEED).poisson(decisions * share))
        return cpu_seconds(partial(d2ope.evaluate, rows, "constant:1", "x", 0, count="n"))

    return medians({f"{10**n:,}": partial(seconds, 10**n) for n in (5, 7, 9)}, 5)


CASES = {
    "20k-sequential": partial(candidates, 20_000, 0.9, 20, 3),
    "40k-single": partial(candidates, 40_000, 0, 20, 5),
    "1m-sequential": partial(candidates, 1_000_000, 0.9, 5, 1),
    "20k-improve": improving,
    "1m-improve": improving_a_million,
    "continuous-action": continuous_action,
    "small-job": small_job,
    "4k-checks": partial(checks, 4000, 3),
    "1m-checks": partial(checks, 1_000_000, 1),
    "counts": counted,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"There is no case {min(unknown)}. The cases are {', '.join(CASES)}.")
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for name in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            results[name] = CASES[name](Path(scratch)) | {"estimator": estimator_version()}
        RESULTS.write_text(json.dumps(results, indent=1) + "\n")
        print(name, json.dumps(results[name]), flush=True)
